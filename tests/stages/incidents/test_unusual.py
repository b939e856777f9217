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
from dsde.stages.describe.flow import flow_in_boxes
from dsde.store.runs import Run
from dsde.store.workspace import Workspace
from tests.support.paths import LYING, listed, path, publish, spans, walkers


def runner(track, first):
    return path(track, first, 25, (10, 160), (310, 160)).assign(y0=95, y1=125)


@pytest.mark.parametrize(
    ("act", "words"),
    [
        (runner(1, 1720), "four times faster than usual here"),
        (path(1, 1720, 70, (40, 120), (250, 120), LYING), "six times wider for its height than usual here"),
        (path(1, 1720, 70, (60, 140), (250, 140), (54, 135)), "times larger than usual here"),
        (path(1, 1720, 70, (290, 120), (80, 120)), "nobody has gone this way here before"),
        (path(1, 1720, 70, (40, 220), (250, 220)), "nobody has walked here before"),
        (path(1, 1600, 199, (20, 120)), "times longer than usual here"),
    ],
)
def test_the_one_rare_act_is_listed_with_its_reason(work, act, words):
    publish(work, *walkers(100, every=15), act)
    (found,) = listed(work).itertuples()
    assert act.frame.min() <= found.start_frame < found.end_frame <= act.frame.max()
    assert found.reason == "unusual"
    assert words in found.description
    tracks = pd.read_parquet(work / "runs/default/tracks.parquet")
    assert (tracks.track[tracks.unusual.idxmax()], tracks.unusual.max()) == (found.track, found.unusual)


def test_a_rare_act_is_not_hidden_by_its_like_but_a_common_one_is_usual(work):
    publish(work, *walkers(), *(runner(n, 300 * n) for n in range(4)))
    assert len(listed(work)) == 4
    publish(work, *walkers(), *(runner(n, 55 * n + 30) for n in range(30)))
    assert len(listed(work)) == 0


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
    assert list(flow_in_boxes(after, before, boxes)) == pytest.approx([3 * scale, 0, 0], abs=0.2 * scale)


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
    assert list(run.read("flow").flow) == pytest.approx([0.2] * 8 * (source_is == "there"), rel=0.1)
    assert run.detections().unusual.notna().all()
