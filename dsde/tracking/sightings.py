"""Foreground regions as arrays, for the default tracker."""

from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from dsde.frames import BOX
from dsde.regions import NOVELTY, SURE
from dsde.tracking.contract import Flags, Floats, Integers, Scene


class Sightings(NamedTuple):
    """In order of time. `position` is on the timeline, and `step` is the time between frames there."""

    position: Integers
    time: Floats
    step: Floats
    boxes: Floats
    area: Floats
    score: Floats
    cues: Floats
    still: Flags

    @classmethod
    def of(cls, regions: pd.DataFrame, scene: Scene) -> Self:
        position = scene.positions(regions)
        numbers = (np.array(regions[name], np.float64, order="C") for name in (BOX, "area", "score"))
        cues, still = np.array(regions.cues.tolist(), np.float64), np.array(regions.still, bool)
        return cls._make([position, scene.times[position], scene.steps[position], *numbers, cues, still])

    @property
    def frame_starts(self) -> Integers:
        """The first row of each frame, and then the number of rows."""
        return np.flatnonzero(np.r_[True, np.diff(self.position) != 0, True])

    def take(self, rows: Integers) -> "Sightings":
        return Sightings._make(each[rows] for each in self)

    def joined(self, leader: Integers) -> tuple["Sightings", Integers]:
        """With each row made one with its `leader`, and the new row of each old one."""
        mains, row = np.unique(leader, return_inverse=True)
        whole = self.take(mains)._replace(area=np.bincount(row, self.area).astype(np.float64))
        sure = self.cues[:, NOVELTY] > SURE  # a doubtful piece does not widen the box
        np.minimum.at(whole.boxes[:, :2], row[sure], self.boxes[sure, :2])
        np.maximum.at(whole.boxes[:, 2:], row[sure], self.boxes[sure, 2:])
        return whole, row
