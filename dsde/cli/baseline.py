"""The command that makes another method's run, to compare with."""

from typing import Annotated, Any

import typer

import dsde
from dsde.cli.detect import detect_lines
from dsde.cli.options import AsJson, Scheduler, Work, Workers, say, show, with_settings
from dsde.settings.baseline import BaselineSettings


@with_settings(BaselineSettings)
def baseline(
    work: Work,
    run: Annotated[
        str | None, typer.Option(metavar="NAME", help="The run's name. Default: the method's.")
    ] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    as_json: AsJson = False,
    **settings: Any,
) -> None:
    """Make a run with another method, such as MOG2, LRPCA or a detector alone, to compare with."""
    summary = dsde.baseline(work, run=run, workers=workers, scheduler=scheduler, **settings)
    if "encoder" in summary and not as_json:
        say(f"Encoder   {summary['encoder']['name']}")
    show(summary, detect_lines, as_json)
