"""The simulation's time for one test image, as the paper means it: everything done after training.

CD and DS prepare nothing, so they sum N kernels at every pixel. The others read a prepared table.
Both are timed on a part of the image, in this thread's CPU seconds, and scaled to all of it.
"""

import math
import time
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from dsde.density.counting import LEVELS
from dsde.density.paper import PaperSmoother
from dsde.density.smoothing import Box
from dsde.density.weights import bin_values

_SUMMED_VALUES = 2**22
_TABLE_PIXELS = 2**17  # 134 MB, so that look-ups miss the cache as they do in a whole table
_LOOK_UPS = 4


def direct_sum(frames: NDArray[np.float32], value: float, bandwidth: float) -> NDArray[np.float32]:
    """CD at `value` straight from its equation, frame by frame. `frames` is (n, ...) in [0, 1]."""
    total = np.zeros(frames.shape[1:], np.float32)
    for frame in frames:
        # Capped, or the far tails would be timed as slow denormal floats.
        total += np.exp(
            np.maximum(np.square(frame - np.float32(value)) * np.float32(-0.5 / bandwidth**2), -60)
        )
    return total / np.float32(len(frames) * bandwidth * math.sqrt(2 * math.pi))


def seconds_per_frame(counts: NDArray, ds: PaperSmoother, random: np.random.Generator) -> dict[str, float]:
    """Seconds for "cd", "ds" and a "table" on an image with the histograms `counts` (y, x, bin)."""
    height, width, bins = counts.shape
    histograms = counts.reshape(-1, bins)
    n = int(histograms[0].sum())
    part = histograms[: max(_SUMMED_VALUES // n, 1)]
    values = np.tile(bin_values(bins).astype(np.float32), len(part)).repeat(part.ravel())
    frames = np.ascontiguousarray(values.reshape(len(part), n).T)
    summing = (
        _timed(lambda: direct_sum(frames, 0.5, ds.parameters["bandwidth"])) * len(histograms) / len(part)
    )

    image, sizes = random.random((height, width, 1), np.float32), np.ones((height, width), np.float32)
    averaging = _timed(lambda: ds.average_neighbours(image, sizes, Box(0, height, 0, width), 0))
    return {"cd": summing, "ds": summing + averaging, "table": _look_up_seconds(len(histograms), random)}


def _look_up_seconds(pixels: int, random: np.random.Generator) -> float:
    part = min(pixels, _TABLE_PIXELS)
    table, starts = np.ones(part * LEVELS, np.float32), np.arange(part) * LEVELS
    frames = random.integers(LEVELS, size=(_LOOK_UPS, part), dtype=np.uint8)
    return _timed(lambda: [table.take(starts + frame) for frame in frames]) * pixels / frames.size


def _timed(work: Callable[[], object]) -> float:
    start = time.thread_time()
    work()
    return max(time.thread_time() - start, 1e-7)
