import base64
import json
import re
import shutil
import uuid

import cv2
import numpy as np
import pytest

import dsde
from dsde.regions import FrameResult
from dsde.stages.detect.publish import publish_results
from dsde.stages.maintain.prune import prune
from dsde.stages.report.run_view import RunView
from dsde.stages.report.shots import event_shots, plan_shots
from dsde.store.cube import Cube
from dsde.store.workspace import Workspace
from tests.support.clips import write_clip
from tests.support.reviewed import SETTINGS, four_events, give_classes

pytestmark = pytest.mark.usefixtures("shared_cluster")


def events_in(work):
    dsde.report(work)
    page = Workspace(work).read_bytes("runs/default/report.html").decode()
    return json.loads(re.search(r'id="data">(.*?)</script>', page)[1])["events"]


def written(work):
    return {path.name: path.stat().st_mtime_ns for path in (work / "runs/default/pictures").glob("*.jpg")}


def test_boxes_lie_on_the_object_in_each_frame_of_a_film(tmp_path):
    for event in events_in(four_events(tmp_path, scale=2)):
        film = cv2.imdecode(np.frombuffer(base64.b64decode(event["film"].split(",")[1]), np.uint8), 0)
        frames = film.reshape(len(event["times"]), 60, 96)
        assert event["boxes"][event["poster"]]
        for frame, boxes in zip(frames, event["boxes"], strict=True):
            assert bool(boxes) == (frame.max() > 160)
            for x0, y0, x1, y1, _ in boxes:
                assert frame[(y0 + y1) * 60 // 2000, (x0 + x1) * 96 // 2000] > 160


def test_only_new_events_are_drawn_and_unused_pictures_go(tmp_path):
    work = four_events(tmp_path)
    dsde.report(work)
    first = written(work)
    dsde.ingest(write_clip(tmp_path / "c.mp4", 40, [range(20, 30)], seed=5), work)
    dsde.detect(work, **SETTINGS)
    give_classes(work, ["safe"] * 5)
    assert len(events_in(work)) == 5
    assert len(first.items() & written(work).items()) == 2 * 4
    assert len(written(work)) == 2 * (5 + 1)


def test_pictures_outlive_the_footage_and_their_lack_is_no_error(tmp_path, caplog):
    work = four_events(tmp_path)
    from_cube = events_in(work)
    prune(work, keep_days=0)
    shutil.rmtree(work / "runs/default/pictures")
    assert events_in(work) == from_cube  # decoded again
    (tmp_path / "footage/b.mp4").unlink()
    assert events_in(work) == from_cube
    shutil.rmtree(work / "runs/default/pictures")
    assert ["film" in event for event in events_in(work)] == [True, True, True, False]
    assert "b.mp4: is gone" in caplog.text


def test_scene_change_is_shown_from_before_to_after(tmp_path):
    work = four_events(tmp_path)
    results = ((frame, FrameResult([], int(frame >= 60))) for frame in range(160))
    publish_results(Cube.open(Workspace(work)), "default", results, method="other", settings={}, masks=False)
    (event,) = events_in(work)
    assert event["sceneChange"]
    assert event["times"][0] < event["start"] == 6 < event["times"][-1]


def test_reading_is_bounded_however_long_or_many_the_events(tmp_path):
    work = four_events(tmp_path)
    dsde.detect(work, **{**SETTINGS, "merge_gap": 60})
    view = RunView.open(Workspace(work), "default")
    (shot,) = event_shots(view)
    (alone,), crowded = plan_shots(view, [shot]), plan_shots(view, [shot] * 500)[0]
    assert (len(alone.frames), len(crowded.frames)) == (48, 6)
    assert len({frame // view.cube.block_frames for frame in crowded.frames}) == 2
    for plan in (alone, crowded):
        assert shot.peak in plan.frames
        assert plan.frames == sorted(set(plan.frames))


def test_workspace_that_is_not_a_folder(tmp_path):
    work = four_events(tmp_path, f"memory://{uuid.uuid4().hex}")
    assert dsde.report(work) == f"{work}/runs/default/report.html"
    assert [event["film"][:10] for event in events_in(work)] == ["data:image"] * 4
    dsde.export(work, format="crops", output=tmp_path / "crops")
    assert len(list(tmp_path.glob("crops/unlabelled/*.jpg"))) == 42


def test_missing_run_is_bad_input(tmp_path):
    with pytest.raises(dsde.InputError, match="no such workspace"):
        dsde.report(tmp_path / "nowhere")
    assert list(tmp_path.iterdir()) == []
