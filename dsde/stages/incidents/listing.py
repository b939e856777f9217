"""Keeping a run's table of incidents up to date with its tracks, its rules and its verdicts."""

from bisect import bisect_right
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd

from dsde.errors import DamagedStoreError
from dsde.settings.incidents import UNUSUAL
from dsde.stages.incidents import acts, table
from dsde.stages.incidents.acts import Act, Criteria, Reader
from dsde.stages.incidents.identity import give_ids
from dsde.stages.incidents.subjects import Window, settled_frame, windows
from dsde.store.compaction import MERGED_FRAMES
from dsde.store.cube import Cube
from dsde.store.runs import Run
from dsde.store.tables import DETECTIONS, INCIDENTS, PERIOD_FRAMES
from dsde.store.verdicts import CONFIRMED, DISMISSED, Standing, Verdicts
from dsde.store.versions import digest

STAGE = "incidents"
STATE = "incidents.json"

_VERSION = 2
_CHECKPOINTS = 16
_VERDICT_PRIORITY = {CONFIRMED: 2.0, DISMISSED: -2.0}
_VERDICT_BATCH_FRAMES = 8 * PERIOD_FRAMES

Row = dict[str, Any]


@dataclass
class State:
    """What lets the next pass begin at a checkpoint, and read no earlier period that has not changed."""

    key: str = ""
    rules: list[Row] = field(default_factory=list)
    checkpoints: dict[str, list[Act]] = field(default_factory=dict)  # by frame: the acts unfinished there
    verdicts_key: str = ""
    verdicts: dict[str, list[int]] = field(default_factory=dict)  # each one's first and last frame
    tally: dict[str, Row] = field(default_factory=dict)  # by period: counts of reasons, and the top priority

    @classmethod
    def of(cls, run: Run) -> Self:
        with suppress(DamagedStoreError, TypeError):
            return cls(**run.workspace.read_json(run.key(STATE)))
        return cls(rules=run.record.listing.rules)

    def reasons(self) -> dict[str, int]:
        return dict(sum((Counter(each["reasons"]) for each in self.tally.values()), Counter()).most_common())

    def top(self, run: Run, count: int) -> pd.DataFrame:
        """The first incidents of the ranking, from only the periods that can hold them."""
        starts = sorted(self.tally, key=lambda start: (self.tally[start]["top"], int(start)))[-count:]
        periods = {period for start in starts for period in run.periods_between(int(start), int(start) + 1)}
        rows = [row for period in periods for row in _stored(run, period)]
        return table.ranked(table.as_table(rows)).head(count)


def stage_key(criteria: Criteria) -> str:
    rules = [rule.model_dump(exclude_defaults=True) for rule in criteria.rules]
    return digest(_VERSION, {**asdict(criteria), "rules": rules})


def update(cube: Cube, run: Run, criteria: Criteria, state: State) -> None:
    """Write what has changed, and bring `state` up to date."""
    rules, key = [rule.model_dump(exclude_defaults=True) for rule in criteria.rules], stage_key(criteria)
    pending, standing = run.periods_due(STAGE, key), Verdicts(run.workspace).read()
    frames, before = run.record.frames, asdict(state)
    since = frames
    if state.key != key:
        state.checkpoints, state.tally, state.verdicts_key, since = {}, {}, "", 0
    elif pending:
        edges = {period.start for period in run.periods if period.start <= pending[0].start}
        state.checkpoints = {edge: each for edge, each in state.checkpoints.items() if int(edge) in edges}
        since = max(map(int, state.checkpoints), default=0)
    if since == 0:
        state.verdicts_key = ""  # the footage of a verdict may have come or moved
    unfinished = state.checkpoints.get(str(since), []) if pending else []
    state.key, state.rules = key, rules
    _fold_tally(run, state)

    reviewed = _changed_verdicts(cube, standing, state)
    periods = run.periods_between(since, frames)
    reopened = {_identity(act) for act in unfinished}
    found = _list(cube, run, criteria, periods, unfinished, state.checkpoints)
    listed_in = {*periods, *_periods_of(run, ([end, end] for *_, end in reopened))}
    touched = listed_in | _periods_of(run, ([start, end + PERIOD_FRAMES] for start, end in reviewed))
    if state.verdicts:  # an incident and its verdict may end on different sides of an edge
        touched |= _periods_of(run, ([each.start - 1, each.stop] for each in listed_in))
    stored = {period: _stored(run, period) for period in touched}
    earlier = [row for period, rows in stored.items() if period.start < since for row in rows]
    rows = [dict(row) for row in earlier if _identity(row) not in reopened] + found

    unclaimed = _apply_verdicts(cube, run, standing, state, rows)
    rows = [row for row in rows if row["kind"] != table.REVIEWED or row["verdict"] == CONFIRMED]
    lost = [id for id in unclaimed if _periods_of(run, [[state.verdicts[id][1]] * 2]) <= listed_in]
    again = _confirmed_acts(cube, run, criteria, standing, {id: state.verdicts[id] for id in lost})
    free = {row["incident"] for row in earlier if _identity(row) in reopened}
    give_ids(run, found + again, since, free)
    _write(run, state, stored, rows + again)
    if asdict(state) != before:
        run.workspace.write_json(run.key(STATE), asdict(state))


