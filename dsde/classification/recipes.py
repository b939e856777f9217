"""What a classifier is shown of a detection, and how it is fitted: the paper's way, or ours."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from dsde.classification.encoders import SHAPE, Encoder
from dsde.frames import Image

BOX = ["x0", "y0", "x1", "y1"]
GEOMETRY = ("log_aspect", "width", "height", "centre_x", "top", "bottom", "fill")

Features = NDArray[np.float16]

_LARGEST_FEATURE = float(np.finfo(np.float16).max)


@dataclass(frozen=True)
class Recipe:
    """Appearance is scaled to a total variance of 1, and geometry to one of `geometry_weight` squared."""

    name: str
    pooled: bool
    geometry_weight: float
    inverse_penalty: float
    balance_classes: bool
    vote_seconds: float


RECIPES = {
    "paper": Recipe("paper", False, 0.0, 100.0, False, 0.0),
    "tuned": Recipe("tuned", True, 0.25, 10.0, True, 0.5),
}


def describe(encoder: Encoder, crops: Image, *, pooled: bool) -> Features:
    """A row of appearance features for each crop.

    Pooling makes a network's features blind to where in the box a thing is and to which way it faces,
    which a few events cannot teach. The root keeps a few strong channels from drowning the rest.
    """
    maps = encoder.feature_maps(crops)
    if pooled:
        maps = (maps + encoder.feature_maps(crops[:, :, ::-1])) / 2
    if pooled and encoder.identity["kind"] != SHAPE:  # gradients mean nothing without their places
        means = maps.mean(axis=(2, 3))
        maps = np.sign(means) * np.sqrt(np.abs(means))
    return maps.reshape(len(crops), -1).clip(-_LARGEST_FEATURE, _LARGEST_FEATURE).astype(np.float16)


def geometry(boxes: pd.DataFrame, heights: ArrayLike, widths: ArrayLike) -> NDArray[np.float32]:
    """The GEOMETRY of boxes that have an `area`, in fractions of frames of these sizes."""
    x0, y0, x1, y1 = boxes[BOX].to_numpy(np.float64).T
    wide, tall = np.maximum(x1 - x0, 1), np.maximum(y1 - y0, 1)
    across, down = np.asarray(widths, np.float64), np.asarray(heights, np.float64)
    place = [wide / across, tall / down, (x0 + x1) / 2 / across, y0 / down, y1 / down]
    fill = boxes.area.to_numpy(np.float64) / (wide * tall)
    return np.stack([np.log(wide / tall), *place, fill], axis=1).astype(np.float32)
