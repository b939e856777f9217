"""Every public function explains each of its parameters, and its example runs."""

import doctest
import inspect
import shutil
from contextlib import chdir

import pandas as pd
import pytest

import dsde
from docs import reference
from tests.fixtures.make_workspace import ACTS, box, film

FUNCTIONS = reference.public_functions()


@pytest.fixture(scope="module")
def folder(tmp_path_factory, shared_cluster):
    """What the examples may take for granted."""
    folder = tmp_path_factory.mktemp("examples")
    (folder / "gate").mkdir()
    film(folder / "clip.mp4", seed=0)
    film(folder / "gate/20260314-081500.mp4", seed=1)
    (folder / "dsde.toml").write_text(
        '[cameras.gate]\nfootage = "gate"\nsettle_seconds = 0\nmin_frames = 50\n'
    )
    rows = [("clip.mp4", frame, *box(frame), act) for frame, act in ACTS.items()]
    truth = pd.DataFrame(rows, columns=["source", "source_frame", "x0", "y0", "x1", "y1", "label"])
    truth[["source", "source_frame", "label"]].to_csv(folder / "labels.csv", index=False)
    truth.drop(columns="label").to_csv(folder / "boxes.csv", index=False)
    with chdir(folder):
        dsde.run("clip.mp4", "work", masks=True)
        dsde.train("work", "labels.csv", splits=0, baseline=False)
        dsde.run("clip.mp4", "work", masks=True)
    return folder


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_docstring_lists_every_parameter_and_the_result(name):
    function, listed, kinds = FUNCTIONS[name], {}, set()
    for section in reference.sections(function):
        kinds.add(section.kind.value)
        if section.kind.value.endswith("parameters"):
            listed |= {each.name.lstrip("*"): each.description for each in section.value}
    assert set(listed) == set(inspect.signature(function).parameters)
    assert not {"", "None"} & set(listed.values())
    assert "returns" in kinds


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name == "demo")) for name in FUNCTIONS]
)
def test_the_example_runs(name, folder, tmp_path):
    example = doctest.DocTestParser().get_doctest(FUNCTIONS[name].__doc__, {"dsde": dsde}, name, None, None)
    report = []
    with chdir(shutil.copytree(folder, tmp_path / "copy")):
        result = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example, out=report.append)
    assert result.attempted
    assert not result.failed, "".join(report)


def test_the_stub_for_editors_is_up_to_date():
    assert reference.STUB.read_text() == reference.stub(), "run `make stub`"
