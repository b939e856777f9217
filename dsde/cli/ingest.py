"""`dsde ingest`."""

from collections.abc import Iterator
from typing import Any

import typer

import dsde
from dsde.cli.options import INCOMPLETE_INPUT, AsJson, Inputs, Output, Scheduler, Workers, show, with_settings
from dsde.settings.ingest import IngestSettings
from dsde.wording import counted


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
    show(summary, ingest_lines, as_json)
    exit_if_incomplete(summary)


def ingest_lines(summary: dict[str, Any]) -> Iterator[str]:
    added = f"added {counted(summary['added_frames'], 'frame')}" if summary["added_frames"] else "nothing new"
    size = f"{summary['height']}x{summary['width']}"
    yield f"Footage   {counted(summary['frames'], 'frame')} at {size} ({added})"
    for entry in summary["skipped"]:
        yield f"Skipped   {entry['path']}: {entry['reason']}"
    for entry in summary["damaged"]:
        yield f"Damaged   {entry['path']}: {counted(entry['lost_frames'], 'frame')} lost"


def exit_if_incomplete(summary: dict[str, Any]) -> None:
    if summary["skipped"] or summary["damaged"]:
        raise typer.Exit(INCOMPLETE_INPUT)
