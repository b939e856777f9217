"""The frames that a model is fitted on, held by the workers, since fitting passes over them three times."""

from collections import ChainMap
from collections.abc import Iterator, Sequence
from operator import itemgetter
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from dsde.frames import Frame
from dsde.methods.robust.registration import thumbnail, with_colour
from dsde.runtime.cluster import submit
from dsde.runtime.frames import read_frames
from dsde.store.cube import Cube

if TYPE_CHECKING:
    from distributed import Client, Future

BATCH_PIXELS = 2**25  # of frames, in one task
HELD_PIXELS = 2**28  # 400 MB in colour; frames beyond that are read each time

Numbers = NDArray[np.int64]
Held = dict[int, Frame]


class Sample:
    """Making one starts the workers reading `frames`."""

    def __init__(self, cube: Cube, frames: Numbers, colour: bool, client: "Client") -> None:
        self.cube, self.client = cube, client
        self._held = frames[: HELD_PIXELS // (cube.height * cube.width)]
        if self.can_be_sought(frames):
            self._parts = self.batches(frames)
        else:
            self._parts = np.split(frames, np.flatnonzero(np.diff(cube.locate(frames.tolist()))) + 1)
        self._surveys = [
            submit(client, _survey, cube, part, np.isin(part, self._held), colour) for part in self._parts
        ]

    def thumbnails(self) -> NDArray[np.float32]:
        parts = [self.client.submit(itemgetter(0), each, pure=False) for each in self._surveys]
        return np.concatenate(self.client.gather(parts))

    def held_among(self, frames: Numbers) -> list["Future"]:
        """Those of `frames` that the workers hold, for a task to pass to `sampled_frames`."""
        frames = np.intersect1d(frames, self._held)
        wanted = (np.intersect1d(part, frames).tolist() for part in self._parts)
        pairs = zip(wanted, self._surveys, strict=True)
        return [submit(self.client, _pick, own, needs=[survey]) for own, survey in pairs if own]

    def batches(self, frames: Numbers, merged: int = 1) -> list[Numbers]:
        size = merged * min(max(BATCH_PIXELS // (self.cube.height * self.cube.width), 1), 256)
        return [frames[start : start + size] for start in range(0, len(frames), size)]

    def can_be_sought(self, frames: Numbers) -> bool:
        """If not, each task may read its source file from the start, so tasks should be few."""
        recordings = map(self.cube.recordings.__getitem__, set(self.cube.locate(frames.tolist())))
        return all(each.stored or "index" in self.cube.timing(each) for each in recordings)


def sampled_frames(cube: Cube, frames: Numbers, held: Sequence[Held]) -> Iterator[Frame]:
    """The frames in order: from `held` where it has them, and otherwise read again."""
    at_hand, numbers = ChainMap(*held), frames.tolist()
    others = read_frames(cube, [number for number in numbers if number not in at_hand])
    return (at_hand[number] if number in at_hand else next(others) for number in numbers)


def _survey(
    cube: Cube, frames: Numbers, to_hold: NDArray[np.bool_], colour: bool
) -> tuple[NDArray[np.float32], Held]:
    thumbnails, held = [], {}
    for number, hold, frame in zip(frames.tolist(), to_hold, read_frames(cube, frames), strict=True):
        thumbnails.append(thumbnail(with_colour(frame, colour)))
        if hold:
            held[number] = frame
    return np.stack(thumbnails), held


def _pick(frames: list[int], survey: tuple[object, Held]) -> Held:
    return {number: survey[1][number] for number in frames}
