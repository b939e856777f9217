"""One moment, one row: which acts belong together."""

from collections.abc import Sequence

from dsde.stages.incidents.act import Act
from dsde.store.versions import digest

_SLACK_SECONDS = 1.0


def at_once(one: Act, other: Act, slack: float = _SLACK_SECONDS) -> bool:
    return one.start_time <= other.end_time + slack and other.start_time <= one.end_time + slack


def share_moments(acts: Sequence[Act]) -> None:
    """Give a `moment` to each act that has none. What one subject does at one time has one moment.

    A moment holds each reason once, so two falls during one visit to a zone stay two rows of the queue.
    """
    by_track: dict[int, list[Act]] = {}
    members: dict[str, list[Act]] = {}
    for act in sorted(acts, key=lambda act: (act.moment is None, act.start_time, act.reason)):
        if act.moment is None:
            near = (other for track in act.tracks for other in reversed(by_track.get(track, [])))
            host = next((other for other in near if _is_same_moment(other, act)), None)
            # It starts with a letter, so that no spreadsheet reads it as a number.
            own = "m" + digest(act.reason, act.source, act.source_frame, act.clock, act.tracks)[:11]
            act.moment = (host and host.moment) or own
            reasons = [*(host.moment_reasons if host else []), act.reason]
            for member in [*members.get(act.moment, []), act]:
                member.moment_reasons = reasons
        members.setdefault(act.moment, []).append(act)
        for track in () if act.together else act.tracks:
            by_track.setdefault(track, []).append(act)


def _is_same_moment(host: Act, act: Act) -> bool:
    return not act.together and act.reason not in host.moment_reasons and at_once(host, act)
