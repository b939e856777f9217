"""The flows that look after growing archives."""

from typing import Any

import dsde
from dsde.runtime.cluster import LazyCluster
from dsde.settings.detect import DetectSettings
from dsde.site.scan.scan import CameraScan, scan_site, troubles

from .artifacts import leave_summary
from .parts import Location, flow, given, run_stage, run_task


@flow
def scan(
    config: Location = "dsde.toml",
    cameras: list[str] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> dict[str, Any]:
    """Take each camera's new recordings to a report. If one fails, so does the run, after the others.

    Args:
        config: The site's dsde.toml.
        cameras: The names of the cameras to scan. Default: all.
        workers: Local workers. Default: one a core.
        scheduler: The address of a Dask scheduler to use in their place.

    Returns:
        A summary for each camera, as `dsde.scan` gives it. It is also left as the artifact `dsde-scan`.
    """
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
    """Score an archive again into a new run, and say how its events differ from those of `against`.

    Args:
        work: The workspace: a folder or an s3:// address.
        run: The new run's name.
        settings: The options of `dsde.detect` that are to differ, as a dict.
        against: The run whose other settings are kept, and with which the new one is compared.
        model: Another workspace, whose model is used.
        workers: Local workers. Default: one a core.
        scheduler: The address of a Dask scheduler to use in their place.

    Returns:
        The summary of `dsde.rescore`. It is also left as the artifact `dsde-rescore`.
    """
    with LazyCluster(workers, scheduler) as shared:
        summary = run_stage(
            shared, dsde.rescore, work, run=run, against=against, model=model, **given(settings)
        )
    leave_summary("rescore", summary)
    return summary
