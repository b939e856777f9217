"""`dsde ingest`."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import typer

import dsde
from dsde.cli.options import INCOMPLETE_INPUT, AsJson, Inputs, Output, Scheduler, Workers, show, with_settings
from dsde.settings.ingest import IngestSettings
from dsde.wording import counted

_FILES_NAMED = 2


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
    added += f", of which {summary['skimmed_frames']:,} were skimmed" if summary.get("skimmed_frames") else ""
    size = f"{summary['height']}x{summary['width']}"
    yield f"Footage   {counted(summary['frames'], 'frame')} at {size} ({added})"
    for entry in summary["skipped"]:
        yield f"Skipped   {entry['path']}: {entry['reason']}"
    for entry in summary["damaged"]:
        yield f"Damaged   {entry['path']}: {counted(entry['lost_frames'], 'frame')} lost"
    yield from passed_over_lines(summary.get("passed_over", []))


def passed_over_lines(entries: list[dict[str, Any]]) -> Iterator[str]:
    """A line for each kind of reason, with the first few files. --json names them all."""
    kinds = defaultdict(list)
    for entry in entries:
        kind, _, detail = entry["reason"].partition(": ")
        kinds[kind].append(entry["path"] + (f" ({detail})" if detail else ""))
    for kind, paths in kinds.items():
        more = f" and {len(paths) - _FILES_NAMED:,} more" if len(paths) > _FILES_NAMED else ""
        yield f"Not used  {kind}: {', '.join(paths[:_FILES_NAMED])}{more}"


def exit_if_incomplete(summary: dict[str, Any]) -> None:
    if summary["skipped"] or summary["damaged"]:
        raise typer.Exit(INCOMPLETE_INPUT)
