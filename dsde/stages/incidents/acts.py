"""Finding acts in a window's paths, and joining them across breaks and across windows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from dsde.settings.incidents import UNUSUAL, Rule
from dsde.stages.incidents.act import Act, day_of, iso
from dsde.stages.incidents.behaviour import SCORING
from dsde.stages.incidents.daily import DailyLimit
from dsde.stages.incidents.kinds.contract import LONGEST_PROOF
from dsde.stages.incidents.moments import join_unusual, mark_explained, share_moments
from dsde.stages.incidents.reader import Reader
from dsde.stages.incidents.rules import Rulebook
from dsde.stages.incidents.subjects import CONTEXT_SECONDS, SLACK, Rows, Window
from dsde.stages.incidents.table import ACT

_UNUSUAL_SECONDS = 0.5


@dataclass(frozen=True)
class Criteria:
    """What is listed. `alert` are the classifier's classes, gravest first if `ranked`."""

    book: Rulebook
    alert: Sequence[str] = ()
    ranked: bool = False
    min_act: float = 0.0
    limit: DailyLimit = field(default_factory=DailyLimit)

    def key(self) -> list[Any]:
        return [self.book.key(), list(self.alert), self.ranked, self.min_act, self.limit.most]

    @property
    def context_seconds(self) -> float:
        return CONTEXT_SECONDS + max(
            (r.least_seconds for r in self.book.listed if r.kind == "line"), default=0
        )

    def rule(self, act: Act) -> Rule | None:
        return next((rule for rule in self.book.rules if rule.id == act.rule), None)

    def is_met(self, act: Act) -> bool:
        rule = self.rule(act)
        return not act.explained and (rule is None or act.duration + SLACK >= rule.least_seconds)


def advance(window: Window, criteria: Criteria, unfinished: list[Act]) -> tuple[list[Act], list[Act]]:
    """The acts that are final by the window's end, and those that later footage may still change.

    The `unfinished` ones are changed in place.
    """
    acts = unfinished
    if len(window.detections):
        acts = join_unusual(_join([*acts, *_find(window, criteria, acts)], window.gap), window.gap)
    mark_explained([act for act in acts if criteria.is_met(act)])
    share_moments([act for act in acts if criteria.is_met(act)])
    end = window.cube.index_between(window.stop - 1, window.stop).iloc[0]
    recent = end.time - criteria.context_seconds - 3 * window.stride / _rate(window)
    going_on = [act for act in acts if act.end_time >= recent]
    over = listed([act for act in acts if act.end_time < recent], criteria)
    # A day's unusual acts are counted against its limit until the day is over.
    days = {act.day for act in going_on} | {day_of(iso(end.clock), recent)}
    days.add(day_of(iso(end.clock - pd.Timedelta(seconds=end.time - recent)), end.time))
    is_open = [act.kind == UNUSUAL and act.day in days for act in over]
    final = [act for act, wait in zip(over, is_open, strict=True) if not wait]
    return final, going_on + [act for act, wait in zip(over, is_open, strict=True) if wait]


def listed(acts: Sequence[Act], criteria: Criteria) -> list[Act]:
    """Those that last long enough, with no more unusual ones than the daily limit."""
    met = [act for act in acts if criteria.is_met(act)]
    unusual = criteria.limit.choose([act for act in met if act.kind == UNUSUAL])
    return [act for act in met if act.kind != UNUSUAL] + unusual


def _rate(window: Window) -> float:
    return window.cube.recordings[int(window.cube.locate(window.stop - 1))].fps


def _find(window: Window, criteria: Criteria, unfinished: Sequence[Act]) -> Iterator[Act]:
    paths = window.paths
    reader = Reader(window)
    for rule in criteria.book.listed:
        ongoing = {
            int(row): act.duration
            for act in unfinished
            if act.rule == rule.id
            for row in np.flatnonzero((paths.frame == act.end_frame) & (paths.track == act.last_track))
        }
        for match in criteria.book.matches(rule, window, ongoing):
            yield from reader.acts_of(rule, match)
    for name in criteria.alert if "label" in paths else ():
        rows = np.flatnonzero((paths.label == name) & ~paths.resting)  # a thing at rest commits no act
        for stretch in reader.stretches(rows, min(criteria.min_act, LONGEST_PROOF), blip=0):
            yield reader.act(stretch, name, ACT)
    if criteria.limit.most:
        for stretch in _unusual_stretches(window, reader, criteria.limit):
            yield reader.act(stretch, UNUSUAL, UNUSUAL)


def _unusual_stretches(window: Window, reader: Reader, limit: DailyLimit) -> list[Rows]:
    """An act must reach the threshold, and then lasts while it keeps most of that score."""
    score, step = window.paths.unusual.to_numpy(), window.paths.step.to_numpy()
    high = score + SCORING.rush * (reader.rushing > 0) >= SCORING.listed_from
    held = np.flatnonzero(score >= SCORING.held_from)
    stretches = list(reader.stretches(held, _UNUSUAL_SECONDS, proof=high * step))
    for rows in limit.rows_listed(window):
        if not any(np.isin(rows, each).any() for each in stretches):
            stretches += reader.stretches(rows, 0)
    return stretches


def _join(acts: Sequence[Act], gap: float) -> list[Act]:
    """Make one of a track's acts that have one reason, and at most `gap` seconds between them."""
    joined: list[Act] = []
    latest: dict[tuple[Any, ...], Act] = {}
    for act in sorted(acts, key=lambda act: act.start_time):
        key = act.kind, act.reason, frozenset(() if act.together else (act.last_track, act.peak.partner))
        if key in latest and act.start_time - latest[key].end_time <= gap + SLACK:
            latest[key].absorb(act)
        else:
            latest[key] = act
            joined.append(act)
    return joined
