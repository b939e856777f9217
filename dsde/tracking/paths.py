"""Tracks of foreground with a box in every frame of their lives."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from dsde.boxes import areas, centres, sides
from dsde.frames import BOX
from dsde.tracking.bodies import UNSEEN
from dsde.tracking.contract import Flags, Floats, Integers, Scene


class Paths(NamedTuple):
    """In order of track and then `position` on the timeline."""

    track: Integers
    position: Integers
    boxes: Floats
    area: Floats
    score: Floats
    colours: Floats
    hidden: Flags  # it had no region, neither its own nor a shared one

    @classmethod
    def join(cls, parts: Sequence["Paths"]) -> "Paths":
        """With the tracks numbered from 0 in order of start."""
        whole, real = np.empty(0, np.int64), np.empty(0)
        none = cls(whole, whole, np.empty((0, 4)), real, real, np.empty((0, 9)), np.empty(0, bool))
        paths = cls(*(np.concatenate(each) for each in zip(none, *parts, strict=True)))
        paths = paths.take(np.argsort(paths.position, kind="stable"))
        track = pd.factorize(paths.track)[0]
        return paths._replace(track=track).take(np.argsort(track, kind="stable"))

    def take(self, rows: Integers | slice) -> "Paths":
        return Paths._make(each[rows] for each in self)

    @property
    def bounds(self) -> tuple[Integers, Integers]:
        """The first and the last row of each track."""
        return np.flatnonzero(np.diff(self.track, prepend=-1)), np.flatnonzero(np.diff(self.track, append=-1))


def colour_difference(one: Floats, other: Floats) -> Floats:
    """The mean over three bands, in levels. Chroma has a narrower range, so it counts double."""
    return np.asarray(np.abs(one - other) @ np.tile([1, 2, 2], 3) / 3)


def interpolated(wanted: Integers | Floats, known: Integers | Floats, values: Floats) -> Floats:
    return np.column_stack([np.interp(wanted, known, column) for column in values.T])


def smoothed(paths: Paths, scene: Scene, seconds: float) -> Paths:
    """A moving average of the boxes. It narrows towards the ends, and for something fast."""
    row, (firsts, lasts) = np.arange(len(paths.track)), paths.bounds
    to_end = np.minimum(row - firsts[paths.track], lasts[paths.track] - row)
    reach = np.minimum((seconds / scene.steps[paths.position] + 1e-3).astype(int), to_end)
    moved = np.hypot(*(centres(paths.boxes[row + reach]) - centres(paths.boxes[row - reach])).T)
    reach = (reach / np.maximum(1.5 * moved / sides(paths.boxes).max(axis=1), 1)).astype(int)
    sums = np.r_[np.zeros((1, 4)), paths.boxes.round().cumsum(axis=0)]  # whole numbers add up exactly
    return paths._replace(boxes=(sums[row + reach + 1] - sums[row - reach]) / (2 * reach + 1)[:, None])


def in_picture(boxes: Floats, size: tuple[int, int]) -> Integers:
    """Rounded, and at least a pixel wide and high."""
    limits, corners = np.array(size[::-1]), boxes.round().astype(np.int64)
    corners[:, :2] = corners[:, :2].clip(0, limits - 1)
    corners[:, 2:] = corners[:, 2:].clip(corners[:, :2] + 1, limits)
    return corners


def as_table(paths: Paths, scene: Scene) -> pd.DataFrame:
    boxes = in_picture(paths.boxes, scene.size)
    rows = pd.DataFrame(boxes, columns=BOX).assign(
        frame=scene.frames[paths.position],
        area=np.minimum(paths.area, areas(boxes)).round().astype(np.int64),
        score=paths.score,
        track=paths.track,
        cut=np.where(paths.hidden, UNSEEN, 0),
    )
    return rows.sort_values("frame", kind="stable", ignore_index=True)
