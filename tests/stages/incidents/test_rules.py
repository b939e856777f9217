import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dsde
from dsde.stages.incidents.incidents import preview_rules
from dsde.stages.incidents.rules import inside
from tests.support.clips import snapshot
from tests.support.paths import LYING, listed, path, publish, spans

ZONE = {"name": "rails", "kind": "zone", "zone": "100,100 200,200"}
LINE = {"name": "gate", "kind": "line", "line": "150,100 150,200"}
DOWN = {"name": "fall", "kind": "down"}


def crossing(track, first, y=150, back=False):
    """Two pixels a frame: in the zone from its 25th frame to its 74th, and on the line at its 50th."""
    return path(track, first, 101, *[(50, y), (250, y)][:: -1 if back else 1])


def flagged(work, *rules):
    return spans(preview_rules(work, list(rules)))


def test_a_zone_holds_feet_and_not_heads(work):
    publish(work, crossing(1, 0), crossing(2, 200, y=215), crossing(3, 400, y=105))
    found = listed(work, ZONE)
    assert spans(found) == [(25, 74), (425, 474)]
    first = found.iloc[0]
    assert (first.reason, first.kind, first.description) == ("rails", "zone", "in the zone for 5.0 s")
    assert (first.source, first.source_time, str(first.clock)) == (
        "20260314_235900.mp4",
        2.5,
        "2026-03-14 23:59:02.500000",
    )
    assert flagged(work, ZONE | {"seconds": 5}) == spans(found)
    assert flagged(work, ZONE | {"seconds": 5.1}) == []


def test_one_act_is_one_incident_across_a_gap_in_its_track_and_two_files(work):
    whole = crossing(1, 550)
    publish(work, whole[:48], whole[55:])
    found = listed(work, ZONE | {"seconds": 4})
    assert spans(found) == [(575, 624)]
    assert flagged(work, LINE) == [(605, 614)]  # crossed while it was lost


def test_two_people_are_two_incidents_and_so_is_one_across_a_gap_in_the_footage(work):
    in_file = [crossing(1, 0), crossing(2, 10)]
    abreast = [crossing(3, 200), crossing(4, 200, y=185)]
    publish(work, *in_file, *abreast, path(5, 1180, 20, (150, 150)), path(6, 1200, 20, (150, 150)))
    assert flagged(work, ZONE) == [(25, 74), (35, 84), (225, 274), (225, 274), (1180, 1199), (1200, 1219)]


def test_a_line_is_crossed_between_its_ends_and_in_its_direction(work):
    hovering = path(4, 600, 50, (150, 150))
    hovering[["x0", "x1"]] += (-1) ** (np.arange(50)[:, None] // 4)
    publish(work, crossing(1, 0), crossing(2, 200, back=True), crossing(3, 400, y=220), hovering)
    assert flagged(work, LINE) == [(51, 60), (251, 260)]
    assert flagged(work, LINE | {"direction": "right"}) == [(51, 60)]
    assert flagged(work, LINE | {"direction": "left", "line": "150,200 150,100"}) == [(251, 260)]
    assert flagged(work, LINE | {"seconds": 6}) == []


def test_still_needs_its_whole_duration_in_one_place(work):
    waits = [path(1, 0, 50, (20, 150), (150, 150)), path(1, 50, 250, (150, 150))]
    publish(work, *waits, path(1, 300, 50, (150, 150), (300, 150)), path(2, 400, 400, (20, 90), (300, 90)))
    ((start, end),) = flagged(work, {"name": "idle", "kind": "still", "seconds": 20})
    assert (start, end) == (pytest.approx(50, abs=5), pytest.approx(300, abs=5))
    assert flagged(work, {"name": "idle", "kind": "still", "seconds": 30}) == []
    assert flagged(work, {"name": "idle", "kind": "still", "zone": "0,0 100,240"}) == []


def test_down_is_upright_and_then_lying(work):
    falls = path(1, 0, 30, (100, 150)), path(1, 30, 30, (105, 150), size=LYING)
    publish(work, *falls, path(2, 400, 50, (20, 150), (300, 150), LYING))
    assert flagged(work, DOWN) == [(30, 59)]


def test_near_is_one_incident_a_pair_and_heeds_classes(work):
    truck = path(1, 0, 400, (150, 150), size=(20, 60))
    run = publish(work, truck, crossing(2, 0), crossing(3, 200, y=105))  # the last passes far behind it
    near = {"name": "close", "kind": "near", "distance": 10}
    assert flagged(work, near) == [(37, 63)]
    classed = near | {"object": "Person", "other": ["truck", "car"]}
    assert "--detector" in dsde.incidents(work, rules=[classed], optical_flow=False)["notes"][-1]
    rows = run.detections()
    run.write("detections", run.periods[0], rows.assign(object=np.where(rows.track == 0, "truck", "person")))
    (found,) = preview_rules(work, [classed]).itertuples()
    assert (found.track, found.tracks, found.description) == (1, "0 1", "person near truck for 2.7 s")
    assert flagged(work, near | {"other": "car"}) == []
    assert flagged(work, ZONE | {"object": "truck"}) == [(0, 399)]


def test_hours_may_run_over_midnight(work):
    publish(work, crossing(1, 550), crossing(2, 1300))
    assert flagged(work, ZONE | {"hours": "22:00-06:00"}) == [(575, 624)]
    assert flagged(work, ZONE | {"hours": ["0-1", "9:00-9:01"]}) == [(600, 624), (1325, 1374)]


@pytest.mark.parametrize(
    ("zone", "cause"), [("400,0 500,99", "outside the picture"), (".1,.1 .9,.9", "one pixel")]
)
def test_a_rule_for_another_picture_is_refused_and_nothing_is_written(work, zone, cause):
    publish(work, crossing(1, 0))
    before = snapshot(work / "runs")
    assert flagged(work, ZONE)
    with pytest.raises(dsde.InputError, match=f"'rails'.*{cause}.*320 wide"):
        dsde.incidents(work, rules=[ZONE | {"zone": zone}])
    assert snapshot(work / "runs") == before


@given(st.lists(st.tuples(st.integers(0, 20), st.integers(0, 20)), min_size=3, max_size=8))
def test_inside_agrees_with_opencv(corners):
    points = np.random.default_rng(0).uniform(0, 20, (50, 2))
    expected = [cv2.pointPolygonTest(np.float32(corners), point, False) > 0 for point in points.tolist()]
    assert list(inside(corners, points)) == expected
