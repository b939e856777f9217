"""Finding acts in a window's paths, and joining them across breaks and across windows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from dsde.boxes import end_to_end, shared_areas, sides
from dsde.settings.incidents import UNUSUAL, Rule
from dsde.stages.incidents.act import Act, day_of, iso
from dsde.stages.incidents.behaviour import LISTED_FROM
from dsde.stages.incidents.daily import DailyLimit
from dsde.stages.incidents.kinds.contract import LONGEST_PROOF
from dsde.stages.incidents.moments import join_unusual, mark_explained, share_moments
from dsde.stages.incidents.reader import BLIP_SECONDS, Reader
from dsde.stages.incidents.rules import Rulebook
from dsde.stages.incidents.subjects import CONTEXT_SECONDS, SLACK, Window, area
from dsde.stages.incidents.table import ACT
from dsde.store.tables import UNKNOWN_OBJECT

_UNUSUAL_SECONDS = 0.5
_RECENT_ACTS = 256
_FRAGMENT = 0.2  # of the area of an act's box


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
        acts = join_unusual(_join(window, [*acts, *_find(window, criteria, acts)]), window.gap)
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
    for name in criteria.alert:
        rows = np.flatnonzero(paths.label == name) if "label" in paths else np.empty(0, np.intp)
        for stretch in reader.stretches(rows, min(criteria.min_act, LONGEST_PROOF), blip=0):
            yield reader.act(stretch, name, ACT)
    if criteria.limit.most:
        stretches = list(reader.stretches(np.flatnonzero(paths.unusual >= LISTED_FROM), _UNUSUAL_SECONDS))
        for rows in criteria.limit.rows_listed(window):
            if not any(np.isin(rows, each).any() for each in stretches):
                stretches += reader.stretches(rows, 0)
        for stretch in stretches:
            yield reader.act(stretch, UNUSUAL, UNUSUAL)


def _join(window: Window, acts: Sequence[Act]) -> list[Act]:
    """Make one of the acts of a subject that have one reason and little time between them."""
    tracks, first = np.unique(window.detections.track, return_index=True)
    subjects = dict(zip(tracks.tolist(), window.subject[first].tolist(), strict=True))
    joined: list[Act] = []
    latest: dict[tuple[Any, ...], Act] = {}
    for act in sorted(acts, key=lambda act: act.start_time):
        pair = () if act.together else (act.last_track, act.peak.partner)
        who = frozenset(subjects.get(track, track) for track in pair)
        earlier = latest.get(key := (act.kind, act.reason, who))
        if earlier is None or act.start_time - earlier.end_time > window.gap + SLACK:
            earlier = _same_act(window, act, joined[-_RECENT_ACTS:]) if act.kind == ACT else None
        if earlier is None:
            joined.append(act)
        else:
            earlier.absorb(act)
        latest[key] = earlier or act
    return _without_fragments(window, joined)


def _without_fragments(window: Window, acts: list[Act]) -> list[Act]:
    """A limb that came loose, or a rug that was kicked, may get the class too. It is part of the act."""
    tracks, boxes = window.detections.track.to_numpy(), window.boxes
    classed: dict[tuple[str, int], list[Act]] = {}
    for act in acts:
        for track in act.tracks if act.kind == ACT else ():
            classed.setdefault((act.reason, track), []).append(act)

    def host_of(act: Act) -> Act | None:
        frame, own = act.peak.frame, np.array(act.peak.box, float)
        for row in window.rows_in(frame):
            surroundings = boxes[row] + sides(boxes[row]).max() / 2 * np.array([-1, -1, 1, 1])
            if area(own) < _FRAGMENT * area(boxes[row]) and shared_areas(surroundings, own):
                for other in classed.get((act.reason, tracks[row]), []):
                    if other.start_frame <= frame <= other.end_frame and other.peak.merit > act.peak.merit:
                        return other
        return None

    whole = []
    for act in acts:
        if act.kind == ACT and (host := host_of(act)):
            host.tracks = sorted({*host.tracks, *act.tracks})
        else:
            whole.append(act)
    return whole


def _same_act(window: Window, act: Act, before: Sequence[Act]) -> Act | None:
    """An earlier act of this class by the same person, who was tracked as someone else."""
    alike = (each for each in reversed(before) if (each.kind, each.reason) == (ACT, act.reason))
    return next(
        (each for each in alike if _hands_over(window, each, act) or _are_halves(window, each, act)), None
    )


def _hands_over(window: Window, earlier: Act, act: Act) -> bool:
    """One track ends just as the other begins, in one file: the box jumped, and the class held."""
    if not -SLACK <= act.start_time - earlier.end_time <= BLIP_SECONDS:
        return False
    rows = window.detections
    old, new = rows[rows.track == earlier.last_track], rows[rows.track.isin(act.tracks)]
    meet = (old.frame.max(), new.frame.min()) == (earlier.end_frame, act.start_frame)
    return bool(meet and old.source.iloc[-1] == act.source)


def _are_halves(window: Window, earlier: Act, act: Act) -> bool:
    """Whether one lying body is split in two: wide boxes that meet end to end, not both a detector's."""
    frame = act.start_frame
    if earlier.end_frame < frame or UNKNOWN_OBJECT not in (earlier.peak.object, act.peak.object):
        return False
    rows = window.rows_in(frame)
    width, height = sides(window.boxes[rows]).T
    rows = rows[width > height]
    tracks = window.detections.track.to_numpy()[rows]
    first, second = (window.boxes[rows[np.isin(tracks, each.tracks)]] for each in (earlier, act))
    return bool(end_to_end(first[:, None], second, axis=0).any())
