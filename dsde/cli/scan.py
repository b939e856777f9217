"""The commands for unattended sites and growing archives."""

from collections.abc import Iterator
from importlib import import_module
from typing import Annotated, Any

import typer

import dsde
from dsde.cli.init import format_span
from dsde.cli.options import (
    INCOMPLETE_INPUT,
    AsJson,
    Scheduler,
    Workers,
    print_json,
    say,
)
from dsde.wording import counted, format_bytes

_GAPS_SHOWN = 3

Config = Annotated[str, typer.Argument(metavar="[FILE]", help="The site's cameras and settings.")]
Cameras = Annotated[
    list[str] | None, typer.Option(metavar="NAME", help="Only this camera; repeat for several.")
]


def scan(
    config: Config = "dsde.toml",
    camera: Cameras = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    as_json: AsJson = False,
) -> None:
    """Take each camera's new recordings through to its report, once. Exits 1 if a camera fails."""
    from dsde.site.scan.scan import troubles

    summaries = dsde.scan(config, cameras=camera, workers=workers, scheduler=scheduler)
    if as_json:
        print_json(summaries)
    else:
        for name, summary in summaries.items():
            say(f"{name}: " + "\n  ".join(_camera_lines(summary)))
    if found := troubles(summaries):
        raise dsde.DsdeError("; ".join(found))
    if any(summary["skipped"] or summary["damaged"] for summary in summaries.values()):
        raise typer.Exit(INCOMPLETE_INPUT)


def _camera_lines(summary: dict[str, Any]) -> Iterator[str]:
    if summary["status"] == "failed":
        yield "failed"
        return
    if summary["status"] == "waiting":
        yield f"waiting for footage ({summary['frames']:,} of {counted(summary['needed_frames'], 'frame')})"
    elif "events" in summary:
        added = counted(summary["added_frames"], "frame"), counted(summary["added_recordings"], "recording")
        done = "added {} in {}".format(*added) if summary["added_frames"] else "results brought up to date"
        totals = counted(summary["events"], "event"), counted(summary["incidents"], "incident")
        yield "{}; {} in all, and {}".format(done, *totals)
    else:
        yield "nothing new"
    if summary["faults"]:
        yield f"Fault     {', '.join(summary['faults'])}; see `dsde status`"
    if summary["still_being_written"]:
        yield f"Waiting   for {counted(summary['still_being_written'], 'file')} to stop changing"
    for entry in summary["skipped"]:
        yield f"Skipped   {entry['path']}: {entry['reason']}"
    for entry in summary["damaged"]:
        yield f"Damaged   {entry['path']}: {counted(entry['lost_frames'], 'frame')} lost"
    if summary["refreshed"]:
        yield "Model     refreshed"
    if "classes" in summary:
        yield "Classes   " + ", ".join(f"{name} {number:,}" for name, number in summary["classes"].items())
    if summary["announced"]:
        yield f"Announced {counted(summary['announced'], 'alert')}"
    if "dropped_frames" in summary:
        yield f"Dropped   {counted(summary['dropped_frames'], 'old frame')}"
    if "report" in summary:
        yield f"Report    {summary['report']}"


def status(
    config: Config = "dsde.toml",
    camera: Cameras = None,
    prometheus: Annotated[
        str | None, typer.Option(metavar="FILE", help="Also write the figures here, for Prometheus.")
    ] = None,
    hours: Annotated[
        int | None, typer.Option(metavar="N", help="Show what became of each of the last N hours.")
    ] = None,
    test_alerts: Annotated[
        bool, typer.Option("--test-alerts", help="Instead, send a test to each webhook and notify address.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Show each camera's faults, what was examined, its backlog and disk. Exits 1 if any has a fault."""
    if test_alerts:
        _test_alerts(config, camera, as_json)
        return
    found = dsde.status(config, cameras=camera, prometheus=prometheus, hours=24 if hours is None else hours)
    if as_json:
        print_json(found)
    else:
        for name, row in found.items():
            say(f"{name}: " + "\n  ".join(_status_lines(row, hours)))
    if any(row["faults"] for row in found.values()):
        raise typer.Exit(1)


def _status_lines(row: dict[str, Any], hours: int | None) -> Iterator[str]:
    def minute(moment: str | None) -> str:
        return moment[:16].replace("T", " ") if moment else "none yet"

    def account(seconds: dict[str, Any]) -> str:
        return ", ".join(
            f"{format_span(seconds[state])} {state}" for state in row["coverage"] if seconds[state]
        )

    yield row["state"]
    yield from (f"Fault         {each['text']}" for each in row["faults"])
    zone = f" ({row['timezone']})" if row["timezone"] and row["last_footage"] else ""
    yield f"Last footage  {minute(row['last_footage'])}{zone}"
    yield f"Last scanned  {minute(row['last_scan'])}"
    yield f"{f'Last {hours or 24} h':<14}{account(row['coverage'])}"
    yield from (f"  {minute(hour['start'])}  {account(hour)}" for hour in row["hours"] if hours)
    backlog = row["backlog"]
    waiting = f"{counted(backlog['files'], 'file')}, {format_bytes(backlog['bytes'])}"
    yield f"Backlog       {waiting if backlog['files'] else 'none'}"
    for gap in row["gaps"][-_GAPS_SHOWN:]:
        yield f"Gap           {minute(gap['start'])} to {minute(gap['end'])} ({format_span(gap['seconds'])})"
    if row["skipped"]:
        yield f"Skipped       {counted(row['skipped'], 'file')}; see `dsde info`"
    if row["undelivered"]:
        cause = row["delivery_error"] or "not yet tried"
        yield f"Undelivered   {counted(row['undelivered'], 'alert')}: {cause}"
    sizes = (f"{format_bytes(size)} {kind}" for kind, size in row["disk"].items() if size is not None)
    yield f"Disk          {', '.join(sizes)}"


def _test_alerts(config: str, cameras: list[str] | None, as_json: bool) -> None:
    from dsde.site.scan.status import send_test_alerts

    outcomes = send_test_alerts(config, cameras)
    if as_json:
        print_json(outcomes)
    else:
        for name, errors in outcomes.items():
            lines = [error or f"sent to {destination}" for destination, error in errors.items()]
            say(f"{name}: {'; '.join(lines) or 'has no webhook and no notify address'}")
    if any(error for errors in outcomes.values() for error in errors.values()):
        raise typer.Exit(1)


def serve(
    config: Config = "dsde.toml",
    server: Annotated[
        str | None,
        typer.Option(metavar="URL", help="Use this Prefect server. Default: PREFECT_API_URL, or start one."),
    ] = None,
    port: Annotated[
        int, typer.Option(min=0, max=65_535, help="The started server's port on 127.0.0.1; 0 is any.")
    ] = 4200,
    state: Annotated[
        str | None,
        typer.Option(metavar="FOLDER", help="The started server's database. Default: beside FILE."),
    ] = None,
) -> None:
    """Scan on a schedule until stopped, under a Prefect server."""
    from dsde.settings.site import read_site

    read_site(config)  # a mistake in it is reported before Prefect takes seconds to load
    import_module("dsde.flows.serving").serve(config, server=server, port=port, state=state)
