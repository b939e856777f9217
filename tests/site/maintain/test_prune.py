import errno
import shutil
from datetime import datetime, timedelta

import pytest

import dsde
from dsde.stages.detect import windows
from dsde.store import catalogue, tables
from dsde.store.cube import Cube
from dsde.store.verdicts import Verdicts
from dsde.store.workspace import Workspace
from tests.support.recordings import decode
from tests.support.sites import FALL, PAPER, QUIET, open_run, record, write_times

EVERYWHERE = [{"name": "in the yard", "kind": "zone", "zone": "0,0 96,60"}]


@pytest.fixture(scope="module")
def week(tmp_path_factory, shared_cluster):
    """An act on each of the last six days, in short periods and pages."""
    folder = tmp_path_factory.mktemp("week")
    for days in range(1, 7):
        record(
            folder / f"footage/{datetime.now() - timedelta(days=days):%Y%m%d-%H%M%S}.mp4", FALL + QUIET[:14]
        )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tables, "PERIOD_FRAMES", 64)
        patch.setattr(windows, "CONTEXT_FRAMES", 32)
        patch.setattr(catalogue, "_SMALL_PAGE", (2, 1000))
        dsde.run(folder / "footage", folder / "work", rules=EVERYWHERE, **PAPER)
        yield folder


@pytest.fixture
def work(week, tmp_path):
    return shutil.copytree(week / "work", tmp_path / "work")


def size(work, pattern):
    return sum(path.stat().st_size for path in work.glob(pattern) if path.is_file())


def kept(work):
    return [each["stored"] for each in dsde.info(work)["recordings"]]


def test_frames_are_limited_by_age_and_by_size(work):
    assert dsde.prune(work, keep_days=4.5)["dropped_frames"] == 128
    limit = size(work, "frames.zarr/*ma/c/**/*") * 0.6
    dsde.prune(work, keep_gb=limit / 1e9)
    assert kept(work) == [False] * 4 + [True] * 2
    assert 0.7 * limit < size(work, "frames.zarr/*ma/c/**/*") <= limit
    assert dsde.verify(work)["damaged"] == []


def test_pictures_and_results_have_limits_of_their_own(work):
    assert dsde.prune(work, keep_pictures_days=2.5)["dropped_picture_bytes"] > 0
    assert (len(open_run(work).incidents()), kept(work)) == (6, [True] * 6)
    assert dsde.prune(work, keep_results_days=4.5)["dropped_result_bytes"] > 0
    assert len(open_run(work).incidents()) == 4
    limit = size(work, "runs/default/*.parquet/*") * 0.9
    dsde.prune(work, keep_results_gb=limit / 1e9)
    assert size(work, "runs/default/*.parquet/*") <= limit
    assert dsde.incidents(work)["incidents"] == len(open_run(work).incidents()) == 3
    dsde.report(work)
    assert dsde.verify(work)["damaged"] == []


def test_a_confirmed_clip_outlasts_every_limit_even_on_a_full_disk(week, work, monkeypatch):
    workspace, run = Workspace(work), open_run(work)
    first = run.incidents().sort_values("start_frame").iloc[0]
    track = run.detections().query("track == @first.track")
    Verdicts(workspace).add(Cube.open(workspace), track, "confirmed", reason=first.reason, rule=True)
    sources, full, write = write_times(week / "footage"), size(work, "**/*"), Workspace.write_bytes

    def write_if_room(self, key, data):
        if size(work, "**/*") + len(data) > full:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(self, key, data)

    monkeypatch.setattr(Workspace, "write_bytes", write_if_room)
    assert dsde.prune(work, keep_days=0, keep_pictures_days=0, keep_results_days=0)["dropped_frames"] == 384
    (clip,) = work.glob("clips/*.mp4")
    assert clip.stem == first.incident
    assert len(decode(clip)[1]) >= 10
    assert len(Verdicts(workspace).read()) == 1
    assert write_times(week / "footage") == sources


def test_a_limit_is_needed(work):
    with pytest.raises(dsde.InputError, match="at least one limit"):
        dsde.prune(work)


@pytest.mark.parametrize(
    "pattern", ["recordings.json", "catalogue/head.zst", "catalogue/0-*", "catalogue/index/*", "timing/0-*"]
)
def test_an_emptied_part_of_the_catalogue_is_found_and_restored(week, work, pattern):
    (victim,) = work.glob(pattern)
    victim.write_bytes(b"")
    assert dsde.verify(work)["damaged"] == [{"path": str(victim), "cause": "corrupt"}]
    dsde.detect(work, **PAPER)
    assert dsde.verify(work)["damaged"] == []
    mended, sound = Cube.open(Workspace(work)), Cube.open(Workspace(week / "work"))
    assert mended.index().equals(sound.index())
    assert mended.recordings.find("id", sound.recordings[0].id) == [sound.recordings[0]]
