"""Background subtraction as it is commonly done: MOG2, KNN and the median background."""

import math
from collections.abc import Iterable, Iterator, Sequence

import cv2
import numpy as np
from numpy.typing import NDArray

from dsde.frames import Image
from dsde.methods.baselines.contract import Footage, Mask
from dsde.regions import Region
from dsde.settings.baseline import BaselineSettings

MEDIAN_THRESHOLD = 40
_FOREGROUND = 255  # OpenCV marks shadows 127
_STRIP_ROWS = 32
_LEAD_IN = 8


class Adaptive:
    """OpenCV's MOG2 or KNN, with its defaults. Both learn as they go, and leave out shadows."""

    def __init__(self, model: cv2.BackgroundSubtractor, footage: Footage, seed: int) -> None:
        cv2.setRNGSeed(seed)
        self._model, first = model, next(footage.pictures(footage.windows[0][:1]))
        for _ in range(_LEAD_IN):  # or the whole of the first frames would be foreground
            model.apply(first)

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


def mog2(footage: Footage, settings: BaselineSettings) -> Adaptive:
    model = cv2.createBackgroundSubtractorMOG2(varThreshold=settings.threshold or 16)
    return Adaptive(model, footage, settings.seed)


def knn(footage: Footage, settings: BaselineSettings) -> Adaptive:
    model = cv2.createBackgroundSubtractorKNN(dist2Threshold=settings.threshold or 400)
    return Adaptive(model, footage, settings.seed)


def median(footage: Footage, settings: BaselineSettings) -> Median:
    return Median(footage.sample(), settings.threshold)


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
