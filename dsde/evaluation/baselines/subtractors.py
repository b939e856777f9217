"""Background subtraction as it is commonly done: MOG2, KNN and the median background."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Protocol

import cv2
import numpy as np
from numpy.typing import NDArray

from dsde.frames import Image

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
