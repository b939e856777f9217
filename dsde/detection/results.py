"""What every detector takes and gives."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from dsde.frames import Frame


class Region(NamedTuple):
    """One object in one frame. The box is half-open, in working pixels; `mask` covers the box."""

    x0: int
    y0: int
    x1: int
    y1: int
    area: int
    score: float
    mask: NDArray[np.bool_]


class FrameResult(NamedTuple):
    """A frame's regions, and which of the scene's states it shows (−1: one that the model never saw)."""

    regions: list[Region]
    state: int = 0


class Detector(Protocol):
    """Scores frames. One instance serves several threads, so `scan` keeps its scratch space to itself."""

    context: int
    """A frame's result depends on at most this many frames on each side of it."""

    def scan(self, frames: Iterable[Frame]) -> Iterator[FrameResult]:
        """One result for each frame, in order."""
        ...
