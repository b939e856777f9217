"""A run's tables must not depend on where periods fall, nor on how the footage arrived."""

import shutil

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dsde
from dsde.regions import FrameResult, Region
from dsde.stages.detect import windows
from dsde.stages.detect.publish import publish_results
from dsde.store import compaction, tables
from dsde.store.cube import Cube
from dsde.store.runs import Run
from dsde.store.workspace import Workspace
from tests.support.clips import PAPER, snapshot, write_clip

pytestmark = pytest.mark.usefixtures("shared_cluster")

TABLES = "detections", "tracks", "events"
CLIPS = {
    "20260314_080000.mp4": [range(20, 31), range(120, 150)],
    "20260314_080015.mp4": [range(5), range(60, 71), range(140, 150)],
    "20260314_080030.mp4": [range(100, 111)],
}
QUICK = {**PAPER, "merge_gap": 0.5, "padding": 0.5, "masks": True}


@pytest.fixture(scope="module")
def whole(tmp_path_factory, shared_cluster):
    folder = tmp_path_factory.mktemp("site")
    for seed, (name, visits) in enumerate(CLIPS.items()):
        write_clip(folder / "footage" / name, 150, visits, seed=seed)
    dsde.ingest(folder / "footage", folder / "work")
    dsde.fit(folder / "work", method="paper")
    dsde.detect(folder / "work", **QUICK)
    return folder / "work"


def shorten(patch):
    patch.setattr(tables, "PERIOD_FRAMES", 64)
    patch.setattr(windows, "CONTEXT_FRAMES", 0)


@pytest.fixture
def grown(whole, tmp_path, monkeypatch):
    """Made in short periods, a recording at a time, from its own copy of the footage."""
    shorten(monkeypatch)
    footage, work = shutil.copytree(whole.parent / "footage", tmp_path / "footage"), tmp_path / "work"

    def add(*names):
        for name in names:
            dsde.ingest(footage / name, work)
            dsde.detect(work, model=whole, **QUICK)
        return work

    return add


def stored(work, name, run="default"):
    rows = pd.read_parquet(work / f"runs/{run}/{name}.parquet")
    return rows.sort_values(name[:-1], ignore_index=True)


def assert_same(work, other, run="default", other_run="default"):
    for name in TABLES:
        pd.testing.assert_frame_equal(stored(work, name, run), stored(other, name, other_run))


def open_run(work):
    return Run.open(Workspace(work), "default")


def test_footage_added_bit_by_bit_gives_the_same_and_leaves_closed_periods_alone(whole, grown):
    first, second, third = CLIPS
    work = grown(first, second)
    closed = {
        path: path.stat().st_mtime_ns for path in work.glob("runs/default/*/0000000000[06][04].parquet")
    }
    grown(third)
    assert len(closed) == 12
    assert {path: path.stat().st_mtime_ns for path in closed} == closed
    assert len(open_run(work).periods) == 8
    assert_same(work, whole)
    frames = range(0, 450, 7)
    np.testing.assert_array_equal(*(list(open_run(each).masks(frames)) for each in (work, whole)))


def test_closed_periods_are_merged_and_read_the_same(whole, grown, monkeypatch):
    monkeypatch.setattr(compaction, "MERGED_FRAMES", 192)
    work = grown(*CLIPS)
    assert open_run(work).periods[:2] == [range(192), range(192, 256)]
    assert len(list(work.glob("runs/default/detections.parquet/*"))) == 6
    assert_same(work, whole)
    dsde.detect(work, model=whole, **{**QUICK, "min_event": 2})
    dsde.detect(work, model=whole, **QUICK)
    assert_same(work, whole)


def test_a_later_stage_has_only_the_changed_periods_pending(grown):
    first, second, third = CLIPS
    run = open_run(work := grown(first, second))
    with run.stage("report", "key") as due:
        assert due == run.periods
    assert not run.periods_due("report", "key")
    run = open_run(grown(third))
    assert run.periods_due("report", "key")[0] == range(256, 320)
    assert open_run(work).periods_due("report", "other key") == run.periods


