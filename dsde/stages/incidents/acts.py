"""Acts: the stretches of a subject's path that have a reason, joined across breaks and across windows.

An act is a dictionary that JSON can hold, since those that may yet go on are stored between scans.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from dsde.boxes import end_to_end, shared_areas, sides
from dsde.frames import BOX
from dsde.settings.incidents import UNUSUAL, Rule
from dsde.stages.incidents import rules
from dsde.stages.incidents.behaviour import LISTED_FROM
from dsde.stages.incidents.subjects import CONTEXT_SECONDS, SLACK, Rows, Window, area, changes
from dsde.stages.incidents.table import ACT, REVIEWED
from dsde.store.tables import UNKNOWN_OBJECT

Act = dict[str, Any]

_BLIP_SECONDS = 0.25  # a test that fails for no longer than this has not ended
_UNUSUAL_SECONDS = 0.5
_RECENT_ACTS = 256
_FRAGMENT = 0.2  # of the area of an act's box
_END = ("end_frame", "end_time", "last_track")
_PEAK = ("merit", "peak_frame", "peak_detection", "track", "event", "object", "confidence", "why", *BOX)
_PEAK += ("partner", "partner_object")


@dataclass(frozen=True)
class Criteria:
    """What is listed. `alert` are the classifier's classes, gravest first if `ranked`."""

    rules: Sequence[Rule] = ()
    alert: Sequence[str] = ()
    ranked: bool = False
    min_act: float = 0.0
    unusual_per_day: int = 0

    @property
    def context_seconds(self) -> float:
        return CONTEXT_SECONDS + max((r.least_seconds for r in self.rules if r.kind == "line"), default=0)

    def rule(self, act: Mapping[str, Any]) -> Rule | None:
        return next((r for r in self.rules if (r.name, r.kind) == (act["reason"], act["kind"])), None)

    def is_met(self, act: Act) -> bool:
        rule = self.rule(act)
        lasted = act["end_time"] - act["start_time"] + SLACK
        return not act["explained"] and (rule is None or lasted >= rule.least_seconds)


def advance(window: Window, criteria: Criteria, unfinished: Sequence[Act]) -> tuple[list[Act], list[Act]]:
    """The acts that are final by the window's end, and those that later footage may still change."""
    acts = [dict(act) for act in unfinished]
    if len(window.detections):
        acts = _join(window, [*acts, *_find(window, criteria, acts)])
    _mark_explained(acts, criteria)
    end = window.cube.index_between(window.stop - 1, window.stop).iloc[0]
    recent = end.time - criteria.context_seconds - 3 * window.stride / _rate(window)
    going_on = [act for act in acts if act["end_time"] >= recent]
    over = listed([act for act in acts if act["end_time"] < recent], criteria)
    # A day's unusual acts can be displaced until the day is over.
    days = {_day(act) for act in going_on} | {_day({"clock": _iso(end.clock), "start_time": recent})}
    days.add(
        _day({"clock": _iso(end.clock - pd.Timedelta(seconds=end.time - recent)), "start_time": end.time})
    )
    is_open = [act["kind"] == UNUSUAL and _day(act) in days for act in over]
    final = [act for act, wait in zip(over, is_open, strict=True) if not wait]
    return final, going_on + [act for act, wait in zip(over, is_open, strict=True) if wait]


def listed(acts: Sequence[Act], criteria: Criteria) -> list[Act]:
    """Those that last long enough, with only the rarest unusual ones of each day."""
    met = [act for act in acts if criteria.is_met(act)]
    rare = sorted(
        (act for act in met if act["kind"] == UNUSUAL), key=lambda act: (_day(act), -act["unusual"])
    )
    leaders = (list(group)[: criteria.unusual_per_day] for _, group in groupby(rare, _day))
    return [act for act in met if act["kind"] != UNUSUAL] + [act for day in leaders for act in day]


