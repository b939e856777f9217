"""What is found in one frame."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

UNSEEN = -1  # the state of a frame whose light or view the model never saw

# `Region.cues` is empty, or holds the region's novelty and then its colours. Novelty, from 0 to 1, is how
# sure the method is that this is no part of the scene. The colours are the mean Y, Cb and Cr of its top,
# middle and bottom.
NOVELTY, COLOURS, CUES = 0, slice(1, 10), 10
WEAK = 0.25  # a region of less novelty may continue a track, but is no sign of an object by itself
SURE = 0.5  # and one of more is taken at its word


class Region(NamedTuple):
    """One object in one frame. The box is half-open, in working pixels; `mask` covers the box."""

    x0: int
    y0: int
    x1: int
    y1: int
    area: int
    score: float
    mask: NDArray[np.bool_]
    cues: tuple[float, ...] = ()  # what a method tells the tracker of it, such as its colours
    still: bool = False  # it has come to rest, and the frame's other regions were measured against it


class FrameResult(NamedTuple):
    """A frame's regions, and which of the scene's states it shows."""

    regions: list[Region]
    state: int = 0
