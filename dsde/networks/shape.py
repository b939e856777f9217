"""The encoder that needs no weights: histograms of oriented gradients, with each cell's colour."""

from collections.abc import Mapping
from typing import Any, Self

import cv2
import numpy as np
from numpy.typing import NDArray

from dsde.errors import InputError
from dsde.frames import Image
from dsde.settings.classify import EncoderSettings

_CELL = 8
_ORIENTATIONS = 9
_NOISE_FLOOR = 2.0  # in levels a pixel; keeps the normalisation from blowing up flat, noisy cells
_CHROMA_UNIT = 64
_IDENTITY = {"name": "shape", "kind": "shape", "version": 1, "size": [64, 64]}


class ShapeEncoder:
    size = (64, 64)
    weights: bytes | None = None
    pools = False  # gradients mean nothing without their places

    def __init__(self, identity: Mapping[str, Any], weights: bytes | None = None) -> None:
        if identity != _IDENTITY:
            raise InputError("the classifier's 'shape' encoder is not this version's; run `dsde train` again")
        self.identity = dict(identity)

    @classmethod
    def open(cls, settings: EncoderSettings) -> Self:
        for option in ("input_size", "input_scaling", "layer"):
            if getattr(settings, option) is not None:
                raise InputError(f"{option}: applies to a network; name one with --backbone")
        return cls(_IDENTITY)

    def feature_maps(self, rgb: Image) -> NDArray[np.float32]:
        """Nine orientations, then Y, Cr and Cb, for each cell of 8×8 pixels."""
        return np.stack([_cells(image) for image in rgb])


def _cells(rgb: Image) -> NDArray[np.float32]:
    grid = (max(1, rgb.shape[1] // _CELL), max(1, rgb.shape[0] // _CELL))
    colour = cv2.cvtColor(np.ascontiguousarray(rgb), cv2.COLOR_RGB2YCrCb).astype(np.float32)
    votes = _orientation_votes(np.ascontiguousarray(colour[..., 0]))
    histograms = np.stack([cv2.resize(plane, grid, interpolation=cv2.INTER_AREA) for plane in votes])
    energy = cv2.blur(np.square(histograms).sum(axis=0), (3, 3))
    histograms = np.sqrt(histograms / np.sqrt(energy + _NOISE_FLOOR**2))
    means = (cv2.resize(colour, grid, interpolation=cv2.INTER_AREA) - 128) / (255, _CHROMA_UNIT, _CHROMA_UNIT)
    return np.concatenate([histograms, means.transpose(2, 0, 1)], dtype=np.float32)


def _orientation_votes(luma: NDArray[np.float32]) -> NDArray[np.float32]:
    """Each pixel's gradient magnitude, shared between its two nearest unsigned orientations."""
    across, down = (cv2.Sobel(luma, cv2.CV_32F, dx, 1 - dx, ksize=1) for dx in (1, 0))
    position = np.arctan2(down, across) % np.float32(np.pi) * np.float32(_ORIENTATIONS / np.pi)
    distance = np.abs(position - np.arange(_ORIENTATIONS, dtype=np.float32)[:, None, None])
    share = np.maximum(1 - np.minimum(distance, _ORIENTATIONS - distance), 0)
    return np.asarray(share * np.hypot(across, down), np.float32)
