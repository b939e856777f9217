import pytest

import dsde
from dsde.store.runs import Run
from dsde.store.workspace import Workspace
from tests.support.reviewed import four_events, give_incidents

# Two clips of 80 frames at 10 fps, with the block in frames 10-19, 45-54, 74-85 and 120-129.
NAMES = ("frame_auc", "acts", "acts_found", "false_incidents", "false_incidents_per_hour")


@pytest.fixture(scope="module")
def work(tmp_path_factory, shared_cluster):
    work = four_events(tmp_path_factory.mktemp("acts"))
    run = Run.open(Workspace(work), "default")
    detections = run.detections()
    rarity = detections.event.map({0: 1.0, 1: 5.0, 2: 2.0, 3: 3.0})
    run.write("detections", run.periods[0], detections.assign(unusual=rarity))
    give_incidents(work, (1, "unusual", 0.9), (2, "unusual", 0.5))
    dsde.baseline(work, method="median")
    return work


@pytest.fixture
def measure(work, tmp_path):
    def measure(text, **settings):
        (tmp_path / "acts.csv").write_text(text)
        result = dsde.evaluate(work, labels=tmp_path / "acts.csv", **settings)
        return [result["runs"][0][name] for name in NAMES]

    return measure


def test_a_list_of_acts_leaves_all_other_frames_normal(measure):
    # Of the 140 normal frames, the second act's outrank the 118 empty ones alone.
    expected = pytest.approx([(140 + 118) / (2 * 140), 2, 0.5, 1, 3600 / 16])
    assert measure("start_frame,end_frame\n45,54\n10,19") == expected
    assert measure("start;end\n4,5;5,5\n1;2") == expected


def test_frames_labelled_one_by_one_count_alone(measure):
    rows = [f"{frame},{'unsafe' if frame >= 60 else 'safe'}" for frame in [*range(40), *range(60, 70)]]
    # The incident at 45-54 is within a second of the act, and the next is in footage with no labels.
    assert measure("\n".join(["frame,label", *rows])) == [pytest.approx(0.375), 1, 1, 0, 0]


def test_the_labels_that_are_acts_can_be_named(measure):
    text = "start_frame,end_frame,label\n45,54,fall\n74,85,walk\n100,140,safe"
    assert measure(text)[1:4] == [2, 1, 0]
    assert measure(text, acts=["Fall"])[:4] == [1, 1, 1, 1]
    with pytest.raises(dsde.InputError, match="has no label jump; it has fall, walk, safe"):
        measure(text, acts=["jump"])


def test_boxes_of_objects_and_runs_with_no_incidents_give_no_such_measure(measure, caplog):
    assert measure("frame,label,x0,y0,x1,y1\n12,person,1,1,9,9") == [None] * 5
    assert measure("start_frame,end_frame\n45,54", run="median") == [None] * 5
    assert "run `dsde incidents`" in caplog.text
