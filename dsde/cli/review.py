"""The commands for reviewers."""

from collections.abc import Iterator
from typing import Annotated, Any

import typer

import dsde
from dsde.cli.options import AsJson, show, with_settings
from dsde.settings.review import ReviewSettings
from dsde.wording import counted

Target = Annotated[str, typer.Argument(metavar="WORK|dsde.toml", help="A workspace, or a whole site.")]
Run = Annotated[str | None, typer.Option("--run", metavar="NAME", help="The run's name.")]
Rules = Annotated[
    str | None, typer.Option(metavar="FILE", help="Keep a workspace's rules here. Default: WORK/rules.toml.")
]
Export = Annotated[
    str | None, typer.Option(metavar="FILE", help="Write a .csv for a spreadsheet, or else JSON Lines.")
]
Import = Annotated[
    str | None, typer.Option("--import", metavar="FILE", help="Add those of an exported file.")
]


@with_settings(ReviewSettings)
def review(work: Target = "dsde.toml", run: Run = None, rules: Rules = None, **settings: Any) -> None:
    """Review incidents, draw rules and train, in the browser."""
    dsde.review(work, run=run, rules=rules, **settings)


def verdicts(work: Target, export: Export = None, merge: Import = None, as_json: AsJson = False) -> None:
    """Count, export or import the verdicts of a workspace or a site."""

    def lines(found: dict[str, Any]) -> Iterator[str]:
        if merge:
            yield f"Imported {counted(found['imported'], 'new record')} from {merge}"
        yield f"{found['confirmed']:,} confirmed, {found['dismissed']:,} dismissed"
        for name, each in found.get("cameras", {}).items():
            yield f"  {name}: {each['confirmed']:,} confirmed, {each['dismissed']:,} dismissed"
        if found["labels"]:
            yield "Labels: " + ", ".join(f"{count:,} {label}" for label, count in found["labels"].items())
        if found["elsewhere"]:
            yield f"{counted(found['elsewhere'], 'verdict')} on footage that is not in the workspace"
        if export:
            yield f"Exported {counted(found['exported'], 'record')} to {export}"

    show(dsde.verdicts(work, export=export, merge=merge), lines, as_json)
