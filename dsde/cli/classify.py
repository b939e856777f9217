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

Labels = Annotated[
    list[str],
    typer.Option(metavar="PATH", help="A CSV (repeat for several), or a folder of crops for each class."),
]
ClassifierPlace = Annotated[
    str | None, typer.Option(metavar="PATH", help="Use this file's or this other workspace's classifier.")
]


@with_settings(TrainSettings)
def train(
    work: Work,
    labels: Labels,
    run: RunName = "default",
    as_json: AsJson = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    **settings: Any,
) -> None:
    """Train a classifier on labelled detections, and measure its accuracy."""
    result = dsde.train(work, labels, run=run, workers=workers, scheduler=scheduler, **settings)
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
    """Label every detection and event of a run."""
    result = dsde.classify(
        work, run=run, classifier=classifier, workers=workers, scheduler=scheduler, **settings
    )
    if as_json:
        print_json(result)
    else:
        print_classes(result)
        say("`dsde report` shows them.")


def print_classes(result: dict[str, Any]) -> None:
    rows = [
        (name, f"{result['events'][name]:,}", f"{result['detections'][name]:,}") for name in result["classes"]
    ]
    say(f"Classified run '{result['run']}' with the encoder {result['encoder']['name']}.")
    print_table("", ["Class", "Events", "Detections"], rows)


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
    held_out, baseline = result["held_out"], result["whole_frame"]
    names = {"held_out": f"Whole {held_out['unit']}s held out ({held_out['groups']:,})"}
    if result["random_split"]["splits"]:
        names["random_split"] = f"Random 80/20 splits ({result['random_split']['splits']:,})"
    rows = []
    for protocol, name in names.items():
        rows.append((name, result[protocol]))
        if result["labels"]["no_detection"]:
            rows.append(("  counting no detection as an error", result[protocol]["counting_missed"]))
        if baseline:
            rows.append(("  whole-frame baseline", baseline[protocol]))
    return [(name, _percent(each["accuracy"]), _percent(each["balanced_accuracy"])) for name, each in rows]


def _percent(share: float | None) -> str:
    return "untested" if share is None else f"{share:.1%}"


def train_lines(summary: dict[str, Any]) -> Iterator[str]:
    yield f"Trained   on {counted(summary['labels']['used'], 'labelled crop')}"


def classify_lines(summary: dict[str, Any]) -> Iterator[str]:
    classes = ", ".join(f"{number:,} {name}" for name, number in summary["events"].items())
    yield f"Classes   {classes} (events; encoder {summary['encoder']['name']})"
