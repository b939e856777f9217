"""`dsde train` and `dsde classify`."""

from collections.abc import Iterator
from typing import Annotated, Any

import typer

import dsde
from dsde.cli.options import (
    AsJson,
    RunName,
    Scheduler,
    Work,
    Workers,
    print_json,
    print_table,
    say,
    with_settings,
)
from dsde.settings.classify import ClassifySettings, TrainSettings
from dsde.wording import counted

Workspaces = Annotated[
    list[str],
    typer.Argument(metavar="WORK...", help="One workspace for each camera. The first keeps the classifier."),
]
Labels = Annotated[
    list[str] | None,
    typer.Option(
        metavar="PATH",
        help="A CSV (repeat for several; with several workspaces, one for each), or a folder of crops for "
        "each class. Default: the verdicts given in `dsde review`.",
    ),
]
ClassifierPlace = Annotated[
    str | None, typer.Option(metavar="PATH", help="Use this file's or this other workspace's classifier.")
]

_BASELINES = {
    "whole_frame": "whole frames, paper recipe",
    "whole_frame_tuned": "whole frames, tuned recipe",
    "proportions": "the box's proportions alone",
}


@with_settings(TrainSettings)
def train(
    work: Workspaces,
    labels: Labels = None,
    run: RunName = "default",
    as_json: AsJson = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    **settings: Any,
) -> None:
    """Train a classifier on labelled detections, and measure its accuracy."""
    result = dsde.train(work, labels or None, run=run, workers=workers, scheduler=scheduler, **settings)
    (print_json if as_json else print_training)(result)


@with_settings(ClassifySettings)
def classify(
    work: Work,
    run: RunName = "default",
    classifier: ClassifierPlace = None,
    as_json: AsJson = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    **settings: Any,
) -> None:
    """Label every detection, track and event of a run."""
    result = dsde.classify(
        work, run=run, classifier=classifier, workers=workers, scheduler=scheduler, **settings
    )
    if as_json:
        print_json(result)
    else:
        print_classes(result)
        say("`dsde report` shows them.")


def print_classes(result: dict[str, Any]) -> None:
    tables = ("events", "tracks", "detections")
    rows = [(name, *(f"{result[table].get(name, 0):,}" for table in tables)) for name in result["detections"]]
    say(f"Classified run '{result['run']}' with the encoder {result['encoder']['name']}.")
    print_table("", ["Class", *map(str.capitalize, tables)], rows)
    if distance := result["distance"]:
        say(
            f"Distance from the training set: {distance['mean']:.2f} on average, where 1 is as far as "
            f"held-out crops went; {distance['far']:.0%} lie beyond that."
        )


def print_training(result: dict[str, Any]) -> None:
    labels, held_out = result["labels"], result["held_out"]
    say(
        f"Trained on {labels['used']:,} of {sum(labels['examples'].values()):,} labelled crops, with the "
        f"encoder {result['encoder']['name']} and the {result['recipe']} recipe."
    )
    by_class = ", ".join(f"{count:,} {name}" for name, count in labels["no_detection_by_class"].items())
    say(
        f"Labelled frames with no detection: {labels['no_detection']:,}"
        + (f" ({by_class})." if by_class else ".")
    )
    if labels["vacant_and_empty"]:
        say(f"Vacant frames that rightly have none: {labels['vacant_and_empty']:,}.")
    say()
    print_table("", ["Test", "Accuracy", "Balanced"], _accuracy_rows(result))
    if held_out["folds"]:
        rows = [
            (name, *(f"{count:,}" for count in counts), _percent(held_out["recall"][name]))
            for name, counts in zip(result["classes"], held_out["confusion"], strict=True)
        ]
        print_table("", ["Held out: label \\ predicted", *result["classes"], "Recall"], rows)
    if labels["whole_events"]:
        say(
            "Events were labelled whole, so their ordinary moments count as errors even when rightly classed."
        )
    say("Neighbouring frames leak across random splits; only the held-out figure predicts new footage.")
    say(f"Saved {result['path']}. Apply it with `dsde classify`.")


def _accuracy_rows(result: dict[str, Any]) -> list[tuple[str, str, str]]:
    held_out = result["held_out"]
    names = {"held_out": f"Whole {held_out['unit']}s held out ({held_out['groups']:,})"}
    if result["random_split"]["splits"]:
        names["random_split"] = f"Random 80/20 splits ({result['random_split']['splits']:,})"
    rows = []
    for protocol, name in names.items():
        rows.append((name, result[protocol]))
        if result["labels"]["no_detection"]:
            rows.append(("  counting no detection as an error", result[protocol]["counting_missed"]))
        rows += [(f"  {title}", result[key][protocol]) for key, title in _BASELINES.items() if result[key]]
    return [(name, _percent(each["accuracy"]), _percent(each["balanced_accuracy"])) for name, each in rows]


def _percent(share: float | None) -> str:
    return "untested" if share is None else f"{share:.1%}"


def train_lines(summary: dict[str, Any]) -> Iterator[str]:
    yield f"Trained   on {counted(summary['labels']['used'], 'labelled crop')}"


def classify_lines(summary: dict[str, Any]) -> Iterator[str]:
    classes = ", ".join(f"{number:,} {name}" for name, number in summary["events"].items())
    yield f"Classes   {classes} (events; encoder {summary['encoder']['name']})"
