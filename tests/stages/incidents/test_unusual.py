import shutil

import cv2
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import dsde
from dsde.footage.writing import write_video
from dsde.stages.classify.embeddings import EMBEDDINGS
from dsde.stages.classify.recipes import EMBEDDING_SIZE
from dsde.stages.describe.flow import flow_in_boxes, read_flow
from dsde.stages.incidents.behaviour import Usual
from dsde.stages.incidents.causes import reasons
from dsde.stages.incidents.observations import Observations
from dsde.stages.incidents.perspective import Perspective
from dsde.stages.incidents.subjects import Window
from dsde.store.cube import Cube
from dsde.store.mutes import Mutes
from dsde.store.ranking import mute_like
from dsde.store.runs import Run
from dsde.store.workspace import Workspace
from tests.support.describers import BLUE, CYAN, painted, painted_workspace, write_describer
from tests.support.paths import LYING, listed, path, publish, spans, walkers


def runner(track, first):
    return path(track, first, 25, (10, 160), (310, 160)).assign(y0=95, y1=125)


def test_each_rare_act_is_listed_with_its_reason_and_what_proves_little_is_not(work):
    rare = {
        "four times faster than usual here": runner(1, 100),
        "six times wider for its height than usual here": path(2, 300, 70, (40, 120), (250, 120), LYING),
        "times larger than usual here": path(3, 500, 70, (40, 125), (250, 125), (48, 120)),
    }
    speck = path(4, 700, 25, (10, 120), (310, 120), (3, 3))
    glimpse = path(5, 800, 4, (10, 120), (70, 120))
    bystander = path(6, 900, 250, (20, 120))
    publish(work, *walkers(), *rare.values(), speck, glimpse, bystander)
    found = listed(work, unusual_per_day=20)
    assert list(found.cause) == ["speed", "shape", "size"]
    for row, (words, act) in zip(found.itertuples(), rare.items(), strict=True):
        assert act.frame.min() <= row.start_frame < row.end_frame <= act.frame.max()
        assert row.description.endswith(words)
    tracks = pd.read_parquet(work / "runs/default/tracks.parquet").set_index("track")
    assert list(tracks.unusual[found.track]) == list(found.unusual)


def test_a_new_place_or_direction_is_rare_only_after_many_have_passed(work):
    against, astray = path(1, 0, 100, (310, 120), (10, 120)), path(2, 100, 70, (40, 220), (250, 220))
    run = publish(work, against, astray, *(each.assign(frame=each.frame + 200) for each in walkers(20)))
    cube, rows = Cube.open(run.workspace), run.detections()
    view = Perspective.of(cube, run)

    def observe(rows):
        unknown = np.full(len(rows), np.nan)
        return Observations(Window(cube, run.periods, rows, 1), view, unknown, unknown)

    rare, passers = observe(rows[rows.frame < 200]), observe(rows[rows.frame >= 200])
    few, many = (
        Usual(n * passers.counts() + rare.counts(), 20 * n + 2, 0.5, view).score(rare) for n in (1, 100)
    )
    assert few.score.max() < 2 < many.score[[50, 135]].min()
    assert list(reasons(many, np.full(170, "", object))[[50, 135]]) == [
        "nobody has gone this way here before",
        "nobody has walked here before",
    ]


def test_a_score_is_a_chance_and_speed_is_judged_against_perspective(work):
    def crossing(track, first, row, frames):
        return path(track, first, round(frames), (20, row), (20 + 1.2 * row, row), (row / 10, row / 4))

    random = np.random.default_rng(0)
    people = [crossing(n, 16 * n, random.uniform(70, 230), random.lognormal(4, 0.15)) for n in range(100)]
    run = publish(work, *people, crossing(200, 1700, 90, 20))  # in pixels, no faster than those in front
    (found,) = listed(work).itertuples()
    assert (found.start_frame, found.description) == (1700, "three times faster than usual here")
    ordinary = run.detections().query("track != @found.track").unusual
    assert (ordinary >= 1).mean() < 0.1 < (ordinary >= 0.3).mean()


def test_a_rare_act_is_not_hidden_by_its_like_but_a_common_one_is_usual(work):
    publish(work, *walkers(), *(runner(n, 300 * n) for n in range(4)))
    assert len(listed(work)) == 4
    publish(work, *walkers(), *(runner(n, 25 * n + 30) for n in range(60)))
    assert len(listed(work)) == 0


def test_those_who_are_unusual_together_are_one_incident_but_not_across_a_gap(work):
    crowd = [runner(n, 300 + 4 * n) for n in range(5)]
    publish(work, *walkers(), *crowd, runner(5, 1175), runner(6, 1200))
    found = listed(work)
    assert spans(found) == [(300, 340), (1175, 1199), (1200, 1224)]
    assert len(found.tracks[0].split()) == 5
    assert found.description[0].startswith("several at once: ")


def test_a_hidden_act_leaves_its_place_in_the_day_to_another(work):
    fast = path(1, 700, 15, (10, 120), (310, 120))
    run = publish(work, *walkers(), fast, path(2, 1500, 70, (40, 120), (250, 120), LYING))
    Mutes(run.workspace).add(mute_like(listed(work, unusual_per_day=1).iloc[0], Cube.open(run.workspace)))
    found = listed(work, {"name": "far", "kind": "zone", "zone": "0,0 9,9"}, unusual_per_day=1)
    assert list(zip(found.cause, found.muted.notna(), strict=True)) == [("speed", True), ("shape", False)]


