"""The one clean-up that every baseline's raw mask gets."""

import math

import cv2
import numpy as np
from numpy.typing import NDArray

from dsde.detection.results import Region

# Sizes for a 240×320 frame. They grow with the square root of its side: larger frames mostly show more
# of a scene, and only partly the same things larger.
_REFERENCE_PIXELS = 240 * 320
_MEDIAN, _CLOSING, _MIN_AREA = 5, 7, 40


def clean_regions(mask: NDArray[np.bool_], min_area: int | None = None) -> list[Region]:
    """A median, a closing and hole filling; then the regions of at least `min_area` pixels."""
    scale = (mask.size / _REFERENCE_PIXELS) ** 0.25
    smooth = cv2.medianBlur(mask.view(np.uint8), _odd(_MEDIAN * scale))
    disc = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (_odd(_CLOSING * scale),) * 2)
    closed = cv2.morphologyEx(smooth, cv2.MORPH_CLOSE, disc)
    least = min_area or math.ceil(_MIN_AREA * mask.size / _REFERENCE_PIXELS)
    regions = []
    for outline in cv2.findContours(closed, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)[0]:
        x, y, width, height = cv2.boundingRect(outline)
        if width * height < least:
            continue
        filled = np.zeros((height, width), np.uint8)
        cv2.drawContours(filled, [outline], 0, 1, cv2.FILLED, offset=(-x, -y))
        inside, area = filled.view(bool), int(np.count_nonzero(filled))
        if area >= least:
            support = float(mask[y : y + height, x : x + width][inside].mean())
            regions.append(Region(x, y, x + width, y + height, area, support, inside))
    return sorted(regions, key=lambda region: (region.y0, region.x0))


def _odd(size: float) -> int:
    return max(3, 2 * round((size - 1) / 2) + 1)
