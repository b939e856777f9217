"""How accurate a recipe is, on the paper's random splits and with whole groups held out; and how sure."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsde.stages.classify.acts import vote
from dsde.stages.classify.classifier import Calibration
from dsde.stages.classify.linear import Floats, Rows
from dsde.stages.classify.recipes import LEAST_RADIUS, nearest_distances
from dsde.stages.classify.training_set import TrainingSet

UNITS = ("camera", "clip", "event", "track")

Confusion = NDArray[np.int64]
Progress = Callable[[Sequence[Any]], Iterable[Any]]

_TEST_SHARE = 0.2
_MOST_FOLDS = 20
_TEMPERATURES = 0.25, 10.0
_MOST_REFERENCES = 512
_FAMILIAR_SHARE = 0.95


class HeldOut(NamedTuple):
    figures: dict[str, Any]
    folds: Rows  # of each example
    scores: NDArray[np.float64]  # by a model that did not see the example; NaN if it was not tested


def random_splits(data: TrainingSet, splits: int, seed: int, progress: Progress = iter) -> dict[str, Any]:
    """The paper's protocol: means over random 80/20 splits of single crops, with no vote."""
    from sklearn.model_selection import ShuffleSplit

    codes, confusions = data.codes, []
    splitter = ShuffleSplit(splits, test_size=max(1, round(len(codes) * _TEST_SHARE)), random_state=seed)
    for training, testing in progress(list(splitter.split(codes))):
        if len(np.unique(codes[training])) > 1:
            predicted = data.scores(data.fit(np.sort(training)), testing).argmax(axis=1)
            confusions.append(confusion_of(codes[testing], predicted, len(data.classes)))
    accuracies = [np.trace(each) / each.sum() for each in confusions]
    return {
        **scores(confusions, data.classes),
        "median_accuracy": float(np.median(accuracies)) if accuracies else None,
        "splits": len(confusions),
    }


def held_out(data: TrainingSet, unit: str, seed: int, progress: Progress = iter) -> HeldOut:
    """Each `unit` is predicted by a model that saw none of it.

    A class that lies in one unit only cannot be both learnt and tested, and is left untested.
    """
    from scipy.special import softmax

    examples, codes, confusions = data.examples, data.codes, []
    testable = np.isin(codes, testable_classes(examples, unit))
    folds = _folds(examples[unit].to_numpy(), codes, seed)
    unseen = np.full((len(codes), len(data.classes)), np.nan)
    for fold in progress(np.unique(folds[testable]).tolist()):
        training, testing = np.flatnonzero(folds != fold), np.flatnonzero((folds == fold) & testable)
        if len(np.unique(codes[training])) > 1:  # one class alone would be right for no merit
            tested = examples.iloc[testing]
            unseen[testing] = data.scores(data.fit(training, tested.track), testing)
            chances = vote(softmax(unseen[testing], 1), tested.track, tested.time, data.recipe.vote_seconds)
            confusions.append(confusion_of(codes[testing], chances.argmax(axis=1), len(data.classes)))
    result = scores(confusions, data.classes)
    untested = [name for name, recall in result["recall"].items() if recall is None]
    counts = {"unit": unit, "groups": int(examples[unit].nunique()), "folds": len(confusions)}
    return HeldOut({**result, **counts, "untested": untested}, folds, unseen)


def testable_classes(examples: pd.DataFrame, unit: str) -> list[int]:
    groups = examples.groupby("code")[unit].nunique()
    return list(groups.index[groups > 1])


def coarsest_unit(examples: pd.DataFrame, units: Sequence[str]) -> str:
    """The first of the units with which the most classes can be tested."""
    return max(units, key=lambda unit: len(testable_classes(examples, unit)))


