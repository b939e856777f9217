"""The geometry of half-open boxes. The last axis is x0, y0, x1, y1, and the others broadcast."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


def areas(boxes: NDArray[Any]) -> NDArray[np.float64]:
    return _product(boxes[..., 2:] - boxes[..., :2])


def shared_areas(one: NDArray[Any], other: NDArray[Any]) -> NDArray[np.float64]:
    return _product(np.minimum(one[..., 2:], other[..., 2:]) - np.maximum(one[..., :2], other[..., :2]))


def overlaps(one: NDArray[Any], other: NDArray[Any]) -> NDArray[np.float64]:
    """Intersection over union."""
    shared = shared_areas(one, other)
    return shared / np.maximum(areas(one) + areas(other) - shared, np.finfo(float).tiny)


def _product(sides: NDArray[Any]) -> NDArray[np.float64]:
    sides = np.maximum(np.asarray(sides, np.float64), 0)
    return np.asarray(sides[..., 0] * sides[..., 1])
