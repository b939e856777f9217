"""The commands that ask about a site's stored results."""

from typing import Annotated, Any

import typer

import dsde
from dsde.cli.options import AsJson, print_json, print_table, say, show, with_settings
from dsde.cli.review import Run, Target
from dsde.settings.find import FindSettings
from dsde.wording import format_time

Phrase = Annotated[
    str | None, typer.Argument(metavar="[PHRASE]", help="What is to be seen. It needs a describer.")
]
CameraNames = Annotated[
    list[str] | None, typer.Option("--camera", metavar="NAME", help="Only this camera; may be repeated.")
]
From = Annotated[
    str | None,
    typer.Option("--from", metavar="DATE", help="As 2026-03-14, '2026-03-14 08:30' or '7 days ago'."),
]
To = Annotated[str | None, typer.Option("--to", metavar="DATE", help="A date alone includes that day.")]


@with_settings(FindSettings)
def find(
    work: Target,
    phrase: Phrase = None,
    camera: CameraNames = None,
    start: From = None,
    end: To = None,
    run: Run = None,
    as_json: AsJson = False,
    **settings: Any,
) -> None:
    """Search all tracks by time, place, class and colour, or by a phrase or an example."""
    rows = dsde.find(work, phrase, camera=camera, start=start, end=end, run=run, **settings)
    if as_json:
        print_json(rows)
    elif not rows:
        say("No track matches.")
    else:
        ranked = bool(phrase or settings.get("like") or settings.get("colour"))
        cells = [
            {
                "Camera": row["camera"],
                "Track": row["track"],
                "When": (row["clock"] or "")[:19].replace("T", " "),
                "Object": "" if row["object"] == "unknown" else row["object"],
                "Score": f"{row['score']:.3f}" if ranked else "",
                "Source": f"{row['source']} at {format_time(row['source_time'])}",
            }
            for row in rows
        ]
        columns = [name for name in cells[0] if any(each[name] != "" for each in cells)]
        print_table("", columns, [[each[name] for name in columns] for each in cells])


def summary(
    work: Target = "dsde.toml",
    start: From = None,
    end: To = None,
    camera: CameraNames = None,
    run: Run = None,
    as_json: AsJson = False,
) -> None:
    """Give the rates of incidents over a period, beside those of the period before."""
    from dsde.site.query.wording import summary_lines

    show(dsde.summary(work, start=start, end=end, camera=camera, run=run), summary_lines, as_json)
