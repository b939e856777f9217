"""A stretch of a run with its footage, as the report and the exports look things up in it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from dsde.frames import BOX
from dsde.pictures.drawing import class_colours
from dsde.store.cube import Cube
from dsde.store.runs import Run
from dsde.store.tables import DETECTIONS


@dataclass
class RunView:
    """The cube frames [start, stop). Nothing outside them is read."""

    cube: Cube
    run: Run
    start: int
    stop: int

    @classmethod
    def of(cls, cube: Cube, run: Run, start: int = 0, stop: int | None = None) -> "RunView":
        """Cut to the frames that the run has."""
        frames = min(run.record.frames, cube.frames)
        return cls(cube, run, max(start, first_frame(run)), frames if stop is None else min(stop, frames))

    @cached_property
    def index(self) -> pd.DataFrame:
        """The cube's index, to be looked up by frame."""
        return self.cube.index_between(self.start, self.stop).set_axis(pd.RangeIndex(self.start, self.stop))

    @cached_property
    def detections(self) -> pd.DataFrame:
        """In frame order."""
        return self.run.read(DETECTIONS, self.start, self.stop)

    @cached_property
    def scored(self) -> NDArray[np.int64]:
        return self.run.scored_frames(self.start, self.stop)

    @property
    def stride(self) -> int:
        return self.run.record.stride

    @cached_property
    def labels(self) -> NDArray[np.object_]:
        """Each detection's class; empty before classification."""
        return np.asarray(classes_of(self.run, self.detections).fillna(""), object)

    @cached_property
    def boxes(self) -> NDArray[np.float64]:
        """Each detection's x0, y0, x1, y1 as shares of its frame, whatever the size of its recording."""
        return (self.detections[BOX].to_numpy(np.float64) / np.tile(self.sizes(self._frames), 2)).clip(0, 1)

    def sizes(self, frames: ArrayLike) -> NDArray[np.int64]:
        """The (width, height) of each frame's source."""
        positions, places = np.unique(self.cube.locate(frames), return_inverse=True)
        recordings = (self.cube.recordings[position] for position in positions.tolist())
        return np.array([(each.width, each.height) for each in recordings], np.int64).reshape(-1, 2)[places]

    @cached_property
    def colours(self) -> dict[str, str]:
        """The classes and their colours; none before classification."""
        known = self.run.record.classes
        return class_colours([*known, *filter(None, pd.unique(self.labels))])

    def rows_at(self, frame: int) -> range:
        """The positions of this frame's detections."""
        return range(self._frames.searchsorted(frame), self._frames.searchsorted(frame, "right"))

    def rows_of(self, tracks: str, start: int, end: int) -> NDArray[np.intp]:
        """The positions of an incident's detections, from its `tracks` and its first and last frames."""
        rows = np.arange(self.rows_at(start).start, self.rows_at(end).stop)
        return rows[np.isin(self.detections.track.to_numpy()[rows], [int(each) for each in tracks.split()])]

    @cached_property
    def _frames(self) -> NDArray[np.int64]:
        return np.asarray(self.detections.frame, np.int64)


def first_frame(run: Run) -> int:
    """Not 0 once old results have been dropped."""
    return run.record.first_frame


def classes_of(run: Run, table: pd.DataFrame) -> pd.Series:
    """The rows' labels; null where the run is not classified."""
    if run.record.classifier and "label" in table:
        return table.label.astype(object)
    return pd.Series(None, table.index, object)
