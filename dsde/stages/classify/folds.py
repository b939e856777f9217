"""Encoded examples, any subset of which can be trained on without sight of the rest."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsde.labels.acts import VACANT
from dsde.stages.classify.linear import Floats, Linear, Rows, fit_linear, probabilities
from dsde.stages.classify.recipes import Recipe
from dsde.stages.classify.voting import vote

Confusion = NDArray[np.int64]

_SIFTING_ROUNDS = 2
_SIFTING_FREEDOM = 30  # the inverse penalty times the rows: too stiff a model to learn crops by heart


@dataclass(frozen=True)
class Problem:
    """`examples` has a row for each labelled crop, with its class's position as `code`.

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
        rows = self._sift(rows)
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

    def _sift(self, rows: Rows) -> Rows:
        """Of each event whose label is `loose`, keep the half that looks most like its class.

        Someone who falls walks in first, and the walk must not be learnt as the fall.
        """
        examples = self.examples.iloc[rows]
        if "loose" not in examples or not examples.loose.any():
            return rows
        stiff = replace(self, recipe=replace(self.recipe, inverse_penalty=_SIFTING_FREEDOM / len(rows)))
        kept = rows
        for _ in range(_SIFTING_ROUNDS):
            chances = self._predict(stiff._fit(kept, self.codes[kept]), rows)
            likeness = pd.Series(chances[np.arange(len(rows)), self.codes[rows]], examples.index)
            middle = likeness.groupby([examples.event, examples.code]).transform("median")
            kept = rows[~examples.loose | (likeness >= middle)]
        return kept

    def _fit(self, rows: Rows, labels: Rows) -> Linear:
        return fit_linear(self.appearance[rows], self.geometry[rows], labels, len(self.classes), self.recipe)

    def _predict(self, model: Linear, rows: Rows) -> NDArray[np.float64]:
        return probabilities(model, self.appearance[rows] @ model.appearance, self.geometry[rows])
