"""Finding acts in a window's paths, and joining them across breaks and across windows."""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass
from datetime import datetime
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsde.boxes import end_to_end, shared_areas, sides
from dsde.frames import BOX
from dsde.settings.incidents import UNUSUAL, Rule
from dsde.stages.incidents import rules
from dsde.stages.incidents.act import Act, Box, Peak, day_of
from dsde.stages.incidents.behaviour import LISTED_FROM
from dsde.stages.incidents.moments import at_once, share_moments
from dsde.stages.incidents.subjects import CONTEXT_SECONDS, SLACK, Floats, Rows, Window, area, changes
from dsde.stages.incidents.table import ACT, REVIEWED
from dsde.store.tables import UNKNOWN_OBJECT

_BLIP_SECONDS = 0.25  # a test that fails for no longer than this has not ended
_UNUSUAL_SECONDS = 0.5
_RECENT_ACTS = 256
_FRAGMENT = 0.2  # of the area of an act's box
absorb = Act.absorb


@dataclass(frozen=True)
class Criteria:
    """What is listed. `alert` are the classifier's classes, gravest first if `ranked`."""

    rules: Sequence[Rule] = ()
    alert: Sequence[str] = ()
    ranked: bool = False
    min_act: float = 0.0
    unusual_per_day: int = 0
    version: int = 3  # of how acts are found and stored: another one lists the run again

    @property
    def context_seconds(self) -> float:
        return CONTEXT_SECONDS + max((r.least_seconds for r in self.rules if r.kind == "line"), default=0)

    def rule(self, act: Act) -> Rule | None:
        return next((r for r in self.rules if (r.name, r.kind) == (act.reason, act.kind)), None)

    def is_met(self, act: Act) -> bool:
        rule = self.rule(act)
        return not act.explained and (rule is None or act.duration + SLACK >= rule.least_seconds)


def advance(window: Window, criteria: Criteria, unfinished: Sequence[Act]) -> tuple[list[Act], list[Act]]:
    """The acts that are final by the window's end, and those that later footage may still change."""
    acts = [copy(act) if isinstance(act, Act) else Act.from_json(act) for act in unfinished]
    if len(window.detections):
        acts = _join(window, [*acts, *_find(window, criteria, acts)])
    for act in acts:
        act.track = act.peak.track
    _mark_explained(acts, criteria)
    share_moments([act for act in acts if criteria.is_met(act)])
    end = window.cube.index_between(window.stop - 1, window.stop).iloc[0]
    recent = end.time - criteria.context_seconds - 3 * window.stride / _rate(window)
    going_on = [act for act in acts if act.end_time >= recent]
    over = listed([act for act in acts if act.end_time < recent], criteria)
    # A day's unusual acts can be displaced until the day is over.
    days = {act.day for act in going_on} | {day_of(_iso(end.clock), recent)}
    days.add(day_of(_iso(end.clock - pd.Timedelta(seconds=end.time - recent)), end.time))
    is_open = [act.kind == UNUSUAL and act.day in days for act in over]
    final = [act for act, wait in zip(over, is_open, strict=True) if not wait]
    return final, going_on + [act for act, wait in zip(over, is_open, strict=True) if wait]


def listed(acts: Sequence[Act], criteria: Criteria) -> list[Act]:
    """Those that last long enough, with only the rarest unusual ones of each day."""
    acts = [act if isinstance(act, Act) else Act.from_json(act) for act in acts]
    met = [act for act in acts if criteria.is_met(act)]
    rare = sorted((act for act in met if act.kind == UNUSUAL), key=lambda act: (act.day, -act.unusual))
    leaders = (list(group)[: criteria.unusual_per_day] for _, group in groupby(rare, lambda act: act.day))
    return [act for act in met if act.kind != UNUSUAL] + [act for day in leaders for act in day]


