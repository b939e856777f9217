"""A run's detections, a window at a time, and sums over time along each track."""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api.typing import Rolling

from dsde.boxes import areas
from dsde.frames import BOX
from dsde.store.cube import Cube
from dsde.store.runs import Run
from dsde.store.tables import DETECTIONS, UNKNOWN_OBJECT
from dsde.tracking.bodies import at_picture_edge, with_body_columns

Floats = NDArray[np.float64]
Rows = NDArray[np.intp]
Flags = NDArray[np.bool_]

GAP_SECONDS = 2.0  # an act may be interrupted for this long
CONTEXT_SECONDS = 15.0
SLACK = 1e-4  # times are rounded

_BATCH_DETECTIONS = 150_000
_APART_SECONDS = 10_000  # longer than any window over a path


@dataclass
class Window:
    """The detections of consecutive periods and of some seconds on both sides, in frame order."""

    cube: Cube
    periods: list[range]
    detections: pd.DataFrame
    stride: int

    def __post_init__(self) -> None:
        if len(self.detections):
            self.detections = with_body_columns(self.detections, self.sizes)

    @property
    def start(self) -> int:
        return self.periods[0].start

    @property
    def stop(self) -> int:
        return self.periods[-1].stop

    def rows_in(self, frame: int) -> Rows:
        return np.arange(*self.detections.frame.searchsorted([frame, frame + 1]))

    @cached_property
    def _recordings(self) -> Floats:
        positions, of = np.unique(self.cube.locate(self.detections.frame), return_inverse=True)
        recordings = (self.cube.recordings[position] for position in positions.tolist())
        return np.array([(each.width, each.height, each.duration / each.frames) for each in recordings])[of]

    @property
    def sizes(self) -> Floats:
        """The width and height of each detection's picture."""
        return self._recordings[:, :2]

    @cached_property
    def steps(self) -> Floats:
        """The seconds that each detection stands for."""
        return self._recordings[:, 2] * self.stride

    @cached_property
    def gap(self) -> float:
        return max(GAP_SECONDS, 2.5 * float(np.median(self.steps)))

    @cached_property
    def boxes(self) -> Floats:
        return self.detections[BOX].to_numpy(np.float64)

    @cached_property
    def at_edge(self) -> Flags:
        """Which of each box's four sides are cut by the picture's edge."""
        return at_picture_edge(self.boxes, self.sizes)

    @cached_property
    def paths(self) -> pd.DataFrame:
        """The detections, ordered by track and time."""
        rows = self.detections.assign(step=self.steps, picture_height=self.sizes[:, 1])
        return rows.sort_values("track", kind="stable", ignore_index=True)


def settled_frame(run: Run) -> int:
    """The edge between periods before which adding footage changes no detection."""
    return run.record.settled or 0


def windows(
    cube: Cube, run: Run, periods: Sequence[range], cuts: Collection[int], seconds: float = CONTEXT_SECONDS
) -> Iterator[Window]:
    """The periods in batches of bounded size, with `seconds` of context. A batch ends at each of `cuts`."""
    stride = run.record.stride

    def context(frame: int) -> int:
        return max(4 * stride, math.ceil(seconds * cube.recordings[int(cube.locate(frame))].fps))

    batch: list[range] = []
    tables: list[pd.DataFrame] = []
    for period in periods:
        batch.append(period)
        tables.append(run.read(DETECTIONS, period.start, period.stop))
        if period.stop in cuts or period == periods[-1] or sum(map(len, tables)) >= _BATCH_DETECTIONS:
            start, stop = batch[0].start, period.stop
            before = run.read(DETECTIONS, max(0, start - context(start)), start)
            after = run.read(DETECTIONS, stop, stop + context(stop - 1))
            rows = pd.concat([each for each in (before, *tables, after) if len(each)] or tables[:1])
            if "object" not in rows:
                rows["object"] = UNKNOWN_OBJECT
            yield Window(cube, batch, rows.reset_index(drop=True), stride)
            batch, tables = [], []


def changes(values: NDArray) -> Flags:
    """True at the first of each run of equal values."""
    return np.r_[True, values[1:] != values[:-1]][: len(values)]


def pairs_in_frames(frames: NDArray) -> Iterator[tuple[Rows, Rows]]:
    """Every two rows that share a frame, some at a time. `frames` ascends."""
    first, apart = np.arange(len(frames)), 0
    while len(first):
        apart += 1
        first = first[first + apart < len(frames)]
        first = first[frames[first] == frames[first + apart]]
        yield first, first + apart


def area(boxes: Floats) -> Floats:
    """At least a pixel, so that it can divide."""
    return np.maximum(areas(boxes), 1)


class Series:
    """Paths laid end to end, for sums over a time window that never reach into another path."""

    def __init__(self, owner: NDArray, time: Floats) -> None:
        self.begins = changes(owner)
        elapsed = np.where(self.begins, _APART_SECONDS, np.diff(time, prepend=time[:1]))
        self._clock = np.cumsum(np.rint(elapsed * 1e6).astype(np.int64))

    def reach(self, before: float, after: float) -> tuple[Rows, Rows]:
        """For each row, the first row and the last (inclusive) within these seconds of it."""
        first = np.searchsorted(self._clock, self._clock - round((before + SLACK) * 1e6))
        return first, np.searchsorted(self._clock, self._clock + round((after + SLACK) * 1e6), "right") - 1

    def mean(self, values: NDArray, before: float, after: float) -> Floats:
        """The mean of the values that are not NaN."""
        first, last = self.reach(before, after)
        known = ~np.isnan(values)
        sums, counts = (np.r_[0, np.cumsum(each)] for each in (np.where(known, values, 0), known))
        with np.errstate(invalid="ignore"):
            return np.asarray((sums[last + 1] - sums[first]) / (counts[last + 1] - counts[first]))

    def rolling(self, values: NDArray, seconds: float, *, centred: bool = False) -> Rolling:
        """Windows of this length that end at each row, or are centred on it."""
        series = pd.Series(values, self._clock.astype("timedelta64[us]"))
        return series.rolling(pd.Timedelta(microseconds=round((seconds + 2 * SLACK) * 1e6)), center=centred)

    def latest(self, flags: Flags) -> Rows:
        """For each row, the last flagged row of its path up to it; -1 if there is none."""
        rows = np.arange(len(flags))
        found = np.maximum.accumulate(np.where(flags, rows, -1))
        return np.where(found >= np.maximum.accumulate(np.where(self.begins, rows, 0)), found, -1)
