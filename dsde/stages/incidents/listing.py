"""Keeping a run's table of incidents up to date with its tracks, its rules and its verdicts."""

from bisect import bisect_right
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Self

import pandas as pd

from dsde.errors import DamagedStoreError
from dsde.frames import BOX
from dsde.settings.incidents import UNUSUAL
from dsde.stages.incidents import acts, table, unusual
from dsde.stages.incidents.act import Act
from dsde.stages.incidents.acts import Criteria
from dsde.stages.incidents.daily import Listed
from dsde.stages.incidents.identity import give_ids
from dsde.stages.incidents.rows import Row, as_row
from dsde.stages.incidents.subjects import settled_frame, windows
from dsde.store.compaction import MERGED_FRAMES
from dsde.store.cube import Cube
from dsde.store.current_verdicts import CurrentVerdicts
from dsde.store.judged import kept_rows, match_verdicts, read_seen, with_rule_names
from dsde.store.mutes import Mute, Mutes
from dsde.store.ranking import rerank
from dsde.store.runs import Run
from dsde.store.tables import INCIDENTS, PERIOD_FRAMES
from dsde.store.verdicts import CONFIRMED, Verdicts
from dsde.store.versions import digest

STAGE = "incidents"
STATE = "incidents.json"

_VERSION = 3  # of how acts are found and stored: another one lists the run again
_CHECKPOINTS = 16
_TEACHING_PERIODS = 32  # the latest with verdicts, from which a scan ranks its new incidents
_RERANKED_PERIODS = 256  # the latest with incidents, which a new verdict or mute ranks again


@dataclass
class State:
    """What lets the next pass begin at a checkpoint, and read no earlier period that has not changed."""

    key: str = ""
    checkpoints: dict[str, list[Row]] = field(default_factory=dict)  # by frame: the acts unfinished there
    verdicts_key: str = ""
    verdicts: dict[str, list[int]] = field(default_factory=dict)  # each one's first and last frame
    mutes: list[str] = field(default_factory=list)
    tally: dict[str, Row] = field(default_factory=dict)  # by period: its reasons, top priority and verdicts
    # What the listed unusual acts were chosen from.
    unusual_key: str = ""
    fingerprint: str | None = None
    frames: int = 0

    @classmethod
    def of(cls, run: Run) -> Self:
        with suppress(DamagedStoreError, TypeError):
            return cls(**run.workspace.read_json(run.key(STATE)))
        return cls()

    def reasons(self) -> dict[str, int]:
        return dict(sum((Counter(each["reasons"]) for each in self.tally.values()), Counter()).most_common())

    def top(self, run: Run, count: int) -> pd.DataFrame:
        """The first incidents of the ranking, from only the periods that can hold them."""
        starts = sorted(self.tally, key=lambda start: (self.tally[start]["top"], int(start)))[-count:]
        rows = [row for period in _periods_at(run, starts) for row in _stored(run, period)]
        return table.ranked(table.as_table([row for row in rows if not row.get("muted")])).head(count)

    def latest(self, run: Run, count: int, *, judged: bool = False) -> set[range]:
        """The last periods that have incidents, or judged ones."""
        starts = (start for start, each in self.tally.items() if each["judged"] or not judged)
        return _periods_at(run, sorted(starts, key=int)[-count:])


def stage_key(criteria: Criteria) -> str:
    return digest(_VERSION, criteria.key())


def update(cube: Cube, run: Run, criteria: Criteria, state: State) -> None:
    """Write what has changed, and bring `state` up to date."""
    before, verdicts, mutes = asdict(state), Verdicts(run.workspace).read(), Mutes(run.workspace).read()
    since, unfinished = _resume(run, state, stage_key(criteria))
    _fold_tally(run, state)
    reviewed = _changed_verdicts(cube, verdicts, state)
    periods = run.periods_between(since, run.record.frames)
    reopened = {(act.reason, act.peak.track, act.start_frame, act.end_frame) for act in unfinished}
    changed = {*periods, *_periods_of(run, [*reviewed, *([act.end_frame] * 2 for act in unfinished)])}
    touched = set(changed)
    if state.verdicts or reviewed:  # an incident and its verdict may end on different sides of an edge
        touched |= _periods_of(run, ([each.start - 1, each.stop + PERIOD_FRAMES] for each in changed))
    if reviewed or state.mutes != [mute.id for mute in mutes]:
        touched |= state.latest(run, _RERANKED_PERIODS)
    if touched:
        touched |= state.latest(run, _TEACHING_PERIODS, judged=True)
    state.mutes = [mute.id for mute in mutes]

    stored = {period: _stored(run, period) for period in touched}
    rows: list[Row] = []
    redone: list[Row] = []
    for period, own in stored.items():
        for row in own:
            if row["kind"] != table.REVIEWED:
                (redone if period.start >= since or _identity(row) in reopened else rows).append(dict(row))
            elif period not in changed:
                rows.append(dict(row))
    listed = _still_listed(run, criteria, state, redone)
    limit = replace(
        criteria.limit, listed=listed, hidden=partial(_hidden, cube, criteria, mutes) if mutes else None
    )
    found = _list(cube, run, replace(criteria, limit=limit), periods, unfinished, state.checkpoints)
    give_ids(run, found, since, {row["incident"] for row in redone})
    rows += found
    rows += _apply_verdicts(cube, run, criteria, verdicts, _ending_in(state.verdicts, changed), rows)
    _write(run, state, stored, _ranked(cube, rows, mutes))
    if asdict(state) != before:
        run.workspace.write_json(run.key(STATE), asdict(state))


