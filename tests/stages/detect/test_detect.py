import shutil

import numpy as np
import pandas as pd
import pytest

import dsde
from dsde.methods import scoring
from dsde.stages.detect import detect
from dsde.store.runs import Run
from dsde.store.workspace import Workspace
from tests.support.clips import PAPER, block_box, snapshot, write_clip

pytestmark = pytest.mark.usefixtures("shared_cluster")

BOX = ["x0", "y0", "x1", "y1"]
VISITS = [range(40, 60), range(190, 200)]


@pytest.fixture(scope="module")
def footage(tmp_path_factory):
    """The second visit runs on into the second file; the third file follows an hour later."""
    folder = tmp_path_factory.mktemp("footage")
    write_clip(folder / "20260314_080000.mp4", 200, VISITS, scale=2)
    write_clip(folder / "20260314_080020.mp4", 45, [range(10), range(38, 45)], seed=1, scale=2)
    write_clip(folder / "20260314_090000.mp4", 40, [range(8)], seed=2, scale=2)
    return folder


@pytest.fixture(scope="module")
def finished(footage, tmp_path_factory, shared_cluster):
    work = tmp_path_factory.mktemp("finished")
    dsde.run(footage, work, size="60x96", masks=True, **PAPER)
    dsde.fit(work, method="robust")
    return work


@pytest.fixture
def work(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "work")


def table(work, name="detections", run="default"):
    """Less what the incidents stage adds."""
    rows = pd.read_parquet(work / f"runs/{run}/{name}.parquet")
    return rows.drop(columns=["unusual", "unusual_reason"], errors="ignore")


def test_boxes_and_masks_are_in_source_pixels(finished):
    first = table(finished).query("frame < 100")
    assert list(first.frame) == list(VISITS[0])
    np.testing.assert_allclose(first[BOX], [2 * np.array(block_box(step)) for step in range(20)], atol=2)
    assert first.largest.all()
    empty, mask = Run.open(Workspace(finished), "default").masks([39, 40])
    assert mask.shape == (120, 192)
    assert not empty.any()
    assert mask.sum() == pytest.approx(first.area.iloc[0], rel=0.05)


def test_events_join_across_consecutive_files_only_and_carry_the_clock(finished):
    events = table(finished, "events")
    assert list(zip(events.start_frame, events.end_frame, strict=True)) == [
        (30, 69),
        (180, 219),
        (228, 244),
        (245, 262),
    ]
    assert list(events.clock.astype(str).str[11:19]) == ["08:00:03", "08:00:18", "08:00:22", "09:00:00"]
    assert list(table(finished).groupby("event").size()) == list(events.detections) == [20, 20, 7, 8]


@pytest.mark.parametrize("method", ["paper", "robust"])
@pytest.mark.parametrize("stride", [1, 3])
def test_results_do_not_depend_on_where_parts_fall(work, monkeypatch, method, stride):
    settings = {**PAPER, "method": method, "stride": stride}
    monkeypatch.setattr(scoring, "SPAN_FRAMES", 32)
    monkeypatch.setattr(detect, "_PARTS_PER_WORKER", 0.01)
    dsde.detect(work, run="long", **settings)
    monkeypatch.setattr(detect, "_PART_FRAMES", 1)
    dsde.detect(work, run="short", **settings)
    assert len(table(work, run="short")) > 15
    for name in ("detections", "events"):
        pd.testing.assert_frame_equal(table(work, name, "short"), table(work, name, "long"))


@pytest.mark.parametrize("method", ["paper", "robust"])
def test_straight_from_video_gives_the_same_and_keeps_no_frames(footage, work, tmp_path, method):
    settings = {**PAPER, "method": method, "stride": 2}
    dsde.detect(work, **settings)
    dsde.run(footage, tmp_path / "direct", model=work, keep_frames=False, size="60x96", **settings)
    assert not (tmp_path / "direct/frames.zarr/luma/c").exists()
    pd.testing.assert_frame_equal(table(tmp_path / "direct"), table(work))


