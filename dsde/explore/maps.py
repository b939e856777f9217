"""The `.dsde` accessor of a density cube: summaries of each place's curve."""

from collections.abc import Callable

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray
from scipy.special import entr

from dsde.errors import InputError


class DensityAccessor:
    """Maps from a DataArray with a `level` dimension. Lazy if it is, and NaN where it has no curve."""

    def __init__(self, density: xr.DataArray) -> None:
        self._density = density

    def background(self) -> xr.DataArray:
        """The most likely level."""
        return self._summarise("background", _mode)

    def spread(self) -> xr.DataArray:
        """The standard deviation, in the units of `level`."""
        return self._summarise("spread", _standard_deviation)

    def entropy(self) -> xr.DataArray:
        """The differential entropy in nats, on values rescaled to [0, 1]: 0 if uniform, else negative."""
        return self._summarise("entropy", _entropy)

    def density_map(self, image: xr.DataArray | ArrayLike) -> xr.DataArray:
        """The density of each value of `image` at its own place, linear between levels; 0 beyond them.

        It may be a stack of images, along any further dimensions; a plain array's is the first, `time`.
        """
        density = self._curves()
        places = {dim: size for dim, size in density.sizes.items() if dim != "level"}
        if not isinstance(image, xr.DataArray) and np.ndim(image) - len(places) in (0, 1):
            image = xr.DataArray(image, dims=["time", *places][-np.ndim(image) :] if np.ndim(image) else [])
        if not isinstance(image, xr.DataArray) or not places.items() <= dict(image.sizes).items():
            raise InputError(f"image: must have the dimensions {places} (got shape {np.shape(image)})")
        found: xr.DataArray = xr.apply_ufunc(
            _look_up,
            density,
            image,
            kwargs={"levels": density.level.values},
            input_core_dims=[["level"], []],
            dask="parallelized",
            output_dtypes=[np.float32],
            keep_attrs=False,
            dask_gufunc_kwargs={"allow_rechunk": True},
        )
        return found.transpose(..., *places).rename("density")

    def _curves(self) -> xr.DataArray:
        density = self._density
        if density.sizes.get("level", 0) < 2:
            raise InputError("`.dsde` needs a density over two or more levels, as from dsde.estimate_density")
        if not density.get_index("level").is_monotonic_increasing:
            density = density.sortby("level")
        return density.copy(False, density.variable.chunk({"level": -1}).data) if density.chunks else density

    def _summarise(self, name: str, summary: Callable[[NDArray, NDArray, NDArray], NDArray]) -> xr.DataArray:
        density = self._curves()
        levels = density.level.values.astype(float)
        values = density["value"].values if "value" in density.coords else levels / levels[-1]
        widths = np.convolve(np.diff(values), [0.5, 0.5]).astype(np.float32)  # the trapezoid rule

        def summarise_block(curves: NDArray) -> NDArray[np.float32]:
            mass = curves @ widths
            proper = curves / np.where(mass > 0, mass, np.float32(1))[..., None]
            return np.where(mass > 0, summary(proper, levels, widths), np.nan).astype(np.float32)

        return xr.apply_ufunc(
            summarise_block,
            density,
            input_core_dims=[["level"]],
            dask="parallelized",
            output_dtypes=[np.float32],
            keep_attrs=False,
        ).rename(name)


def _mode(curves: NDArray, levels: NDArray, widths: NDArray) -> NDArray:
    return levels[curves.argmax(axis=-1)]


def _standard_deviation(curves: NDArray, levels: NDArray, widths: NDArray) -> NDArray:
    offsets = (levels - levels[0]).astype(np.float32)
    deviations = offsets - (curves @ (widths * offsets))[..., None]
    return np.sqrt((curves * deviations**2) @ widths)


def _entropy(curves: NDArray, levels: NDArray, widths: NDArray) -> NDArray:
    return entr(curves) @ widths


def _look_up(curves: NDArray, image: NDArray, levels: NDArray) -> NDArray[np.float32]:
    positions = np.interp(np.nan_to_num(image), levels, np.arange(len(levels)))
    below = np.minimum(positions.astype(np.intp), len(levels) - 2)
    lower, upper = (
        np.take_along_axis(curves, each[..., None], axis=-1)[..., 0] for each in (below, below + 1)
    )
    share = positions - below
    density = (lower * (1 - share) + upper * share) * ((levels[0] <= image) & (image <= levels[-1]))
    return np.where(np.isnan(image), np.nan, density).astype(np.float32)


xr.register_dataarray_accessor("dsde")(DensityAccessor)
