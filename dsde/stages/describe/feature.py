"""The contract of a track's feature: which detections it wants, and what it measures in their frames."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsde.frames import Frame, Image
from dsde.settings.describe import DescribeSettings
from dsde.store.cube import Cube
from dsde.store.features import VectorCache, feature_cache
from dsde.store.recordings import Recording
from dsde.store.runs import Run
from dsde.store.versions import digest
from dsde.store.workspace import Workspace

Boxes = NDArray[np.int64]  # x0 y0 x1 y1 in source pixels


@dataclass
class View:
    """One frame, as a feature is shown it. `cube` is narrowed to the frame's recording."""

    cube: Cube
    number: int
    frames: Mapping[int, Frame]  # at the working size: all that the feature's `frames_needed` named
    source: Frame | None = None  # at the source's size, if a feature wanted that and the file is there

    @property
    def recording(self) -> Recording:
        return self.cube.recordings[0]

    @cached_property
    def rgb(self) -> Image:
        return self.frames[self.number].to_rgb()

    @cached_property
    def sharpest_rgb(self) -> Image:
        return self.rgb if self.source is None else self.source.to_rgb()


class Feature:
    """Subclasses give `table`, `columns`, `choose` and `measure`.

    Each task has its own copy and shows it frames in order, so it may remember the earlier ones.
    """

    table: str  # of the run; its rows also have frame, detection, track and the box
    columns: Sequence[str]  # with none, the values are only cached
    version = 1
    dtype = "<f4"
    colour = True

    @classmethod
    def wanted(cls, settings: DescribeSettings, run: Run) -> Self | None:
        """The feature as this run needs it; None if it does not."""
        return cls()

    def ingredients(self) -> tuple[Any, ...]:
        """All that decides the values of a box, as JSON can hold it."""
        return self.table, self.version, list(self.columns)

    def choose(self, detections: pd.DataFrame) -> pd.DataFrame:
        """The rows to measure, of one period's detections."""
        raise NotImplementedError

    def measure(self, view: View, boxes: Boxes, tracks: NDArray[np.int64]) -> Sequence[Any] | NDArray[Any]:
        """For each box, its values, or whatever `finish` makes them from."""
        raise NotImplementedError

    def finish(self, workspace: Workspace, batch: list[Any]) -> NDArray[Any]:
        """A row of values for each of some results of `measure`. A network runs here, on whole batches."""
        return np.reshape(batch, (len(batch), -1))

    def as_columns(self, values: NDArray[Any]) -> dict[str, Any]:
        return dict(zip(self.columns, values.T, strict=True))

    def frames_needed(self, recording: Recording, frame: int) -> Sequence[int]:
        return [frame]

    def wants_source(self, cube: Cube, boxes: Boxes) -> bool:
        """Whether one frame's boxes are worth decoding the source again, for its finer pixels."""
        return False

    def cache(self, workspace: Workspace) -> VectorCache:
        return feature_cache(workspace, *self.ingredients(), dtype=self.dtype)

    @property
    def key(self) -> str:
        return digest(*self.ingredients())


def is_resting(detections: pd.DataFrame) -> NDArray[np.bool_]:
    """Older runs lack the column, in some periods or in all."""
    return np.asarray(detections.reindex(columns=["resting"]).resting.eq(True), bool)