def preview(cube: Cube, run: Run, criteria: Criteria, start: int, stop: int) -> pd.DataFrame:
    """What would be listed in the frames [start, stop), with no ids."""
    found = _list(cube, run, criteria, run.periods_between(start, stop), [], {})
    wanted = [row for row in found if row["end_frame"] >= start and row["start_frame"] < stop]
    return table.as_table(_ranked(cube, wanted, ()))


def _resume(run: Run, state: State, key: str) -> tuple[int, list[Act]]:
    """The frame from which to list again, and the acts that are unfinished there."""
    pending, since = run.periods_due(STAGE, key), run.record.frames
    if state.key != key:
        state.key, state.checkpoints, state.tally, since = key, {}, {}, 0
    elif pending:
        edges = {period.start for period in run.periods if period.start <= pending[0].start}
        state.checkpoints = {edge: each for edge, each in state.checkpoints.items() if int(edge) in edges}
        since = max(map(int, state.checkpoints), default=0)
    if since == 0:
        state.verdicts_key = ""  # the footage of a verdict may have come or moved
    return since, [Act.from_json(act) for act in state.checkpoints.get(str(since), []) if pending]


def _still_listed(run: Run, criteria: Criteria, state: State, rows: Sequence[Row]) -> list[Listed]:
    """The unusual acts that keep their places: all, unless the same footage has been scored another way."""
    record = run.record
    key = digest(record.stages[unusual.STAGE].key, criteria.limit.most)
    same = key == state.unusual_key and (
        record.fingerprint == state.fingerprint or record.frames > state.frames
    )
    state.unusual_key, state.fingerprint, state.frames = key, record.fingerprint, record.frames
    return [
        Listed(row["start_frame"], row["end_frame"], row["peak_frame"], tuple(row[side] for side in BOX))
        for row in rows
        if same and row["kind"] == UNUSUAL
    ]


def _list(
    cube: Cube,
    run: Run,
    criteria: Criteria,
    periods: Sequence[range],
    unfinished: list[Act],
    checkpoints: dict[str, list[Row]],
) -> list[Row]:
    """A scan resumes at the settled edge. Earlier checkpoints serve when a verdict relabels older tracks."""
    settled, found = settled_frame(run), []
    cuts = [*range(0, settled, MERGED_FRAMES)[-_CHECKPOINTS:], settled]
    for window in windows(cube, run, periods, cuts, criteria.context_seconds):
        final, unfinished = acts.advance(window, criteria, unfinished)
        found += final
        if window.stop in cuts:
            checkpoints[str(window.stop)] = [act.as_json() for act in unfinished]
    for edge in checkpoints.keys() - set(map(str, cuts)):
        del checkpoints[edge]
    return [as_row(act, criteria) for act in found + acts.listed(unfinished, criteria)]


def _ranked(cube: Cube, rows: list[Row], mutes: Sequence[Mute]) -> list[Row]:
    if not rows:
        return rows
    ranking = rerank(table.as_table(rows, sort=False), cube, mutes)[
        ["priority", "prior", "rank_note", "muted"]
    ]
    ranks = ranking.astype(object).where(ranking.notna(), None).to_dict("records")
    return [row | rank for row, rank in zip(rows, ranks, strict=True)]


def _hidden(cube: Cube, criteria: Criteria, mutes: Sequence[Mute], found: Sequence[Act]) -> list[bool]:
    return [bool(row["muted"]) for row in _ranked(cube, [as_row(act, criteria) for act in found], mutes)]


