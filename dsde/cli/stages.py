"""The commands that take footage to detections."""

from typing import Annotated, Any

import typer

import dsde
from dsde.cli import summaries
from dsde.cli.options import AsJson, RunName, Scheduler, Work, Workers, with_settings
from dsde.settings.stages import DetectSettings, FitSettings, IngestSettings, RunSettings

Inputs = Annotated[
    list[str], typer.Argument(metavar="INPUT...", help="Video files, folders of video, or folders of stills.")
]
Output = Annotated[
    str, typer.Option("-o", "--output", metavar="WORK", help="The workspace: a folder or an s3:// address.")
]
OtherModel = Annotated[str | None, typer.Option(metavar="WORK", help="Use the model of this workspace.")]


def demo(output: Output = "demo-workspace", workers: Workers = None, as_json: AsJson = False) -> None:
    """Draw a laneway video and take it through every stage, to a report of classified events."""
    summaries.finish(dsde.demo(output, workers=workers), as_json)


@with_settings(RunSettings)
def run(
    inputs: Inputs,
    output: Output,
    run: RunName = "default",
    model: OtherModel = None,
    labels: Annotated[str | None, typer.Option(metavar="PATH", help="Evaluate against these labels.")] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    as_json: AsJson = False,
    **settings: Any,
) -> None:
    """Run every stage: ingest, fit, detect and report."""
    summary = dsde.run(
        inputs, output, run=run, model=model, labels=labels, workers=workers, scheduler=scheduler, **settings
    )
    summaries.finish(summary, as_json)


@with_settings(IngestSettings)
def ingest(
    inputs: Inputs,
    output: Output,
    workers: Workers = None,
    scheduler: Scheduler = None,
    as_json: AsJson = False,
    **settings: Any,
) -> None:
    """Decode footage into a workspace's frame cube, or add to it."""
    summary = dsde.ingest(inputs, output, workers=workers, scheduler=scheduler, **settings)
    summaries.finish_stage("ingest", summary, as_json)


@with_settings(FitSettings)
def fit(
    work: Work,
    refresh: Annotated[
        bool, typer.Option("--refresh", help="Add footage since the last fit to the stored counts.")
    ] = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    as_json: AsJson = False,
    **settings: Any,
) -> None:
    """Build the per-pixel density tables."""
    summary = dsde.fit(work, refresh=refresh, workers=workers, scheduler=scheduler, **settings)
    summaries.finish_stage("fit", summary, as_json)


@with_settings(DetectSettings)
def detect(
    work: Work,
    run: RunName = "default",
    model: OtherModel = None,
    keep_scored: Annotated[
        bool, typer.Option("--keep-scored", help="Keep the results of frames that an earlier model scored.")
    ] = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    as_json: AsJson = False,
    **settings: Any,
) -> None:
    """Find objects and events, and store them as a named run."""
    summary = dsde.detect(
        work, run=run, model=model, keep_scored=keep_scored, workers=workers, scheduler=scheduler, **settings
    )
    summaries.finish_stage("detect", summary, as_json)
