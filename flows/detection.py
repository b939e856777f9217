"""The flows that take footage to a report."""

from typing import Any

import dsde
from dsde.runtime.cluster import LazyCluster
from dsde.settings.detect import DetectSettings
from dsde.settings.fit import FitSettings
from dsde.settings.ingest import IngestSettings

from .artifacts import leave_summary
from .parts import Location, flow, given, run_stage


class TableSettings(FitSettings, IngestSettings):
    """The options of `dsde ingest` and `dsde fit`."""


@flow
def build_tables(
    inputs: Location | list[Location],
    work: Location,
    settings: TableSettings | None = None,
    refresh: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
) -> dict[str, Any]:
    """Ingest footage into a workspace, and fit its density tables."""
    values = given(settings)
    with LazyCluster(workers, scheduler) as shared:
        summary = {
            "ingest": run_stage(shared, dsde.ingest, inputs, work, **IngestSettings.pick(values)),
            "fit": run_stage(shared, dsde.fit, work, refresh=refresh, **FitSettings.pick(values)),
        }
    leave_summary("tables", summary)
    return summary


@flow
def bulk_detection(
    work: Location,
    settings: DetectSettings | None = None,
    run: str = "default",
    model: Location | None = None,
    keep_scored: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
) -> dict[str, Any]:
    """Find objects and events in a workspace's footage, and store them as a named run."""
    with LazyCluster(workers, scheduler) as shared:
        summary = run_stage(
            shared, dsde.detect, work, run=run, model=model, keep_scored=keep_scored, **given(settings)
        )
    leave_summary("detection", summary)
    return summary


@flow
def report(
    work: Location, run: str = "default", workers: int | None = None, scheduler: str | None = None
) -> str:
    """Write a run's report, and return its path."""
    with LazyCluster(workers, scheduler) as shared:
        path = run_stage(shared, dsde.report, work, run=run)
    leave_summary("report", {"run": run, "path": path})
    return path