def as_incident(act: Act, criteria: Criteria) -> dict[str, Any]:
    """The act's row of the table, and its `extent`."""
    peak, duration, severity = act.peak, act.duration, "medium"
    subject, partner = (each.replace(UNKNOWN_OBJECT, "") for each in (peak.object, peak.partner_object))
    rarity = act.unusual / (act.unusual + LISTED_FROM)
    # Among rules and classes, a longer and rarer act comes first.
    weight = (duration / (duration + 10) + rarity) / 2
    if rule := criteria.rule(act):
        description, priority = rules.describe(rule, subject, partner, _lasting(duration)), 1 + weight
    elif act.kind == ACT:
        description = f"{subject} classed as {act.reason} for {_lasting(duration)}".strip()
        ranks = len(criteria.alert) if criteria.ranked else 1
        graver = ranks - 1 - criteria.alert.index(act.reason) if criteria.ranked else 0
        priority = 1 + (graver + (weight + (peak.confidence or 0)) / 2) / ranks
    elif act.kind == REVIEWED:
        description, priority = "confirmed by a reviewer", weight + (act.reason != UNUSUAL)
    else:
        description, priority = f"{subject}: {peak.why}".removeprefix(": "), rarity
    return {
        **{name: getattr(act, name) for name in _COPIED},
        **dict(zip(BOX, peak.box, strict=True)),
        "description": description,
        "priority": round(priority, 6),
        "severity": "low" if act.reason == UNUSUAL else severity,
        "track": peak.track,
        "tracks": " ".join(map(str, act.tracks)),
        "object": peak.object,
        "clock": act.clock and datetime.fromisoformat(act.clock),
        "event": peak.event,
        "confidence": peak.confidence,
        "peak_frame": peak.frame,
        "peak_detection": peak.detection,
        "extent": list(act.extent),
    }


_COPIED = (
    *("reason", "kind", "rule", "moment", "start_frame", "end_frame", "start_time", "end_time", "duration"),
    *("source", "source_frame", "source_time", "unusual"),
)


def _lasting(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.1f} s" if seconds < 10 else f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


def _rate(window: Window) -> float:
    return window.cube.recordings[int(window.cube.locate(window.stop - 1))].fps


def _iso(clock: Any) -> str | None:
    return None if pd.isna(clock) else str(pd.Timestamp(clock).isoformat())


def _find(window: Window, criteria: Criteria, unfinished: Sequence[Act]) -> Iterator[Act]:
    paths = window.paths
    reader = Reader(window)
    for rule in criteria.rules:
        ongoing = [
            int(row)
            for act in unfinished
            if criteria.rule(act) is rule
            for row in np.flatnonzero((paths.frame == act.end_frame) & (paths.track == act.last_track))
        ]
        for match in rules.matches(rule, paths, ongoing):
            yield from reader.acts_of(rule, match)
    for name in criteria.alert:
        rows = np.flatnonzero(paths.label == name) if "label" in paths else np.empty(0, np.intp)
        for stretch in reader.stretches(rows, min(criteria.min_act, rules.LONGEST_PROOF), blip=0):
            yield reader.act(stretch, name, ACT)
    if criteria.unusual_per_day:
        for stretch in reader.stretches(np.flatnonzero(paths.unusual >= LISTED_FROM), _UNUSUAL_SECONDS):
            yield reader.act(stretch, UNUSUAL, UNUSUAL)


