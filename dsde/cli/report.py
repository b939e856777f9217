"""The commands that turn a run into something to look at or to pass on."""

from typing import Annotated, Any

import typer

import dsde
from dsde.cli.options import INCOMPLETE_INPUT, RunName, Scheduler, Work, Workers, say, with_settings
from dsde.settings.export import ExportSettings
from dsde.stages.export.formats import described_settings, formats_in_words

Format = Annotated[str, typer.Option("--format", metavar="FORMAT", help=formats_in_words())]
Output = Annotated[str, typer.Option("--output", "-o", metavar="PATH", help="The file or folder to write.")]


def report(
    work: Work, run: RunName = "default", workers: Workers = None, scheduler: Scheduler = None
) -> None:
    """Make the page of a run's ranked incidents and its events, to open or to send."""
    say(dsde.report(work, run=run, workers=workers, scheduler=scheduler))


@with_settings(described_settings())
def export(work: Work, format: Format, output: Output, run: RunName = "default", **settings: Any) -> None:
    """Write a run as tables, labels for another tool, a training set, pictures or video."""
    from dsde.stages.export.export import write_export

    written = write_export(work, format, output, run, ExportSettings.parse(settings))
    say(str(written.target))
    if written.failures:
        raise typer.Exit(INCOMPLETE_INPUT)