def test_finished_work_is_not_done_again(work):
    shutil.rmtree(work / "frames.zarr/luma/c")
    before = snapshot(work)
    dsde.detect(work, masks=True, **PAPER)
    assert snapshot(work) == before
    assert dsde.detect(work, masks=True, min_event=1, **PAPER)["events"] == 2


def test_a_changed_setting_model_or_region_file_never_reuses_results(work, tmp_path):
    assert dsde.detect(work, **{**PAPER, "min_area": 2000})["detections"] == 0
    assert dsde.detect(work, **PAPER)["detections"] == 55
    (zone := tmp_path / "zone.txt").write_text("0,0 192,0 192,120 0,120\n")
    assert dsde.detect(work, include=[str(zone)], **PAPER)["detections"] == 55
    zone.write_text("0,0 90,0 90,120 0,120\n")
    dsde.detect(work, include=[str(zone)], **PAPER)
    assert table(work).x1.max() <= 92
    dsde.detect(work, **PAPER)
    dsde.fit(work, method="paper", bandwidth=0.9)
    assert dsde.detect(work, keep_scored=True, **PAPER)["detections"] == 55
    assert dsde.detect(work, **PAPER)["detections"] == 0
    assert not (work / "runs/default/parts").exists()


def test_a_time_range_and_a_stride_choose_the_frames(work):
    assert dsde.detect(work, start=4.5, end=5.5, stride=2, **PAPER)["scored"] == 5
    assert list(table(work).frame) == [46, 48, 50, 52, 54]
    with pytest.raises(dsde.InputError, match="no frame in that time range"):
        dsde.detect(work, start=500, **PAPER)


def test_a_model_of_another_size_is_refused(footage, finished, tmp_path):
    with pytest.raises(dsde.InputError, match=r"model of 60x96.*120x192"):
        dsde.run(footage, tmp_path / "other", model=finished, **PAPER)
    assert not (tmp_path / "other").exists()


@pytest.mark.parametrize("name", ["../out", "a/b", "", ".hidden"])
def test_a_run_name_cannot_leave_its_folder(work, name):
    with pytest.raises(dsde.InputError, match="cannot name a run"):
        dsde.detect(work, run=name, **PAPER)


def test_dropping_old_frames_keeps_results_and_sources(footage, work):
    results, sources = snapshot(work / "runs"), snapshot(footage)
    assert dsde.prune(work, keep_days=300_000)["dropped_frames"] == 0
    assert dsde.prune(work, keep_days=0)["dropped_frames"] == 285
    assert not list((work / "frames.zarr").glob("*ma/c/*"))
    assert (snapshot(work / "runs"), snapshot(footage)) == (results, sources)
    assert dsde.verify(work)["damaged"] == []
    dsde.detect(work, run="again", **PAPER)
    pd.testing.assert_frame_equal(table(work, run="again"), table(work))


@pytest.mark.parametrize(
    "pattern",
    [
        "frames.zarr/luma/c/12/1/0",  # a block that two recordings share
        "frames.zarr/chroma/c/2/0/0/0",
        "frames.zarr/source/c/0",
        "frames.zarr/zarr.json",
        "timing/*.json",
        "models/paper.zarr/density/c/0/0/0",
        "models/paper.zarr/zarr.json",
        "runs/default/regions.parquet/*",
        "runs/default/events.parquet/*",
        "runs/default/run.json",
    ],
)
def test_verify_names_a_damaged_file_and_the_next_run_repairs_it(footage, finished, work, pattern):
    victim = min(work.glob(pattern))
    victim.write_bytes(victim.read_bytes()[:-20])
    assert dsde.verify(work)["damaged"] == [{"path": str(victim), "cause": "corrupt"}]
    dsde.run(footage, work, masks=True, **PAPER)
    assert dsde.verify(work)["damaged"] == []
    assert snapshot(work / "frames.zarr") == snapshot(finished / "frames.zarr")
    pd.testing.assert_frame_equal(table(work), table(finished))