def as_incident(act: Act, criteria: Criteria) -> dict[str, Any]:
    """The act, with the columns that follow from it."""
    duration = round(act["end_time"] - act["start_time"], 6)
    subject, partner = (act[name].replace(UNKNOWN_OBJECT, "") for name in ("object", "partner_object"))
    rarity = act["unusual"] / (act["unusual"] + LISTED_FROM)
    # Among rules and classes, a longer and rarer act comes first.
    weight = (duration / (duration + 10) + rarity) / 2
    if rule := criteria.rule(act):
        description, priority = rules.describe(rule, subject, partner, _lasting(duration)), 1 + weight
    elif act["kind"] == ACT:
        description = f"{subject} classed as {act['reason']} for {_lasting(duration)}".strip()
        ranks = len(criteria.alert) if criteria.ranked else 1
        graver = ranks - 1 - criteria.alert.index(act["reason"]) if criteria.ranked else 0
        priority = 1 + (graver + (weight + act["confidence"]) / 2) / ranks
    elif act["kind"] == REVIEWED:
        description, priority = "confirmed by a reviewer", weight + (act["reason"] != UNUSUAL)
    else:
        description, priority = f"{subject}: {act['why']}".removeprefix(": "), rarity
    words = {"description": description, "tracks": " ".join(map(str, act["tracks"]))}
    clock = act["clock"] and datetime.fromisoformat(act["clock"])
    return act | words | {"clock": clock, "duration": duration, "priority": round(priority, 6)}


def _lasting(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.1f} s" if seconds < 10 else f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


def _rate(window: Window) -> float:
    return window.cube.recordings[int(window.cube.locate(window.stop - 1))].fps


def _iso(clock: Any) -> str | None:
    return None if pd.isna(clock) else str(pd.Timestamp(clock).isoformat())


