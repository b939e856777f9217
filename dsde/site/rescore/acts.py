"""Which acts a candidate gains, loses and keeps, and what the verdicts say of that.

Two incidents are one act if they have one reason, and show the same place at the same time. So an act that
is split or joined counts as kept.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from dsde.boxes import areas, shared_areas
from dsde.frames import BOX
from dsde.site.rescore.events import in_both, within
from dsde.store.cube import Cube
from dsde.store.dated_frames import meet_spans
from dsde.store.judged import REVIEWED, judged_incidents
from dsde.store.runs import Run
from dsde.store.scope import Scope
from dsde.store.tables import DETECTIONS, PERIOD_FRAMES
from dsde.store.verdict_entries import CONFIRMED, DISMISSED

GAINED, LOST, KEPT = "gained", "lost", "kept"
MISSED = "missed"  # confirmed by a reviewer, and found by neither run
SHOWN = [
    *("change", "verdict", "reason", "description", "source", "source_time", "clock", "duration"),
    *("old_incident", "new_incident", "start_frame", "end_frame", *BOX),
]

_SLACK_SECONDS = 1.0
_SAME_PLACE = 0.3  # the share of the smaller box that both have, and of the frames in which that must hold


def compare_acts(cube: Cube, old: Run, new: Run) -> pd.DataFrame:
    """A row for each act in the footage that both scored, in order of time, with today's verdict."""
    start, stop = new.record.first_frame, new.record.frames
    before, after = (
        in_both(judged_incidents(cube, run, start, stop + PERIOD_FRAMES), within(old, new), new)
        for run in (old, new)
    )
    unfound = before[(before.kind == REVIEWED) & (before.verdict == CONFIRMED)]
    before, after = (rows[rows.kind != REVIEWED].reset_index(drop=True) for rows in (before, after))
    pairs = pd.DataFrame(
        list(_pairs(_Paths(old), before, _Paths(new), after)), columns=["old", "new"], dtype=int
    )
    partner = after.reindex(pairs.groupby("old").new.first().reindex(before.index)).set_axis(before.index)
    is_kept = partner.incident.notna()
    earlier = before.assign(
        change=np.where(is_kept, KEPT, LOST),
        verdict=before.verdict.fillna(partner.verdict),
        old_incident=before.incident,
        new_incident=partner.incident,
    )[is_kept | ~_is_cut_short(before, new)]
    gained = after.drop(index=pairs.new).assign(change=GAINED, new_incident=lambda rows: rows.incident)
    missed = unfound[~unfound.verdict_id.isin(after.verdict_id)].assign(change=MISSED)
    return pd.concat([earlier, gained, missed]).sort_values("start_frame", kind="stable", ignore_index=True)


def count_changes(acts: pd.DataFrame) -> dict[str, Any]:
    def count(verdict: str | None, *changes: str) -> int:
        said = acts.verdict == verdict if verdict else acts.verdict.isna()
        return int((said & acts.change.isin(changes)).sum())

    return {
        "incidents": {change: int((acts.change == change).sum()) for change in (GAINED, LOST, KEPT)},
        "verdicts": {
            "confirmed": {change: count(CONFIRMED, change) for change in (KEPT, LOST, GAINED, MISSED)},
            "dismissed": {change: count(DISMISSED, change) for change in (KEPT, LOST, GAINED)},
            "open": {change: count(None, change) for change in (KEPT, LOST, GAINED)},
        },
    }


def _is_cut_short(incidents: pd.DataFrame, new: Run) -> np.ndarray:
    """Whether each goes on outside the candidate's period, where the candidate could not see it."""
    spans = [range(*each) for each in Scope.read(new.workspace, new.name).spans or [(0, new.record.frames)]]
    first, last = incidents.start_frame, incidents.end_frame
    return ~(meet_spans(spans, first, first) & meet_spans(spans, last, last))


class _Paths:
    def __init__(self, run: Run) -> None:
        self._run = run
        self._read = lru_cache(2)(
            lambda period: run.read(DETECTIONS, period.start, period.stop, ["frame", "track", *BOX])
        )

    def of(self, incident: Any, start: int, stop: int) -> pd.DataFrame:
        """Its boxes in the frames [start, stop), or else the one at its peak."""
        start, stop = max(start, incident.start_frame), min(stop, incident.end_frame + 1)
        tracks = [int(each) for each in incident.tracks.split()]
        periods = map(self._read, self._run.periods_between(start, stop))
        found = [rows[rows.frame.between(start, stop - 1) & rows.track.isin(tracks)] for rows in periods]
        if sum(map(len, found)):
            return pd.concat(found)
        return pd.DataFrame(
            [{"frame": incident.peak_frame} | {side: getattr(incident, side) for side in BOX}]
        )


def _pairs(old: _Paths, before: pd.DataFrame, new: _Paths, after: pd.DataFrame) -> Iterator[tuple[int, int]]:
    """The positions of the incidents that are one act."""
    starts, ends = after.start_time.to_numpy(), after.end_time.to_numpy()
    reach, others = np.maximum.accumulate(ends), list(after.itertuples())
    for one in before.itertuples():
        first = np.searchsorted(reach, one.start_time - _SLACK_SECONDS)
        near = others[first : np.searchsorted(starts, one.end_time + _SLACK_SECONDS, "right")]
        for other in (each for each in near if each.end_time >= one.start_time - _SLACK_SECONDS):
            same_reason = one.reason == other.reason or (isinstance(one.rule, str) and one.rule == other.rule)
            same_verdict = isinstance(one.verdict_id, str) and one.verdict_id == other.verdict_id
            if same_verdict or (same_reason and (_is_unchanged(one, other) or _meet(old, one, new, other))):
                yield one.Index, other.Index


def _is_unchanged(one: Any, other: Any) -> bool:
    return all(getattr(one, name) == getattr(other, name) for name in ("start_frame", "end_frame", *BOX))


def _meet(old: _Paths, one: Any, new: _Paths, other: Any) -> bool:
    """Whether they are in one place in the frames that they share, or else in their nearest frames."""
    start, last = sorted([max(one.start_frame, other.start_frame), min(one.end_frame, other.end_frame)])
    here, there = old.of(one, start, last + 1), new.of(other, start, last + 1)
    frames = there.frame.to_numpy()
    nearest = frames[np.searchsorted(frames, here.frame).clip(max=len(frames) - 1)]
    if np.isin(here.frame, frames).any():
        nearest = here.frame.to_numpy()
    pairs = here.assign(frame=nearest).merge(there, on="frame", suffixes=("", "_other"))
    boxes, others = pairs[BOX].to_numpy(), pairs[[f"{side}_other" for side in BOX]].to_numpy()
    together = shared_areas(boxes, others) >= _SAME_PLACE * np.minimum(areas(boxes), areas(others))
    return bool(pd.Series(together).groupby(pairs.frame).any().mean() >= _SAME_PLACE)
