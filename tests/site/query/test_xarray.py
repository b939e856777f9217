"""Views of a site and of periods. They lie here to share the site."""

import dask
import numpy as np
import pytest
import xarray as xr

import dsde
from dsde.errors import InputError
from dsde.store.runs import Run
from dsde.store.workspace import Workspace
from tests.site.query.conftest import RULES
from tests.support.judging import judge

UPPER, LOWER = {"y": 25, "x": 64}, {"y": 75, "x": 64}  # pixels that walkers cross
FIRST_WALK = {"start": "2026-03-14", "end": "2026-03-14"}


def test_a_site_is_a_lazy_tree_that_holds_what_each_workspace_does(site, gate):
    run = Run.open(Workspace(gate), "default")
    whole = {table: run.read(table) for table in ("detections", "tracks", "events", "scored")}
    with run.updating() as record:  # as after a day of scans, with a column that the older period lacks
        record.edges, record.compacted, record.resume["edge"] = [0, 300], 300, 300
    for table, rows in whole.items():
        late = rows["frame" if "frame" in rows else "end_frame"] >= 300
        run.write(table, range(300), rows[~late].drop(columns="cut", errors="ignore"))
        run.write(table, range(300, 600), rows[late])
    with dask.config.set(scheduler=lambda *args, **kwargs: pytest.fail("computed too early")):
        tree = dsde.open(site)
    assert list(tree.children) == ["gate", "yard"]
    camera, work = tree["gate"], dsde.open(gate)
    assert camera["frames"].clock.chunks and camera["runs/default/detections"].x0.chunks
    for node, names in {
        "frames": ["luma", "chroma", "time", "clock"],
        "runs/default/detections": ["x0", "cut"],
    }.items():
        for name in names:
            np.testing.assert_array_equal(camera[node][name], work[node][name])
    assert camera["frames"].luma.sel(time=slice(1, 1.25)).frame.values.tolist() == [10, 11, 12]
    xr.testing.assert_equal(camera.dsde.paths(), work.dsde.paths())
    assert [each["frames"].sizes["time"] for each in tree.dsde.during("2026-03-21").children.values()] == [
        200
    ] * 2
    with pytest.raises(InputError, match=r"as in site\['gate'\]"):
        tree.dsde.paths()


def test_maps_of_a_period(gate):
    judge(gate, 0, "dismissed")
    judge(gate, 1, "confirmed")
    views = dsde.open(gate).dsde
    assert views.occupancy(**FIRST_WALK).sum() == pytest.approx(6 * 12 * 30)  # seconds times the box's area
    assert views.occupancy(**FIRST_WALK).sel(LOWER) == 0
    assert views.paths().sel(x=64, y=[20, 39, 89]).values.tolist() == [0, 2, 4]
    assert views.paths(start="2026-03-21").max() == 2
    counts = [views.incidents(**each).sum() / (12 * 30) for each in ({}, {"confirmed": True}, FIRST_WALK)]
    assert counts == [3, 1, 0]
    with pytest.raises(InputError, match="no frame from 2027-01-01; its footage runs from 2026-03-14"):
        views.activity(start="2027-01-01")


def test_maps_of_the_floor_are_in_metres(gate):
    with pytest.raises(InputError, match="no track has a place on the floor"):
        dsde.open(gate).dsde.occupancy(metres=1)
    floor = {"points": "0,96 128,96 128,0 0,0", "metres": "0,0 12.8,0 12.8,9.6 0,9.6"}
    dsde.incidents(gate, rules=RULES, floor=floor, optical_flow=False, unusual_per_day=0)
    work = dsde.open(gate)
    assert work["runs/default/tracks"].mean_speed.units == "m/s"
    seconds = work.dsde.occupancy(metres=2)
    assert seconds.sum("floor_x").values == pytest.approx([24, 0, 12])
    assert seconds.floor_y.values.tolist() == [1, 3, 5]
    assert work.dsde.paths(metres=0.5).sel(floor_x=6, method="nearest").max() == 4


def test_two_periods_differ_only_where_something_else_happened(gate):
    views = dsde.open(gate).dsde
    upper_walk, lower_walk = (
        ("2026-03-14 23:59:51", "2026-03-14 23:59:57"),
        ("2026-03-21 9:00:02", "2026-03-21 9:00:12"),
    )
    divergence = views.compare(upper_walk, lower_walk)
    assert divergence.chunks and divergence.frames == 60
    divergence = divergence.compute()
    assert (
        divergence.sel(y=50, x=64) < 0.01
        and 0.03 < divergence.sel(UPPER) < 0.3 > divergence.sel(LOWER) > 0.03
    )
    assert views.compare(upper_walk, upper_walk).max() == 0
    density = views.density(*upper_walk, estimator="cd", bandwidth=0.01)
    direct = dsde.estimate_density(dsde.open(gate)["frames"].luma[10:70].values, "cd", bandwidth=0.01)
    np.testing.assert_allclose(density, direct, atol=1e-4)
    assert views.background(**FIRST_WALK).sel(UPPER) == pytest.approx(110, abs=2)
    assert views.spread(**FIRST_WALK).sel(UPPER) > views.spread(**FIRST_WALK).sel(LOWER)


def test_views_follow_a_selection(gate):
    work = dsde.open(gate)
    xr.testing.assert_equal(work.sel(time=slice(0, 9.95)).dsde.activity(), work.dsde.activity(**FIRST_WALK))
    late = work.dsde.during("2026-03-16").isel(y=slice(60, None))
    xr.testing.assert_equal(late.dsde.activity(), work.dsde.activity(start="2026-03-16")[60:])
    stack = work.dsde.density_map(range(249, 252), start="2026-03-21").compute()
    assert stack.dims == ("time", "y", "x")
    one = work.dsde.during("2026-03-16").dsde.density_map(250, start="2026-03-21")
    np.testing.assert_array_equal(one, stack[1])
    assert stack[1].sel(LOWER) < stack[1].sel(UPPER)
    with pytest.raises(InputError, match="from 200 to 599, in this tree"):
        late.dsde.density_map(10, start="2026-03-21")


@pytest.mark.parametrize("clock", [slice("2026-03-16", "2026-03-17"), np.datetime64("2026-03-16T09:00:01")])
def test_a_clock_is_no_time(site, gate, clock):
    for luma in (dsde.open(gate)["frames"].luma[5:], dsde.open(site)["gate/frames"].luma[5:]):
        with pytest.raises(InputError, match="`clock`"):
            luma.sel(time=clock)


def test_frames_still_align_with_plain_xarray(gate):
    luma = dsde.open(gate)["frames"].luma
    plain = xr.DataArray(np.arange(600), {"time": luma.time.values})
    assert (luma[:, 0, 0] + plain).size == 600
    assert (luma[:10, 0, 0] + plain[5:]).size == 5
    assert (luma[:10, 0, 0] + luma[5:, 0, 0]).size == 5
