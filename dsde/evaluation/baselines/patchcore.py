"""PatchCore (Roth and others, 2022): a patch is anomalous if it is far from every normal patch."""

import math
from collections.abc import Iterable, Iterator, Sequence

import cv2
import numpy as np
from numpy.typing import NDArray

from dsde.classification.encoders import Encoder
from dsde.evaluation.baselines.cleanup import clean_regions
from dsde.evaluation.baselines.subtractors import Mask, Median
from dsde.frames import Image

Patches = NDArray[np.float32]  # (n, channels)

PATCHCORE_THRESHOLD = 1.0  # times the distance that normal patches rarely exceed
_INPUT_PIXELS = 240 * 320
_NORMAL_FRAMES = 24
_HELD_OUT_EVERY = 4
_BANK_PATCHES = 2048
_PROJECTED_CHANNELS = 64
_RARELY = 0.999
# A patch sees far beyond its cell, so an object's outline lies high on the slope of its distances.
_OUTLINE_SHARE, _SLOPE_CELLS = 0.75, 4
_LEAST_DISTANCE = 0.05  # of a patch's typical length, for footage with no noise


class PatchCore:
    """PatchCore trains on normal pictures, and there are no labels to say which those are. So it gets
    the emptiest frames of `sample`, with whatever stands out from the median background painted over.
    """

    def __init__(
        self, sample: Sequence[Image], encoder: Encoder, threshold: float | None = None, seed: int = 0
    ) -> None:
        height, width = sample[0].shape[:2]
        scale = math.sqrt(_INPUT_PIXELS / (height * width))
        self._encoder, self._size = encoder, (width, height)
        self._input = max(32, round(width * scale / 16) * 16), max(32, round(height * scale / 16) * 16)
        normal = [self._patches(picture)[0] for picture in _normal_pictures(sample)]
        held_out = normal[::_HELD_OUT_EVERY]
        training = [each for place, each in enumerate(normal) if place % _HELD_OUT_EVERY] or normal
        self._bank = choose_coreset(np.concatenate(training), _BANK_PATCHES, seed)
        self._squares = np.square(self._bank).sum(axis=1)
        usual = np.quantile([self._distances(each) for each in held_out], _RARELY)
        least = _LEAST_DISTANCE * math.sqrt(self._squares.mean())
        self._threshold = (threshold or PATCHCORE_THRESHOLD) * max(float(usual), least)

    def masks(self, pictures: Iterable[Image]) -> Iterator[Mask]:
        for picture in pictures:
            patches, grid = self._patches(picture)
            distances = cv2.resize(self._distances(patches).reshape(grid), self._size)
            side = round(_SLOPE_CELLS * len(distances) / grid[0]) | 1
            peaks = cv2.dilate(distances, np.ones((side, side), np.uint8))
            yield distances > np.maximum(_OUTLINE_SHARE * peaks, self._threshold)

    def _patches(self, picture: Image) -> tuple[Patches, tuple[int, ...]]:
        resized = np.asarray(cv2.resize(picture, self._input, interpolation=cv2.INTER_AREA), np.uint8)
        maps = self._encoder.feature_maps(resized[None])[0]
        pooled = np.stack([cv2.blur(plane, (3, 3)) for plane in maps])
        return pooled.reshape(len(maps), -1).T.astype(np.float32, order="C"), maps.shape[1:]

    def _distances(self, patches: Patches) -> NDArray[np.float32]:
        nearest = (self._squares / 2 - patches @ self._bank.T).min(axis=1)
        return np.sqrt(np.maximum(2 * nearest + np.square(patches).sum(axis=1), 0))


def choose_coreset(patches: Patches, count: int, seed: int) -> Patches:
    """Greedily, the patch farthest from those taken so far, measured in a random projection."""
    if len(patches) <= count:
        return patches
    random = np.random.default_rng(seed)
    projected = patches @ random.standard_normal((patches.shape[1], _PROJECTED_CHANNELS), np.float32)
    squares = np.square(projected).sum(axis=1)
    chosen, nearest = [int(random.integers(len(patches)))], np.full(len(patches), np.inf, np.float32)
    while len(chosen) < count:
        last = chosen[-1]
        np.minimum(nearest, squares - 2 * (projected @ projected[last]) + squares[last], out=nearest)
        chosen.append(int(nearest.argmax()))
    return patches[np.unique(chosen)]


def _normal_pictures(sample: Sequence[Image]) -> list[Image]:
    median = Median(sample)
    objects = []
    for mask in median.masks(sample):
        covered = np.zeros(mask.shape, np.uint8)
        for region in clean_regions(mask):
            covered[region.y0 : region.y1, region.x0 : region.x1] |= region.mask
        objects.append(cv2.dilate(covered, np.ones((9, 9), np.uint8)) > 0)
    emptiest = np.argsort([each.sum() for each in objects], kind="stable")[:_NORMAL_FRAMES]
    return [np.where(objects[each][..., None], median.background, sample[each]) for each in np.sort(emptiest)]
