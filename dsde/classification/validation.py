"""How accurate a recipe is: on the paper's random splits, and with whole clips or events held out."""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsde.classification.classifier import VACANT
from dsde.classification.linear import Floats, Linear, Rows, fit_linear, probabilities
from dsde.classification.recipes import Recipe
from dsde.classification.voting import vote

UNITS = ("clip", "event", "track")

Confusion = NDArray[np.int64]
Progress = Callable[[Sequence[Any]], Iterable[Any]]

_TEST_SHARE = 0.2
_MOST_FOLDS = 20


@dataclass(frozen=True)
class Problem:
    """`examples` has a row for each labelled crop: its class's position as `code`, its `time`, and its UNITS.

    `appearance` and `geometry` have their rows and then those of `bystanders`. A bystander has a `track`,
    and the label of the example that is its `host`; it is trained on with that example, and never tested.
    """

    examples: pd.DataFrame
    appearance: Floats
    geometry: Floats
    classes: list[str]
    recipe: Recipe
    bystanders: pd.DataFrame | None = None

    @property
    def codes(self) -> Rows:
        return self.examples.code.to_numpy(np.intp)

    def fit(self, rows: Rows, hidden_tracks: Collection[int] = ()) -> Linear:
        if self.bystanders is None or self.bystanders.empty:
            return self._fit(rows, self.codes[rows])
        usable = self.bystanders.host.isin(rows) & ~self.bystanders.track.isin(hidden_tracks)
        extra, hosts = len(self.examples) + np.flatnonzero(usable), self.bystanders.host[usable].to_numpy()
        if VACANT in self.classes:  # one that looks like a false detection is better left as that
            guesses = self._predict(self._fit(rows, self.codes[rows]), extra).argmax(axis=1)
            extra, hosts = (each[guesses != self.classes.index(VACANT)] for each in (extra, hosts))
        return self._fit(np.r_[rows, extra], self.codes[np.r_[rows, hosts]])

    def test(self, training: Rows, testing: Rows, *, whole_tracks: bool) -> Confusion:
        """Counts by true class (rows) and predicted class. With `whole_tracks` the tested rows vote."""
        tested = self.examples.iloc[testing]
        chances = self._predict(self.fit(training, tested.track if whole_tracks else ()), testing)
        if whole_tracks:
            chances = vote(chances, tested.track, tested.time, self.recipe.vote_seconds)
        size = len(self.classes)
        pairs = self.codes[testing] * size + chances.argmax(axis=1)
        return np.bincount(pairs, minlength=size**2).reshape(size, size)

    def _fit(self, rows: Rows, labels: Rows) -> Linear:
        return fit_linear(self.appearance[rows], self.geometry[rows], labels, len(self.classes), self.recipe)

    def _predict(self, model: Linear, rows: Rows) -> NDArray[np.float64]:
        return probabilities(model, self.appearance[rows] @ model.appearance, self.geometry[rows])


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
