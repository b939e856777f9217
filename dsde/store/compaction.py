"""Merges a run's closed periods, so that a year of them is hundreds of files and not a hundred thousand."""

from dsde.store import tables
from dsde.store.parts import Findings
from dsde.store.runs import Run

MERGED_FRAMES = 256 * tables.PERIOD_FRAMES  # half a day at 25 frames a second
MERGED_ROWS = 250_000  # a stage holds a period in memory


def compact(run: Run) -> None:
    """Merge each whole stretch of `MERGED_FRAMES` that no new footage can change."""
    run.remove_obsolete()
    start = max(run.record.compacted, run.record.first_frame // MERGED_FRAMES * MERGED_FRAMES)
    while (stop := start + MERGED_FRAMES) <= (run.record.settled or 0):
        group: list[range] = []
        rows = 0
        for period in run.periods_between(start, stop):
            count = len(run.read(tables.DETECTIONS, period.start, period.stop, ["frame"]))
            if rows + count > MERGED_ROWS:
                _merge(run, group)
                group, rows = [], 0
            group.append(period)
            rows += count
        _merge(run, group)
        run.record.compacted = start = stop
        run.save()


def _merge(run: Run, periods: list[range]) -> None:
    """The first period's files take in the rest. Until that is recorded, readers pass over them."""
    if len(periods) < 2:
        return
    for table in run.record.tables:
        if table == tables.REGIONS:
            run.write_findings(periods[0], Findings.join([*map(run.findings, periods)]))
        elif found := [rows for each in periods if (rows := run.stored_rows(table, each)) is not None]:
            run.workspace.write_arrow(run.file(table, periods[0].start), tables.join(found))
    merged = [period.start for period in periods[1:]]
    run.record.edges, run.record.obsolete = sorted(set(run.record.edges) - set(merged)), merged
    run.save()
    run.remove_obsolete()