def _list(
    cube: Cube,
    run: Run,
    criteria: Criteria,
    periods: Sequence[range],
    unfinished: list[Act],
    checkpoints: dict[str, list[Act]],
) -> list[Row]:
    """A scan resumes at the settled edge. Earlier checkpoints serve when a verdict relabels older tracks."""
    settled, found = settled_frame(run), []
    cuts = [*range(0, settled, MERGED_FRAMES)[-_CHECKPOINTS:], settled]
    for window in windows(cube, run, periods, cuts, criteria.context_seconds):
        final, unfinished = acts.advance(window, criteria, unfinished)
        found += final
        if window.stop in cuts:
            checkpoints[str(window.stop)] = unfinished
    for edge in checkpoints.keys() - set(map(str, cuts)):
        del checkpoints[edge]
    return [acts.as_incident(act, criteria) for act in found + acts.listed(unfinished, criteria)]


def preview(cube: Cube, run: Run, criteria: Criteria, start: int, stop: int) -> pd.DataFrame:
    """What would be listed in the frames [start, stop), with no ids."""
    found = _list(cube, run, criteria, run.periods_between(start, stop), [], {})
    return table.as_table([row for row in found if row["end_frame"] >= start and row["start_frame"] < stop])


def _identity(row: Row) -> tuple[str, int, int, int]:
    return row["reason"], row["track"], row["start_frame"], row["end_frame"]


def _periods_of(run: Run, spans: Iterable[Sequence[int]]) -> set[range]:
    return {period for start, end in spans for period in run.periods_between(start, end + 1)}


def _stored(run: Run, period: range) -> list[Row]:
    with suppress(DamagedStoreError):
        if (rows := run.stored_rows(INCIDENTS, period)) is not None:
            return list(rows.to_pylist())
    return []


def _fold_tally(run: Run, state: State) -> None:
    """Follow the run's periods, which are merged as they age, and may be dropped."""
    edges, folded = [period.start for period in run.periods] if state.tally else [], dict[str, Row]()
    for start, each in state.tally.items():
        if (position := bisect_right(edges, int(start)) - 1) >= 0:
            sofar: Row = folded.get(str(edges[position]), {"reasons": {}, "top": each["top"]})
            reasons = dict(Counter[str](sofar["reasons"]) + Counter[str](each["reasons"]))
            folded[str(edges[position])] = {"reasons": reasons, "top": max(sofar["top"], each["top"])}
    state.tally = folded


def _write(run: Run, state: State, stored: dict[range, list[Row]], rows: list[Row]) -> None:
    periods = sorted(stored, key=lambda period: period.start)
    starts, by_period = [period.start for period in periods], {period: list[Row]() for period in periods}
    for row in rows:
        by_period[periods[bisect_right(starts, row["end_frame"]) - 1]].append(row)
    for period, own in by_period.items():
        state.tally.pop(str(period.start), None)
        if own:
            reasons = dict(Counter(row["reason"] for row in own))
            state.tally[str(period.start)] = {"reasons": reasons, "top": max(row["priority"] for row in own)}
        if own or stored[period]:
            if not (new := table.as_arrow(own)).equals(table.as_arrow(stored[period])):
                run.write_arrow(INCIDENTS, period, new)
        elif period.stop == run.record.frames or run.workspace.exists(run.file(INCIDENTS, period.start)):
            run.write_arrow(
                INCIDENTS, period, table.as_arrow([])
            )  # a reader takes the columns from the last period


