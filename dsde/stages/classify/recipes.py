"""What a classifier is shown of a detection, and how it is fitted: the paper's way, or ours."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

POSTURE = ["log_aspect", "log_height"]
HISTORY_SECONDS = 10.0
EMBEDDING_SIZE = 128
LEAST_RADIUS = 0.1  # between embeddings; less is noise, and would make every other crop seem far

_STEADYING_SECONDS = 1.0


@dataclass(frozen=True)
class Recipe:
    """Appearance is scaled to a total variance of 1, and geometry to one of `geometry_weight` squared."""

    name: str
    version: int
    pooled: bool
    geometry_weight: float
    inverse_penalty: float
    balance_classes: bool
    vote_seconds: float
    refine_labels: bool  # use unlabelled negatives, and look for the act within a weakly labelled event
    stretched: bool = True  # or else letterboxed, in the box's own proportions
    sampled: bool = False  # encode a few crops a second, each of which stands for its neighbours
    calibrated: bool = False
    geometry: tuple[str, ...] = ("log_aspect",)


_PAPER = Recipe(
    "paper",
    version=1,
    pooled=False,
    geometry_weight=0,
    inverse_penalty=100,
    balance_classes=False,
    vote_seconds=0,
    refine_labels=False,
)
_FIRST_TUNED = Recipe(
    "tuned",
    version=1,
    pooled=True,
    geometry_weight=0.5,
    inverse_penalty=10,
    balance_classes=True,
    vote_seconds=0.5,
    refine_labels=True,
)
_TUNED = replace(
    _FIRST_TUNED,
    version=2,
    geometry_weight=1,
    inverse_penalty=1,
    stretched=False,
    sampled=True,
    calibrated=True,
    geometry=(*POSTURE,),
)

RECIPES = {recipe.name: recipe for recipe in (_PAPER, _TUNED)}
# A stored classifier is always shown what it was trained on.
EVERY_RECIPE = {(recipe.name, recipe.version): recipe for recipe in (_PAPER, _FIRST_TUNED, _TUNED)}


def embed(features: NDArray[Any]) -> NDArray[np.float32]:
    """Short vectors of unit length, by a fixed random projection, which nearly keeps angles."""
    vectors = features.astype(np.float32) @ _projection(features.shape[1])
    return np.asarray(vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-12))


def nearest_distances(
    embeddings: NDArray[np.float32], references: NDArray[np.float32]
) -> NDArray[np.float64]:
    likeness = (embeddings @ references.T).max(axis=1).astype(np.float64)
    return np.asarray(np.sqrt(np.maximum(2 - 2 * likeness, 0)))


@lru_cache(maxsize=2)
def _projection(width: int) -> NDArray[np.float32]:
    # Embeddings are stored, and only this generator's numbers are the same in every version of NumPy.
    return np.random.RandomState(0).standard_normal((width, EMBEDDING_SIZE)).astype(np.float32)


def log_aspect(widths: ArrayLike, heights: ArrayLike) -> NDArray[np.float32]:
    return np.asarray(np.log(np.maximum(widths, 1) / np.maximum(heights, 1)), np.float32)


def posture(detections: pd.DataFrame) -> pd.DataFrame:
    """POSTURE for each detection: its proportions, and its height against the track's tallest of late.

    Size and place are left out, as they would teach where the labelled acts happened to be. Only the past
    is used, so new footage changes no earlier row.
    """
    rows = detections.sort_values(["track", "time"], kind="stable")
    heights = np.log(np.maximum(rows.y1 - rows.y0, 1)).to_numpy(float)
    # End to end on one axis of time, too far apart for a window to hold two tracks.
    steps = rows.time.diff().where(rows.track.diff() == 0).fillna(np.inf).clip(upper=2 * HISTORY_SECONDS)
    along = pd.Series(heights, pd.to_timedelta((steps * 1e6).round().cumsum().to_numpy(np.int64), "us"))
    steady = along.rolling(pd.Timedelta(seconds=_STEADYING_SECONDS)).median()
    tallest = steady.rolling(pd.Timedelta(seconds=HISTORY_SECONDS - _STEADYING_SECONDS)).max().to_numpy()
    columns = [log_aspect(rows.x1 - rows.x0, rows.y1 - rows.y0), np.minimum(heights - tallest, 0)]
    return pd.DataFrame(np.column_stack(columns), rows.index, POSTURE, np.float32).loc[detections.index]
