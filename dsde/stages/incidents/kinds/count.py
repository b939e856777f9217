"""`count`: too many are in a zone, or too few."""

from collections.abc import Iterator

import numpy as np

from dsde.settings.incidents import Rule
from dsde.stages.incidents.classes import ANIMAL, NOTHING, PERSON, THING
from dsde.stages.incidents.heads import heads
from dsde.stages.incidents.kinds.contract import Facts, Kind, Match, Scene
from dsde.stages.incidents.paths import Paths
from dsde.stages.incidents.subjects import Flags, Series

_STEADY_SECONDS = 2.0  # a count is the median over this long


def _find(rule: Rule, paths: Paths, allowed: Flags, scene: Scene) -> Iterator[Match]:
    if not rule.object:
        allowed = allowed & ~paths.resting & ~paths.of_class([THING, ANIMAL, NOTHING])
    rows = np.flatnonzero(allowed)
    if not len(rows):
        return
    number = heads(paths, scene.perspective)[rows]
    frames, first, at = np.unique(paths.table.frame.to_numpy()[rows], return_index=True, return_inverse=True)
    # A row stands for its track until that track's next row: one who is hidden is still there.
    goes_on = np.r_[np.diff(rows) == 1, False] & ~np.roll(paths.series.begins, -1)[rows]
    until = np.where(goes_on, np.roll(at, -1), at + 1)

    def total(values: np.ndarray) -> np.ndarray:
        change = np.bincount(at, values, len(frames) + 1) - np.bincount(until, values, len(frames) + 1)
        return np.cumsum(change)[:-1].round()

    timeline = Series(np.zeros(len(frames)), paths.time[rows][first])
    count, merged = (
        timeline.rolling(total(each), _STEADY_SECONDS, centred=True).quantile(0.5, "lower").to_numpy()
        for each in (number, (number - 1).clip(0))
    )
    over = count - rule.more_than if rule.more_than is not None else np.nan
    under = np.where(count > 0, rule.fewer_than - count, 0) if rule.fewer_than is not None else np.nan
    figures = np.column_stack([np.fmax(over, under), count, merged])[at]
    holds = (figures[:, 0] > 0) & (number > 0)
    yield Match(rows[holds], figures=figures[holds], together=True)


def _describe(rule: Rule, facts: Facts) -> str:
    _, count, merged = map(int, facts.figures)
    too_many = rule.more_than is not None and count > rule.more_than
    limit = f"the limit is {rule.more_than}" if too_many else f"the least allowed is {rule.fewer_than}"
    people = rule.object in ([], [PERSON])
    who = ("person" if count == 1 else "people") if people else f"({', '.join(rule.object)})"
    counted = f"{'about ' if merged else ''}{count} {who}, where {limit}, for {facts.lasted}"
    return counted + ("; some overlap too much to be counted one by one" if merged else "")


COUNT = Kind(_find, _describe, depends_on=lambda rule, scene: scene.estimate.model, parked=True)
