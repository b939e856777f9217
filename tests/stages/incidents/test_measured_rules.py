"""Rules in metres, head counts, things left and passages, on drawn tracks."""

import numpy as np
import pandas as pd
import pytest

import dsde
from dsde.settings.points import write_points
from dsde.stages.incidents import subjects
from dsde.stages.incidents.incidents import preview_rules
from dsde.stages.incidents.perspective import Perspective
from dsde.store import tables
from dsde.store.runs import Run
from dsde.store.workspace import Workspace
from tests.support.paths import FPS, listed, path, publish, spans

FLAT = {"points": "0,0 320,0 320,240 0,240", "metres": "0,0 16,0 16,12 0,12"}  # 20 pixels a metre
RUNNING = {"name": "running", "kind": "speed", "above": "2,5 m/s"}
CLOSE = {"name": "close", "kind": "near", "distance": "3 m", "object": "person", "other": "vehicle"}
LEFT = {"name": "left", "kind": "left", "seconds": 20}
DOOR = {"name": "door", "kind": "line", "line": "150,100 150,200", "list": False}
TRUCK, BAG = (80, 40), (10, 8)


def seen(x, depth):
    """By a level camera that is 4 m up, with its horizon on row 20."""
    return 160 + 300 * np.asarray(x) / depth, 20 + 1200 / np.asarray(depth)


CORNERS = [(-2, 6), (2, 6), (5, 20), (-5, 20)]
DEEP = {"points": write_points([seen(*each) for each in CORNERS]), "metres": write_points(CORNERS)}


def walk(track, first, start, end, speed):
    """Between two places on that camera's floor."""
    steps = np.arange(0, 1, speed / FPS / np.hypot(*np.subtract(end, start)))
    x, depth = (start + np.outer(steps, np.subtract(end, start))).T
    (x, y), height = seen(x, depth), 300 * 1.7 / depth
    box = {"x0": x - height / 6, "y0": y - height, "x1": x + height / 6, "y1": y}
    return pd.DataFrame({"frame": first + np.arange(len(x)), "track": track, **box, "score": 1.0})


def with_columns(run, **by_track):
    rows = run.detections()
    changes = {
        name: rows.track.map(lambda track, values=values: values[track]) for name, values in by_track.items()
    }
    for period in run.periods:
        run.write("detections", period, rows.assign(**changes)[rows.frame.between(period[0], period[-1])])


def found(work, rule, floor=FLAT):
    return preview_rules(work, [rule], floor=floor)


def test_places_and_speeds_are_right_at_every_depth_and_go_with_the_floor(work):
    across = [walk(n, 100 * n, (-2, depth), (2, depth), 1.4) for n, depth in enumerate((6, 10, 15, 20))]
    publish(work, *across, walk(4, 400, (0, 6), (0, 18), 3.4))
    (incident,) = listed(work, RUNNING, floor=DEEP).itertuples()
    assert incident.track == 4 and incident.description.endswith(" m/s, where the limit is 2.5")
    assert float(incident.description.split()[0]) == pytest.approx(3.4, rel=0.1)
    run = Run.open(Workspace(work), "default")
    rows = run.detections().groupby("track")
    assert list(rows.floor_y.median()[:4]) == pytest.approx([6, 10, 15, 20], rel=0.02)
    assert list(run.tracks().mean_speed) == pytest.approx([1.4] * 4 + [3.4], rel=0.03)
    assert list(rows.speed.min()) == pytest.approx(list(rows.speed.max()), rel=0.2)
    assert dsde.incidents(work, optical_flow=False)["reasons"] == {"running": 1}  # the run keeps its floor
    listed(work)
    assert "speed" not in Run.open(Workspace(work), "default").detections()


def test_with_no_floor_the_scale_is_estimated_and_says_so(work):
    ends = [((-2, 7), (2, 7)), ((0, 6), (0, 14)), ((4, 15), (-4, 15)), ((-2, 12), (2, 6))]
    publish(
        work,
        *(walk(n, 100 * n, *each, 1.3) for n, each in enumerate(ends)),
        walk(4, 500, (1, 16), (-1, 6), 4),
    )
    summary = dsde.incidents(work, rules=[RUNNING | {"above": "9 km/h"}], optical_flow=False)
    (incident,) = summary["top"]
    about, figure, *rest = incident["description"].split()
    assert (about, " ".join(rest)) == ("about", "km/h, where the limit is 9 (estimated)")
    assert float(figure) == pytest.approx(14.4, rel=0.15)
    assert "'running' uses a scale estimated from people's heights" in summary["notes"][-1]


