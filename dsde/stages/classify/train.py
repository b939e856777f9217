"""The train stage: fit a classifier to labelled detections, and measure it honestly."""

import logging
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dsde.errors import InputError
from dsde.locations import Location, as_paths
from dsde.networks.describer import KIND as DESCRIBER
from dsde.runtime.cluster import check_cluster_choice
from dsde.runtime.progress import track
from dsde.settings.classify import TrainSettings
from dsde.settings.signatures import takes
from dsde.stages.classify.backbones import encoder_for_training
from dsde.stages.classify.classifier import Calibration, Classifier
from dsde.stages.classify.encode import Encoding
from dsde.stages.classify.examples import Camera, Examples, from_cameras, from_folder
from dsde.stages.classify.linear import Floats, Linear, PcaBasis
from dsde.stages.classify.recipes import RECIPES, Recipe, embed
from dsde.stages.classify.scenery import Scenery, SceneryExamples, learn_scenery
from dsde.stages.classify.stored import (
    CANDIDATE_KEY,
    CLASSIFIER_KEY,
    has_classifier,
    read_classifier,
    write_classifier,
)
from dsde.stages.classify.training_set import TrainingSet
from dsde.stages.classify.validation import HeldOut, calibrate, counting_missed, held_out, random_splits
from dsde.stages.classify.words import with_words, word_vectors
from dsde.stages.describe.encoded import Features
from dsde.store.cube import Cube
from dsde.store.features import keep_weights
from dsde.store.lock import writing
from dsde.store.runs import Run
from dsde.store.workspace import Workspace

Labels = Location | Sequence[Location] | None
Progress = Callable[[str, float], None]  # a step's name, and the share of all the work that is done

_BASELINES = ("whole_frame", "whole_frame_tuned", "proportions")
_ENCODING_SHARE = 0.7


@takes(TrainSettings)
def train(
    work: Location | Sequence[Location],
    labels: Labels = None,
    *,
    run: str = "default",
    workers: int | None = None,
    scheduler: str | None = None,
    **settings: Any,
) -> dict[str, Any]:
    """Train a classifier on labelled detections, store it in the workspace, and measure its accuracy.

    Args:
        work: The workspace, or one for each of several cameras. The first keeps the classifier.
        labels: A CSV file or several, or a folder with a folder of crops for each class. With several
            workspaces, one CSV for each, in the same order. Default: the verdicts given in `dsde review`.
        run: The run whose detections are labelled.
        workers: The number of local workers. Default: one for each core.
        scheduler: The address of a Dask scheduler to use instead.

    Returns:
        The `classifier`'s id, its `path`, `encoder`, `classes` and `alert` classes; an account of the
        `labels`; and accuracies as shares from 0 to 1. The headline is `held_out`, and `random_split` is
        the paper's protocol. The baselines are `whole_frame`, `whole_frame_tuned` and `proportions`.

    Example:
        >>> result = dsde.train("work", "labels.csv", splits=0, baseline=False)
        >>> result["classes"], result["alert"]
        (['safe', 'unsafe'], ['unsafe'])
    """
    options = TrainSettings.parse(settings)
    check_cluster_choice(workers, scheduler)
    workspaces = _open(work)  # before the lock, which would create a mistyped workspace
    with writing(workspaces[0]):
        return _train(workspaces, run, labels, options, CLASSIFIER_KEY, workers, scheduler)


def train_candidate(
    work: Location,
    labels: Labels = None,
    *,
    run: str = "default",
    progress: Progress | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    **settings: Any,
) -> dict[str, Any]:
    """As `train`, but the stored classifier stays until `accept_candidate`, and no lock is taken.

    The result's `before` is the stored classifier's held-out figure, or None.
    """
    options = TrainSettings.parse(settings)
    check_cluster_choice(workers, scheduler)
    [workspace] = _open(work)
    result = _train(
        [workspace], run, labels, options, CANDIDATE_KEY, workers, scheduler, progress or _no_progress
    )
    before = read_classifier(workspace).training.get("held_out") if has_classifier(workspace) else None
    return {**result, "before": before}


