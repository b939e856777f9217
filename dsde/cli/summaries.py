"""The closing summaries: what was found, and where it is."""

from collections.abc import Callable, Iterator
from typing import Any

import typer

from dsde.cli.options import print_json, say

Summary = dict[str, Any]

INCOMPLETE_INPUT = 3


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _ingest(summary: Summary) -> Iterator[str]:
    added = f"added {count(summary['added_frames'], 'frame')}" if summary["added_frames"] else "nothing new"
    yield f"Footage   {count(summary['frames'], 'frame')} at {summary['height']}x{summary['width']} ({added})"
    for entry in summary["skipped"]:
        yield f"Skipped   {entry['path']}: {entry['reason']}"
    for entry in summary["damaged"]:
        yield f"Damaged   {entry['path']}: {count(entry['lost_frames'], 'frame')} lost"


def _fit(summary: Summary) -> Iterator[str]:
    state = "" if summary["fitted"] else " (already up to date)"
    yield f"Model     {summary['method']}, from {count(summary['frames_sampled'], 'frame')}{state}"


def _detect(summary: Summary) -> Iterator[str]:
    changes = f", {count(summary['scene_changes'], 'scene change')}" if summary["scene_changes"] else ""
    yield (
        f"Found     {count(summary['events'], 'event')}{changes} and "
        f"{count(summary['detections'], 'detection')} in {count(summary['scored'], 'frame')}"
    )
    if summary["method"] == "paper" and not summary["detections"]:
        yield "          The paper's constants suit large objects; try a smaller --window and --min-area."
    yield f"Tables    {summary['path']}"


def _train(summary: Summary) -> Iterator[str]:
    yield f"Trained   on {count(summary['labels']['used'], 'labelled crop')}"


def _classify(summary: Summary) -> Iterator[str]:
    classes = ", ".join(f"{number:,} {name}" for name, number in summary["events"].items())
    yield f"Classes   {classes} (events; encoder {summary['encoder']['name']})"


def _report(path: str) -> Iterator[str]:
    yield f"Report    {path}"


_LINES: dict[str, Callable[[Any], Iterator[str]]] = {
    "ingest": _ingest,
    "fit": _fit,
    "detect": _detect,
    "train": _train,
    "classify": _classify,
    "report": _report,
}


def finish(stages: Summary, as_json: bool, shown: Summary | None = None) -> None:
    """Print the stages' summaries, and exit 3 if some input was skipped or damaged."""
    if as_json:
        print_json(stages if shown is None else shown)
    else:
        for stage, summary in stages.items():
            if stage == "evaluate":
                from dsde.cli.evaluation import print_evaluation  # which imports this module

                print_evaluation(summary)
            else:
                say("\n".join(_LINES[stage](summary)))
    if "ingest" in stages and (stages["ingest"]["skipped"] or stages["ingest"]["damaged"]):
        raise typer.Exit(INCOMPLETE_INPUT)


def finish_stage(stage: str, summary: Summary, as_json: bool) -> None:
    finish({stage: summary}, as_json, summary)