def test_the_perspective_ignores_fragments_and_merged_boxes():
    random = np.random.default_rng(0)
    rows = pd.concat([walk(n, 0, (0, 6), (1, 18), 1.3) for n in range(5)], ignore_index=True)
    odd = random.random(len(rows)) < 0.35
    rows["y0"] = rows.y1 - (rows.y1 - rows.y0) * np.where(odd, random.uniform(0.5, 1.6, len(rows)), 1)
    model = Perspective.fit(
        rows.assign(time=rows.frame / FPS, cut=0, resting=False), np.tile([320.0, 240.0], (len(rows), 1))
    )
    heights = model.height(np.array([[0.5, 220 / 240], [0.5, 100 / 240]])) * 240
    assert list(heights) == pytest.approx([85, 34], rel=0.04)


def test_a_box_that_jumps_is_no_sprint(work):
    jumps, flickers = path(1, 0, 80, (20, 150), (200, 150)), path(2, 200, 80, (20, 150), (200, 150))
    jumps.loc[40:, ["x0", "x1"]] += 60
    flickers.loc[flickers.frame % 10 < 3, "y1"] += 25
    takes_in_another = path(3, 400, 80, (20, 100), (200, 100))
    takes_in_another["y1"] += np.clip(np.arange(80) - 30, 0, 10) * 8
    publish(work, jumps, flickers, takes_in_another)
    assert len(found(work, RUNNING)) == 0
    assert len(found(work, RUNNING | {"above": "1 m/s", "seconds": 2})) == 3
    slow = found(work, {"name": "slow", "kind": "speed", "below": "3 mph"})
    assert (len(slow), slow.description[0]) == (3, "2.5 mph, where the least allowed is 3")


@pytest.mark.parametrize(
    ("rule", "stride", "cause"),
    [
        (RUNNING, 1, "too few people have been seen whole.*give a \\[floor\\]"),
        (RUNNING, 10, "needs 2 frames a second or more.*scored at 1; lower --stride"),
        (CLOSE, 1, "names a class, so it lists nothing until the run has a --detector"),
        ({"name": "fall", "kind": "down"}, 1, "on its side, set rotate"),
    ],
)
def test_a_rule_that_cannot_fire_is_named_with_the_cause(work, rule, stride, cause):
    with publish(work, path(1, 0, 80, (20, 150), (200, 150), size=(30, 12))).updating() as record:
        record.settings = {"stride": stride}
    note = dsde.incidents(work, rules=[rule], optical_flow=False)["notes"][-1]
    assert pd.Series([note]).str.match(f"rule '{rule['name']}' .*{cause}")[0]


def test_a_class_that_the_detector_lacks_is_flagged(work):
    with publish(work, path(1, 0, 80, (20, 150))).updating() as record:
        record.detector = {"classes": ["person", "truck"]}
    assert "class" not in str(dsde.incidents(work, rules=[CLOSE], optical_flow=False)["notes"])
    note = dsde.incidents(work, rules=[CLOSE | {"other": "truk"}], optical_flow=False)["notes"][-1]
    assert "'close' names the class 'truk'" in note and "did you mean 'truck'?" in note


def test_near_gives_the_closest_distance_and_the_speed_of_one_that_moves(work):
    parked, passing = path(0, 0, 50, (100, 100), size=TRUCK), path(2, 100, 61, (50, 100), (290, 100), TRUCK)
    run = publish(work, parked, path(1, 0, 200, (150, 140)), passing, path(3, 101, 60, (150, 200)))
    with_columns(run, object=["truck", "person", "truck", "person"])
    assert len(found(work, CLOSE)) == 2
    (incident,) = found(work, CLOSE | {"moving": True}).itertuples()
    assert incident.description == "person 2.0 m from truck moving at 2.0 m/s, where the limit is 3"
    assert (incident.track, incident.tracks) == (1, "1 2")
    (feet,) = found(work, CLOSE | {"moving": True, "distance": "10 ft"}).description
    assert feet == "person 6.6 ft from truck moving at 4.5 mph, where the limit is 10"
    assert len(found(work, CLOSE | {"distance": "1.5 m"})) == 0


def test_a_rider_is_part_of_their_vehicle_and_someone_whom_it_passes_is_not(work):
    bicycle, rider = path(0, 0, 60, (20, 150), (300, 150), (30, 18)), path(1, 0, 60, (20, 146), (300, 146))
    run = publish(work, bicycle, rider, path(2, 1, 59, (160, 145)))
    with_columns(run, object=["bicycle", "person", "person"])
    assert list(found(work, CLOSE | {"moving": True}).tracks) == ["0 2"]
    zone = {"name": "zone", "kind": "zone", "zone": "100,100 200,200"}
    assert sorted(found(work, zone).track) == [0, 2]
    assert list(found(work, zone | {"object": "person"}).track) == [2]
    assert len(found(work, RUNNING | {"object": "person"})) == 0


