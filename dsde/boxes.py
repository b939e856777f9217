"""The geometry of half-open boxes. The last axis is x0, y0, x1, y1, and the others broadcast."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


def sides(boxes: NDArray[Any]) -> NDArray[Any]:
    """Width and height."""
    return np.asarray(boxes[..., 2:] - boxes[..., :2])


def centres(boxes: NDArray[Any]) -> NDArray[np.float64]:
    return np.asarray((boxes[..., :2] + boxes[..., 2:]) / 2)


def areas(boxes: NDArray[Any]) -> NDArray[np.float64]:
    return _product(sides(boxes))


def hull(boxes: NDArray[Any]) -> NDArray[Any]:
    """The box round several."""
    return np.asarray(np.r_[boxes[:, :2].min(axis=0), boxes[:, 2:].max(axis=0)])


def is_flat(boxes: NDArray[Any]) -> NDArray[np.bool_]:
    """Wider than high."""
    return np.asarray(boxes[..., 2] - boxes[..., 0] > boxes[..., 3] - boxes[..., 1])


def shared_areas(one: NDArray[Any], other: NDArray[Any]) -> NDArray[np.float64]:
    return _product(shared_sides(one, other))


def overlaps(one: NDArray[Any], other: NDArray[Any]) -> NDArray[np.float64]:
    """Intersection over union."""
    shared = shared_areas(one, other)
    return shared / np.maximum(areas(one) + areas(other) - shared, np.finfo(float).tiny)


def same_frame(frames: NDArray[Any], others: NDArray[Any]) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Every pair of a row of `frames` and a row of `others` in one frame. `others` ascends."""
    return spans_as_pairs(np.searchsorted(others, frames), np.searchsorted(others, frames, "right"))


def spans_as_pairs(starts: NDArray[Any], stops: NDArray[Any]) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Each row with each number from its start up to its stop."""
    counts = np.maximum(stops - starts, 0)
    rows = np.repeat(np.arange(len(starts)), counts)
    return rows, np.arange(len(rows)) + np.repeat(starts + counts - np.cumsum(counts), counts)


def shared_sides(one: NDArray[Any], other: NDArray[Any]) -> NDArray[Any]:
    """The width and height of the intersection, which are negative across a gap."""
    return np.asarray(np.minimum(one[..., 2:], other[..., 2:]) - np.maximum(one[..., :2], other[..., :2]))


def _product(lengths: NDArray[Any]) -> NDArray[np.float64]:
    lengths = np.maximum(np.asarray(lengths, np.float64), 0)
    return np.asarray(lengths[..., 0] * lengths[..., 1])
