"""Robust PCA by principal component pursuit (Candès, Li, Ma and Wright, 2011)."""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

import cv2
import numpy as np
from numpy.typing import NDArray

from dsde.frames import Image
from dsde.methods.baselines.contract import Footage, Mask, Matrix
from dsde.settings.baseline import BaselineSettings

RPCA_THRESHOLD = 30
_MOST_PIXELS = 120 * 160
_BATCH, _SAMPLE = 32, 64
_TOLERANCE = 1e-3  # of the matrix's norm: well under one 8-bit level
_MOST_STEPS = 50
_GROWTH = 1.5


def pursue(matrix: Matrix) -> Matrix:
    """The sparse S that minimises ‖matrix − S‖* + λ‖S‖₁, by inexact augmented Lagrange multipliers.

    `matrix` has a row for each frame, and far fewer rows than columns.
    """
    weight = 1 / math.sqrt(max(matrix.shape))
    sparse, size = np.zeros_like(matrix), float(np.linalg.norm(matrix))
    if size == 0:
        return sparse
    spectral = math.sqrt(np.linalg.eigvalsh(matrix @ matrix.T)[-1])
    step = spectral / 1.25
    dual = matrix * np.float32(step / max(spectral, float(np.abs(matrix).max()) / weight))  # scaled by step
    for _ in range(_MOST_STEPS):
        rest = matrix + dual
        rest -= shrink_singular_values(rest - sparse, step)
        clipped = np.clip(rest, -weight * step, weight * step)
        np.subtract(rest, clipped, out=sparse)
        dual -= clipped  # now minus the residual
        if np.linalg.norm(dual) < _TOLERANCE * size:
            break
        step /= _GROWTH
        np.divide(clipped, _GROWTH, out=dual)
    return sparse


def shrink_singular_values(matrix: Matrix, amount: float) -> Matrix:
    """Through the small Gram matrix, which is many times faster than an SVD."""
    squares, vectors = np.linalg.eigh((matrix @ matrix.T).astype(np.float64))
    kept = squares > amount**2
    basis = vectors[:, kept].astype(np.float32)
    return (basis * (1 - amount / np.sqrt(squares[kept])).astype(np.float32)) @ (basis.T @ matrix)


class Pursuit:
    """Decomposes colour frames in batches, so that memory does not grow with the footage.

    Each batch is joined by `sample`, frames from all over the footage; otherwise whoever stood still
    for one batch would be part of its low-rank background.
    """

    def __init__(
        self, sample: Sequence[Image], threshold: float | None = None, full_size: bool = False
    ) -> None:
        self._threshold = threshold or RPCA_THRESHOLD
        height, width = sample[0].shape[:2]
        scale = 1.0 if full_size else min(1.0, math.sqrt(_MOST_PIXELS / (height * width)))
        self._size = width, height
        self._reduced = max(1, round(width * scale)), max(1, round(height * scale))
        self._sample = [self._row(picture) for picture in sample[:: math.ceil(len(sample) / _SAMPLE)]]

    def masks(self, pictures: Iterable[Image]) -> Iterator[Mask]:
        rows = map(self._row, pictures)
        while batch := list(islice(rows, _BATCH)):
            sparse = pursue(np.array(batch + self._sample, np.float32))
            for row in sparse[: len(batch)]:
                strength = np.abs(row).reshape(3, *self._reduced[::-1]).max(axis=0)
                yield cv2.resize(strength, self._size) > self._threshold

    def _row(self, picture: Image) -> NDArray[np.generic]:
        return cv2.resize(picture, self._reduced, interpolation=cv2.INTER_AREA).transpose(2, 0, 1).ravel()


def prepare(footage: Footage, settings: BaselineSettings) -> Pursuit:
    return Pursuit(footage.sample(), settings.threshold, settings.full_size)
