"""What a baseline is given, and what it must offer."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from dsde.errors import InputError
from dsde.frames import Image
from dsde.regions import Region
from dsde.runtime.frames import read_frames
from dsde.runtime.progress import track
from dsde.store.cube import Cube

Mask = NDArray[np.bool_]
Matrix = NDArray[np.float32]

_LEAST_WINDOW = 5
_SAMPLE_FRAMES = 128
_SAMPLE_BYTES = 2**29


@dataclass(frozen=True)
class Footage:
    """`windows` are the cube frames to score, in the pieces that the method will be given."""

    cube: Cube
    windows: list[NDArray[np.int64]]

    def pictures(self, frames: Iterable[int]) -> Iterator[Image]:
        return (frame.to_rgb() for frame in read_frames(self.cube, frames))

    def require_long_windows(self) -> None:
        """In fewer frames, a decomposition cannot tell the background from what moves."""
        if (count := len(self.windows[-1])) < _LEAST_WINDOW:
            raise InputError(
                f"{self.cube.workspace.location}: this method needs {_LEAST_WINDOW} frames or more to score "
                f"(got {count})"
            )

    def sample(self) -> list[Image]:
        """Frames spread over the whole workspace, as `dsde fit` has."""
        cube = self.cube
        count = min(cube.frames, _SAMPLE_FRAMES, max(9, _SAMPLE_BYTES // (3 * cube.height * cube.width)))
        frames = np.linspace(0, cube.frames - 1, count).round().astype(np.int64)
        return list(track(self.pictures(frames), "Sampling", count))


class Subtractor(Protocol):
    """It may also have `facts`: a dict of what it loaded or learned, for the run's record."""

    def masks(self, pictures: Iterable[Image]) -> Iterator[Mask]:
        """The raw foreground of each RGB picture, in order."""
        ...


@runtime_checkable
class BoxFinder(Protocol):
    def boxes(self, pictures: Iterable[Image]) -> Iterator[list[tuple[Region, str]]]:
        """The objects in each RGB picture, and their classes."""
        ...


def grey(picture: Image) -> Image:
    """The mean of red, green and blue, as the paper's comparison has it."""
    return ((picture.sum(axis=2, dtype=np.uint16) + 1) // 3).astype(np.uint8)
