"""What scoring knows about one state of the scene."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from dsde.frames import Frame, Image
from dsde.methods.robust.table_kernels import level_bounds

CERTAIN_NATS = 12  # evidence is capped, so that a few wild pixels cannot outvote their neighbours


class Channel(NamedTuple):
    """One plane's background (y, x), its `level_bounds` (4, y, x) and its surprise table."""

    background: Image
    bounds: Image
    surprise: Image

    @classmethod
    def of(cls, background: Image, surprise: Image, gain: float = 1.0) -> Self:
        """`gain` is the least by which the surprise will be multiplied."""
        background, surprise = (
            np.require(background, None, ["C", "W"]),
            np.require(surprise, None, ["C", "W"]),
        )
        return cls(background, level_bounds(surprise, background, CERTAIN_NATS / gain), surprise)


Scene = Sequence[Channel]
"""Luma alone, or luma, Cb and Cr."""


def background_of(scene: Scene) -> Frame:
    luma, *chroma = (channel.background for channel in scene)
    return Frame(luma, np.stack(chroma) if chroma else None)


def ignore_outside(scene: Scene, watched: NDArray[np.bool_]) -> None:
    """Make every level ordinary where nobody watches, so that no work is done there."""
    for k, channel in enumerate(scene):
        ignored = ~watched[::2, ::2] if k else ~watched
        channel.bounds[::2, ignored], channel.bounds[1::2, ignored] = 0, 255
