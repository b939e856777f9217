"""The geometry of half-open boxes. The last axis is x0, y0, x1, y1, and the others broadcast."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


def sides(boxes: NDArray[Any]) -> NDArray[Any]:
    """Width and height."""
    return np.asarray(boxes[..., 2:] - boxes[..., :2])


def areas(boxes: NDArray[Any]) -> NDArray[np.float64]:
    return _product(sides(boxes))


def shared_areas(one: NDArray[Any], other: NDArray[Any]) -> NDArray[np.float64]:
    return _product(_shared_sides(one, other))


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


def end_to_end(one: NDArray[Any], other: NDArray[Any], axis: int) -> NDArray[np.bool_]:
    """Whether boxes line up and just meet along an axis: 0 is across the picture, and 1 is down."""
    shares = _shared_sides(one, other) / np.minimum(sides(one), sides(other)).clip(1)
    return np.asarray((np.abs(shares[..., axis]) <= 0.1) & (shares[..., 1 - axis] >= 0.6))


def _shared_sides(one: NDArray[Any], other: NDArray[Any]) -> NDArray[Any]:
    """The width and height of the intersection, which are negative across a gap."""
    return np.asarray(np.minimum(one[..., 2:], other[..., 2:]) - np.maximum(one[..., :2], other[..., :2]))


def _product(lengths: NDArray[Any]) -> NDArray[np.float64]:
    lengths = np.maximum(np.asarray(lengths, np.float64), 0)
    return np.asarray(lengths[..., 0] * lengths[..., 1])