def test_what_is_usual_in_one_place_is_rare_in_another(work):
    road = [path(200 + n, 55 * n, 25, (10, 220), (310, 220)) for n in range(30)]
    publish(work, *walkers(), *road, runner(1, 1750))
    assert [start // 50 for start, _ in spans(listed(work))] == [35]
    usual = dsde.open(work)["runs/default/behaviour"].to_dataset().sel(x=16, method="nearest")
    speeds = usual.speed.sel(y=[12, 22], method="nearest")
    assert list(speeds) == pytest.approx([30 / 240, 125 / 240], rel=0.15)
    assert usual.direction.sel(y=12, method="nearest") == 0
    assert usual.speed.sel(y=2, method="nearest").isnull()
    assert usual.counts.sel(feature="speed").sum() > 0


def test_only_the_rarest_of_each_day_are_listed_and_rules_come_first(work):
    runners = [
        path(n, first, frames, (10, 120), (310, 120))
        for n, (first, frames) in enumerate([(100, 30), (300, 20), (700, 20), (1500, 30)])
    ]
    publish(work, *walkers(), *runners)
    assert [start // 100 for start, _ in spans(listed(work, unusual_per_day=1))] == [3, 7]
    assert len(listed(work, unusual_per_day=0)) == 0
    rule = {"name": "shut", "kind": "zone", "zone": "0,0 320,240", "hours": "9:00-10:00"}
    found = listed(work, rule)
    assert [start // 100 for start, _ in spans(found[found.reason == "unusual"])] == [1, 3, 7]
    assert found.priority[found.reason == "shut"].min() > found.priority[found.reason == "unusual"].max()


@pytest.mark.parametrize("paths", [[*walkers(4), runner(1, 500)], [runner(1, 0)[:1]], [runner(1, 0)[:0]]])
def test_with_too_little_footage_it_says_so(work, paths):
    publish(work, *paths)
    summary = dsde.incidents(work, optical_flow=False)
    assert (summary["incidents"], summary["top"]) == (0, [])
    assert "too little footage" in summary["notes"][0]
    assert pd.read_parquet(work / "runs/default/detections.parquet").unusual.notna().all()
    assert dsde.open(work)["runs/default/incidents"].sizes["incident"] == 0


def test_the_encoders_features_tell_what_boxes_cannot(work):
    run = publish(work, *walkers())
    rows = run.detections()[["frame", "detection", "track"]]
    vectors = np.random.default_rng(0).normal(0, 0.03, (len(rows), EMBEDDING_SIZE))
    vectors[np.arange(len(rows)), (rows.track == 7).astype(int)] = 1
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    with run.stage("classify", "key"):
        packed = pa.array(map(bytes, vectors.astype("<f2")), pa.binary())
        run.write_arrow(
            EMBEDDINGS, run.periods[0], pa.Table.from_pandas(rows).append_column("vector", packed)
        )
        run.record.classifier = {"encoder": {"kind": "onnx"}}
    (found,) = listed(work).itertuples()
    assert (found.track, found.description) == (7, "looks unlike what is usually here")


def test_the_describer_says_what_the_rare_one_looks_like(tmp_path, shared_cluster):
    people = [path(n, 12 * n, 30, (10, 60 + 40 * (n % 4)), (100, 60 + 40 * (n % 4))) for n in range(20)]
    work = painted_workspace(
        tmp_path, 260, *(painted(each, BLUE) for each in people[1:]), painted(people[0], CYAN)
    )
    dsde.describe(work, describer=write_describer(tmp_path / "describer"))
    (found,) = listed(work).itertuples()
    assert (found.start_frame, found.cause) == (0, "appearance")
    assert found.description.endswith("looks like someone riding a bicycle, which is rare here")


def texture(height, width):
    return cv2.GaussianBlur(
        np.random.default_rng(0).integers(0, 255, (height, width), np.uint8), (0, 0), height / 100
    )


@pytest.mark.parametrize("scale", [1, 4])
def test_flow_finds_the_fast_part_of_a_box_at_any_size(scale):
    before = cv2.normalize(texture(100 * scale, 200 * scale), None, 0, 255, cv2.NORM_MINMAX)
    after, part = before.copy(), np.s_[30 * scale : 70 * scale, 40 * scale : 70 * scale]
    after[part] = np.roll(before, 3 * scale, axis=1)[part]
    boxes = scale * np.array([[20, 30, 100, 70], [130, 30, 150, 70], [180, 60, 200, 100]], float)
    assert list(flow_in_boxes(after, before, boxes)[:, 0]) == pytest.approx(
        [3 * scale, 0, 0], abs=0.2 * scale
    )


@pytest.mark.parametrize("source_is", ["there", "gone"])
def test_flow_is_measured_once_and_does_without_frames_that_are_gone(tmp_path, shared_cluster, source_is):
    scene, work = cv2.normalize(texture(100, 100), None, 0, 255, cv2.NORM_MINMAX), tmp_path / "work"
    (tmp_path / "footage").mkdir()
    write_video(
        tmp_path / "footage/a.mp4", (np.dstack([np.roll(scene, 2 * n, 1)] * 3) for n in range(20)), 10
    )
    dsde.ingest(tmp_path / "footage", work, keep_frames=False)
    publish(work, path(1, 0, 20, (50, 70), size=(30, 40)))
    if source_is == "there":
        dsde.incidents(work)
    shutil.rmtree(tmp_path / "footage")
    dsde.incidents(work, unusual_smoothing=1)
    run = Run.open(Workspace(work), "default")
    assert list(read_flow(run).flow.dropna()) == pytest.approx([0.2] * 8 * (source_is == "there"), rel=0.1)
    assert run.detections().unusual.notna().all()
