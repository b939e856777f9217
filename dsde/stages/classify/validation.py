"""How accurate a recipe is: on the paper's random splits, and with whole clips or events held out."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsde.stages.classify.folds import Confusion, Problem
from dsde.stages.classify.linear import Rows

UNITS = ("clip", "event", "track")

Progress = Callable[[Sequence[Any]], Iterable[Any]]

_TEST_SHARE = 0.2
_MOST_FOLDS = 20


def random_splits(problem: Problem, splits: int, seed: int, progress: Progress = iter) -> dict[str, Any]:
    """The paper's protocol: means over random 80/20 splits of single crops, with no vote."""
    generator, count = np.random.default_rng(seed), len(problem.examples)
    confusions = []
    for _ in progress(range(splits)):
        testing, training = np.split(generator.permutation(count), [max(1, round(count * _TEST_SHARE))])
        if len(np.unique(problem.codes[training])) > 1:
            confusions.append(problem.test(np.sort(training), testing, whole_tracks=False))
    accuracies = [np.trace(each) / each.sum() for each in confusions]
    return {
        **scores(confusions, problem.classes),
        "median_accuracy": float(np.median(accuracies)) if accuracies else None,
        "splits": len(confusions),
    }


def held_out(problem: Problem, unit: str, seed: int, progress: Progress = iter) -> dict[str, Any]:
    """Each `unit` is predicted by a model that saw none of it.

    A class that lies in one unit only cannot be both learnt and tested, and is left untested.
    """
    examples, codes = problem.examples, problem.codes
    testable = np.isin(codes, testable_classes(examples, unit))
    folds = _folds(examples[unit].to_numpy(), codes, seed)
    confusions = []
    for fold in progress(np.unique(folds[testable]).tolist()):
        training, testing = np.flatnonzero(folds != fold), np.flatnonzero((folds == fold) & testable)
        if len(np.unique(codes[training])) > 1:  # one class alone would be right for no merit
            confusions.append(problem.test(training, testing, whole_tracks=True))
    result = scores(confusions, problem.classes)
    untested = [name for name, recall in result["recall"].items() if recall is None]
    groups = int(examples[unit].nunique())
    return {**result, "unit": unit, "groups": groups, "folds": len(confusions), "untested": untested}


def testable_classes(examples: pd.DataFrame, unit: str) -> list[int]:
    groups = examples.groupby("code")[unit].nunique()
    return list(groups.index[groups > 1])


def coarsest_unit(examples: pd.DataFrame, units: Sequence[str] = UNITS) -> str:
    """The first of the units with which the most classes can be tested."""
    return max(units, key=lambda unit: len(testable_classes(examples, unit)))


def _folds(groups: NDArray[Any], codes: Rows, seed: int) -> Rows:
    """A fold for each group; or, with many groups, folds that share out each class's groups."""
    positions, distinct = pd.factorize(groups)
    if len(distinct) <= _MOST_FOLDS:
        return np.asarray(positions, np.intp)
    spread = pd.Series(positions).groupby(codes).transform("nunique")
    rarest = pd.DataFrame({"spread": spread, "code": codes}).assign(group=positions)
    rarest = rarest.sort_values(["spread", "code"]).drop_duplicates("group").sample(frac=1, random_state=seed)
    dealt = rarest.sort_values("code", kind="stable").group.to_numpy()
    return (np.argsort(dealt) % _MOST_FOLDS)[positions]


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
