"""Starting a run from what another already holds."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import lru_cache

from dsde.errors import BusyError, DamagedStoreError
from dsde.store.parts import Findings
from dsde.store.run_folders import copy_run
from dsde.store.runs import Run

CANDIDATE = "rescore.json"
PROMOTION = "promotion.json"
EVENT_CHANGES = "changes.csv"
INCIDENT_CHANGES = "incident-changes.csv"
MODEL_COPY = "model"

_NOT_COPIED = (CANDIDATE, PROMOTION, EVENT_CHANGES, INCIDENT_CHANGES, MODEL_COPY, "parts", "run.json")
_ATTEMPTS = 10


def fork(source: Run, name: str) -> Run:
    """A copy of the whole run, which has no record until it is saved.

    It takes no lock. If a scan changes the run meanwhile, it starts again.
    """
    workspace = source.workspace
    for _ in range(_ATTEMPTS):
        with suppress(FileNotFoundError):
            copy_run(workspace, source.name, name, _NOT_COPIED)
            latest = Run.open(workspace, source.name)
            if latest.record == source.record:
                latest.record.migrate()
                return Run(workspace, name, latest.record)
        source = Run.open(workspace, source.name)
    raise BusyError(f"{workspace.url(source.folder)}: keeps changing; try again when its scan has finished")


def copy_findings(source: Run, target: Run, spans: Sequence[range], periods: Iterable[range]) -> bool:
    """In these periods, give `target` what scoring found for `source` in `spans`. Says if that was news."""
    read, changed = lru_cache(2)(source.findings), False
    for period in periods:
        before, pieces, reached = _own_findings(target, period), [], period.start
        for span in spans:
            start, stop = max(span.start, period.start), min(span.stop, period.stop)
            for found in (read(each).between(start, stop) for each in source.periods_between(start, stop)):
                for first, last, *_ in found.coverage:
                    pieces += [before.between(reached, first), found.between(first, last)]
                    reached = last
        after = Findings.join([*pieces, before.between(reached, period.stop)])
        is_new = [each[:4] for each in after.coverage] != [each[:4] for each in before.coverage]
        if is_new or not before.coverage:
            target.write_findings(period, after)
        changed |= is_new
    return changed


def _own_findings(run: Run, period: range) -> Findings:
    with suppress(DamagedStoreError):  # those frames are then scored again
        return Findings.join([run.findings(period)])
    return Findings.join([])


def covered_frames(run: Run) -> int:
    """How many frames its scoring went over."""
    return sum(each.stop - each.start for period in run.periods for each in run.findings(period).coverage)
