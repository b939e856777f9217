"""What scoring knows about one state of the scene."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from dsde.detection.robust.table_kernels import ordinary_levels
from dsde.frames import Frame, Image


class Channel(NamedTuple):
    """One plane's background (y, x), its interval of ordinary levels (2, y, x) and its surprise table."""

    background: Image
    bounds: Image
    surprise: Image

    @classmethod
    def of(cls, background: Image, surprise: Image) -> Self:
        background, surprise = np.require(background, None, "CW"), np.require(surprise, None, "CW")
        return cls(background, ordinary_levels(surprise, background), surprise)


Scene = Sequence[Channel]
"""Luma alone, or luma, Cb and Cr."""


def background_of(scene: Scene) -> Frame:
    luma, *chroma = (channel.background for channel in scene)
    return Frame(luma, np.stack(chroma) if chroma else None)


def ignore_outside(scene: Scene, watched: NDArray[np.bool_]) -> None:
    """Make every level ordinary where nobody watches, so that no work is done there."""
    for k, channel in enumerate(scene):
        ignored = ~watched[::2, ::2] if k else ~watched
        channel.bounds[0, ignored], channel.bounds[1, ignored] = 0, 255
