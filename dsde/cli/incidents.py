"""`dsde incidents`."""

from collections.abc import Iterator
from typing import Annotated, Any

import typer

import dsde
from dsde.cli.options import AsJson, RunName, Scheduler, Work, Workers, show, with_settings
from dsde.settings.incidents import IncidentSettings
from dsde.wording import counted, format_time

Rules = Annotated[
    str | None,
    typer.Option(metavar="FILE", help="A TOML file of rules. Default: those last used on the run."),
]


@with_settings(IncidentSettings)
def incidents(
    work: Work,
    run: RunName = "default",
    rules: Rules = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    as_json: AsJson = False,
    **settings: Any,
) -> None:
    """Rank what someone should look at: broken rules, alert classes and unusual acts."""
    summary = dsde.incidents(work, run=run, rules=rules, workers=workers, scheduler=scheduler, **settings)
    show(summary, incident_lines, as_json)


def incident_lines(summary: dict[str, Any]) -> Iterator[str]:
    count, top = summary["incidents"], summary["top"]
    reasons = ", ".join(f"{number:,} {reason}" for reason, number in summary["reasons"].items())
    yield f"Incidents {reasons or 'none'}"
    for note in summary["notes"]:
        yield f"          note: {note}"
    rows = [(_when(row), row["reason"], _what(row)) for row in top]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for rank, (when, reason, what) in enumerate(rows, 1):
        yield f"{rank:>8}  {when:<{widths[0]}}  {reason:<{widths[1]}}  {what}"
    if count > len(top):
        yield f"          and {counted(count - len(top), 'other')}, in {summary['path']}"


def _when(incident: dict[str, Any]) -> str:
    place = f"{incident['source']} {format_time(incident['source_time'])}"
    return f"{incident['clock'][:19].replace('T', ' ')}  {place}" if incident["clock"] else place


def _what(incident: dict[str, Any]) -> str:
    remark = incident["verdict"] or (incident.get("rank_note") or "").lower()
    return str(incident["description"]) + (f" ({remark})" if remark else "")
