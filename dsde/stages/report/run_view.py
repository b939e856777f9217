"""A run with its footage, as the report and the exports look things up in it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsde.stages.report.drawing import class_colours
from dsde.store.cube import Cube
from dsde.store.runs import Run
from dsde.store.workspace import Workspace


@dataclass
class RunView:
    cube: Cube
    run: Run

    @classmethod
    def open(cls, workspace: Workspace, name: str) -> "RunView":
        return cls(Cube.open(workspace), Run.open(workspace, name))

    @cached_property
    def index(self) -> pd.DataFrame:
        return self.cube.index()

    @cached_property
    def detections(self) -> pd.DataFrame:
        """In frame order; a row's position is its `detection`."""
        return self.run.detections()

    @cached_property
    def events(self) -> pd.DataFrame:
        return self.run.events()

    @cached_property
    def scored(self) -> NDArray[np.int64]:
        return self.run.scored_frames()

    @property
    def classified(self) -> bool:
        return "classifier" in self.run.record and "label" in self.detections

    @cached_property
    def boxes(self) -> NDArray[np.float64]:
        """Each detection's x0, y0, x1, y1 as shares of its frame, whatever the size of its recording."""
        sizes = np.array([(each.width, each.height) * 2 for each in self.cube.recordings])
        corners = self.detections[["x0", "y0", "x1", "y1"]].to_numpy(np.float64)
        return (corners / sizes[self.cube.locate(self._frames)]).clip(0, 1)

    @cached_property
    def colours(self) -> dict[str, str]:
        """The classifier's classes and their colours; none before classification."""
        if not self.classified:
            return {}
        known = self.run.record["classifier"].get("classes", [])
        return class_colours([*known, *self.detections.label.dropna().unique(), *self.events.label.dropna()])

    def rows_at(self, frame: int) -> range:
        """The positions of this frame's detections."""
        return range(self._frames.searchsorted(frame), self._frames.searchsorted(frame, "right"))

    @cached_property
    def _frames(self) -> NDArray[np.int64]:
        return np.asarray(self.detections.frame, np.int64)
