"""Cuts a detection's picture out of its frame."""

import math
from collections.abc import Sequence
from typing import Any

import cv2
import numpy as np
from numpy.typing import ArrayLike, NDArray

from dsde.frames import Image

PAPER_SIDE = 200


def crop(
    rgb: Image,
    box: Sequence[float] | NDArray[Any],
    source_size: tuple[int, int] | None = None,
    size: tuple[int, int] | None = None,
) -> Image:
    """The part of `rgb` in `box` (x0, y0, x1, y1; half-open), never less than one pixel.

    `source_size` is the (height, width) that the box was measured in, if not that of `rgb`.
    With `size`, a (height, width), the crop is stretched to it.
    """
    height, width = rgb.shape[:2]
    source_height, source_width = source_size or (height, width)
    rows = _extent(box[1], box[3], height, source_height)
    columns = _extent(box[0], box[2], width, source_width)
    part = rgb[rows, columns]
    return np.ascontiguousarray(part) if size is None else resize(part, size)


def square_crop(
    rgb: Image, box: Sequence[float] | NDArray[Any], source_size: tuple[int, int], side: int, context: float
) -> Image:
    """A square round the box, `context` times its longer side, as a picture `side` pixels wide.

    It is moved to lie inside the frame. Where it is still too large, the rest is padded with grey.
    """
    corners, limits = np.asarray(box, float).reshape(2, 2), np.array(source_size[::-1])
    sides = np.minimum(max(np.ptp(corners, axis=0).max() * context, 1), limits)
    start = np.clip(corners.mean(axis=0) - sides / 2, 0, limits - sides)
    part = crop(rgb, np.r_[start, start + sides], source_size)
    if sides[0] != sides[1]:
        return letterbox(part, (side, side), 128)[0]
    how = cv2.INTER_AREA if len(part) > side else cv2.INTER_CUBIC
    return np.asarray(cv2.resize(part, (side, side), interpolation=how), np.uint8)


def resize(rgb: Image, size: tuple[int, int]) -> Image:
    shrinks = rgb.shape[0] > size[0] or rgb.shape[1] > size[1]
    resized = cv2.resize(rgb, size[::-1], interpolation=cv2.INTER_AREA if shrinks else cv2.INTER_LINEAR)
    return np.asarray(resized, np.uint8)


def letterbox(
    rgb: Image, size: tuple[int, int], colour: ArrayLike
) -> tuple[Image, tuple[int, int, int, int]]:
    """The picture in its own proportions, padded to this (height, width); and its box there."""
    scale = min(size[0] / rgb.shape[0], size[1] / rgb.shape[1])
    rows, columns = (max(1, round(side * scale)) for side in rgb.shape[:2])
    top, left = (size[0] - rows) // 2, (size[1] - columns) // 2
    canvas = np.full((*size, 3), colour, np.uint8)
    canvas[top : top + rows, left : left + columns] = resize(rgb, (rows, columns))
    return canvas, (left, top, left + columns, top + rows)


def _extent(start: float, stop: float, length: int, source_length: int) -> slice:
    first = min(max(math.floor(float(start) * length / source_length), 0), length - 1)
    return slice(first, min(max(math.ceil(float(stop) * length / source_length), first + 1), length))
