"""Telling a box that holds only the scene, such as a shadow or a wrinkled rug, from one with somebody in it.

Labelled examples never include a wide box with nobody in it, so a classifier takes any such box for a fall.
Examples of empty boxes need no labels: we cut a detection's box from a frame in which that place is empty.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsde.boxes import areas, shared_areas
from dsde.frames import BOX
from dsde.labels.acts import VACANT
from dsde.stages.classify.linear import Floats, Linear, Rows, fit_linear
from dsde.stages.classify.recipes import LEAST_RADIUS, nearest_distances
from dsde.stages.classify.training_set import TrainingSet

_MOST_EMPTY_BOXES = 256
_FEWEST_EMPTY_BOXES = 16
_TRIES = 8  # for each empty box
_MOST_COVERED = 0.1  # of an empty box, by detections
_HARD_WEIGHT = 8  # each hard negative counts as this many empty boxes
_VIEWS = 16  # of each camera
_SPARED_SHARE = 0.99  # of each alert class's held-out examples


class Scenery(NamedTuple):
    """A logistic regression that says whether a crop is empty, and the camera views that it is valid for."""

    empty_weights: Floats
    empty_bias: Floats
    views: Floats  # embeddings of whole frames
    view_radius: Floats

    def emptiness(self, crops: Floats) -> NDArray[np.float64]:
        """Log odds that are above 0 where nobody is in the box."""
        return np.asarray(crops.astype(np.float64) @ self.empty_weights + self.empty_bias)

    def knows(self, views: Floats) -> NDArray[np.bool_]:
        """Which frames look like the training frames. In others, a person may be mistaken for scenery."""
        return np.asarray(nearest_distances(views, self.views) <= self.view_radius)


class SceneryExamples(NamedTuple):
    """Embeddings of empty boxes, and of some whole frames of each camera."""

    empty: Floats
    views: list[Floats]


def empty_boxes(detections: pd.DataFrame, frames: pd.DataFrame, seed: int) -> pd.DataFrame:
    """Random boxes of detections, each paired with a frame of its camera in which that place is empty.

    `frames` has the `camera` and `frame` of the examples' crops, so that light does not tell the two apart.
    """
    random, count = np.random.default_rng(seed), min(_MOST_EMPTY_BOXES, len(frames))
    boxes = detections[BOX].to_numpy(np.int64)
    of_camera = detections.groupby("camera").indices
    in_frames = detections[detections.frame.isin(frames.frame)]
    taken, of_frame = in_frames[BOX].to_numpy(np.int64), in_frames.groupby(["camera", "frame"]).indices
    found = []
    for camera, frame in random.choice(frames.to_numpy(np.int64), _TRIES * count).tolist():
        box, present = boxes[random.choice(of_camera[camera])], of_frame.get((camera, frame))
        if present is not None and shared_areas(taken[present], box).sum() < _MOST_COVERED * areas(box):
            found.append([camera, frame, *box])
    return pd.DataFrame(found, columns=["camera", "frame", *BOX]).drop_duplicates().head(count)


def view_frames(frames: pd.Series) -> NDArray[np.int64]:
    """A few of one camera's frames, evenly spread."""
    return np.unique(np.quantile(frames, np.linspace(0, 1, _VIEWS), method="nearest"))


def learn_scenery(
    data: TrainingSet,
    model: Linear,
    crops: Floats,
    folds: Rows,
    alert: Sequence[str],
    scenery_examples: SceneryExamples,
) -> Scenery | None:
    """Fit the regression, with a threshold that spares held-out alerts. None if there is too little data.

    `crops` are the embeddings of all of `data`'s rows, and `folds` the held-out groups of its examples.
    """
    labels = data.examples.label
    real, views = (labels != VACANT).to_numpy(), [each for each in scenery_examples.views if len(each) > 1]
    if len(scenery_examples.empty) < _FEWEST_EMPTY_BOXES or not views or len(np.unique(folds[real])) < 2:
        return None
    # Hard negatives: the model's false alarms in frames that are labelled as ordinary.
    negatives = np.arange(len(labels), len(crops))
    hard = negatives[np.isin(data.classes, alert)[data.scores(model, negatives).argmax(axis=1)]]
    empty = np.concatenate(
        [scenery_examples.empty, crops[np.tile(hard, _HARD_WEIGHT)[: len(scenery_examples.empty)]]]
    )
    examples = crops[: len(labels)]

    def fit(chosen: NDArray[np.bool_]) -> tuple[Floats, float]:
        rows = np.concatenate([examples[chosen], empty])
        is_empty = (np.arange(len(rows)) >= chosen.sum()).astype(np.intp)
        test = fit_linear(rows, np.empty((len(rows), 0), np.float32), is_empty, 2, data.recipe)
        return test.appearance[:, 1], float(test.bias[1])

    unseen, alerts = pd.Series(np.nan, labels.index), labels.where(labels.isin(alert))
    for fold in np.unique(folds[alerts.notna()]):
        weights, bias = fit(real & (folds != fold))
        unseen[folds == fold] = examples[folds == fold] @ weights + bias
    margin = max([0, *unseen.groupby(alerts).quantile(_SPARED_SHARE)])
    weights, bias = fit(real)
    parts = weights, bias - margin, np.concatenate(views), _view_radius(views)
    return Scenery(*(np.asarray(each, np.float32) for each in parts))


def _view_radius(views: list[Floats]) -> float:
    """How far apart two frames of one camera usually are."""
    from scipy.spatial.distance import pdist

    return max(float(np.median(np.concatenate([pdist(each) for each in views]))), LEAST_RADIUS)
