"""The flows that look after growing archives."""

from functools import partial
from typing import Any

import dsde
from dsde.settings.rescore import RescoreSettings
from dsde.site.query.wording import summary_lines
from dsde.site.rescore.rescore import rescore_targets
from dsde.site.rescore.targets import Targets, changes_given
from dsde.site.scan.scan import scan_site, troubles

from .artifacts import leave_lines, leave_scan, leave_summary
from .parts import Location, flow, given, run_task
from .progress import run_camera
from .schedules import cancel_missed_runs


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
        A summary for each camera, as `dsde.scan` gives it. The artifact `dsde-scan` lists the new incidents,
        and then the summaries.
    """
    cancel_missed_runs()
    summary = scan_site(config, cameras, workers, scheduler, partial(run_camera, "scan"))
    leave_scan(summary)
    if found := troubles(summary):
        raise dsde.DsdeError("; ".join(found))
    return summary


@flow
def rescore(
    work: Location,
    run: str,
    settings: RescoreSettings | None = None,
    against: str = "default",
    model: Location | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    camera: list[str] | None = None,
    start: str | None = None,
    end: str | None = None,
    classifier: Location | None = None,
    upgrade: bool = False,
) -> dict[str, Any]:
    """Try other settings on stored footage. If a camera fails, so does the run, after the others.

    Args:
        work: A workspace, or a site's dsde.toml.
        run: The new run's name.
        settings: The options of `dsde.rescore` that are to differ, as a dict.
        against: The live run, whose other settings are kept.
        model: Another workspace, whose model is used.
        workers: Local workers. Default: one a core.
        scheduler: The address of a Dask scheduler to use in their place.
        camera: Only these cameras of the site.
        start: From this date, or date and time, in the site's zone.
        end: Up to this. A date alone includes that day.
        classifier: Another workspace or a file, whose classifier is used.
        upgrade: Score again what an earlier version of the method scored.

    Returns:
        The summary of `dsde.rescore`. It is also left as the artifact `dsde-rescore`.
    """
    targets, values = Targets.open(work, camera, against), given(settings)
    first, last = values.pop("start", None), values.pop("end", None)
    changes, attempt = changes_given(values, model, classifier), partial(run_camera, "rescore")
    with targets.cluster(workers, scheduler) as shared:
        summary = rescore_targets(
            targets, run, changes, (start or first, end or last), upgrade, shared, attempt
        )
    leave_summary("rescore", summary)
    if targets.site and (failed := [name for name, each in summary.items() if each["status"] == "failed"]):
        raise dsde.DsdeError("; ".join(f"{name}: {summary[name]['error']}" for name in failed))
    return summary


@flow
def promote(
    work: Location,
    run: str | None = None,
    undo: bool = False,
    camera: list[str] | None = None,
    against: str = "default",
    workers: int | None = None,
    scheduler: str | None = None,
) -> dict[str, Any]:
    """Make a re-score's results and settings the live ones, or undo the last promotion.

    Args:
        work: A workspace, or a site's dsde.toml.
        run: The re-score's name.
        undo: Go back. It takes no `run`.
        camera: Only these cameras of the site.
        against: The live run.
        workers: Local workers. Default: one a core.
        scheduler: The address of a Dask scheduler to use in their place.

    Returns:
        The summary of `dsde.promote`. It is also left as the artifact `dsde-promote`.
    """
    options: dict[str, Any] = {
        "undo": undo,
        "camera": camera,
        "against": against,
        "workers": workers,
        "scheduler": scheduler,
    }
    summary = run_task("promote", partial(dsde.promote, work, run, **options))
    leave_summary("promote", summary)
    return summary


@flow
def summary(
    work: Location = "dsde.toml",
    start: str | None = None,
    end: str | None = None,
    camera: list[str] | None = None,
    run: str | None = None,
) -> dict[str, Any]:
    """Give the rates of incidents in a period, beside the period before.

    Args:
        work: A workspace, or a site's dsde.toml.
        start: From this date, such as "2026-03-14" or "7 days ago". Default: all footage.
        end: Up to this one, such as "yesterday". A date alone includes that day.
        camera: Only these cameras.
        run: The run's name. Default: the one that scans extend.

    Returns:
        What `dsde.summary` gives. The artifact `dsde-summary` has it in words.
    """
    cancel_missed_runs()
    found = run_task("summary", partial(dsde.summary, work, start=start, end=end, camera=camera, run=run))
    leave_lines("summary", summary_lines(found))
    return found