def _day(act: Mapping[str, Any]) -> str:
    """The date, or with no clock, which 24 hours of footage."""
    return str(act["clock"][:10] if act["clock"] else int(max(0, act["start_time"]) // 86_400))


def _find(window: Window, criteria: Criteria, unfinished: Sequence[Act]) -> Iterator[Act]:
    paths = window.paths
    reader = Reader(window)
    for rule in criteria.rules:
        ongoing = [
            int(row)
            for act in unfinished
            if criteria.rule(act) is rule
            for row in np.flatnonzero((paths.frame == act["end_frame"]) & (paths.track == act["last_track"]))
        ]
        least = min(rule.least_seconds, rules.LONGEST_PROOF)
        for rows, partner in rules.matches(rule, paths, ongoing):
            for stretch in reader.stretches(rows, least):
                yield reader.act(stretch, rule.name, rule.kind, partner)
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
        numbers = ["frame", "time", "step", "subject", "track", "detection", "event", "area", *BOX]
        self._of = {
            name: paths[name].to_numpy() for name in [*numbers, "source_frame", "source_time", "clock"]
        }
        for name in ("unusual", "confidence"):
            self._of[name] = paths[name].to_numpy(float) if name in paths else np.full(len(paths), np.nan)
        self._text = {
            name: paths[name].array for name in ("source", "object", "unusual_reason") if name in paths
        }
        spans = window.detections.groupby([window.subject, "track"]).frame.agg(["min", "max"])
        self._tracks: dict[int, list[tuple[int, int, int]]] = {}
        for (subject, track), first, last in spans.itertuples(name=None):
            self._tracks.setdefault(subject, []).append((int(track), first, last))

    def stretches(self, rows: Rows, least: float, blip: float = _BLIP_SECONDS) -> Iterator[Rows]:
        """The unbroken stretches of `rows` that last `least` seconds, cut at the window's end."""
        if not len(rows):
            return
        frame, time, step, subject = (self._of[name][rows] for name in ("frame", "time", "step", "subject"))
        allowed = np.where(np.diff(rows) == 1, self._window.gap, blip + step[1:] if blip else 0)
        first = np.flatnonzero(changes(subject) | np.r_[False, np.diff(time) > allowed + SLACK])
        last = np.r_[first[1:], len(rows)] - 1
        wanted = time[last] + step[last] - time[first] + SLACK >= least
        wanted &= (frame[last] >= self._window.start) & (frame[first] < self._window.stop)
        for start, end in zip(first[wanted], last[wanted] + 1, strict=True):
            yield rows[start:end][frame[start:end] < self._window.stop]

    def act(self, rows: Rows, reason: str, kind: str, partner: int = -1) -> Act:
        of, first, last = self._of, int(rows[0]), int(rows[-1])
        size = of["area"][rows]
        in_view = size >= np.median(size)  # not half behind a wall
        if kind == UNUSUAL:
            merit = of["unusual"][rows]
        elif kind == ACT:
            merit = of["confidence"][rows] * np.sqrt(size)
        else:  # the middle of the longest stretch
            time = of["time"][rows]
            merit = (np.minimum(time - time[0], time[-1] - time) + 1) * in_view
        peak = int(rows[np.nan_to_num(merit).argmax()])
        frames = int(of["frame"][first]), int(of["frame"][last])
        others = self._present(partner, *frames)
        return {
            "reason": reason,
            "kind": kind,
            "tracks": sorted(self._present(int(of["subject"][first]), *frames) + others),
            "start_frame": frames[0],
            "start_time": float(of["time"][first]),
            "source": self._text["source"][first],
            "source_frame": int(of["source_frame"][first]),
            "source_time": float(of["source_time"][first]),
            "clock": _iso(of["clock"][first]),
            "end_frame": frames[1],
            "end_time": round(float(of["time"][last] + of["step"][last]), 6),
            "last_track": int(of["track"][last]),
            "extent": [int(pick(of[name][rows])) for name, pick in zip(BOX, _EXTREMES, strict=True)],
            "unusual": float(np.nan_to_num(of["unusual"][rows]).max()),
            "explained": False,
            "merit": float(np.nan_to_num(merit).max()),
            "peak_frame": int(of["frame"][peak]),
            "peak_detection": int(of["detection"][peak]),
            **{name: int(of[name][peak]) for name in ("track", "event", *BOX)},
            "object": self._text["object"][peak],
            "confidence": float(of["confidence"][peak]) if kind == ACT else None,
            "why": self._text["unusual_reason"][peak] if kind == UNUSUAL else "",
            "partner": others[-1] if others else -1,
            "partner_object": self._text["object"][int(np.searchsorted(of["subject"], partner))]
            if others
            else "",
        }

    def _present(self, subject: int, start: int, end: int) -> list[int]:
        return [
            track for track, first, last in self._tracks.get(subject, []) if first <= end and last >= start
        ]


_EXTREMES = (np.min, np.min, np.max, np.max)


def _join(window: Window, acts: Sequence[Act]) -> list[Act]:
    """Make one of the acts of a subject that have one reason and little time between them."""
    tracks, first = np.unique(window.detections.track, return_index=True)
    subjects = dict(zip(tracks.tolist(), window.subject[first].tolist(), strict=True))
    joined: list[Act] = []
    latest: dict[tuple[Any, ...], Act] = {}
    for act in sorted(acts, key=lambda act: act["start_time"]):
        who = frozenset(subjects.get(track, track) for track in (act["last_track"], act["partner"]))
        earlier = latest.get(key := (act["kind"], act["reason"], who))
        if earlier is None or act["start_time"] - earlier["end_time"] > window.gap + SLACK:
            earlier = _same_act(window, act, joined[-_RECENT_ACTS:]) if act["kind"] == ACT else None
        if earlier is None:
            joined.append(act)
        else:
            absorb(earlier, act)
        latest[key] = earlier or act
    return _without_fragments(window, joined)


def _without_fragments(window: Window, acts: list[Act]) -> list[Act]:
    """A limb that came loose, or a rug that was kicked, may get the class too. It is part of the act."""
    tracks, boxes = window.detections.track.to_numpy(), window.boxes
    classed: dict[tuple[str, int], list[Act]] = {}
    for act in acts:
        for track in act["tracks"] if act["kind"] == ACT else ():
            classed.setdefault((act["reason"], track), []).append(act)

    def host_of(act: Act) -> Act | None:
        frame, own = act["peak_frame"], np.array([act[name] for name in BOX], float)
        for row in window.rows_in(frame):
            surroundings = boxes[row] + sides(boxes[row]).max() / 2 * np.array([-1, -1, 1, 1])
            if area(own) < _FRAGMENT * area(boxes[row]) and shared_areas(surroundings, own):
                for other in classed.get((act["reason"], tracks[row]), []):
                    if other["start_frame"] <= frame <= other["end_frame"] and other["merit"] > act["merit"]:
                        return other
        return None

    whole = []
    for act in acts:
        if act["kind"] == ACT and (host := host_of(act)):
            host["tracks"] = sorted({*host["tracks"], *act["tracks"]})
        else:
            whole.append(act)
    return whole


def _same_act(window: Window, act: Act, before: Sequence[Act]) -> Act | None:
    """An earlier act of this class by the same person, who was tracked as someone else."""
    alike = (each for each in reversed(before) if (each["kind"], each["reason"]) == (ACT, act["reason"]))
    return next(
        (each for each in alike if _hands_over(window, each, act) or _are_halves(window, each, act)), None
    )


def _hands_over(window: Window, earlier: Act, act: Act) -> bool:
    """One track ends just as the other begins, in one file: the box jumped, and the class held."""
    if not -SLACK <= act["start_time"] - earlier["end_time"] <= _BLIP_SECONDS:
        return False
    rows = window.detections
    old, new = rows[rows.track == earlier["last_track"]], rows[rows.track.isin(act["tracks"])]
    meet = (old.frame.max(), new.frame.min()) == (earlier["end_frame"], act["start_frame"])
    return bool(meet and old.source.iloc[-1] == act["source"])


def _are_halves(window: Window, earlier: Act, act: Act) -> bool:
    """Whether one lying body is split in two: wide boxes that meet end to end, not both a detector's."""
    frame = act["start_frame"]
    if earlier["end_frame"] < frame or UNKNOWN_OBJECT not in (earlier["object"], act["object"]):
        return False
    rows = window.rows_in(frame)
    width, height = sides(window.boxes[rows]).T
    rows = rows[width > height]
    tracks = window.detections.track.to_numpy()[rows]
    first, second = (window.boxes[rows[np.isin(tracks, each["tracks"])]] for each in (earlier, act))
    return bool(end_to_end(first[:, None], second, axis=0).any())


def absorb(act: Act, later: Act) -> None:
    for names, by in ((_END, "end_frame"), (_PEAK, "merit")):
        if later[by] > act[by] or (later[by] == act[by] and names is _END):
            act.update({name: later[name] for name in names})
    corners = zip(_EXTREMES, act["extent"], later["extent"], strict=True)
    act["extent"] = [int(pick([a, b])) for pick, a, b in corners]
    act["tracks"] = sorted({*act["tracks"], *later["tracks"]})
    act["unusual"] = max(act["unusual"], later["unusual"])
    act["explained"] |= later["explained"]


def _mark_explained(acts: Sequence[Act], criteria: Criteria) -> None:
    """An unusual act is not listed again where a rule or a class already lists it."""
    spans: dict[int, list[tuple[float, float]]] = {}
    for act in acts:
        if act["kind"] != UNUSUAL and criteria.is_met(act):
            for track in act["tracks"]:
                spans.setdefault(track, []).append((act["start_time"], act["end_time"]))
    for act in acts:
        if act["kind"] == UNUSUAL:
            others = (span for track in act["tracks"] for span in spans.get(track, []))
            act["explained"] |= any(
                start <= act["end_time"] + 1 and end >= act["start_time"] - 1 for start, end in others
            )