def _identity(row: Row) -> tuple[str, int, int, int]:
    return row["reason"], row["track"], row["start_frame"], row["end_frame"]


def _periods_of(run: Run, spans: Iterable[Sequence[int]]) -> set[range]:
    return {period for start, end in spans for period in run.periods_between(start, end + 1)}


def _periods_at(run: Run, starts: Iterable[str]) -> set[range]:
    return _periods_of(run, ([int(start)] * 2 for start in starts))


def _ending_in(spans: dict[str, list[int]], periods: set[range]) -> set[str]:
    ordered = sorted(periods, key=lambda period: period.start)
    starts = [period.start for period in ordered]
    return {id for id, (_, end) in spans.items() if ordered and end in ordered[bisect_right(starts, end) - 1]}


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
            sofar: Row = folded.get(str(edges[position]), {"reasons": {}, "top": each["top"], "judged": 0})
            folded[str(edges[position])] = {
                "reasons": dict(Counter[str](sofar["reasons"]) + Counter[str](each["reasons"])),
                "top": max(sofar["top"], each["top"]),
                "judged": sofar["judged"] + each["judged"],
            }
    state.tally = folded


def _write(run: Run, state: State, stored: dict[range, list[Row]], rows: list[Row]) -> None:
    periods = sorted(stored, key=lambda period: period.start)
    starts, by_period = [period.start for period in periods], {period: list[Row]() for period in periods}
    for row in rows:
        by_period[periods[bisect_right(starts, row["end_frame"]) - 1]].append(row)
    for period, own in by_period.items():
        state.tally.pop(str(period.start), None)
        if own:
            state.tally[str(period.start)] = {
                "reasons": dict(Counter(row["reason"] for row in own)),
                "top": max((row["priority"] for row in own if not row["muted"]), default=-2.0),
                "judged": sum(bool(row.get("verdict")) for row in own),
            }
        if own or stored[period]:
            if not (new := table.as_arrow(own)).equals(table.as_arrow(stored[period])):
                run.write_arrow(INCIDENTS, period, new)
        elif period.stop == run.record.frames or run.workspace.exists(run.file(INCIDENTS, period.start)):
            # A reader takes the columns from the last period.
            run.write_arrow(INCIDENTS, period, table.as_arrow([]))


def _changed_verdicts(cube: Cube, verdicts: CurrentVerdicts, state: State) -> list[list[int]]:
    """The frames of those that were given or withdrawn since the last pass."""
    if state.verdicts_key == verdicts.fingerprint():
        return []
    before, state.verdicts_key, state.verdicts = state.verdicts, verdicts.fingerprint(), {}
    if len(verdicts):
        spans = verdicts.spans(cube)
        state.verdicts = dict(
            zip(spans.id, spans[["start_frame", "end_frame"]].to_numpy().tolist(), strict=True)
        )
    return [(before | state.verdicts)[id] for id in before.keys() ^ state.verdicts.keys()]


def _apply_verdicts(
    cube: Cube, run: Run, criteria: Criteria, verdicts: CurrentVerdicts, changed: set[str], rows: list[Row]
) -> list[Row]:
    """Set each row's `verdict`. Returns rows for the confirmed incidents among `changed` that have none.

    A verdict outranks the model: a confirmed incident stays listed, while its rule is in force.
    """
    found = [row for row in rows if row["kind"] != table.REVIEWED]
    for row in found:
        row["verdict"] = None
    if not len(verdicts) or not (found or changed):
        return []
    rules, seen = [rule.written() for rule in criteria.book.listed], partial(read_seen, run)
    verdicts = with_rule_names(verdicts, rules)
    positions = match_verdicts(cube, verdicts, table.as_table(found, sort=False), seen)
    said = verdicts.table
    for id, verdict in zip(said.id, said.verdict, strict=True):  # oldest first
        for position in positions[id]:
            found[position]["verdict"] = verdict
    said = said[said.id.isin([id for id in changed if not positions[id]]) & (said.verdict == CONFIRMED)]
    said = said[said.reason.notna() & (~said.rule | said.reason.isin([rule["name"] for rule in rules]))]
    kept = [
        row | {"verdict": CONFIRMED} for row in kept_rows(cube, verdicts.only(said.id), rules, seen).values()
    ]
    taken = {row["incident"] for row in rows}
    for row, subject, known in zip(kept, said.subject, said.incident, strict=True):
        if pd.isna(known):
            row["extent"] = [row[side] for side in BOX]
            give_ids(run, [row], 0)
        if row["incident"] in taken:
            row["incident"] = f"v{subject[:11]}"
        taken.add(row["incident"])
    return kept