def _folds(groups: NDArray[Any], codes: Rows, seed: int) -> Rows:
    """A fold for each group; or, with many groups, folds that share out each class's groups."""
    from sklearn.model_selection import LeaveOneGroupOut, StratifiedGroupKFold

    numbers, distinct = pd.factorize(groups)
    folds = np.zeros(len(groups), np.intp)
    if len(distinct) < 2:
        return folds
    splitter = LeaveOneGroupOut()
    if len(distinct) > _MOST_FOLDS and (commonest := int(np.bincount(codes).max())) > 1:
        splitter = StratifiedGroupKFold(min(_MOST_FOLDS, commonest), shuffle=True, random_state=seed)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The least populated class")  # it is in some of the folds only
        for fold, (_, testing) in enumerate(splitter.split(codes, codes, numbers)):
            folds[testing] = fold
    return folds


def calibrate(data: TrainingSet, tested: HeldOut, embeddings: Floats, neutral: Floats) -> Calibration | None:
    """The temperature and the distance that fit the held-out examples; None if none were tested."""
    if tested.figures["accuracy"] is None:
        return None
    chosen = np.unique(np.linspace(0, len(embeddings) - 1, _MOST_REFERENCES).astype(np.intp))
    distances = [
        nearest_distances(embeddings[tested.folds == fold], embeddings[others])
        for fold in np.unique(tested.folds)
        if len(others := chosen[tested.folds[chosen] != fold])
    ]
    radius = max(np.quantile(np.concatenate(distances), _FAMILIAR_SHARE), LEAST_RADIUS)
    parts = _temperature(tested.scores, data.codes), embeddings[chosen], radius, neutral
    return Calibration(*(np.asarray(each, np.float32) for each in parts))


def _temperature(unseen: NDArray[np.float64], codes: Rows) -> float:
    """Temperature scaling, with the classes weighted equally as they are in the fit."""
    from scipy.optimize import minimize_scalar
    from scipy.special import log_softmax

    tested = np.isfinite(unseen[np.arange(len(codes)), codes])
    unseen, codes = unseen[tested], codes[tested]
    weights = 1 / np.bincount(codes)[codes]

    def loss(temperature: float) -> float:
        return -float(weights @ log_softmax(unseen / temperature, axis=1)[np.arange(len(codes)), codes])

    return float(minimize_scalar(loss, bounds=_TEMPERATURES, method="bounded").x)


def confusion_of(true: Rows, predicted: Rows, classes: int) -> Confusion:
    """Counts by true class (rows) and predicted class."""
    return np.bincount(true * classes + predicted, minlength=classes**2).reshape(classes, classes)


def scores(confusions: Sequence[Confusion], classes: Sequence[str]) -> dict[str, Any]:
    """Figures from the summed confusion matrix; None unless two classes were tested."""
    confusion = sum(confusions, np.zeros((len(classes), len(classes)), np.int64))
    totals, right = confusion.sum(axis=1), confusion.diagonal()
    recall = {name: float(right[i] / totals[i]) if totals[i] else None for i, name in enumerate(classes)}
    tested = [value for value in recall.values() if value is not None]
    return {
        "accuracy": float(right.sum() / totals.sum()) if len(tested) > 1 else None,
        "balanced_accuracy": float(np.mean(tested)) if len(tested) > 1 else None,
        "recall": recall,
        "confusion": confusion.tolist(),
    }


def counting_missed(result: dict[str, Any], found: dict[str, int], missed: dict[str, int]) -> dict[str, Any]:
    """The accuracies if every label that has no detection is an error. Counts are by class."""
    if result["accuracy"] is None:
        return {"accuracy": None, "balanced_accuracy": None}
    recall = {name: 0.0 for name in missed if name not in found}
    recall |= {name: value for name, value in result["recall"].items() if value is not None}
    right = np.array([value * found.get(name, 0) for name, value in recall.items()])
    totals = np.array([found.get(name, 0) + missed.get(name, 0) for name in recall])
    return {
        "accuracy": float(right.sum() / totals.sum()),
        "balanced_accuracy": float(np.mean(right / totals)),
    }