def accept_candidate(work: Location, classifier_id: str | None = None) -> str:
    """Make the candidate the workspace's classifier, if it has this id, and return its id."""
    workspace = Workspace(work)
    if not workspace.exists(CANDIDATE_KEY):
        raise InputError(f"{workspace.location}: has no candidate classifier; train one first")
    candidate = read_classifier(workspace, CANDIDATE_KEY)
    if classifier_id not in (None, candidate.id):
        raise InputError(f"{workspace.url(CANDIDATE_KEY)}: has been trained again since; look at it first")
    write_classifier(workspace, candidate)
    workspace.remove(CANDIDATE_KEY)
    return candidate.id


def reject_candidate(work: Location) -> None:
    Workspace(work).remove(CANDIDATE_KEY)


def _no_progress(step: str, share: float) -> None:
    pass


def _open(work: Location | Sequence[Location]) -> list[Workspace]:
    workspaces = [Workspace(each) for each in as_paths(work)]
    if not workspaces:
        raise InputError("work: name a workspace")
    for number, workspace in enumerate(workspaces):
        Cube.open(workspace)
        if workspace.location in [each.location for each in workspaces[:number]]:
            raise InputError(f"{workspace.location}: is named twice")
    return workspaces


def _read_labels(
    workspaces: list[Workspace], run: str, labels: Labels, options: TrainSettings, encoder: dict[str, Any]
) -> Examples:
    paths = [] if labels is None else [Path(each).expanduser() for each in as_paths(labels)]
    if labels is not None and not paths:
        raise InputError("labels: name a CSV file or a folder of crops")
    if folder := next((path for path in paths if path.is_dir()), None):
        if len(paths) > 1 or len(workspaces) > 1:
            raise InputError(f"{folder}: a folder of crops cannot be combined with other labels")
        return from_folder(folder, options)
    if len(workspaces) > 1 and len(paths) not in (0, len(workspaces)):
        raise InputError(
            f"labels: give one file for each of the {len(workspaces)} workspaces, in the same order, "
            "or none to use their verdicts"
        )
    cameras = [
        Camera(
            Cube.open(each),
            Run.open(each, run),
            paths if len(workspaces) == 1 else paths[at : at + 1],
            encoder,
        )
        for at, each in enumerate(workspaces)
    ]
    return from_cameras(cameras, options)


def _train(
    workspaces: list[Workspace],
    run: str,
    labels: Labels,
    options: TrainSettings,
    key: str,
    workers: int | None,
    scheduler: str | None,
    progress: Progress = _no_progress,
) -> dict[str, Any]:
    workspace, recipe = workspaces[0], RECIPES[options.recipe]
    encoder = encoder_for_training(workspace, options, run)
    data, described = (
        _read_labels(workspaces, run, labels, options, encoder.identity),
        Run.find(workspace, run),
    )
    words = None
    if described and (described.record.describer or {}).get("sha256", 0) == encoder.identity.get("sha256"):
        words = word_vectors(described, data.classes)
    baselines: dict[str, Any] = dict.fromkeys(_BASELINES)
    progress("Encoding crops", 0)
    with Encoding(workspace, encoder.identity, lambda: encoder.weights, workers, scheduler) as encoding:
        encoding.progress = lambda share: progress("Encoding crops", share * _ENCODING_SHARE)
        features, geometry = data.encode(encoding, recipe)
        fresh, encoding.progress = encoding.fresh, lambda share: None
        scenery_examples = data.encode_scenery(encoding, recipe)
        model, calibration, scenery, figures = fit_and_measure(
            data, features, geometry, options, progress, scenery_examples, words
        )
        if options.baseline:
            baselines |= _measure_baselines(data, encoding, geometry, options, encoder.identity)
    training = {"labels": data.account, **figures, **baselines, "cameras": max(1, len(data.cubes))}
    training["temperature"] = float(calibration.temperature) if calibration else None
    classifier = Classifier(
        data.classes, encoder.identity, recipe, data.alert, model, training, calibration, scenery
    )
    keep_weights(workspace, encoder.identity, encoder.weights)
    write_classifier(workspace, classifier, key)
    progress("Done", 1)
    _warn_of_untested(figures["held_out"], data)
    return {
        "classifier": classifier.id,
        "path": workspace.url(key),
        "encoder": encoder.identity,
        "recipe": recipe.name,
        "classes": data.classes,
        "alert": data.alert,
        "features": features.shape[1],
        "encoded": fresh,
        **training,
    }


