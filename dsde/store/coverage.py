"""The account of a camera's time: what became of every second. Times are seconds since 1970.

It is worked out when asked, from the catalogue and the run, so it cannot fall out of step with them.
Footage with no clock is placed by when its file was written.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, tzinfo
from itertools import pairwise
from typing import Literal, NamedTuple, get_args

import numpy as np
from numpy.typing import NDArray

from dsde.store.cube import Cube
from dsde.store.recordings import Recording, pauses
from dsde.store.runs import Run
from dsde.store.tables import SCORED
from dsde.store.unreadable import read_unreadable
from dsde.store.workspace import Workspace

# Where two cover the same second, the earlier in this list counts.
State = Literal["examined", "skimmed", "waiting", "unreadable", "not recorded"]
STATES: tuple[State, ...] = get_args(State)

_JOIN_SECONDS = 2.0  # names give whole seconds, so files that join may seem this far apart


class Stretch(NamedTuple):
    start: float
    end: float
    state: State


class Hour(NamedTuple):
    start: datetime  # in the site's zone, with its offset
    seconds: dict[State, float]


@dataclass(frozen=True)
class Coverage:
    """`stretches` are in order, and fill the time that was asked about."""

    stretches: list[Stretch]
    zone: tzinfo | None

    def between(self, start: float, end: float) -> "Coverage":
        within = (each for each in self.stretches if each.start < end and each.end > start)
        return Coverage([Stretch(max(a, start), min(b, end), state) for a, b, state in within], self.zone)

    def seconds(self) -> dict[State, float]:
        totals = dict.fromkeys(STATES, 0.0)
        for start, end, state in self.stretches:
            totals[state] += end - start
        return {state: round(total, 3) for state, total in totals.items()}

    def hours(self) -> list[Hour]:
        """By the site's clock. The first and the last may be partial."""
        hours: dict[float, Hour] = {}
        for start, end, state in self.stretches:
            while start < end:
                local = datetime.fromtimestamp(start // 1, UTC).astimezone(self.zone)
                whole = local.replace(minute=0, second=0)
                begins = start // 1 - 60 * local.minute - local.second
                hour = hours.setdefault(begins, Hour(whole, dict.fromkeys(STATES, 0.0)))
                hour.seconds[state] += min(end, begins + 3600) - start
                start = begins + 3600
        return list(hours.values())

    def gaps(self) -> list[tuple[float, float]]:
        """The times with no usable footage."""
        gaps: list[tuple[float, float]] = []
        for start, end, state in self.stretches:
            if state in ("unreadable", "not recorded"):
                gaps.append((gaps.pop()[0] if gaps and gaps[-1][1] == start else start, end))
        return gaps


def coverage(
    workspace: Workspace,
    run: str = "default",
    start: float | None = None,
    end: float | None = None,
    *,
    waiting: Iterable[tuple[float, float]] = (),
) -> Coverage:
    """From `start` to `end`; by default, from the first footage to the last. It only reads.

    `waiting` has the times of the files that are yet to be ingested.
    """
    cube = Cube.find(workspace)
    low, high = -np.inf if start is None else start, np.inf if end is None else end
    found = [Stretch(*span, "waiting") for span in waiting]
    found += (Stretch(each.start, each.end, "unreadable") for each in read_unreadable(workspace))
    if cube is not None and (recordings := list(cube.recordings.recorded_between(low, high))):
        examined = _examined_frames(Run.find(workspace, run), recordings[0].offset, recordings[-1].stop)
        found += (stretch for each in recordings for stretch in _stretches(cube, each, examined))
    found = [each for each in found if each.start < high and each.end > low]
    start = min((each.start for each in found), default=end) if start is None else start
    end = max((each.end for each in found), default=start) if end is None else end
    stretches = [] if start is None or end is None or end <= start else _overlaid(found, start, end)
    return Coverage(stretches, cube.zone if cube else None)


def _examined_frames(run: Run | None, start: int, stop: int) -> NDArray[np.int64]:
    """The rising edges and falling edges, in turn, of the cube frames that a run has been through."""
    if run is None:
        return np.zeros(0, np.int64)
    record = run.record
    until = record.stages["incidents"].until if run.has_done("incidents") else record.frames
    if record.settings.get("start") is None and record.settings.get("end") is None:
        return np.array([0, until])
    periods = run.periods_between(start, stop)
    ranges = run.read(SCORED, periods[0].start, stop).to_numpy() if periods else np.zeros((0, 3))
    if not len(ranges):
        return np.zeros(0, np.int64)
    return np.minimum([ranges[:, 0].min(), ranges[:, 1].max()], until)


def _stretches(cube: Cube, recording: Recording, examined: NDArray[np.int64]) -> Iterator[Stretch]:
    frames, step = recording.frames, 1 / recording.fps
    edges = examined - recording.offset
    decoded = (
        [] if recording.key_frames is None else [edge for each in recording.decoded for edge in each[:2]]
    )
    times, resumed = None, set[int]()
    if recording.duration - frames * step > _JOIN_SECONDS:  # it may have been paused
        times = np.array(cube.timing(recording)["times"])
        resumed = set((pauses(times, recording.fps) + 1).tolist())

    def moment(frame: int) -> float:
        if times is None or frame == frames:
            return recording.began + recording.duration * frame / frames
        return recording.began + float(times[frame])

    cuts = sorted({0, frames, *decoded, *resumed, *edges[(edges > 0) & (edges < frames)].tolist()})
    for first, stop in pairwise(cuts):
        state: State = "waiting"
        if edges.searchsorted(first, side="right") % 2:
            state = (
                "examined"
                if recording.key_frames is None or recording.looked_at[first:stop].all()
                else "skimmed"
            )
        yield Stretch(moment(first), moment(stop - 1) + step if stop in resumed else moment(stop), state)
    if recording.lost_frames:  # shows where it was cut short; frames lost within it lie under the rest
        yield Stretch(
            recording.ended, recording.began + (frames + recording.lost_frames) * step, "unreadable"
        )


def _overlaid(found: list[Stretch], start: float, end: float) -> list[Stretch]:
    spans = np.array([each[:2] for each in found], float).reshape(-1, 2).clip(start, end)
    ranks = np.array([STATES.index(each.state) for each in found], int)
    edges = np.unique([start, end, *spans.ravel()])
    best = np.full(len(edges) - 1, len(STATES) - 1)
    for rank in reversed(range(len(STATES) - 1)):
        own = spans[(ranks == rank) & (spans[:, 1] > spans[:, 0])]
        begun, over = (np.sort(own[:, side]).searchsorted(edges[:-1], side="right") for side in (0, 1))
        best[begun > over] = rank
    stretches: list[Stretch] = []
    for first, last, rank in zip(edges[:-1].tolist(), edges[1:].tolist(), best.tolist(), strict=True):
        is_seam = STATES[rank] == "not recorded" and last - first <= _JOIN_SECONDS and last < end
        if stretches and (is_seam or stretches[-1].state == STATES[rank]):
            stretches[-1] = stretches[-1]._replace(end=last)
        else:
            stretches.append(Stretch(first, last, STATES[rank]))
    return stretches