class Reader:
    """Makes acts from rows of a window's paths."""

    def __init__(self, window: Window) -> None:
        self._window, paths = window, window.paths
        numbers = ["frame", "time", "step", "subject", "track", "detection", "event", "area"]
        self._of = {
            name: paths[name].to_numpy() for name in [*numbers, "source_frame", "source_time", "clock"]
        }
        for name in ("unusual", "confidence"):
            self._of[name] = paths[name].to_numpy(float) if name in paths else np.full(len(paths), np.nan)
        self._boxes = paths[BOX].to_numpy()
        self._text = {
            name: paths[name].array for name in ("source", "object", "unusual_reason") if name in paths
        }
        spans = window.detections.groupby([window.subject, "track"]).frame.agg(["min", "max"])
        self._tracks: dict[int, list[tuple[int, int, int]]] = {}
        for (subject, track), first, last in spans.itertuples(name=None):
            self._tracks.setdefault(subject, []).append((int(track), first, last))

    def acts_of(self, rule: Rule, match: rules.Match) -> Iterator[Act]:
        together, figure = getattr(match, "together", False), getattr(match, "figure", None)
        figures = None if figure is None else pd.Series(figure, match.rows)
        least = min(rule.least_seconds, rules.LONGEST_PROOF)
        for rows in self.stretches(match.rows, least, together=together):
            own = None if figures is None else figures.loc[rows].to_numpy(np.float64)
            act = self.act(rows, rule.name, rule.kind, match.partner, own, together=together)
            act.rule = getattr(rule, "id", None)
            yield act

    def stretches(
        self, rows: Rows, least: float, blip: float = _BLIP_SECONDS, *, together: bool = False
    ) -> Iterator[Rows]:
        """The unbroken stretches of `rows` that last `least` seconds, cut at the window's end.

        Each is one subject's. With `together` it has the rows of all subjects, in order of time.
        """
        if not len(rows):
            return
        if together:
            rows = rows[np.argsort(self._of["frame"][rows], kind="stable")]
        frame, time, step, subject = (self._of[name][rows] for name in ("frame", "time", "step", "subject"))
        if together:
            begins = np.r_[True, np.diff(time) > blip + step[1:] + SLACK]
        else:
            allowed = np.where(np.diff(rows) == 1, self._window.gap, blip + step[1:] if blip else 0)
            begins = changes(subject) | np.r_[False, np.diff(time) > allowed + SLACK]
        first = np.flatnonzero(begins)
        last = np.r_[first[1:], len(rows)] - 1
        wanted = time[last] + step[last] - time[first] + SLACK >= least
        wanted &= (frame[last] >= self._window.start) & (frame[first] < self._window.stop)
        for start, end in zip(first[wanted], last[wanted] + 1, strict=True):
            yield rows[start:end][frame[start:end] < self._window.stop]

    def act(
        self,
        rows: Rows,
        reason: str,
        kind: str,
        partner: int = -1,
        figures: Floats | None = None,
        *,
        together: bool = False,
    ) -> Act:
        """`rows` are in order of time, and `figures` are what a rule measured in each."""
        of, first, last = self._of, int(rows[0]), int(rows[-1])
        merit = np.nan_to_num(self._merit(rows, kind, figures))
        best = int(merit.argmax())
        peak = int(rows[best])
        frames = int(of["frame"][first]), int(of["frame"][last])
        others = self._present(partner, *frames)
        own = [track for each in np.unique(of["subject"][rows]) for track in self._present(each, *frames)]
        partners_row = int(np.searchsorted(of["subject"], partner))
        return Act(
            reason=reason,
            kind=kind,
            rule=None,
            tracks=sorted(own + others),
            start_frame=frames[0],
            start_time=float(of["time"][first]),
            source=self._text["source"][first],
            source_frame=int(of["source_frame"][first]),
            source_time=float(of["source_time"][first]),
            clock=_iso(of["clock"][first]),
            end_frame=frames[1],
            end_time=round(float(of["time"][last] + of["step"][last]), 6),
            last_track=int(of["track"][last]),
            extent=self._box_round(rows),
            unusual=float(np.nan_to_num(of["unusual"][rows]).max()),
            together=together,
            peak=Peak(
                merit=float(merit[best]),
                frame=int(of["frame"][peak]),
                detection=int(of["detection"][peak]),
                track=int(of["track"][peak]),
                event=int(of["event"][peak]),
                box=self._box_round(rows[of["frame"][rows] == of["frame"][peak]]),
                object=self._text["object"][peak],
                confidence=float(of["confidence"][peak]) if kind == ACT else None,
                figure=None if figures is None else float(figures[best]),
                why=self._text["unusual_reason"][peak] if kind == UNUSUAL else "",
                partner=others[-1] if others else -1,
                partner_object=self._text["object"][partners_row] if others else "",
            ),
        )

    def _merit(self, rows: Rows, kind: str, figures: Floats | None) -> NDArray[Any]:
        """How well each row shows the act."""
        of = self._of
        if kind == UNUSUAL:
            return of["unusual"][rows]
        if kind == ACT:
            return np.asarray(of["confidence"][rows] * np.sqrt(of["area"][rows]))
        in_view = of["area"][rows] >= np.median(of["area"][rows])  # not half behind a wall
        time = of["time"][rows]
        middle = (np.minimum(time - time[0], time[-1] - time) + 1) * in_view
        # A rule's highest figure comes first, and the middle of the longest stretch breaks ties.
        return np.asarray(middle if figures is None else figures + 1e-9 * middle)

    def _box_round(self, rows: Rows) -> Box:
        (x0, y0), (x1, y1) = self._boxes[rows, :2].min(axis=0), self._boxes[rows, 2:].max(axis=0)
        return int(x0), int(y0), int(x1), int(y1)

    def _present(self, subject: int, start: int, end: int) -> list[int]:
        return [
            track for track, first, last in self._tracks.get(subject, []) if first <= end and last >= start
        ]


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
    if not -SLACK <= act.start_time - earlier.end_time <= _BLIP_SECONDS:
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


def _mark_explained(acts: Sequence[Act], criteria: Criteria) -> None:
    """An unusual act is not listed again where a rule or a class already lists it."""
    by_track: dict[int, list[Act]] = {}
    for act in acts:
        if act.kind != UNUSUAL and not act.together and criteria.is_met(act):
            for track in act.tracks:
                by_track.setdefault(track, []).append(act)
    for act in acts:
        if act.kind == UNUSUAL:
            act.explained |= any(
                at_once(act, each) for track in act.tracks for each in by_track.get(track, [])
            )