def fit_and_measure(
    data: Examples,
    features: Features,
    geometry: Floats,
    options: TrainSettings,
    progress: Progress = _no_progress,
    scenery_examples: SceneryExamples | None = None,
    words: Floats | None = None,
) -> tuple[Linear, Calibration | None, Scenery | None, dict[str, Any]]:
    """The parts of a classifier of all the examples, and its recipe's accuracy by both protocols."""
    recipe, count = RECIPES[options.recipe], len(data.rows)
    widening = None if words is None else with_words(features, words)
    basis = PcaBasis(features if widening is None else features @ widening)
    training = TrainingSet(data.rows, basis.coordinates, geometry, data.classes, recipe, data.negatives)
    figures, tested = _measure(training, data.unit, options, "", progress)
    for each in figures.values():
        counts = data.account["examples"], data.account["no_detection_by_class"]
        each["counting_missed"] = counting_missed(each, *counts)
    fitted = training.fit(np.arange(count))
    model = basis.to_features(fitted)
    if widening is not None:
        model = model._replace(appearance=widening @ model.appearance)
    if not recipe.calibrated:
        return model, None, None, figures
    # Each class has an equal part in it, so that with no say from appearance none is favoured.
    neutral = pd.DataFrame(features[:count] @ model.appearance).groupby(training.codes).mean().mean()
    crops = embed(features)
    scenery = scenery_examples and learn_scenery(
        training, fitted, crops, tested.folds, data.alert, scenery_examples
    )
    return model, calibrate(training, tested, crops[:count], neutral.to_numpy()), scenery, figures


def _measure_baselines(
    data: Examples, encoding: Encoding, geometry: Floats, options: TrainSettings, encoder: dict[str, Any]
) -> Iterator[tuple[str, dict[str, Any]]]:
    tuned, count = RECIPES["tuned"], len(data.rows)
    no_appearance = np.empty((count, 0), np.float32)
    proportions = TrainingSet(data.rows, no_appearance, geometry[:count, :1], data.classes, tuned)
    yield "proportions", _measure(proportions, data.unit, options, " (boxes)")[0]
    if data.has_frames and encoder["kind"] != DESCRIBER:  # which would cost more than all the rest
        for name, recipe in (("whole_frame", RECIPES["paper"]), ("whole_frame_tuned", tuned)):
            frames, features = data.encode_frames(encoding, recipe, RECIPES[options.recipe].sampled)
            yield name, measure_frames(data, frames, features, recipe, options)


def measure_frames(
    data: Examples, frames: pd.DataFrame, features: Features, recipe: Recipe, options: TrainSettings
) -> dict[str, Any]:
    """The accuracy of a recipe on whole frames, which vote along their clip."""
    no_geometry, rows = np.empty((len(frames), 0), np.float32), frames
    if data.unit != "track":
        rows = frames.assign(track=frames[data.unit])
    if not recipe.refine_labels:
        rows = rows.assign(weak=False)
    training = TrainingSet(rows, PcaBasis(features).coordinates, no_geometry, data.classes, recipe)
    return _measure(training, data.unit, options, " (frames)")[0]


def _measure(
    training: TrainingSet, unit: str, options: TrainSettings, note: str, progress: Progress = _no_progress
) -> tuple[dict[str, Any], HeldOut]:
    def folds(numbers: Sequence[int]) -> Iterator[int]:
        for done, number in enumerate(track(numbers, f"Holding out{note}")):
            progress("Holding out", _ENCODING_SHARE + (1 - _ENCODING_SHARE) * done / len(numbers))
            yield number

    tested, splits = (
        held_out(training, unit, options.seed, folds),
        partial(track, description=f"Splitting{note}"),
    )
    shuffled = random_splits(training, options.splits, options.seed, splits)
    return {"held_out": tested.figures, "random_split": shuffled}, tested


def _warn_of_untested(result: dict[str, Any], data: Examples) -> None:
    if result["untested"]:
        names = ", ".join(f"'{name}'" for name in result["untested"])
        remedy = f"label each class in two {result['unit']}s or more"
        if not data.cubes:
            remedy = "put each event's crops in a folder of their own, such as safe/monday/"
        logging.getLogger("dsde").warning("No held-out accuracy for %s: %s", names, remedy)
