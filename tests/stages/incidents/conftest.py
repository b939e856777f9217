import shutil

import pytest

from tests.support.paths import blank_workspace


@pytest.fixture(scope="session")
def blank(tmp_path_factory):
    return blank_workspace(tmp_path_factory.mktemp("blank"))


@pytest.fixture
def work(blank, tmp_path):
    return shutil.copytree(blank, tmp_path / "work")
