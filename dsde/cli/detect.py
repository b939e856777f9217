"""`dsde fit` and `dsde detect`."""

from collections.abc import Iterator
from typing import Annotated, Any

import typer

import dsde
from dsde.cli.options import (
    AsJson,
    OtherModel,
    RunName,
    Scheduler,
    Upgrade,
    Work,
    Workers,
    show,
    with_settings,
)
from dsde.settings.detect import DetectSettings
from dsde.settings.fit import FitSettings
from dsde.wording import counted


@with_settings(FitSettings)
def fit(
    work: Work,
    refresh: Annotated[
        bool, typer.Option("--refresh", help="Add footage since the last fit to the stored counts.")
    ] = False,
    upgrade: Upgrade = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    as_json: AsJson = False,
    **settings: Any,
) -> None:
    """Build the per-pixel density tables."""
    summary = dsde.fit(
        work, refresh=refresh, upgrade=upgrade, workers=workers, scheduler=scheduler, **settings
    )
    show(summary, fit_lines, as_json)


@with_settings(DetectSettings)
def detect(
    work: Work,
    run: RunName = "default",
    model: OtherModel = None,
    keep_scored: Annotated[
        bool, typer.Option("--keep-scored", help="Keep the results of frames that an earlier model scored.")
    ] = False,
    upgrade: Upgrade = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    as_json: AsJson = False,
    **settings: Any,
) -> None:
    """Find objects and events, and store them as a named run."""
    summary = dsde.detect(
        work,
        run=run,
        model=model,
        keep_scored=keep_scored,
        upgrade=upgrade,
        workers=workers,
        scheduler=scheduler,
        **settings,
    )
    show(summary, detect_lines, as_json)


def fit_lines(summary: dict[str, Any]) -> Iterator[str]:
    state = "" if summary["fitted"] else " (already up to date)"
    yield f"Model     {summary['method']}, from {counted(summary['frames_sampled'], 'frame')}{state}"


def detect_lines(summary: dict[str, Any]) -> Iterator[str]:
    changes = f", {counted(summary['scene_changes'], 'scene change')}" if summary["scene_changes"] else ""
    yield (
        f"Found     {counted(summary['events'], 'event')}{changes} and "
        f"{counted(summary['detections'], 'detection')} in {counted(summary['scored'], 'frame')}"
    )
    if summary.get("detector_calls"):
        yield f"Detector  was shown {counted(summary['detector_calls'], 'picture')}"
    if summary["skimmed"]:
        yield f"Skimmed   {counted(summary['skimmed'], 'quiet frame')}, which were not scored"
    if summary.get("advice"):
        yield f"          {summary['advice']}"
    yield f"Tables    {summary['path']}"
