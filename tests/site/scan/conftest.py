import shutil
from types import SimpleNamespace

import pytest

import dsde
from dsde.runtime.cluster import cluster
from tests.support.sites import FALL, PAPER, QUIET, WALK, receiving, record, train_classifier


@pytest.fixture(scope="session")
def classifier(tmp_path_factory):
    with cluster(2):
        return train_classifier(tmp_path_factory.mktemp("training")) / "classifier.npz"


@pytest.fixture(scope="session")
def clean(tmp_path_factory, classifier):
    """Footage, and the workspace of an unbroken run over it. Tests change neither."""
    folder = tmp_path_factory.mktemp("clean")
    for number, script in enumerate([WALK + FALL + "...", FALL + QUIET + ".", QUIET + WALK, FALL]):
        record(folder / "footage" / f"{number}.mp4", script)
    (folder / "work").mkdir()
    shutil.copy(classifier, folder / "work")
    dsde.run(folder / "footage", folder / "work", workers=2, **PAPER)
    return SimpleNamespace(footage=folder / "footage", work=folder / "work")


@pytest.fixture
def work(tmp_path, classifier):
    """A workspace that holds only the classifier, so that a run goes through every stage."""
    (tmp_path / "work").mkdir()
    shutil.copy(classifier, tmp_path / "work")
    return tmp_path / "work"


@pytest.fixture
def receiver():
    with receiving() as server:
        yield server
