"""The commands that turn a run into something to look at or to pass on."""

from typing import Annotated, Any

import typer

import dsde
from dsde.cli.options import RunName, Scheduler, Work, Workers, say, with_settings
from dsde.settings.export import ExportSettings

Format = Annotated[
    str,
    typer.Option(
        "--format",
        metavar="FORMAT",
        help="csv, json, coco, mot or video (a file); masks, crops or clips (a folder).",
    ),
]
Output = Annotated[str, typer.Option("--output", "-o", metavar="PATH", help="The file or folder to write.")]


def report(
    work: Work, run: RunName = "default", workers: Workers = None, scheduler: Scheduler = None
) -> None:
    """Make the page in which to review and label a run's events."""
    say(dsde.report(work, run=run, workers=workers, scheduler=scheduler))


@with_settings(ExportSettings)
def export(work: Work, format: Format, output: Output, run: RunName = "default", **settings: Any) -> None:
    """Write a run as tables, masks, crops, clips or annotated video."""
    say(dsde.export(work, format=format, output=output, run=run, **settings))