def test_a_changed_setting_applies_to_the_footage_that_remains(whole, grown, caplog):
    work = grown(*CLIPS)
    dsde.prune(work, keep_days=0)
    (work.parent / "footage" / min(CLIPS)).unlink()
    dsde.detect(work, model=whole, **{**QUICK, "min_area": 2000})
    assert "the footage of 1 recording is gone" in caplog.text
    pd.testing.assert_frame_equal(
        stored(work, "detections"), stored(whole, "detections").query("frame < 150")
    )


@pytest.mark.parametrize("lost", ["run.json", "regions.parquet/000000000064.parquet"])
def test_results_outlive_damage_when_their_footage_is_gone(whole, grown, lost):
    work = grown(*CLIPS)
    dsde.prune(work, keep_days=0)
    shutil.rmtree(work.parent / "footage")
    for name in {lost, "run.json"}:
        (work / "runs/default" / name).unlink()
    dsde.detect(work, model=whole, **QUICK)
    assert_same(work, whole)


def test_dropped_results_stay_dropped_and_ids_go_on(whole, grown):
    first, second, third = CLIPS
    assert open_run(grown(first, second)).drop_before(100) == 64
    work = grown(third)
    later = stored(whole, "detections").query("frame >= 64").reset_index(drop=True)
    pd.testing.assert_frame_equal(stored(work, "detections"), later)
    before = snapshot(work)
    dsde.detect(work, model=whole, **QUICK)
    assert snapshot(work) == before


@settings(max_examples=6)
@given(st.lists(st.tuples(st.integers(0, 449), st.integers(1, 300)), max_size=4), st.integers(1, 449))
def test_tracks_and_events_do_not_depend_on_where_periods_fall(whole, visits, change):
    def results():
        for frame in range(450):
            lanes = [lane for lane, (start, length) in enumerate(visits) if start <= frame < start + length]
            regions = [Region(25 * k, 5, 25 * k + 6, 11, 36, 0.1 * k + frame / 900, None) for k in lanes]
            yield frame, FrameResult(regions, int(frame >= change))

    def publish(name):
        publish_results(
            Cube.open(Workspace(whole)), name, results(), method="drawn", settings={}, masks=False
        )

    publish("long")
    with pytest.MonkeyPatch.context() as patch:
        shorten(patch)
        publish("short")
    for name in TABLES:
        short, long = (
            stored(whole, name, run).drop(columns="event", errors="ignore") for run in ("short", "long")
        )
        order = ["start_frame", "kind"] if name == "events" else name[:-1]
        pd.testing.assert_frame_equal(*(each.sort_values(order, ignore_index=True) for each in (short, long)))


def test_a_body_behind_a_pillar_and_then_a_wall_is_the_same_wherever_periods_fall(whole):
    """Hidden in frames 110 to 149, and only the upper half shows from frame 190 until 420."""

    def results():
        for frame in range(450):
            x = int(np.interp(frame, [40, 110, 149, 150, 190, 420], [10, 38, 38, 50, 66, 66]))
            bottom = 30 if frame >= 190 else 44
            seen = 40 <= frame < 110 or 150 <= frame < 420
            body = Region(x, 14, x + 10, bottom, 10 * (bottom - 14), 0.8, None, (1.0, *[100.0] * 9))
            yield frame, FrameResult([body] * seen)

    def published(name):
        cube = Cube.open(Workspace(whole))
        publish_results(cube, name, results(), method="drawn", settings={}, masks=False)
        return stored(whole, "detections", name)

    long = published("one-period")
    with pytest.MonkeyPatch.context() as patch:
        shorten(patch)
        pd.testing.assert_frame_equal(published("many-periods"), long)
    assert (long.frame.tolist(), set(long.track)) == (list(range(40, 420)), {0})
    assert set(long.foot_y[long.frame >= 193]) == {44}
