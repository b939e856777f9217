"""What a classifier is shown of a detection, and how it is fitted: the paper's way, or ours."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dsde.frames import Image
from dsde.networks.encoders import Encoder

GEOMETRY = ("log_aspect",)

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
    refine_labels: bool  # use bystanders, and look for the act within an event that is labelled whole


RECIPES = {
    "paper": Recipe(
        "paper",
        pooled=False,
        geometry_weight=0,
        inverse_penalty=100,
        balance_classes=False,
        vote_seconds=0,
        refine_labels=False,
    ),
    "tuned": Recipe(
        "tuned",
        pooled=True,
        geometry_weight=0.5,
        inverse_penalty=10,
        balance_classes=True,
        vote_seconds=0.5,
        refine_labels=True,
    ),
}


def describe(encoder: Encoder, crops: Image, *, pooled: bool) -> Features:
    """A row of appearance features for each crop.

    Pooling makes a network's features blind to where in the box a thing is and to which way it faces,
    which a few events cannot teach. The root keeps a few strong channels from drowning the rest.
    """
    maps = encoder.feature_maps(crops)
    if pooled:
        maps = (maps + encoder.feature_maps(crops[:, :, ::-1])) / 2
    if pooled and encoder.pools:
        means = maps.mean(axis=(2, 3))
        maps = np.sign(means) * np.sqrt(np.abs(means))
    return maps.reshape(len(crops), -1).clip(-_LARGEST_FEATURE, _LARGEST_FEATURE).astype(np.float16)


def geometry(widths: ArrayLike, heights: ArrayLike) -> NDArray[np.float32]:
    """A row of GEOMETRY for each box: its proportions, which stretching the crop hides from the encoder.

    Its size and place are left out, as they would teach where the labelled acts happened to be.
    """
    return np.asarray(np.log(np.maximum(widths, 1) / np.maximum(heights, 1)), np.float32)[:, None]
