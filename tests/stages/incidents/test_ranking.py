"""One order: severity first, then what reviewers said of similar incidents, less what they have hidden."""

import pandas as pd
import pytest

import dsde
from dsde.errors import InputError
from dsde.store.cube import Cube
from dsde.store.judged import by_moment, judged_incidents
from dsde.store.mutes import Mutes
from dsde.store.ranking import mute_like
from dsde.store.runs import Run
from dsde.store.verdicts import Verdicts
from dsde.store.workspace import Workspace
from tests.support.paths import listed, path, publish

ZONE = {"name": "rails", "kind": "zone", "zone": "0,100 320,240"}
DOOR, RAILS = (40, 150), (280, 200)


@pytest.fixture
def run(work):
    """Five long stays at a door, then two brief ones on the rails."""
    at_the_door = (path(n, 200 * n, 100, DOOR) for n in range(5))
    return publish(work, *at_the_door, path(5, 1300, 10, RAILS), path(6, 1500, 10, RAILS))


def judge(run, verdict, *tracks):
    rows, cube = run.detections(), Cube.open(run.workspace)
    return [
        Verdicts(run.workspace).add(cube, rows[rows.track == track], verdict, reason="rails", rule=True)
        for track in tracks
    ]


def now(work):
    """As the queue has them at this moment, by track."""
    workspace = Workspace(work)
    return judged_incidents(Cube.open(workspace), Run.open(workspace, "default")).set_index("track")


def test_a_few_dismissals_sink_their_like_in_that_place_and_say_so(work, run):
    before = listed(work, ZONE)
    assert before.priority[4] > before.priority[5]
    dismissals = judge(run, "dismissed", 0, 1, 2)
    rows = now(work)
    assert 1 < rows.priority[4] < rows.priority[5] < 2
    assert rows.rank_note[4] == "Lower: 3 like it here were dismissed"
    assert -1 < rows.priority[0] < 0
    assert list(listed(work, ZONE).priority) == list(rows.priority)

    for dismissal in dismissals:
        Verdicts(run.workspace).undo(dismissal)
    pd.testing.assert_frame_equal(listed(work, ZONE), before)
    judge(run, "confirmed", 5)
    rows = now(work)
    assert rows.priority[6] > rows.priority[4]
    assert rows.rank_note[6] == "Higher: 1 like it here was confirmed"


def test_severity_outranks_length_and_any_dismissals(work, run):
    rules = [
        ZONE | {"zone": "0,100 100,240", "severity": "high"},
        ZONE | {"name": "yard", "zone": "200,100 320,240"},
        ZONE | {"name": "anywhere", "severity": "low"},
    ]
    listed(work, *rules)
    judge(run, "dismissed", 0, 1, 2, 3)
    rows = now(work)
    waiting = rows[rows.verdict.isna()].sort_values("priority", ascending=False)
    assert list(waiting.severity) == ["high", "medium", "medium", *["low"] * 7]
    assert waiting.priority.between(1, 2, "neither").all()
    with pytest.raises(InputError, match="high severity, so it is never hidden"):
        mute_like(waiting.iloc[0], Cube.open(run.workspace))

    queue = by_moment(waiting)
    assert len(queue) == 7
    assert [each["reason"] for each in queue.also.iloc[0]] == ["anywhere"]


def test_a_mute_hides_its_sort_in_its_place_under_any_name_until_it_is_undone(work, run):
    ids, mutes = listed(work, ZONE).incident, Mutes(run.workspace)
    mute = mute_like(now(work).loc[0], Cube.open(run.workspace), "ana")
    mutes.add(mute)
    assert mute.words == "rails, at the left of the picture"
    assert list(now(work).muted.notna()) == [True] * 5 + [False] * 2

    renamed = [ZONE | {"name": "on the track"}]
    assert [row["track"] for row in dsde.incidents(work, rules=renamed, optical_flow=False)["top"]] == [6, 5]
    stored = listed(work, *renamed)
    assert (list(stored.incident), stored.muted.count()) == (list(ids), 5)
    assert listed(work, renamed[0] | {"severity": "high"}).muted.isna().all()

    mutes.undo(mute.id)
    assert listed(work, *renamed).muted.isna().all()
    with pytest.raises(InputError, match="nothing is hidden"):
        mutes.undo("../cube")
    (work / "mutes/broken.json").write_text("{")
    assert Mutes(run.workspace).read() == []


def test_a_crossing_that_moves_a_few_frames_keeps_its_id_and_its_verdict(work):
    gate = {"name": "rails", "kind": "line", "line": "160,0 160,240"}
    run = publish(work, path(0, 100, 100, (60, 150), (260, 150)))
    (before,) = listed(work, gate).itertuples()
    rows = run.detections().query("@before.start_frame <= frame <= @before.end_frame")
    Verdicts(run.workspace).add(Cube.open(run.workspace), rows, "confirmed", reason="rails", rule=True)
    (after,) = listed(work, gate | {"line": "170,0 170,240"}).itertuples()
    assert (after.start_frame - before.start_frame, after.incident) == (5, before.incident)
    assert after.verdict == "confirmed"


def test_a_verdict_whose_person_is_lost_stays_on_its_own_box(work):
    neighbour = path(1, 100, 60, (100, 160), (220, 160))
    run = publish(work, path(0, 100, 60, (160, 150)), neighbour)
    judge(run, "confirmed", 0)
    publish(work, neighbour)
    rows = listed(work, ZONE).set_index("kind")
    assert pd.isna(rows.verdict["zone"])
    assert list(rows.loc["reviewed", ["verdict", "x0", "y1"]]) == ["confirmed", 154, 150]
