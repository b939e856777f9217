"""A trained classifier: its predictions, and the meaning of its classes' names."""

import hashlib
import json
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dsde.labels.acts import VACANT
from dsde.labels.harmless import UNSAFE, is_harmless
from dsde.networks.encoders import fingerprint
from dsde.stages.classify.linear import Floats, Linear, class_scores
from dsde.stages.classify.recipes import Recipe, nearest_distances
from dsde.stages.classify.scenery import Scenery

UNSURE = "unsure"


class Calibration(NamedTuple):
    """What held-out examples told of the model."""

    temperature: Floats  # divides the class scores
    references: Floats  # embeddings of a sample of the training crops
    radius: Floats  # nearly all held-out crops lay this near to a reference
    neutral: Floats  # the appearance scores of the mean training crop


@dataclass(frozen=True)
class Classifier:
    """`alert` are the classes that name an event even when brief; `training` is what `train` reported."""

    classes: list[str]
    encoder: dict[str, Any]
    recipe: Recipe
    alert: list[str]
    model: Linear
    training: dict[str, Any]
    calibration: Calibration | None = None
    scenery: Scenery | None = None

    @property
    def arrays(self) -> dict[str, Floats]:
        """All that was learnt, by the names under which it is stored."""
        parts = self.model, self.calibration, self.scenery
        return {name: array for part in parts if part for name, array in part._asdict().items()}

    @cached_property
    def id(self) -> str:
        """Changes whenever the predictions could."""
        facts = [self.classes, fingerprint(self.encoder), self.recipe.name, self.recipe.vote_seconds]
        checksum = hashlib.sha256(json.dumps(facts, sort_keys=True).encode())
        for array in self.arrays.values():
            checksum.update(array.tobytes())
        return checksum.hexdigest()[:16]

    def distances(self, embeddings: Floats) -> NDArray[np.float64]:
        """How far each crop lies from the training set, where 1 is as far as held-out crops went."""
        if self.calibration is None:
            return np.full(len(embeddings), np.nan)
        return nearest_distances(embeddings, self.calibration.references) / self.calibration.radius

    def chances(
        self, appearance_scores: Floats, geometry: Floats, distances: NDArray[np.float64]
    ) -> NDArray[np.float64]:
        """(n, classes). Appearance learns the room, so it counts for less far from the training set."""
        from scipy.special import softmax

        temperature: Any = 1
        if self.calibration is not None:
            temperature, _, _, neutral = self.calibration
            appearance_scores = neutral + (appearance_scores - neutral) / np.fmax(distances, 1)[:, None]
        return np.asarray(
            softmax(class_scores(self.model, appearance_scores, geometry) / temperature, axis=1)
        )

    def labels(
        self, chances: NDArray[np.float64], distances: NDArray[np.float64], min_confidence: float
    ) -> NDArray[np.object_]:
        unsure = (distances > 1) & (chances.max(axis=1) < min_confidence)
        return np.where(unsure, UNSURE, np.array(self.classes, object)[chances.argmax(axis=1)])

    def without_alerts(self, chances: NDArray[np.float64], share: NDArray[np.float64]) -> NDArray[np.float64]:
        """Move `share` of each row's chance of an alert to `vacant`, or else to the ordinary class."""
        is_alert = np.isin(self.classes, self.alert)
        harmless = self.classes.index(VACANT) if VACANT in self.classes else is_alert.argmin()
        moved = chances * is_alert * share[:, None]
        return chances - moved + np.outer(moved.sum(axis=1), np.arange(len(self.classes)) == harmless)


def alert_classes(counts: Mapping[str, int], harmless: Collection[str] = ()) -> list[str]:
    """All but the harmless ones: by their names, as `harmless` says, or else the commonest."""
    present = [name for name in counts if name not in (VACANT, UNSURE)]
    said = {name.casefold() for name in harmless}
    ordinary = [name for name in present if is_harmless(name) or name.casefold() in said]
    ordinary = ordinary or sorted(set(present) - {UNSAFE}, key=lambda name: (-counts[name], name))[:1]
    return [name for name in present if name not in ordinary]
