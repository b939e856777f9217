"""`down` on a run that has a describer: what the crops show, weighed with how the box moved.

The surer the motion, the less the crops need to show. The shape alone is enough unless they contradict it.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from dsde.boxes import shared_areas, sides
from dsde.stages.describe.vectors import usual_vectors
from dsde.stages.describe.vocabulary import CLASSES, LOW, LYING, NOTHING, THING, UPRIGHT, caption
from dsde.stages.incidents.looks import Contrast, Range, along, crops_of, lasting
from dsde.stages.incidents.paths import Paths
from dsde.stages.incidents.perspective import Perspective
from dsde.stages.incidents.subjects import Flags, Floats
from dsde.store.cube import Cube
from dsde.store.runs import Run

_UPRIGHT = 1.3  # height over width
_SEEMS_UP = -1.0  # a margin
_FALL_SECONDS, _PROOF_SECONDS, _SAME_FALL_SECONDS = 4.0, 0.7, 5.0


@dataclass
class LyingParameters:
    """Margins are in logits: of lying against anything ordinary, or against other postures alone."""

    threshold: Range = field(default_factory=lambda: Range(2.5, 3.5, 2.0))
    """The margin at which someone is down, though their fall was not seen."""
    sunk: Range = field(default_factory=lambda: Range(0.0, 1.5, 1.5))
    """The margin that is enough once the head has dropped."""
    contradicts: float = -0.5
    """The margin below which the crops overrule boxes that show a fall."""
    contradicts_small: float = -3.0
    """The same for a small figure, whose crops say less."""
    drop: float = 0.25
    """How far the head must drop, as a share of the box's height before."""
    length: float = 0.35
    """The least length of a sunken box, as a share of a standing person. Less is a head, or a mop."""
    small: float = 64
    """In pixels. Of a smaller figure, only the posture is asked."""


DEFAULTS = LyingParameters()


class Lying:
    """How much a run's crops look like someone on the ground."""

    def __init__(self, cube: Cube, run: Run, perspective: Perspective | None) -> None:
        self._cube, self._run, usual = cube, run, usual_vectors(run)
        self._perspective = perspective
        like, postures = [*map(caption, LYING)], [*map(caption, UPRIGHT + LOW)]
        self._anything = Contrast(run, like, [*postures, *map(caption, CLASSES[THING] + CLASSES[NOTHING])])
        self._posture = Contrast(run, like, postures)
        self._threshold = self._anything.threshold(usual, DEFAULTS.threshold)
        self._sunk = self._anything.threshold(usual, DEFAULTS.sunk)

    def key(self) -> list[Any]:
        return [(self._run.record.describer or {})["source"], self._threshold, self._sunk, repr(DEFAULTS)]

    def is_down(self, paths: Paths, by_shape: Flags, least_seconds: float) -> tuple[Flags, Floats]:
        """The rows from each fall until the person stands again, and how sure the crops are at every row."""
        limits, series, crops = DEFAULTS, paths.series, crops_of(self._run, paths)
        margin, posture = (
            along(paths, crops, each.margins(crops.vectors)) for each in (self._anything, self._posture)
        )
        longest = series.rolling(np.maximum(paths.width, paths.height), _FALL_SECONDS).max().to_numpy()
        # In poor light the model takes a person for a bag or a shadow, and still tells their posture.
        evidence = np.where(longest < limits.small, posture, (posture + margin) / 2)

        is_body = np.maximum(paths.width, paths.height) >= limits.length * np.maximum(
            longest, self._usual_height(paths)
        )

        def holds(flags: Flags) -> Flags:
            return np.asarray(series.mean(flags.astype(float), 0, _PROOF_SECONDS) == 1)

        began = holds(margin > self._threshold) | _has_sunk(paths) & holds(is_body & (evidence > self._sunk))
        overruled = evidence <= np.where(longest < limits.small, limits.contradicts_small, limits.contradicts)
        began |= lasting(paths, is_body & ~overruled, by_shape)  # a track with no crop goes by its shape
        began &= ~paths.resting
        began[paths.ongoing] = True
        is_up = holds((paths.height >= _UPRIGHT * paths.width) & ~(evidence > _SEEMS_UP) & ~by_shape)
        down = series.latest(began) > series.latest(is_up & ~began)
        down |= self._cut_short(paths, down, min(least_seconds, _PROOF_SECONDS))
        return _once_a_body(paths, down & ~paths.resting, least_seconds), np.nan_to_num(margin - self._sunk)

    def _usual_height(self, paths: Paths) -> Floats | float:
        """Of someone who stands at each row's feet, in pixels; 0 if that is not known."""
        if self._perspective is None:
            return 0.0
        return np.asarray(self._perspective.height(paths.feet / paths.size) * paths.size[1])

    def _cut_short(self, paths: Paths, down: Flags, seconds: float) -> Flags:
        """Where a recording ends just after a fall, the fall itself counts as time on the ground."""
        frames, rows = paths.table.frame.to_numpy(), np.zeros(len(down), bool)
        first, _ = paths.series.reach(seconds, 0)
        for last in np.flatnonzero(down & np.roll(paths.series.begins, -1)):
            recording = self._cube.recordings[int(self._cube.locate(frames[last]))]
            if recording.stop - frames[last] <= max(recording.fps / 4, self._run.record.stride):
                rows[first[last] : last] = True
        return rows


