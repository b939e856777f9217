"""The train stage: fit a classifier to labelled detections, and measure it honestly."""

import logging
import os
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dsde.errors import InputError
from dsde.locations import Location
from dsde.runtime.cluster import check_cluster_choice, cluster
from dsde.runtime.progress import track
from dsde.settings.classify import TrainSettings
from dsde.settings.signatures import takes
from dsde.stages.classify.backbones import encoder_for_training
from dsde.stages.classify.classifier import Classifier, alert_classes
from dsde.stages.classify.encode import feature_job
from dsde.stages.classify.folds import Problem
from dsde.stages.classify.linear import Floats, Linear, Span
from dsde.stages.classify.recipes import RECIPES, Features
from dsde.stages.classify.stored import CLASSIFIER_KEY, write_classifier
from dsde.stages.classify.training_set import TrainingSet, from_folder, from_tables
from dsde.stages.classify.validation import counting_missed, held_out, random_splits
from dsde.store.cube import Cube
from dsde.store.lock import writing
from dsde.store.runs import Run
from dsde.store.workspace import Workspace


@takes(TrainSettings)
def train(
    work: Location,
    labels: Location | Sequence[Location],
    *,
    run: str = "default",
    workers: int | None = None,
    scheduler: str | None = None,
    **settings: Any,
) -> dict[str, Any]:
    """Train the workspace's classifier on the run's detections, and return its accuracy.

    `labels` is one CSV or several, or a folder with a folder of crops for each class. The headline is
    `held_out`; `random_split` is the paper's protocol. `settings` are the options of `dsde train`.
    """
    options = TrainSettings.parse(settings)
    check_cluster_choice(workers, scheduler)
    workspace = Workspace(work)
    Cube.open(workspace)  # before the lock, which would create a mistyped workspace
    with writing(workspace):
        data = _read_labels(workspace, run, labels, options)
        encoder, recipe = encoder_for_training(workspace, options), RECIPES[options.recipe]
        with cluster(workers, scheduler) as client:
            encoded, geometry = data.encode(client, feature_job(workspace, encoder, pooled=recipe.pooled))
            frames = None
            if options.baseline:
                frames = data.encode_frames(client, feature_job(workspace, encoder, pooled=False))
        model, figures = fit_and_measure(data, encoded.vectors, geometry, options)
        whole_frame = None if frames is None else measure_baseline(data, *frames, options)
        training = {"labels": data.account, **figures, "whole_frame": whole_frame}
        alert = alert_classes(data.account["examples"])
        classifier = Classifier(
            data.classes, encoder.identity, recipe.name, recipe.vote_seconds, alert, model, training
        )
        write_classifier(workspace, classifier)
    _warn_of_untested(figures["held_out"], data)
    return {
        "classifier": classifier.id,
        "path": workspace.url(CLASSIFIER_KEY),
        "encoder": encoder.identity,
        "recipe": recipe.name,
        "classes": data.classes,
        "alert": classifier.alert,
        "features": encoded.vectors.shape[1],
        "encoded": encoded.fresh,
        **training,
    }


def fit_and_measure(
    data: TrainingSet, features: Features, geometry: Floats, options: TrainSettings
) -> tuple[Linear, dict[str, Any]]:
    """The model of all the examples, and its recipe's accuracy by both protocols."""
    span, recipe = Span(features), RECIPES[options.recipe]
    problem = Problem(data.examples, span.coordinates, geometry, data.classes, recipe, data.bystanders)
    figures = _measure(problem, data.unit, options, "")
    for each in figures.values():
        counts = data.account["examples"], data.account["no_detection_by_class"]
        each["counting_missed"] = counting_missed(each, *counts)
    return span.to_features(problem.fit(np.arange(len(data.examples)))), figures


def measure_baseline(
    data: TrainingSet, frames: pd.DataFrame, features: Features, options: TrainSettings
) -> dict[str, Any]:
    """The accuracy of the paper's recipe on whole frames."""
    no_geometry = np.empty((len(frames), 0), np.float32)
    problem = Problem(frames, Span(features).coordinates, no_geometry, data.classes, RECIPES["paper"])
    return _measure(problem, data.unit, options, " (frames)")


def _measure(problem: Problem, unit: str, options: TrainSettings, note: str) -> dict[str, Any]:
    folds, splits = (partial(track, description=name + note) for name in ("Holding out", "Splitting"))
    return {
        "held_out": held_out(problem, unit, options.seed, folds),
        "random_split": random_splits(problem, options.splits, options.seed, splits),
    }


def _read_labels(
    workspace: Workspace, run: str, labels: Location | Sequence[Location], options: TrainSettings
) -> TrainingSet:
    paths = [
        Path(each).expanduser() for each in ([labels] if isinstance(labels, str | os.PathLike) else labels)
    ]
    if not paths:
        raise InputError("labels: name a CSV file or a folder of crops")
    folder = next((path for path in paths if path.is_dir()), None)
    if folder is None:
        return from_tables(Cube.open(workspace), Run.open(workspace, run), paths, options)
    if len(paths) > 1:
        raise InputError(f"{folder}: a folder of crops cannot be combined with other labels")
    return from_folder(folder, options)


def _warn_of_untested(result: dict[str, Any], data: TrainingSet) -> None:
    if result["untested"]:
        names = ", ".join(f"'{name}'" for name in result["untested"])
        remedy = f"label each class in two {result['unit']}s or more"
        if data.cube is None:
            remedy = "put each event's crops in a folder of their own, such as safe/monday/"
        logging.getLogger("dsde").warning("No held-out accuracy for %s: %s", names, remedy)
