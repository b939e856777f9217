"""The commands that measure runs, and take in other tools' detections to measure them against."""

from typing import Annotated, Any

import typer

import dsde
from dsde.cli.detect import detect_lines
from dsde.cli.options import AsJson, RunName, Work, print_json, print_table, say, show, with_settings
from dsde.settings.evaluate import EvaluateSettings, ImportSettings
from dsde.stages.evaluate.wording import coverage, measure_rows

_FORMATS = "masks, MOT, COCO, YOLO, a CSV, or an export of CVAT, Label Studio or Roboflow"


@with_settings(EvaluateSettings)
def evaluate(
    work: Work,
    labels: Annotated[
        str | None, typer.Option(metavar="PATH", help=f"The labels: {_FORMATS}. Default: the verdicts.")
    ] = None,
    run: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="The run; repeat it to compare. Default: default."),
    ] = None,
    as_json: AsJson = False,
    **settings: Any,
) -> None:
    """Measure runs against labels or verdicts, and draw the worst frames."""
    summary = dsde.evaluate(work, labels=labels, run=run or "default", **settings)
    (print_json if as_json else print_evaluation)(summary)


def print_evaluation(summary: dict[str, Any]) -> None:
    say(f"Labels    {coverage(summary)}")
    columns = ["Measure", *(run["run"] for run in summary["runs"])]
    print_table("", columns, [[row.title, *row.cells] for row in measure_rows(summary)])
    if summary["report"]:
        say(f"Measures  {summary['report']}")


@with_settings(ImportSettings)
def import_(
    work: Work,
    detections: Annotated[str, typer.Option(metavar="PATH", help=f"The other tool's output: {_FORMATS}.")],
    run: RunName,
    as_json: AsJson = False,
    **settings: Any,
) -> None:
    """Make a run from another tool's detections, such as a YOLO model's, to compare with."""
    summary = dsde.import_detections(work, detections=detections, run=run, **settings)
    if not as_json:
        say(f"Imported  {summary['matched']:,} of {summary['total']:,} entries (format: {summary['format']})")
    show(summary, detect_lines, as_json)
