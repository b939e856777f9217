"""The flows that take footage to a report."""

from typing import Any

import dsde
from dsde.runtime.cluster import LazyCluster
from dsde.settings.describe import DescribeSettings
from dsde.settings.detect import DetectSettings
from dsde.settings.fit import FitSettings
from dsde.settings.incidents import IncidentSettings
from dsde.settings.ingest import IngestSettings

from .artifacts import leave_summary
from .parts import Location, flow, given, run_stage, run_task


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
    """Ingest footage into a workspace, and fit its density tables.

    Args:
        inputs: Video files, folders of video or folders of stills. Prefect takes at most 512 KiB of
            parameters, so give a folder in place of thousands of files.
        work: The workspace: a folder or an s3:// address.
        settings: The options of `dsde.ingest` and `dsde.fit`, as a dict.
        refresh: Add the new footage to the stored model.
        workers: Local workers. Default: one a core.
        scheduler: The address of a Dask scheduler to use in their place.

    Returns:
        The stages' summaries, under `ingest` and `fit`. It is also left as the artifact `dsde-tables`.
    """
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
    """Find objects and events in a workspace's footage, and store them as a named run.

    Args:
        work: The workspace: a folder or an s3:// address.
        settings: The options of `dsde.detect`, as a dict.
        run: The run's name.
        model: Another workspace, whose model is used.
        keep_scored: Leave what is scored as it is after a change of model, and score only new frames.
        workers: Local workers. Default: one a core.
        scheduler: The address of a Dask scheduler to use in their place.

    Returns:
        The summary of `dsde.detect`. It is also left as the artifact `dsde-detection`.
    """
    with LazyCluster(workers, scheduler) as shared:
        summary = run_stage(
            shared, dsde.detect, work, run=run, model=model, keep_scored=keep_scored, **given(settings)
        )
    leave_summary("detection", summary)
    return summary


@flow
def describe(
    work: Location,
    settings: DescribeSettings | None = None,
    run: str = "default",
    workers: int | None = None,
    scheduler: str | None = None,
) -> dict[str, Any]:
    """Measure how each track of a run moves, and what it looks like.

    Args:
        work: The workspace: a folder or an s3:// address.
        settings: The options of `dsde.describe`, as a dict.
        run: The run's name.
        workers: Local workers. Default: one a core.
        scheduler: The address of a Dask scheduler to use in their place.

    Returns:
        The summary of `dsde.describe`. It is also left as the artifact `dsde-describe`.
    """
    with LazyCluster(workers, scheduler) as shared:
        summary = run_stage(shared, dsde.describe, work, run=run, **given(settings))
    leave_summary("describe", summary)
    return summary


@flow
def incidents(
    work: Location,
    settings: IncidentSettings | None = None,
    run: str = "default",
    rules: Location | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> dict[str, Any]:
    """Rank what someone should look at: broken rules, the classifier's alerts, and unusual acts.

    Args:
        work: The workspace: a folder or an s3:// address.
        settings: The options of `dsde.incidents`, as a dict.
        run: The run's name.
        rules: A TOML file of [[rules]], in place of any in `settings`.
        workers: Local workers. Default: one a core.
        scheduler: The address of a Dask scheduler to use in their place.

    Returns:
        The summary of `dsde.incidents`. It is also left as the artifact `dsde-incidents`.
    """
    values = given(settings) | ({} if rules is None else {"rules": rules})
    with LazyCluster(workers, scheduler) as shared:
        summary = run_stage(shared, dsde.incidents, work, run=run, **values)
    leave_summary("incidents", summary)
    return summary


@flow
def report(
    work: Location, run: str = "default", workers: int | None = None, scheduler: str | None = None
) -> str:
    """Write a run's report, and return its path.

    Args:
        work: The workspace: a folder or an s3:// address.
        run: The run's name.
        workers: Local workers. Default: one a core.
        scheduler: The address of a Dask scheduler to use in their place.

    Returns:
        The page's path. It is also left as the artifact `dsde-report`.
    """
    with LazyCluster(workers, scheduler) as shared:
        path = run_stage(shared, dsde.report, work, run=run)
    leave_summary("report", {"run": run, "path": path})
    return path


@flow
def export(
    work: Location,
    format: str,
    output: Location,
    settings: dict[str, Any] | None = None,
    run: str = "default",
) -> str:
    """Write a run as tables, labels for another tool, pictures or video.

    Args:
        work: The workspace: a folder or an s3:// address.
        format: One of the formats of `dsde.export`.
        output: The file or folder to write.
        settings: The other options of `dsde.export`, as a dict.
        run: The run's name.

    Returns:
        The path that was written. It is also left as the artifact `dsde-export`.
    """
    path = run_task(
        "export", lambda: dsde.export(work, format=format, output=output, run=run, **settings or {})
    )
    leave_summary("export", {"run": run, "format": format, "path": path})
    return path
