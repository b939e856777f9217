"""The estimators over NumPy, Dask and xarray cubes."""

import logging
from collections.abc import Hashable
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.graph_manipulation import bind
from numpy.typing import ArrayLike, NDArray

import dsde.explore.maps  # noqa: F401  (gives the result its `.dsde`)
from dsde.density.binning import Binning
from dsde.density.counting import LEVELS
from dsde.density.planning import plan, settle, widest_halo
from dsde.density.smoothing import Smoother, smooth_block
from dsde.errors import InputError
from dsde.explore.inputs import RESERVED_NAMES, as_cube, missing_marks, range_of
from dsde.runtime.halo import count_chunks, plan_smoother, smooth_chunks
from dsde.settings.estimator import CubeSettings, Estimator

_WHOLE_IMAGE = 2**30
_FROM_DATA = {"gpa-cd": ("gpa_bandwidth",), "gpa-ds": ("gpa_bandwidth",), "tuned": ("degree", "radius")}


def estimate_density(
    data: Any,
    estimator: Estimator = "gpa-ds",
    *,
    dim: Hashable | None = None,
    value_range: tuple[float, float] | None = None,
    levels: ArrayLike | None = None,
    **settings: Any,
) -> Any:
    """Estimate the density of the values at each place in a stack of images.

    Values are rescaled from `value_range` to [0, 1]. Densities and bandwidths are on that scale, as in
    Zeng, Han, Xu, Wang and Wang (2026), Technometrics 68(2).

    Args:
        data: A NumPy, Dask or xarray array of three dimensions. NaNs and masked values are left out.
        estimator: "cd", "ds", "gpa-cd", "gpa-ds" or "tuned".
        dim: The dimension, or axis, that the sample runs along. Default: time, or else the first.
        value_range: Default: that of the CF attributes, or of uint8 or uint16, or (0, 1).
        levels: Where to give the density, in the data's units. Default: 256 even steps over the range.
        **settings: `bandwidth` (h), `gpa_bandwidth` (h*), `grid_points`, `grid` ("random" or "even"),
            `radius` (None for the untruncated kernel), `borders` ("renormalise" or "zero"), `seed`, `bins`.

    Returns:
        The same kind of array, float32 (y, x, level), and NaN where no observation is in reach. From Dask
        it is lazy. A DataArray has the coordinates `level`, `value` (rescaled) and `bandwidth`.

    Example:
        >>> import numpy as np
        >>> frames = np.random.default_rng(0).integers(100, 140, (50, 4, 6), dtype=np.uint8)
        >>> dsde.estimate_density(frames, "ds").shape
        (4, 6, 256)
    """
    if settings.get("radius", 0) is None:
        settings["radius"] = _WHOLE_IMAGE
    options = CubeSettings.parse({"estimator": estimator, **settings})
    cube = as_cube(data, dim)
    is_labelled, is_lazy = isinstance(data, xr.DataArray), cube.chunks is not None
    low, high = range_of(cube, value_range, may_look=is_labelled and not is_lazy)
    binning = Binning.for_data(cube.dtype, low, high, options.bins, missing_marks(cube), estimator == "tuned")
    _warn_if_coarse(cube.dtype, binning, options)
    levels = _checked_levels(levels, binning)
    queries = (levels - low) / (high - low)
    density, chosen = (_lazily if is_lazy else _at_once)(cube.data, binning, options, queries)
    if not is_labelled:
        return density
    kept = {
        name: coordinate.variable
        for name, coordinate in cube.coords.items()
        if cube.dims[0] not in coordinate.dims and name not in RESERVED_NAMES
    }
    level = xr.Variable("level", levels, {"units": cube.attrs["units"]} if "units" in cube.attrs else {})
    coords: dict[Hashable, Any] = {
        **kept,
        "level": level,
        "value": ("level", queries),
        **{k: ((), v) for k, v in chosen.items()},
    }
    attrs = {"estimator": estimator, "value_range": [low, high], "bins": binning.bins}
    return xr.DataArray(density, coords, (*cube.dims[1:], "level"), "density", attrs)


def _at_once(
    frames: NDArray, binning: Binning, options: CubeSettings, queries: NDArray
) -> tuple[NDArray, dict[str, Any]]:
    counts = binning.count(frames)
    smoother = plan(counts, options, queries)
    return smooth_block(smoother, counts), {name: _parameter(smoother, name) for name in _reported(options)}


def _lazily(
    frames: da.Array, binning: Binning, options: CubeSettings, queries: NDArray
) -> tuple[da.Array, dict[str, Any]]:
    counts = count_chunks(frames, binning)
    if options.bandwidth and options.estimator != "tuned":  # nothing depends on distant data
        smoother = dask.delayed(
            settle(np.zeros(binning.bins), [], counts.shape, options, queries), traverse=False
        )
    else:
        smoother = plan_smoother(counts, options, queries)
        # Counted again once the parameters are known, rather than all held in memory until then.
        counts = bind(counts, smoother)
    chosen = {
        name: da.from_delayed(dask.delayed(_parameter)(smoother, name), (), float)
        for name in _reported(options)
    }
    return smooth_chunks(counts, smoother, widest_halo(options), len(queries), np.nan), chosen


def _reported(options: CubeSettings) -> tuple[str, ...]:
    return "bandwidth", *_FROM_DATA.get(options.estimator, ())


def _parameter(smoother: Smoother, name: str) -> NDArray[np.float64]:
    return np.array(smoother.parameters[name], float)


def _checked_levels(levels: ArrayLike | None, binning: Binning) -> NDArray[np.float64]:
    if levels is None:
        return np.linspace(binning.low, binning.high, min(binning.bins, LEVELS))
    try:
        points = np.atleast_1d(np.asarray(levels, float))
    except (TypeError, ValueError):
        points = np.empty(0)
    if points.ndim != 1 or not points.size or not ((binning.low <= points) & (points <= binning.high)).all():
        raise InputError(f"levels: must be a list of numbers from {binning.low:g} to {binning.high:g}")
    return points


def _warn_if_coarse(dtype: np.dtype, binning: Binning, options: CubeSettings) -> None:
    is_exact = dtype.kind != "f" and binning.bins == binning.high - binning.low + 1
    if options.bandwidth and not is_exact and options.bandwidth * (binning.bins - 1) < 2:
        message = "a bandwidth of %g is under two of the %d bins, so binning adds to it; raise `bins`"
        logging.getLogger("dsde").warning(message, options.bandwidth, binning.bins)
