"""Compiled loops that add observations to per-pixel histograms."""

import numpy as np
from numpy.typing import NDArray

from dsde.compiling import kernel

LEVELS = 256
_BATCH = 8  # frames that are counted in one visit to a pixel's histogram


def add_frames(counts: NDArray, frames: NDArray[np.uint8], keep: NDArray[np.bool_] | None = None) -> None:
    """Add `frames` (n, y, x) to `counts` (y, x, 256) in place, leaving out values where `keep` is false.

    The caller picks a dtype for `counts` that cannot overflow.
    """
    if frames.dtype != np.uint8 or counts.shape != (*frames.shape[1:], LEVELS):
        raise ValueError(f"cannot add {frames.dtype} frames {frames.shape} to counts {counts.shape}")
    if keep is not None and keep.shape != frames.shape:
        raise ValueError(f"keep {keep.shape} does not match frames {frames.shape}")
    _add_frames(counts, frames, keep)


@kernel
def _add_frames(counts: NDArray, frames: NDArray, keep: NDArray | None) -> None:
    depth, height, width = frames.shape
    whole = depth - depth % _BATCH
    for y in range(height):
        for first in range(0, whole, _BATCH):
            for x in range(width):
                for step in range(_BATCH):
                    t = np.uint64(first + step)  # unsigned, to spare the test for a negative index
                    counts[y, x, frames[t, y, x]] += 1 if keep is None else keep[t, y, x]
        for last in range(whole, depth):
            for x in range(width):
                counts[y, x, frames[last, y, x]] += 1 if keep is None else keep[last, y, x]


@kernel
def add_positions(counts: NDArray, positions: NDArray) -> None:
    """Linear binning: share each of `positions` (n, y, x), in [0, bins − 1] or NaN, between two bins."""
    depth, height, width = positions.shape
    last = counts.shape[2] - 1
    for y in range(height):
        for t in range(depth):
            for x in range(width):
                position = positions[t, y, x]
                if 0 <= position <= last:
                    below = min(int(position), last - 1)
                    counts[y, x, below] += below + 1 - position
                    counts[y, x, below + 1] += position - below
