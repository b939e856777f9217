"""The commands that take footage through every stage."""

from collections.abc import Callable, Iterable
from typing import Annotated, Any

import typer

import dsde
from dsde.cli.classify import classify_lines, train_lines
from dsde.cli.describe import describe_lines
from dsde.cli.detect import detect_lines, fit_lines
from dsde.cli.evaluate import print_evaluation
from dsde.cli.incidents import Rules, incident_lines
from dsde.cli.ingest import exit_if_incomplete, ingest_lines
from dsde.cli.options import (
    AsJson,
    Inputs,
    OtherModel,
    Output,
    RunName,
    Scheduler,
    Upgrade,
    Workers,
    print_json,
    say,
    with_settings,
)
from dsde.settings.run import RunSettings


def demo(output: Output = "demo-workspace", workers: Workers = None, as_json: AsJson = False) -> None:
    """Draw a laneway video and take it through every stage, to a ranked list of incidents."""
    _finish(dsde.demo(output, workers=workers), as_json)


@with_settings(RunSettings)
def run(
    inputs: Inputs,
    output: Output,
    run: RunName = "default",
    model: OtherModel = None,
    labels: Annotated[str | None, typer.Option(metavar="PATH", help="Evaluate against these labels.")] = None,
    rules: Rules = None,
    upgrade: Upgrade = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    as_json: AsJson = False,
    **settings: Any,
) -> None:
    """Take footage through every stage, to a report and a ranked list of incidents."""
    settings.update(rules=rules, upgrade=upgrade)
    summary = dsde.run(
        inputs, output, run=run, model=model, labels=labels, workers=workers, scheduler=scheduler, **settings
    )
    _finish(summary, as_json)


_LINES: dict[str, Callable[[Any], Iterable[str]]] = {
    "ingest": ingest_lines,
    "fit": fit_lines,
    "detect": detect_lines,
    "describe": describe_lines,
    "train": train_lines,
    "classify": classify_lines,
    "incidents": incident_lines,
    "report": lambda path: [f"Report    {path}"],
}


def _finish(stages: dict[str, Any], as_json: bool) -> None:
    if as_json:
        print_json(stages)
    else:
        for stage, summary in sorted(
            stages.items(), key=lambda pair: pair[0] == "incidents"
        ):  # they come last
            if stage == "evaluate":
                print_evaluation(summary)
            else:
                say("\n".join(_LINES[stage](summary)))
    exit_if_incomplete(stages["ingest"])
