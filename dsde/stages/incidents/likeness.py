"""How unlike the camera's other tracks a detection looks, and what it looks like.

The vectors are the describer's, or with none, those of the classifier's encoder.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import softmax

from dsde.stages.classify.embeddings import EMBEDDINGS, detection_embeddings
from dsde.stages.describe.vectors import Described, phrase_logits, read_vectors
from dsde.stages.describe.vocabulary import CLASSES, NOTHING, PERSON, THING, caption
from dsde.stages.incidents.behaviour import FEWEST_TRACKS
from dsde.stages.incidents.subjects import Floats
from dsde.store.runs import Run
from dsde.store.tables import DETECTIONS

Vectors = NDArray[np.float32]

# What is worth naming, and how a reason says it.
SIGHTS = {
    "a person riding a bicycle": "someone riding a bicycle",
    "a person riding a motorcycle": "someone riding a motorcycle",
    "a person on a skateboard": "someone on a skateboard",
    "a person running": "someone running",
    "a person lying on the floor": "someone lying down",
    "a person climbing a ladder": "someone climbing",
    "a person pushing a cart": "someone pushing a cart",
    **{phrase: phrase for phrase in ("a car", "a truck", "a forklift", "a dog")},
}
_PHRASES = list(dict.fromkeys([*SIGHTS, *CLASSES[PERSON], *CLASSES[THING], *CLASSES[NOTHING]]))
_MOST_EXAMPLES = 256
_NEAREST_SHARE = 0.1  # of the examples: so neither a track's own nor a few like it make it usual
_SURE = 0.8  # the least chance of a phrase that is named
_RARE = 0.15  # the largest share of the camera's tracks that may look like it


def vector_source(run: Run) -> dict[str, Any] | None:
    """The identity of the network whose vectors are used. A shape says no more than the box does."""
    classifier = run.record.classifier
    has_encoder = classifier and classifier.encoder.get("kind") != "shape" and EMBEDDINGS in run.record.tables
    return run.record.describer or (classifier.encoder if classifier and has_encoder else None)


def choose_examples(run: Run, periods: Sequence[range]) -> Vectors | None:
    """One vector from each of some tracks, spread over the periods; None if there are too few."""
    found, stride = [], 1
    for period in periods if vector_source(run) else ():
        rows, vectors = _read(run, period.start, period.stop)
        by_track = rows.groupby("track").indices.items()
        found += [vectors[each[len(each) // 2]].copy() for track, each in by_track if track % stride == 0]
        while len(found) > _MOST_EXAMPLES:
            found, stride = found[::2], 2 * stride
    return np.stack(found) if len(found) >= FEWEST_TRACKS else None


@dataclass
class Likeness:
    """Of `detections`, which are in frame order. Each is judged by its track's nearest crop."""

    run: Run
    examples: Vectors | None
    detections: pd.DataFrame

    def distances(self) -> Floats:
        """The cosine distance within which a tenth of the examples lie; NaN with no crop."""
        if self.examples is None:
            return np.full(len(self.detections), np.nan)
        vectors, crop = self._crops
        nearest = max(2, int(_NEAREST_SHARE * len(self.examples)))
        return np.r_[np.partition(1 - vectors @ self.examples.T, nearest, axis=1)[:, nearest], np.nan][crop]

    def sights(self) -> NDArray[np.object_]:
        """What each clearly looks like, if few of the camera's tracks do; else empty."""
        if self.examples is None or not self.run.record.describer:
            return np.full(len(self.detections), "", object)
        vectors, crop = self._crops
        usual = np.bincount(self._chances(self.examples).argmax(axis=1), minlength=len(_PHRASES))
        is_rare = usual[: len(SIGHTS)] <= max(1, _RARE * len(self.examples))
        chances = self._chances(vectors)[:, : len(SIGHTS)] * is_rare
        words = np.where(
            chances.max(axis=1) >= _SURE, np.array([*SIGHTS.values()], object)[chances.argmax(1)], ""
        )
        return np.asarray(np.r_[words, [""]][crop])

    def _chances(self, vectors: Vectors) -> Floats:
        return np.asarray(softmax(phrase_logits(self.run, vectors, [*map(caption, _PHRASES)]), axis=1))

    @cached_property
    def _crops(self) -> tuple[Vectors, NDArray[np.intp]]:
        assert self.examples is not None
        frames = self.detections.frame
        crops = _read(self.run, int(frames.iloc[0]), int(frames.iloc[-1]) + 1)
        return crops.vectors.reshape(-1, self.examples.shape[1]), crops.nearest(self.detections)


def _read(run: Run, start: int, stop: int) -> Described:
    if run.record.describer:
        return read_vectors(run, start, stop)
    ids, vectors = detection_embeddings(run, start, stop) or (np.empty(0, np.int64), np.empty(0, np.float32))
    rows = pd.DataFrame({"detection": ids})
    return Described(
        rows.merge(run.read(DETECTIONS, start, stop, ["frame", "detection", "track"]), "left"), vectors
    )
