"""Subjects: the tracks that follow one person or object, where the tracker broke it or covered it twice."""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api.typing import Rolling

from dsde.boxes import areas, end_to_end, shared_areas, sides
from dsde.frames import BOX
from dsde.store.cube import Cube
from dsde.store.runs import Run
from dsde.store.tables import DETECTIONS, UNKNOWN_OBJECT
from dsde.tracking.bodies import at_picture_edge, with_body_columns

Floats = NDArray[np.float64]
Rows = NDArray[np.intp]
Flags = NDArray[np.bool_]

GAP_SECONDS = 2.0  # a subject, or its act, may be lost for this long
CONTEXT_SECONDS = 15.0
SLACK = 1e-4  # times are rounded

_BATCH_DETECTIONS = 150_000
_APART_SECONDS = 10_000  # longer than any window over a path
_HANDOVER_SECONDS = 0.5  # the next track may begin this long before the last one ends
_COVERED_SHARE = 0.6  # of a track's frames


@dataclass
class Window:
    """The detections of consecutive periods and of some seconds on both sides, in frame order."""

    cube: Cube
    periods: list[range]
    detections: pd.DataFrame
    stride: int

    def __post_init__(self) -> None:
        if len(self.detections):  # older runs lack these columns, in some periods or in all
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
    def subject(self) -> NDArray[np.int64]:
        """Each detection's subject, named by one of its tracks."""
        tracks, track = np.unique(self.detections.track.to_numpy(), return_inverse=True)
        owner = _covering_tracks(self, track)
        return tracks[_preceding_tracks(self, owner[track], len(tracks))[owner][track]]

    @cached_property
    def paths(self) -> pd.DataFrame:
        """A row for each subject in each frame, ordered by subject and time.

        It is the subject's largest detection, with the box round them all and the highest `unusual`.
        """
        rows = self.detections.assign(subject=self.subject, step=self.steps, picture_height=self.sizes[:, 1])
        order = np.lexsort((-rows.area.to_numpy(), rows.frame.to_numpy(), self.subject))
        first = np.flatnonzero(changes(self.subject[order]) | changes(rows.frame.to_numpy()[order]))
        paths = rows.iloc[order[first]].reset_index(drop=True)
        for name, extreme in zip(BOX, (np.minimum, np.minimum, np.maximum, np.maximum), strict=True):
            paths[name] = extreme.reduceat(rows[name].to_numpy()[order], first)
        if "unusual" in rows:
            rarest = np.lexsort((-rows.unusual.to_numpy(), rows.frame.to_numpy(), self.subject))[first]
            paths["unusual"] = rows.unusual.to_numpy()[rarest]
            paths["unusual_reason"] = rows.unusual_reason.array[rarest]
        known = rows[rows.object != UNKNOWN_OBJECT].value_counts(["subject", "object"]).reset_index()
        objects = known.drop_duplicates("subject").set_index("subject").object
        return paths.assign(object=objects.reindex(paths.subject, fill_value=UNKNOWN_OBJECT).array)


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


def _may_be_one(window: Window, a: Rows, b: Rows) -> Flags:
    objects = window.detections.object
    first, second = objects.array[a], objects.array[b]
    return np.asarray((first == second) | (first == UNKNOWN_OBJECT) | (second == UNKNOWN_OBJECT))


def _covering_tracks(window: Window, track: Rows) -> Rows:
    """For each track, the longer one that covers the same subject for most of its life; else itself."""
    boxes, lengths = window.boxes, np.bincount(track)
    rank = np.argsort(np.argsort(-lengths, kind="stable"))
    left, right, found = boxes[:, 0].copy(), boxes[:, 2].copy(), []
    for a, b in pairs_in_frames(window.detections.frame.to_numpy()):
        in_line = (left[a] < right[b]) & (left[b] < right[a])
        a, b = a[in_line], b[in_line]
        first, second = boxes[a], boxes[b]
        inside = shared_areas(first, second) >= 0.5 * np.minimum(area(first), area(second))
        # The upper and lower parts of one body meet with no overlap. People side by side do not count.
        width, height = np.minimum(sides(first), sides(second)).T
        same = inside | (end_to_end(first, second, axis=1) & (height < 1.5 * width))
        same[same] = _may_be_one(window, a[same], b[same])
        pair = np.column_stack([track[a[same]], track[b[same]]])
        found.append(np.where((rank[pair[:, :1]] > rank[pair[:, 1:]]), pair, pair[:, ::-1]))
    pairs, frames = np.unique(np.concatenate(found), axis=0, return_counts=True)
    owner = np.arange(len(lengths))
    covered = frames >= _COVERED_SHARE * lengths[pairs[:, 0]]
    for shorter, longer in pairs[covered][np.lexsort((frames[covered], rank[pairs[covered, 0]]))]:
        owner[shorter] = owner[longer]
    return owner


def _preceding_tracks(window: Window, track: Rows, count: int) -> Rows:
    """For each track, the first of the chain in which each begins where and when the one before ended."""
    rows, boxes = window.detections, window.boxes
    time = rows.time.to_numpy()
    # The clock runs on through a gap in the footage, and the archive's time does not.
    drift = (rows.clock - pd.Timestamp(0)).dt.total_seconds().to_numpy() - time
    names, first = np.unique(track, return_index=True)
    last = len(track) - 1 - np.unique(track[::-1], return_index=True)[1]
    by_start = np.argsort(first)
    earliest = np.searchsorted(time[first[by_start]], time[last] - _HANDOVER_SECONDS)
    counts = np.searchsorted(time[first[by_start]], time[last] + window.gap + SLACK) - earliest
    before = np.repeat(np.arange(len(names)), counts)
    after = by_start[np.arange(len(before)) + np.repeat(earliest - np.cumsum(counts) + counts, counts)]
    a, b = last[before], first[after]
    lost = time[b] - time[a]
    size = np.sqrt(np.maximum(area(boxes[a]), area(boxes[b])))
    reach = (size * (0.1 + 0.5 * lost.clip(0, 1)))[:, None] * [-1, -1, 1, 1]
    overlap = shared_areas(boxes[a] + reach, boxes[b]) / np.minimum(area(boxes[a]), area(boxes[b]))
    left_the_picture = (window.at_edge[a] & window.at_edge[b]).any(axis=1) & (lost > window.gap / 2)
    fits = (overlap >= 0.3) & (first[after] > first[before]) & (last[after] > last[before])
    fits &= ~left_the_picture & ~(np.abs(drift[a] - drift[b]) > window.gap) & _may_be_one(window, a, b)
    cost = np.abs(boxes[a] - boxes[b]).mean(axis=1) / size + np.abs(lost) / window.gap
    previous, taken = {}, set()
    for earlier, later in np.column_stack([before, after])[fits][np.argsort(cost[fits])].tolist():
        if earlier not in taken and later not in previous:
            previous[later] = earlier
            taken.add(earlier)
    head = np.arange(count)
    for later in by_start.tolist():
        if later in previous:
            head[names[later]] = head[names[previous[later]]]
    return head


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
