"""What is found in one frame."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

UNSEEN = -1  # the state of a frame whose light or view the model never saw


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


class FrameResult(NamedTuple):
    """A frame's regions, and which of the scene's states it shows."""

    regions: list[Region]
    state: int = 0