def _changed_verdicts(cube: Cube, standing: Standing, state: State) -> list[list[int]]:
    """The frames of those that were given or withdrawn since the last pass."""
    if state.verdicts_key == standing.fingerprint():
        return []
    spans, before = standing.spans(cube) if len(standing) else None, state.verdicts
    state.verdicts_key, state.verdicts = standing.fingerprint(), {}
    if spans is not None:
        state.verdicts = dict(
            zip(spans.id, spans[["start_frame", "end_frame"]].to_numpy().tolist(), strict=True)
        )
    return [(before | state.verdicts)[id] for id in before.keys() ^ state.verdicts.keys()]


def _apply_verdicts(cube: Cube, run: Run, standing: Standing, state: State, rows: list[Row]) -> set[str]:
    """Set each row's verdict, and move its priority. Returns the ids of the verdicts that no row has."""
    said: dict[int, tuple[Any, str, str]] = {}
    if state.verdicts and rows:
        columns = ["start_frame", "end_frame", "reason"]
        incidents = pd.DataFrame(
            [
                (
                    position,
                    int(track),
                    row["kind"] not in (table.ACT, table.REVIEWED, UNUSUAL),
                    *map(row.get, columns),
                )
                for position, row in enumerate(rows)
                for track in row["tracks"].split()
            ],
            columns=["position", "track", "rule", *columns],
        )
        spans = pd.DataFrame(list(state.verdicts.values()), columns=["start", "end"])
        for _, batch in spans.groupby(spans.end // _VERDICT_BATCH_FRAMES):
            meet = (incidents.start_frame.to_numpy()[:, None] <= batch.end.to_numpy()) & (
                incidents.end_frame.to_numpy()[:, None] >= batch.start.to_numpy()
            )
            if meet.any():
                near, batch = incidents[meet.any(axis=1)], batch[meet.any(axis=0)]
                detections = run.read(DETECTIONS, int(batch.start.min()), int(batch.end.max()) + 1)
                found = standing.on_incidents(cube, near, detections).dropna(subset="id")
                for position, *given in zip(
                    near.position[found.index], found["at"], found.id, found.verdict, strict=True
                ):
                    said[position] = max(said.get(position, tuple(given)), tuple(given))
    for position, row in enumerate(rows):
        verdict = said[position][2] if position in said else None
        moved = _VERDICT_PRIORITY.get(verdict or "", 0) - _VERDICT_PRIORITY.get(row.get("verdict") or "", 0)
        row.update(verdict=verdict, priority=round(row["priority"] + moved, 6))
    return state.verdicts.keys() - {id for _, id, _ in said.values()}


def _confirmed_acts(
    cube: Cube, run: Run, criteria: Criteria, standing: Standing, spans: dict[str, list[int]]
) -> list[Row]:
    """A verdict outranks the model: a confirmed incident stays listed, while its rule is in force."""
    said = standing.table
    said = said[said.id.isin(spans) & (said.verdict == CONFIRMED) & said.reason.notna()]
    said = said[~said.rule | said.reason.isin([rule.name for rule in criteria.rules])]
    rows = []
    for position, id, reason in zip(said.index, said.id, said.reason, strict=True):
        start, end = spans[id]
        detections = run.read(DETECTIONS, start, end + 1)
        stretches = standing.stretches(cube, detections)
        tracks = stretches.track[stretches.row == position]
        if len(own := detections[detections.track.isin(tracks)].reset_index(drop=True)):
            window = Window(cube, [range(start, end + 1)], own, run.record.stride)
            reader, by_subject = Reader(window), window.paths.groupby("subject").indices.values()
            act, *later = (
                reader.act(np.asarray(each), reason, table.REVIEWED)
                for each in sorted(by_subject, key=lambda each: window.paths.frame[each[0]])
            )
            for each in later:
                acts.absorb(act, each)
            row = acts.as_incident(act, criteria)
            rows.append(
                row | {"verdict": CONFIRMED, "priority": row["priority"] + _VERDICT_PRIORITY[CONFIRMED]}
            )
    return rows
