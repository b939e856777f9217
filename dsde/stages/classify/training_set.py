"""Encoded examples, any subset of which can be trained on without sight of the rest."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsde.labels.acts import VACANT
from dsde.stages.classify.linear import Floats, Linear, Rows, class_scores, fit_linear
from dsde.stages.classify.recipes import Recipe

_SELECTION_ROUNDS = 2
_SELECTION_FREEDOM = 30  # the inverse penalty times the rows: a strong L2 penalty, to limit overfitting


@dataclass(frozen=True)
class TrainingSet:
    """`examples` has a row for each labelled crop, with its class's position as `code`.

    `appearance` and `geometry` have their rows and then those of the unlabelled `negatives`. Each of those
    has a `track`, and the label of the example that is its `host`; it is trained on with that example,
    and never tested.
    """

    examples: pd.DataFrame
    appearance: Floats
    geometry: Floats
    classes: list[str]
    recipe: Recipe
    negatives: pd.DataFrame | None = None

    @property
    def codes(self) -> Rows:
        return self.examples.code.to_numpy(np.intp)

    def fit(self, rows: Rows, hidden_tracks: Collection[int] = ()) -> Linear:
        rows = self._select_instances(rows)
        if self.negatives is None or self.negatives.empty:
            return self._fit(rows, self.codes[rows])
        usable = self.negatives.host.isin(rows) & ~self.negatives.track.isin(hidden_tracks)
        extra, hosts = len(self.examples) + np.flatnonzero(usable), self.negatives.host[usable].to_numpy()
        if VACANT in self.classes:  # one that looks like a false detection is better left as that
            guesses = self.scores(self._fit(rows, self.codes[rows]), extra).argmax(axis=1)
            extra, hosts = (each[guesses != self.classes.index(VACANT)] for each in (extra, hosts))
        return self._fit(np.r_[rows, extra], self.codes[np.r_[rows, hosts]])

    def scores(self, model: Linear, rows: Rows) -> NDArray[np.float64]:
        return class_scores(model, self.appearance[rows] @ model.appearance, self.geometry[rows])

    def _select_instances(self, rows: Rows) -> Rows:
        """Of each event with a `weak` label, keep the half that looks most like its class.

        Someone who falls walks in first, and the walk must not be learnt as the fall.
        """
        from scipy.special import softmax

        examples = self.examples.iloc[rows]
        if "weak" not in examples or not examples.weak.any():
            return rows
        stiff = replace(self, recipe=replace(self.recipe, inverse_penalty=_SELECTION_FREEDOM / len(rows)))
        kept = rows
        for _ in range(_SELECTION_ROUNDS):
            chances = softmax(self.scores(stiff._fit(kept, self.codes[kept]), rows), axis=1)
            likeness = pd.Series(chances[np.arange(len(rows)), self.codes[rows]], examples.index)
            middle = likeness.groupby([examples.bag, examples.code]).transform("median")
            kept = rows[~examples.weak | (likeness >= middle)]
        return kept

    def _fit(self, rows: Rows, labels: Rows) -> Linear:
        geometry = self.geometry[rows]
        # Every other row is shown with no history, as one who was down when the track began would be.
        geometry[::2, 1:] = 0
        return fit_linear(self.appearance[rows], geometry, labels, len(self.classes), self.recipe)
