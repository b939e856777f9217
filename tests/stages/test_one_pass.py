"""A run that keeps no frames decodes each stretch once, and gives what stored frames give."""

import pandas as pd
import pytest

import dsde
from dsde.footage.writing import write_video
from dsde.methods import scoring
from dsde.stages.detect import detect
from dsde.stages.ingest import decode_task, jobs
from tests.support.yard import FPS, filmed, walker, with_figure, yard

pytestmark = pytest.mark.usefixtures("shared_cluster")

SETTINGS = {"sample_frames": 24, "optical_flow": False}


@pytest.fixture(autouse=True)
def short_spans(monkeypatch):
    monkeypatch.setattr(scoring, "SPAN_FRAMES", 48)
    monkeypatch.setattr(jobs, "_PART_FRAMES", (48, 48))


@pytest.fixture(scope="module")
def footage(tmp_path_factory):
    folder, scene = tmp_path_factory.mktemp("footage"), yard()
    for name, frames in (("20260314-080000.mp4", 150), ("20260314-090000.mp4", 45)):
        pictures = (with_figure(scene, walker(k)) if 25 <= k % 75 < 50 else scene for k in range(frames))
        write_video(folder / name, filmed(pictures), FPS)
    return folder


def detections(work):
    return pd.read_parquet(work / "runs/default/detections.parquet")


def test_it_equals_a_run_on_stored_frames_and_resumes_after_a_stop(footage, tmp_path, monkeypatch):
    dsde.run(footage, tmp_path / "stored", **SETTINGS)
    written, write_part = [], decode_task.write_part

    def stopping_once(workspace, part, findings):
        written.append((part.recording, part.start))
        if part.start == 96 and written.count(written[-1]) == 1:
            raise OSError("stopped")
        write_part(workspace, part, findings)

    monkeypatch.setattr(decode_task, "write_part", stopping_once)
    monkeypatch.setattr(detect, "score_part", None)  # so that scoring anything again fails
    with pytest.raises(OSError, match="stopped"):
        dsde.run(footage, tmp_path / "direct", keep_frames=False, **SETTINGS)
    summary = dsde.run(footage, tmp_path / "direct", keep_frames=False, **SETTINGS)

    assert [start for _, start in written].count(48) == 1
    assert summary["fit"]["fitted"]
    assert not (tmp_path / "direct/cache/foreseen").exists()
    assert detections(tmp_path / "direct").track.nunique() == 3
    pd.testing.assert_frame_equal(detections(tmp_path / "direct"), detections(tmp_path / "stored"))