def test_a_count_is_one_incident_a_stretch_and_an_empty_zone_is_not_alone(work):
    stays = [(0, 300), (100, 100), (120, 130), (190, 60)]  # three are there from 120 to 249, in relays
    publish(work, *(path(n, first, frames, (40 + 60 * n, 150)) for n, (first, frames) in enumerate(stays)))
    (crowd,) = found(work, {"name": "crowd", "kind": "count", "more_than": 2}).itertuples()
    assert (crowd.start_frame, crowd.end_frame, crowd.tracks) == (120, 249, "0 1 2 3")
    assert crowd.description == "3 people, where the limit is 2, for 13 s"
    alone = {"name": "alone", "kind": "count", "fewer_than": 2}
    assert spans(found(work, alone)) == [(0, 99), (250, 299)]
    assert spans(found(work, alone | {"seconds": 8})) == [(0, 99)]
    assert spans(found(work, alone | {"zone": "80,100 120,200"})) == [(100, 199)]


def test_a_count_says_when_people_overlap(work):
    publish(work, path(0, 0, 200, (40, 150), (280, 150)), path(1, 300, 50, (100, 150), size=(26, 30)))
    (pair,) = found(work, {"name": "crowd", "kind": "count", "more_than": 1}).description
    assert pair.startswith("about 2 people") and "overlap too much to be counted" in pair
    assert spans(found(work, {"name": "alone", "kind": "count", "fewer_than": 2})) == [(0, 199)]


def a_bag_is_left(work, *others, y=150):
    """Track 0 stands by it until frame 100, and it lies there until frame 900, with a row a second."""
    owner = [path(0, 0, 100, (150, 150)), path(0, 100, 50, (150, 150), (300, 150))]
    run = publish(work, *owner, path(1, 10, 891, (160, y), size=BAG)[::10], *others)
    with_columns(run, resting=[False, True, False, False], left_by=[-1, 0, -1, -1])


def test_a_thing_is_left_from_when_its_owner_goes_until_it_goes(work):
    passes, stops_later = path(2, 200, 60, (20, 152), (300, 152)), path(3, 500, 300, (170, 150))
    a_bag_is_left(work, passes, stops_later)
    (incident,) = found(work, LEFT).itertuples()
    assert (incident.start_frame, incident.end_frame, incident.tracks) == (120, 900, "0 1")
    assert incident.description == "left by track 0, and there for 78 s"
    assert len(found(work, LEFT | {"seconds": 45})) == 0  # someone came before that
    assert spans(found(work, LEFT | {"distance": "3 m"})) == [(130, 900)]
    assert len(found(work, LEFT | {"zone": "0,0 100,240"})) == 0
    assert sorted(found(work, {"name": "idle", "kind": "still", "seconds": 20}).track) == [3]


def test_results_do_not_depend_on_where_periods_end(work, monkeypatch):
    monkeypatch.setattr(tables, "PERIOD_FRAMES", 256)
    monkeypatch.setattr(subjects, "_BATCH_DETECTIONS", 0)
    a_bag_is_left(work, path(2, 226, 60, (20, 152), (300, 152)), path(3, 500, 300, (170, 150)))
    assert spans(listed(work, LEFT, DOOR, floor=FLAT)) == [(120, 900)]
    run = Run.open(Workspace(work), "default")
    assert list(run.read("passages").query("track == 2").frame) == [254]
    assert list(run.detections().query("track == 2").speed) == pytest.approx([2.37] * 60, rel=0.03)


def test_a_thing_on_a_bench_is_attended_by_whoever_stands_at_the_bench(work):
    a_bag_is_left(work, y=125)
    assert spans(found(work, LEFT)) == [(120, 900)]


def test_a_rule_that_only_counts_fills_the_passages(work):
    there, back = (50, 150), (250, 150)
    turns = [path(3, 400, 20, (130, 150), (160, 150)), path(3, 420, 20, (160, 150), (130, 150))]
    legs_hidden = path(4, 600, 60, (200, 210), (290, 210))
    legs_hidden.loc[20:26, "y1"] -= 15
    publish(work, path(1, 0, 101, there, back), path(2, 200, 101, back, there), *turns, legs_hidden)
    assert len(found(work, {"name": "edge", "kind": "line", "line": "0,204 320,204"})) == 0
    assert len(listed(work, DOOR)) == 0
    passages = pd.read_parquet(work / "runs/default/passages.parquet")
    assert list(passages.direction) == ["right", "left", "right", "left"]
    assert (list(passages.frame[:2]), set(passages.reason)) == ([51, 251], {"door"})
    listed(work, DOOR | {"name": "way in", "direction": "right"})
    again = pd.read_parquet(work / "runs/default/passages.parquet")
    assert (list(again.reason), set(again.rule)) == (["way in"] * 2, set(passages.rule))
    assert len(listed(work, DOOR | {"list": True})) == 3
    assert len(pd.read_parquet(work / "runs/default/passages.parquet")) == 0
