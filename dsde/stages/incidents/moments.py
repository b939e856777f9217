"""One moment, one row: which acts belong together."""

from collections.abc import Sequence
from datetime import datetime

import numpy as np

from dsde.boxes import shared_areas, sides
from dsde.settings.incidents import UNUSUAL
from dsde.stages.incidents.act import Act
from dsde.store.versions import digest

_SLACK_SECONDS = 1.0
_RECENT_ACTS = 64
_CROWD_KIND = "speed"


def at_once(one: Act, other: Act, slack: float = _SLACK_SECONDS) -> bool:
    return one.start_time <= other.end_time + slack and other.start_time <= one.end_time + slack


def join_unusual(acts: Sequence[Act], gap: float) -> list[Act]:
    """Make one act of those that are unusual within `gap` seconds, in the same way or in the same place."""
    joined = [act for act in acts if act.kind != UNUSUAL]
    going_on: list[Act] = []
    for act in sorted((act for act in acts if act.kind == UNUSUAL), key=lambda act: act.start_time):
        hosts, others = list[Act](), list[Act]()
        for each in going_on:
            if each.end_time + gap < act.start_time:
                joined.append(each)
            else:
                (hosts if _is_continuous(each, act, gap) and _are_related(each, act) else others).append(each)
        first, *later = sorted([*hosts, act], key=lambda each: each.start_time)
        for each in later:
            first.absorb(each)
        going_on = [*others, first]
    return joined + going_on


def _is_continuous(earlier: Act, act: Act, gap: float) -> bool:
    """Whether no footage is missing between them. With no clocks, that is known only within one file."""
    if not (earlier.clock and act.clock):
        return act.source in (earlier.source, earlier.end_source)
    by_clock = (datetime.fromisoformat(act.clock) - datetime.fromisoformat(earlier.clock)).total_seconds()
    return abs(by_clock - (act.start_time - earlier.start_time)) <= gap


def _are_related(earlier: Act, act: Act) -> bool:
    reach = sides(np.array(act.peak.box, float)).max() * np.array([-1, -1, 1, 1])
    near = shared_areas(np.array(earlier.extent, float), act.extent + reach)
    return bool(near) or earlier.peak.cause == act.peak.cause


def mark_explained(acts: Sequence[Act]) -> None:
    """An unusual act is not listed again where a rule or a class lists half of its tracks."""
    by_track: dict[int, list[Act]] = {}
    for act in acts:
        for track in act.tracks if act.kind != UNUSUAL and not act.together else ():
            by_track.setdefault(track, []).append(act)
    for act in acts:
        if act.kind == UNUSUAL:
            known = [
                track for track in act.tracks if any(at_once(act, each) for each in by_track.get(track, []))
            ]
            act.explained = 2 * len(known) >= len(act.tracks)


def share_moments(acts: Sequence[Act]) -> None:
    """Give a `moment` to each act that has none. What one track does at one time has one moment.

    A moment holds each reason once, so two falls during one visit to a zone stay two rows of the queue. The
    exception is a crowd that runs, which breaks one rule of speed many times at once.
    """
    by_owner: dict[int | str, list[Act]] = {}
    members: dict[str, list[Act]] = {}
    for act in sorted(acts, key=lambda act: (act.moment is None, act.start_time, act.reason)):
        owners: list[int | str] = [] if act.together else list(act.tracks)
        if act.kind == _CROWD_KIND:
            owners.append(act.reason)
        if act.moment is None:
            near = (other for owner in owners for other in reversed(by_owner.get(owner, [])[-_RECENT_ACTS:]))
            host = next((other for other in near if _is_same_moment(other, act)), None)
            # It starts with a letter, so that no spreadsheet reads it as a number.
            own = "m" + digest(act.reason, act.source, act.source_frame, act.clock, act.tracks)[:11]
            act.moment = (host and host.moment) or own
            reasons = sorted({*(host.moment_reasons if host else []), act.reason})
            for member in [*members.get(act.moment, []), act]:
                member.moment_reasons = reasons
        members.setdefault(act.moment, []).append(act)
        for owner in owners:
            by_owner.setdefault(owner, []).append(act)


def _is_same_moment(host: Act, act: Act) -> bool:
    if act.kind == _CROWD_KIND and host.reason == act.reason:
        return at_once(host, act, 0)
    return act.reason not in host.moment_reasons and at_once(host, act)
