"""The one clean-up that every baseline's raw mask gets."""

import math

import cv2
import numpy as np
from numpy.typing import NDArray

from dsde.detection.results import Region

# The filters do not grow with the frame: larger ones join people who walk side by side.
_MEDIAN = 5
_DISC = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (7, 7))
_MIN_AREA, _REFERENCE_PIXELS = 40, 240 * 320


def clean_regions(mask: NDArray[np.bool_], min_area: int | None = None) -> list[Region]:
    """A median, a closing and hole filling; then the regions of at least `min_area` pixels."""
    smooth = cv2.medianBlur(mask.view(np.uint8), _MEDIAN)
    closed = cv2.morphologyEx(smooth, cv2.MORPH_CLOSE, _DISC)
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
