"""Multinomial logistic regression, made quick where features far outnumber examples."""

import warnings
from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

from dsde.stages.classify.recipes import Recipe
from dsde.stages.describe.encoded import Features

Floats = NDArray[np.float32]
Rows = NDArray[np.intp]

_COLUMNS_AT_ONCE = 4096
_NEGLIGIBLE_VARIANCE = 1e-7  # of the largest; below it a float32 Gram matrix holds only rounding
_LEAST_GEOMETRY_DEVIATION = 0.05  # less is the box's jitter, which must not be scaled up into a signal
_MOST_ITERATIONS = 500


class Linear(NamedTuple):
    """Class scores are `features @ appearance + geometry @ geometry + bias`."""

    appearance: Floats
    geometry: Floats
    bias: Floats


class PcaBasis:
    """The examples' coordinates on all their principal components, where features outnumber them.

    The weights of an L2-penalised linear model lie in their span, so fitting there gives the same
    model with n numbers an example. Distances are unchanged, so held-out rows tell a fit nothing.
    """

    def __init__(self, features: Features | Floats) -> None:
        from scipy.linalg import eigh

        self._features = features
        self.mean = features.mean(axis=0, dtype=np.float64).astype(np.float32)
        self._mixing: Floats | None = None
        if features.shape[1] <= len(features):
            self.coordinates: Floats = features - self.mean
            return
        gram = np.zeros((len(features), len(features)), np.float32)
        for block in self._centred_blocks():
            gram += block @ block.T
        variances, vectors = eigh(gram, overwrite_a=True, check_finite=False, driver="evd")
        kept = variances >= variances[-1] * _NEGLIGIBLE_VARIANCE
        lengths = np.sqrt(np.maximum(variances[kept], np.finfo(np.float32).tiny))
        self.coordinates = np.ascontiguousarray(vectors[:, kept] * lengths)
        self._mixing = vectors[:, kept] / lengths

    def _centred_blocks(self) -> Iterator[Floats]:
        for start in range(0, len(self.mean), _COLUMNS_AT_ONCE):
            columns = slice(start, start + _COLUMNS_AT_ONCE)
            yield self._features[:, columns] - self.mean[columns]

    def to_features(self, model: Linear) -> Linear:
        """A model of the coordinates as the same model of the features."""
        weights = model.appearance
        if self._mixing is not None:
            shares = self._mixing @ weights
            weights = np.concatenate([block.T @ shares for block in self._centred_blocks()])
        return Linear(weights, model.geometry, model.bias - self.mean @ weights)


def fit_linear(appearance: Floats, geometry: Floats, labels: Rows, classes: int, recipe: Recipe) -> Linear:
    """Fit on these rows alone, scaling included. A class that is not among them is never predicted."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.linear_model import LogisticRegression

    design = np.concatenate([appearance, geometry], axis=1, dtype=np.float32)
    centre = design.mean(axis=0)
    design -= centre
    scale = _scales(np.einsum("ij,ij->j", design, design) / len(design), appearance.shape[1], recipe)
    design *= scale
    balance = "balanced" if recipe.balance_classes else None
    regression = LogisticRegression(C=recipe.inverse_penalty, class_weight=balance, max_iter=_MOST_ITERATIONS)
    with warnings.catch_warnings(), _thread_pools().limit(limits=1):
        # Its line search gives up where float32 can no longer see the loss fall.
        warnings.simplefilter("ignore", ConvergenceWarning)
        regression.fit(design, labels)
    weights = np.zeros((len(scale), classes), np.float32)
    bias = np.full(classes, -np.inf, np.float32)
    bias[regression.classes_] = 0
    fitted = regression.classes_[-len(regression.coef_) :]  # of two classes, the first scores 0
    weights[:, fitted] = (regression.coef_ * scale).T
    bias[fitted] = regression.intercept_ - centre @ weights[:, fitted]
    return Linear(weights[: appearance.shape[1]], weights[appearance.shape[1] :], bias)


@cache
def _thread_pools() -> ThreadpoolController:
    """NumPy and SciPy each bring one. In L-BFGS they fight for the cores, so one thread is faster."""
    return ThreadpoolController()


def _scales(variances: Floats, appearance_columns: int, recipe: Recipe) -> Floats:
    total, geometry = variances[:appearance_columns].sum(), variances[appearance_columns:]
    appearance = np.full(appearance_columns, total**-0.5 if total > 1e-12 else 0.0)
    deviations = np.maximum(np.sqrt(geometry), _LEAST_GEOMETRY_DEVIATION) * np.sqrt(len(geometry))
    return np.concatenate([appearance, recipe.geometry_weight / deviations], dtype=np.float32)


def class_scores(model: Linear, appearance_scores: NDArray[Any], geometry: Floats) -> NDArray[np.float64]:
    """(n, classes), given `features @ model.appearance`, which is the part worth caching."""
    return np.asarray(appearance_scores.astype(np.float64) + geometry @ model.geometry + model.bias)
