import shutil

import pytest

from tests.support.depot import make_depot


@pytest.fixture(scope="session")
def scanned_depot(tmp_path_factory):
    folder = tmp_path_factory.mktemp("review")
    make_depot(folder / "depot")
    shutil.copytree(folder / "depot", folder / "pristine")
    return folder


@pytest.fixture
def depot(scanned_depot):
    """The site's dsde.toml as first scanned. Always at one path, since the catalogue names its footage."""
    shutil.rmtree(scanned_depot / "depot")
    shutil.copytree(scanned_depot / "pristine", scanned_depot / "depot")
    return scanned_depot / "depot" / "dsde.toml"


@pytest.fixture
def work(depot):
    return depot.parent / "workspaces" / "gate"
