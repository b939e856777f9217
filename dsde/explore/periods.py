"""The density of a period's frames, and how far two periods' densities differ."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.special import rel_entr

from dsde.density import weights
from dsde.density.counting import LEVELS
from dsde.explore.estimate import estimate_density
from dsde.explore.lazy import pixels_of
from dsde.runtime.frames import onto_key_frames, read_frames
from dsde.store.cube import Cube
from dsde.store.dated_frames import meet_spans

SAMPLE_FRAMES = 2000  # as in a fit

_FRAMES_FOR_SIGMA = 16


def even_sample(cube: Cube, spans: Sequence[range], count: int) -> NDArray[np.int64]:
    """At most `count` frames. Where footage was skimmed they are key frames, which need no long decoding."""
    ends = np.cumsum([len(span) for span in spans])
    count = min(count, int(ends[-1]))
    positions = (2 * np.arange(count) + 1) * ends[-1] // (2 * count)
    which = np.searchsorted(ends, positions, "right")
    frames = np.array([span.stop for span in spans])[which] - (ends[which] - positions)
    if cube.recordings.skimmed:
        moved = onto_key_frames(cube, frames)
        moved = moved[meet_spans(spans, moved, moved)]
        return moved if len(moved) else frames
    return np.asarray(frames, np.int64)


def stack_of(cube: Cube, frames: NDArray[np.int64]) -> xr.DataArray:
    luma = pixels_of(cube, frames).rechunk({0: -1, 1: cube.strip_rows})
    return xr.DataArray(luma, {"y": np.arange(cube.height), "x": np.arange(cube.width)}, ("time", "y", "x"))


def divergence(cube: Cube, periods: Sequence[Sequence[range]], count: int, **settings: Any) -> xr.DataArray:
    """Jensen-Shannon, in bits. One bandwidth and as many frames for both make their smoothing equal."""
    count = min(count, *(sum(map(len, spans)) for spans in periods))
    samples = [even_sample(cube, spans, count) for spans in periods]
    if settings.get("bandwidth") is None:
        some = (
            frame
            for spans in periods
            for frame in read_frames(cube, even_sample(cube, spans, _FRAMES_FOR_SIGMA).tolist(), colour=False)
        )
        totals = np.sum([np.bincount(frame.luma.ravel(), minlength=LEVELS) for frame in some], axis=0)
        rule = weights.rule_of_thumb(weights.overall_sigma(totals), count * cube.height * cube.width)
        settings["bandwidth"] = max(rule, 0.5 / (LEVELS - 1))
    densities = [
        estimate_density(stack_of(cube, each), **settings).reset_coords(drop=True) for each in samples
    ]
    found: xr.DataArray = xr.apply_ufunc(
        _jensen_shannon,
        *densities,
        input_core_dims=[["level"]] * 2,
        dask="parallelized",
        output_dtypes=[np.float32],
        keep_attrs=False,
    )
    return found.rename("divergence").assign_attrs(
        units="bits", bandwidth=settings["bandwidth"], frames=count
    )


def _jensen_shannon(first: NDArray[Any], second: NDArray[Any]) -> NDArray[np.float32]:
    one, other = (each.clip(1e-20) for each in (first, second))
    one, other = (each / each.sum(axis=-1, keepdims=True) for each in (one, other))
    middle = (one + other) / 2
    bits = (rel_entr(one, middle) + rel_entr(other, middle)).sum(axis=-1) / (2 * np.log(2))
    return np.asarray(bits.clip(0, 1), np.float32)
