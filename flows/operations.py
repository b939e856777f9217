"""The flows that look after growing archives."""

from typing import Any

import dsde
from dsde.runtime.cluster import LazyCluster
from dsde.settings.detect import DetectSettings
from dsde.stages.scan.scan import CameraScan, scan_site, troubles

from .artifacts import leave_summary
from .parts import Location, flow, given, run_stage, run_task


@flow
def scan(
    config: Location = "dsde.toml",
    cameras: list[str] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> dict[str, Any]:
    """Take each camera's new recordings to a report. If one fails, so does the run, after the others."""
    summary = scan_site(config, cameras, workers, scheduler, _as_task)
    leave_summary("scan", summary)
    if found := troubles(summary):
        raise dsde.DsdeError("; ".join(found))
    return summary


def _as_task(name: str, scan_camera: CameraScan) -> dict[str, Any]:
    return run_task(f"scan {name}", scan_camera)


@flow
def rescore(
    work: Location,
    run: str,
    settings: DetectSettings | None = None,
    against: str = "default",
    model: Location | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> dict[str, Any]:
    """Score an archive again into a new run, and say how its events differ from those of `against`."""
    with LazyCluster(workers, scheduler) as shared:
        summary = run_stage(
            shared, dsde.rescore, work, run=run, against=against, model=model, **given(settings)
        )
    leave_summary("rescore", summary)
    return summary
