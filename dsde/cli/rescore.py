"""The commands that try other settings, and adopt them."""

from collections.abc import Callable, Iterable, Iterator
from typing import Annotated, Any

import typer

import dsde
from dsde.cli.options import AsJson, OtherModel, Scheduler, Upgrade, Workers, print_json, say, with_settings
from dsde.cli.scan import Cameras
from dsde.errors import InputError
from dsde.settings.rescore import RescoreSettings, change_in_words

Summary = dict[str, Any]

Target = Annotated[str, typer.Argument(metavar="WORK|FILE", help="A workspace, or a site's dsde.toml.")]
Against = Annotated[
    str, typer.Option(metavar="NAME", help="The live run. In a site, `default` stands for each camera's own.")
]


@with_settings(RescoreSettings)
def rescore(
    work: Target,
    run: Annotated[str, typer.Option("--run", metavar="NAME", help="The new run's name.")],
    against: Against = "default",
    camera: Cameras = None,
    since: Annotated[
        str | None,
        typer.Option("--from", metavar="DATE", help="A date, or date and time, in the site's zone."),
    ] = None,
    until: Annotated[
        str | None, typer.Option("--to", metavar="DATE", help="The same. A date alone includes that day.")
    ] = None,
    model: OtherModel = None,
    classifier: Annotated[
        str | None, typer.Option(metavar="WORK|FILE", help="Use this workspace's classifier, or this file.")
    ] = None,
    upgrade: Upgrade = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    as_json: AsJson = False,
    **settings: Any,
) -> None:
    """Try other settings on stored footage, and say which acts that gains and loses.

    A setting that is not given is the live run's, whatever its default. Scans go on meanwhile.
    `dsde review` shows the changes, and `dsde promote` adopts them.
    """
    from dsde.settings.dates import DateRange

    DateRange.parse(since, until)  # or a bare number would be read as seconds
    for name, flag, date in (("start", "--from", since), ("end", "--to", until)):
        if date is not None and settings.setdefault(name, date) != date:
            raise InputError(f"give {flag} or --{name}, not both")
    found = dsde.rescore(
        work,
        run=run,
        against=against,
        camera=camera,
        model=model,
        classifier=classifier,
        upgrade=upgrade,
        workers=workers,
        scheduler=scheduler,
        **settings,
    )
    summaries = _show(found, _rescore_lines, as_json)
    if any(each["status"] == "failed" for each in summaries):
        raise typer.Exit(1)
    if not as_json:
        say(f"\n`dsde review` shows the changes under Compare, and `dsde promote {work} {run}` adopts them.")


def _show(found: Summary, lines: Callable[[Summary], Iterable[str]], as_json: bool) -> list[Summary]:
    """Print one workspace's summary, or each camera's. Returns them."""
    is_one = isinstance(found.get("status"), str)
    if as_json:
        print_json(found)
    elif is_one:
        say("\n".join(lines(found)))
    else:
        say("\n".join("\n  ".join([f"{name}:", *lines(each)]) for name, each in found.items()))
    return [found] if is_one else list(found.values())


def _rescore_lines(found: Summary) -> Iterator[str]:
    if found["status"] != "done":
        yield f"{found['status']}: {found['error']}"
        return
    model = "another" if found["model_changed"] else "the same"
    yield f"Runs        {found['against']} -> {found['run']}, with {model} model"
    yield from _setting_lines(found)
    for name in ("scored", "detections", "events"):
        yield f"{name.capitalize():<11} {found[name]['before']:,} -> {found[name]['after']:,}"
    for title, name in (("Changes", "changes"), ("Incidents", "incidents")):
        yield f"{title:<11} " + ", ".join(f"{number:,} {kind}" for kind, number in found[name].items())
    confirmed, dismissed, unjudged = found["verdicts"].values()
    if any(confirmed.values()):
        counts = "{kept:,} still found, {lost:,} lost, {gained:,} found only now, {missed:,} missed by both"
        yield f"Confirmed   {counts.format(**confirmed)}"
    if any(dismissed.values()):
        yield "Dismissed   {lost:,} gone, {kept:,} still listed, {gained:,} listed only now".format(
            **dismissed
        )
    if unjudged["gained"] or unjudged["lost"]:
        yield "To look at  {gained:,} gained, {lost:,} lost".format(**unjudged)
    yield f"Tables      {found['incidents_path']}"
    yield f"            {found['path']}"
    yield f"Report      {found['report']}"


def _setting_lines(found: Summary) -> Iterator[str]:
    for name, values in found["settings"].items():
        yield f"Setting     {change_in_words(name, **values)}"


def promote(
    work: Target,
    run: Annotated[str | None, typer.Argument(metavar="[NAME]", help="The re-score to adopt.")] = None,
    undo: Annotated[bool, typer.Option("--undo", help="Go back to before the last promotion.")] = False,
    camera: Cameras = None,
    against: Against = "default",
    workers: Workers = None,
    scheduler: Scheduler = None,
    as_json: AsJson = False,
) -> None:
    """Make a re-score's results and settings the live ones.

    Its days are not scored again. Incidents keep their ids and verdicts, and nothing old is announced.
    """
    found = dsde.promote(
        work, run, undo=undo, camera=camera, against=against, workers=workers, scheduler=scheduler
    )
    _show(found, _promote_lines, as_json)
    if found.get("status") == "promoted" and found["settings"] and not as_json:
        say("Give `dsde run` the same settings from now on, or it will go back to its defaults.")


def _promote_lines(found: Summary) -> Iterator[str]:
    if found["status"] == "unchanged":
        yield "Nothing to do."
        return
    yield f"{found['status'].capitalize():<11} {found['run']}"
    yield from _setting_lines(found)
    yield "Incidents   {before:,} -> {after:,}".format(**found["incidents"])
    yield f"Report      {found['report']}"
