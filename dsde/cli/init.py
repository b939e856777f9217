"""`dsde init`."""

import os
import shlex
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

import dsde
from dsde.cli.ingest import passed_over_lines
from dsde.cli.options import INCOMPLETE_INPUT, AsJson, show, with_settings
from dsde.settings.ingest import DESCRIBER_ADDS, EXAMPLE_DESCRIBER, FIRST_RULE, InitSettings
from dsde.wording import counted, format_bytes

_GAPS_NAMED = 3


@with_settings(InitSettings)
def init(
    folder: Annotated[str, typer.Argument(metavar="FOLDER", help="The recorder's folder.")],
    output: Annotated[
        str, typer.Option("-o", "--output", metavar="FILE", help="The file to write.")
    ] = "dsde.toml",
    as_json: AsJson = False,
    **settings: Any,
) -> None:
    """Show what a recorder's folder holds, and write a dsde.toml that scans its cameras."""
    plan = dsde.init(folder, output, **settings)
    show(plan, _lines, as_json)
    if plan["skipped"]:
        raise typer.Exit(INCOMPLETE_INPUT)


def _lines(plan: dict[str, Any]) -> Iterator[str]:
    for name, camera in plan["cameras"].items():
        yield f"Camera    {name}: {camera['footage']}"
        size = f"{camera['height']}x{camera['width']} at {camera['fps']:g} fps"
        yield f"  Footage {counted(camera['files'], 'file')}, {format_span(camera['seconds'])}, {size}"
        if camera["first"]:
            yield f"  Period  {camera['first']} to {camera['last']}".replace("T", " ")
        else:
            yield "  Period  unknown; if the paths hold the time, --clock-format says how"
        if gaps := sorted(camera["gaps"], key=lambda gap: -gap["seconds"]):
            longest = (
                f"{format_span(gap['seconds'])} from {gap['start'].replace('T', ' ')}"
                for gap in gaps[:_GAPS_NAMED]
            )
            yield f"  Gaps    {len(gaps):,}; the longest: {', '.join(longest)}"
    for entry in plan["skipped"]:
        yield f"Skipped   {entry['path']}: {entry['reason']}"
    yield from passed_over_lines(plan["passed_over"])
    yield from (f"Note      {note}" for note in plan["notes"])
    cores = os.cpu_count() or 1
    for case, word in enumerate(("quiet", "busy")):
        disk, work = (
            sum(each[key][case] for each in plan["cameras"].values()) for key in ("disk_bytes", "cpu_seconds")
        )
        cost = f"about {format_bytes(disk)} and {format_span(work / cores)} on {counted(cores, 'core')}"
        yield f"{'' if case else 'First run':<10}{cost}, if the footage is {word}"
    yield f"Rules     each camera has one, '{FIRST_RULE['name']}'; `dsde review` draws more"
    if not plan["describer"]:
        yield f"Describer none; {DESCRIBER_ADDS}: init --describer {EXAMPLE_DESCRIBER}"
    config = Path(plan["config"])
    named = "" if config == Path("dsde.toml").absolute() else f" {shlex.quote(str(config))}"
    yield f"Wrote     {config}; now run `dsde scan{named}`"


def format_span(seconds: float) -> str:
    for unit, length in (("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.1f} {unit}"
    return f"{max(seconds, 1):.0f} s"
