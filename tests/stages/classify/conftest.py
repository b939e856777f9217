import shutil

import pytest

from tests.support.acts import add_clips, truth


@pytest.fixture(scope="module")
def site(tmp_path_factory, shared_cluster):
    folder = tmp_path_factory.mktemp("site")
    add_clips(folder / "work", folder / "clips")
    truth()[["source", "source_frame", "label"]].to_csv(folder / "labels.csv", index=False)
    return folder


@pytest.fixture
def work(site, tmp_path):
    return shutil.copytree(site / "work", tmp_path / "work")


@pytest.fixture
def labels(site):
    return site / "labels.csv"
