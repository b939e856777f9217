"""How well runs agree with what reviewers said. Acts are matched by time and place."""

import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from dsde.errors import InputError
from dsde.locations import Location
from dsde.store.cube import Cube
from dsde.store.current_verdicts import CurrentVerdicts
from dsde.store.dated_frames import meet_spans, merged_spans
from dsde.store.judged import REVIEWED, Judged, by_moment
from dsde.store.runs import Run
from dsde.store.scope import Scope
from dsde.store.verdict_entries import CONFIRMED, DISMISSED, as_table
from dsde.store.verdict_files import read_verdicts
from dsde.store.verdicts import Verdicts

MEASURES = ("dismissed", "unjudged")  # besides those of labelled acts


def is_export(path: Location) -> bool:
    """Whether `dsde verdicts --export` wrote it, by its first line."""
    with suppress(OSError), Path(path).open("rb") as file:
        line = file.readline(1000).strip()
        return bool(re.match(rb'\{("camera":".*?",)?"id":"[0-9a-f]+","at":|.*\bverdict\b.*\brecord"?$', line))
    return False


def read(cube: Cube, file: Location | None) -> CurrentVerdicts:
    """Those of an exported file, or else the workspace's own."""
    if file is None:
        return Verdicts(cube.workspace).read()
    return CurrentVerdicts(as_table([each.entry for each in read_verdicts(file)]))


def measure(cube: Cube, runs: Sequence[Run], verdicts: CurrentVerdicts) -> tuple[int, list[dict[str, Any]]]:
    """How many verdicts lie in the footage that all the runs cover, and each run's measures there."""
    spans = [range(cube.frames)]
    for run in runs:
        if not run.has_done("incidents"):
            raise InputError(f"run '{run.name}' has no incidents to measure; run `dsde incidents`")
        within = (
            range(max(each.start, run.record.first_frame), min(each.stop, run.record.frames))
            for each in spans
        )
        spans = merged_spans(Scope.read(run.workspace, run.name).within(list(within)))
    placed = verdicts.spans(cube)
    matched = int(meet_spans(spans, placed.start_frame, placed.end_frame).sum())
    measures = []
    for run in runs:
        rows = Judged(cube, run).rows(verdicts)
        rows = rows[meet_spans(spans, rows.start_frame, rows.end_frame)]
        listed = rows[rows.kind != REVIEWED]
        acts = by_moment(rows)
        confirmed, dismissed = (
            acts.moment[acts.verdict == each].isin(listed.moment) for each in (CONFIRMED, DISMISSED)
        )
        measures.append(
            {
                "acts": len(confirmed),
                "acts_found": float(confirmed.mean()) if len(confirmed) else None,
                "false_incidents": int(dismissed.sum()),
                "dismissed": len(dismissed),
                "unjudged": int(acts.verdict.isna().sum()),
            }
        )
    return matched, measures
