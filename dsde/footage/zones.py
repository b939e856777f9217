"""The part of the frame that is watched, from polygons and mask images."""

from collections.abc import Sequence
from pathlib import Path

import cv2
import numpy as np
from numpy.typing import NDArray
from PIL import ImageOps

from dsde.errors import InputError
from dsde.footage.discovery import STILL_SUFFIXES
from dsde.footage.polygons import Polygon, is_inline, parse_polygons, read_polygons
from dsde.footage.stills import UnreadableStillError, open_still

Size = tuple[int, int]
Mask = NDArray[np.bool_]

_ASPECT_TOLERANCE = 0.02


def watched_pixels(
    include: Sequence[str], exclude: Sequence[str], source_size: Size, working_size: Size
) -> Mask | None:
    """Which working pixels are watched, or None for all. Sizes are (height, width).

    Each region is a polygon "x,y x,y x,y" in source pixels, a file of polygons, or a mask image.
    """
    if not include and not exclude:
        return None
    watched = np.full(working_size, not include)
    for region in include:
        watched |= _region_pixels(region, source_size, working_size)
    for region in exclude:
        watched &= ~_region_pixels(region, source_size, working_size)
    if not watched.any():
        raise InputError(f"{', '.join(exclude)}: nothing is left to watch once this is excluded")
    return watched


def _region_pixels(region: str, source_size: Size, working_size: Size) -> Mask:
    if Path(region).suffix.lower() in STILL_SUFFIXES:
        return _mask_pixels(Path(region).expanduser(), source_size, working_size)
    polygons = parse_polygons(region, f"'{region}'") if is_inline(region) else read_polygons(region)
    covered = np.zeros(working_size, bool)
    for number, polygon in enumerate(polygons, 1):
        inside = _inside(polygon * np.divide(working_size, source_size)[::-1], working_size)
        if not inside.any():
            raise InputError(
                f"{region}: polygon {number} covers no pixel; corners are x,y in source pixels, "
                f"and the frame is {source_size[1]} wide and {source_size[0]} high"
            )
        covered |= inside
    return covered


def _inside(polygon: Polygon, size: Size) -> Mask:
    """The pixels whose centres are inside. OpenCV's fill would add the right and bottom edges."""
    centres = np.arange(size[0]) + 0.5
    crossings = np.zeros((size[0], size[1] + 1), np.uint8)
    for (x0, y0), (x1, y1) in zip(polygon, np.roll(polygon, 1, axis=0), strict=True):
        rows = np.flatnonzero((y0 <= centres) != (y1 <= centres))
        x = x0 + (centres[rows] - y0) * (x1 - x0) / (y1 - y0 or 1)
        crossings[rows, np.ceil(x - 0.5).clip(0, size[1]).astype(int)] ^= 1
    return np.bitwise_xor.accumulate(crossings, axis=1)[:, :-1].astype(bool)


def _mask_pixels(path: Path, source_size: Size, working_size: Size) -> Mask:
    try:
        with open_still(path) as picture:
            ImageOps.exif_transpose(picture, in_place=True)
            deep = picture.mode.startswith(("I", "F"))
            values = np.asarray(picture if deep else picture.convert("RGBA"))
    except UnreadableStillError as error:
        raise InputError(f"{path}: {error}") from None
    if not deep:
        # A shape painted on a transparent layer is the region, whatever its colour.
        alpha = values[..., 3]
        values = alpha if alpha.min() < alpha.max() / 2 else values[..., :3].max(axis=2)
    height, width = values.shape
    if abs(height * source_size[1] / (width * source_size[0]) - 1) > _ASPECT_TOLERANCE:
        raise InputError(
            f"{path}: a mask of {height}x{width} does not fit frames of {source_size[0]}x{source_size[1]}"
        )
    marked = (values > values.max() / 2).astype(np.float32)
    covered = cv2.resize(marked, working_size[::-1], interpolation=cv2.INTER_AREA) >= 0.5
    if not covered.any():
        raise InputError(f"{path}: the mask is all black; paint the region white")
    return covered
