"""Background subtraction as it is commonly done: MOG2, KNN and the median background."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Protocol

import cv2
import numpy as np
from numpy.typing import NDArray

from dsde.frames import Image
from dsde.regions import Region

Mask = NDArray[np.bool_]

MEDIAN_THRESHOLD = 40
_FOREGROUND = 255  # OpenCV marks shadows 127
_STRIP_ROWS = 32
_LEAD_IN = 8


class Subtractor(Protocol):
    def masks(self, pictures: Iterable[Image]) -> Iterator[Mask]:
        """The raw foreground of each RGB picture, in order."""
        ...


class Adaptive:
    """OpenCV's MOG2 or KNN, with its defaults. Both learn as they go, and leave out shadows."""

    def __init__(self, method: str, threshold: float | None = None, seed: int = 0) -> None:
        cv2.setRNGSeed(seed)
        self._model: cv2.BackgroundSubtractor
        if method == "mog2":
            self._model = cv2.createBackgroundSubtractorMOG2(varThreshold=threshold or 16)
        else:
            self._model = cv2.createBackgroundSubtractorKNN(dist2Threshold=threshold or 400)

    def start_from(self, background: Image) -> None:
        """Without this, the whole of the first frames would be foreground."""
        for _ in range(_LEAD_IN):
            self._model.apply(background)

    def masks(self, pictures: Iterable[Image]) -> Iterator[Mask]:
        for picture in pictures:
            yield self._model.apply(picture) == _FOREGROUND


class Median:
    """Foreground is where some channel is more than `threshold` levels from the sample's median."""

    def __init__(self, sample: Sequence[Image], threshold: float | None = None) -> None:
        self._threshold = threshold or MEDIAN_THRESHOLD
        strips = [
            np.median([picture[top : top + _STRIP_ROWS] for picture in sample], axis=0)
            for top in range(0, len(sample[0]), _STRIP_ROWS)
        ]
        self.background: Image = np.rint(np.concatenate(strips)).astype(np.uint8)

    def masks(self, pictures: Iterable[Image]) -> Iterator[Mask]:
        for picture in pictures:
            red, green, blue = cv2.split(cv2.absdiff(picture, self.background))
            yield np.maximum(np.maximum(red, green), blue) > self._threshold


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
