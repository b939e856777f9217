import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from dsde import InputError, estimate_density
from tests.support import equations

FRAMES = np.random.default_rng(0).integers(40, 200, (20, 6, 8), dtype=np.uint8)


@pytest.fixture
def ozone():
    values = np.random.default_rng(0).gamma(9, 6, (5, 60, 7)).astype(np.float32)
    values[:, ::4, 2] = values[0, :, 0] = np.nan
    coords = {"lat": np.linspace(50, 54, 5), "day": pd.date_range("2026", periods=60), "lon": np.arange(7.0)}
    return xr.DataArray(values, coords, attrs={"units": "ppb", "valid_range": [0.0, 200.0]})


def refuse_to_compute(*args, **kwargs):
    raise AssertionError("computed too early")


def test_a_netcdf_cube_with_gaps_keeps_its_labels(ozone, tmp_path):
    ozone.to_netcdf(tmp_path / "ozone.nc", engine="scipy")
    with xr.open_dataarray(tmp_path / "ozone.nc", engine="scipy") as stored:
        density = estimate_density(stored, "cd", bandwidth=0.03)
    assert density.dims == ("lat", "lon", "level") and density.level.units == "ppb"
    assert density.lat.equals(ozone.lat.assign_coords(bandwidth=0.03)) and density.level[-1] == 200
    expected = equations.cd(ozone.transpose("day", ...).values / 200, density["value"].values, 0.03)
    np.testing.assert_allclose(density, expected, atol=2e-3)
    np.testing.assert_allclose(density.integrate("value")[1:], 1, atol=0.01)
    density.to_netcdf(tmp_path / "density.nc", engine="scipy")


@pytest.mark.parametrize("estimator", ["cd", "ds", "gpa-cd", "gpa-ds", "tuned"])
def test_dask_input_stays_lazy_and_gives_the_same(ozone, estimator):
    with dask.config.set(scheduler=refuse_to_compute):
        lazy = estimate_density(ozone.chunk(day=25, lat=2, lon=4), estimator, radius=None, bins=128)
        entropy = lazy.dsde.entropy()
    eager = estimate_density(ozone, estimator, radius=None, bins=128)
    xr.testing.assert_allclose(lazy.compute(), eager, atol=1e-5)
    assert entropy.chunks and (eager[1:] >= 0).all()


def test_with_a_bandwidth_one_pixel_reads_only_the_chunks_round_it():
    read = set()

    def spy(block, block_id=None):
        read.add(block_id[1:])
        return block

    frames = da.from_array(FRAMES, (5, 2, 2)).map_blocks(spy, meta=FRAMES[:0])
    curve = estimate_density(frames, "ds", bandwidth=0.1)[0, 0].compute()
    np.testing.assert_array_equal(curve, estimate_density(FRAMES, "ds", bandwidth=0.1)[0, 0])
    assert read == {(0, 0), (0, 1), (1, 0), (1, 1)}


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (FRAMES.astype(np.uint16) * 257, {}),
        ((FRAMES.astype(np.uint16) * 257).astype(">u2"), {}),
        (FRAMES / 255, {}),
        (FRAMES.astype(np.int16) - 100, {"value_range": (-100, 155)}),
        (FRAMES * 2.0 + 7, {"value_range": (7, 517)}),
        (FRAMES.transpose(1, 2, 0), {"dim": -1}),
        (np.ma.masked_equal(np.concatenate([FRAMES, 0 * FRAMES]), 0), {}),
        (xr.DataArray(np.concatenate([FRAMES, 0 * FRAMES]), attrs={"_FillValue": 0}), {}),
    ],
)
def test_the_form_of_the_data_does_not_matter(data, options):
    np.testing.assert_allclose(estimate_density(data, **options), estimate_density(FRAMES), atol=1e-3)


def test_a_labelled_cube_with_no_range_gets_its_own(ozone):
    density = estimate_density(ozone.drop_attrs())
    assert density.value_range == [ozone.min(), ozone.max()]


@pytest.mark.parametrize("estimator", ["ds", "tuned"])
def test_levels_may_be_any_points_in_any_order(estimator):
    chosen = estimate_density(FRAMES, estimator, levels=[200, 3, 77])
    np.testing.assert_allclose(chosen, estimate_density(FRAMES, estimator)[..., [200, 3, 77]], atol=1e-6)


@pytest.mark.parametrize("estimator", ["gpa-ds", "tuned"])
def test_no_observations_give_no_density(estimator):
    assert np.isnan(estimate_density(np.full((4, 3, 3), np.nan), estimator)).all()


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (FRAMES[0], {}, "3 dimensions"),
        (FRAMES[:0], {}, "empty"),
        (FRAMES * 1.0, {}, "value_range"),
        (FRAMES * np.inf, {}, "inf lies outside"),
        (FRAMES, {"value_range": (0, 100)}, "outside 0 to 100"),
        (FRAMES, {"value_range": (3, 3)}, "low below high"),
        (FRAMES.astype(str), {}, "real numbers"),
        (FRAMES, {"dim": "when"}, "no dimension 'when'"),
        (FRAMES, {"levels": [300]}, "from 0 to 255"),
        (FRAMES, {"bandwith": 0.1}, "did you mean 'bandwidth'"),
        (FRAMES, {"estimator": "kde"}, "estimator"),
        (xr.Dataset({"no2": (("t", "y", "x"), FRAMES)}), {}, "no2"),
    ],
)
def test_bad_input_is_explained(data, options, message):
    with pytest.raises(InputError, match=message):
        estimate_density(data, **options)