def _has_sunk(paths: Paths) -> Flags:
    """Whether the head has dropped lately, and the box has become lower or wider with it."""
    top, height, width = (paths.steady(each, 0.3) for each in (paths.boxes[:, 1], paths.height, paths.width))

    def lately(values: Floats) -> Floats:
        return paths.series.rolling(values, _FALL_SECONDS).max().to_numpy()

    tallest, slimmest = lately(height), lately(height / width)
    return np.asarray((top + lately(-top) >= DEFAULTS.drop * tallest) & (height / width <= 0.7 * slimmest))


def _once_a_body(paths: Paths, down: Flags, least_seconds: float) -> Flags:
    """Without the stretches that begin next to someone already listed as down.

    A limb, or the mat that they fell on, may have its own track, and its crop shows the same person.
    """
    begins = np.flatnonzero(down & (paths.series.begins | ~np.roll(down, 1)))
    ends = np.flatnonzero(down & (np.roll(paths.series.begins, -1) | ~np.roll(down, -1)))
    down, time, listed = down.copy(), paths.time, list[tuple[int, int]]()
    for first, last in sorted(
        zip(begins.tolist(), ends.tolist(), strict=True), key=lambda rows: time[rows[0]]
    ):
        listed = [
            (start, end) for start, end in listed if _seconds_between(paths, end, first) <= _SAME_FALL_SECONDS
        ]
        settled = min(
            last, int(np.searchsorted(time[first : last + 1], time[first] + _PROOF_SECONDS)) + first
        )
        then = [
            min(start + int(np.searchsorted(time[start:end], time[settled])), end) for start, end in listed
        ]
        reach = sides(paths.boxes[then]).max(axis=1, keepdims=True) / 4 * np.array([-1, -1, 1, 1])
        was_upright = _stood_apart(paths, first, [start for start, _ in listed])
        if (shared_areas(paths.boxes[then] + reach, paths.boxes[settled]) > 0)[~was_upright].any():
            down[first : last + 1] = first in paths.ongoing
        elif time[last] - time[first] >= least_seconds:
            listed.append((first, last))
    return down


def _seconds_between(paths: Paths, earlier: int, later: int) -> float:
    """Across two files only the clock can tell, since a recorder may have paused."""
    source, clock = paths.table.source.array, paths.table.clock.array
    if source[earlier] == source[later]:
        return float(paths.time[later] - paths.time[earlier])
    return np.inf if pd.isna(gap := clock[later] - clock[earlier]) else float(gap.total_seconds())


def _stood_apart(paths: Paths, row: int, others: list[int]) -> Flags:
    """For each of `others`, whether `row`'s track stood up after that one fell: then it is another fall."""
    start = max(row - 1000, 0)
    start += int(np.flatnonzero(np.r_[True, paths.series.begins[start + 1 : row + 1]])[-1])
    stands = paths.height[start:row] >= _UPRIGHT * paths.width[start:row]
    found = []
    for other in others:
        tall = paths.height[start:row] >= 0.7 * max(paths.width[other], paths.height[other])
        found.append(
            bool((stands & tall & (paths.time[start:row] > paths.time[other] + _PROOF_SECONDS)).any())
        )
    return np.array(found, bool)
