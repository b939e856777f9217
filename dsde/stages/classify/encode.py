"""Encoding for train and classify: boxes through the describe stage's pass and cache, or ready pictures."""

import hashlib
from collections.abc import Callable, Sequence
from functools import cache
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple, Self

import cv2
import numpy as np
from numpy.typing import ArrayLike, NDArray

from dsde.errors import InputError
from dsde.frames import Image
from dsde.labels.crops import read_crop
from dsde.networks.describer import KIND as DESCRIBER
from dsde.runtime.cluster import LazyCluster, once_per_worker, run_tasks
from dsde.stages.classify.classifier import Classifier
from dsde.stages.classify.recipes import EMBEDDING_SIZE, Recipe, embed
from dsde.stages.classify.stored import copy_key, read_classifier
from dsde.stages.describe.appearance import Appearance
from dsde.stages.describe.encoded import EncodedCrops, NextCrops
from dsde.stages.describe.feature import Feature
from dsde.stages.describe.measuring import Places, Request, measure
from dsde.store.cube import Cube
from dsde.store.features import VectorCache, Vectors, keep_weights, place_keys, score_cache
from dsde.store.workspace import Workspace

_BATCH = 8
_TASK_FRAMES = 128
# Features this narrow are kept for a whole run, so that a retrained classifier needs no encoding.
_WIDEST_KEPT = 2048


class Encoded(NamedTuple):
    """A vector for each crop, NaN where its footage is gone; and for those, why."""

    vectors: NDArray[Any]
    gone: str | None = None

    def whole(self) -> NDArray[Any]:
        if self.gone is not None:
            raise InputError(self.gone)
        return self.vectors


class _Scores(EncodedCrops):
    """Features too wide to keep, which the workers reduce to `_summarise` of them."""

    dtype = "<f4"

    def __init__(self, classifier: Classifier) -> None:
        recipe, self._id = classifier.recipe, classifier.id
        super().__init__(classifier.encoder, pooled=recipe.pooled, stretched=recipe.stretched)

    def cache(self, workspace: Workspace) -> VectorCache:
        return score_cache(workspace, self._id)

    def finish(self, workspace: Workspace, batch: list[Image]) -> NDArray[Any]:
        key = copy_key(workspace, self._id)
        classifier = once_per_worker(("classifier", key), lambda: read_classifier(workspace, key))
        return _summarise(super().finish(workspace, batch), classifier)


class Encoding:
    """One encoder's work for a stage. The cluster is opened only when the cache lacks something."""

    def __init__(
        self,
        workspace: Workspace,
        encoder: dict[str, Any],
        weights: Callable[[], bytes | None],
        workers: int | None = None,
        scheduler: str | None = None,
    ) -> None:
        self._workspace, self._encoder, self._shared = workspace, encoder, LazyCluster(workers, scheduler)
        self._keep_weights = cache(lambda home: keep_weights(home, encoder, weights()))
        self.fresh = 0  # how many crops have had to be encoded
        self.progress: Callable[[float], None] = lambda share: None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: Any) -> None:
        self._shared.close()

    def features(self, cube: Cube, places: Places, recipe: Recipe) -> Encoded:
        described = self._encoder["kind"] == DESCRIBER
        return self._measure(
            Appearance(self._encoder) if described else self._crops(recipe), cube, places, recipe
        )

    def scores(self, cube: Cube, places: Places, classifier: Classifier) -> NDArray[np.float32]:
        """For each crop its embedding, and then `features @ appearance`. NaN where not known."""
        width, classes = classifier.model.appearance.shape
        if width <= _WIDEST_KEPT:
            vectors = self.features(cube, places, classifier.recipe).vectors
            if vectors.shape[1] == width:
                return _summarise(vectors, classifier)
        else:
            vectors = self._measure(_Scores(classifier), cube, places, classifier.recipe).vectors
        return _aligned([*vectors], EMBEDDING_SIZE + classes, np.float32)

    def pictures(
        self, files: Sequence[Path | bytes], recipe: Recipe
    ) -> tuple[NDArray[Any], NDArray[np.int64]]:
        """Features of picture files, cached by content, and each one's (height, width).

        The files are read here, a page at a time, since the workers may not see them.
        """
        feature = self._crops(recipe)
        store = feature.cache(self._workspace)
        contents = (each.read_bytes() if isinstance(each, Path) else each for each in files)
        checksums = [hashlib.sha256(each).digest() for each in contents]
        vectors: Vectors = {}
        sizes = np.empty((len(files), 2), np.int64)
        for page, rows in groupby(
            sorted(range(len(files)), key=checksums.__getitem__), lambda row: checksums[row][0] // 64
        ):
            cached, missing = store.read(f"pictures/{page}"), {}
            for row in rows:
                picture = _read_picture(files[row])
                sizes[row] = picture.shape[:2]
                if checksums[row] not in cached:
                    missing[checksums[row]] = feature.fit(picture)
            if pictures := list(missing.values()):
                self._keep_weights(self._workspace)
                calls = [(self._workspace, pictures[i : i + _BATCH]) for i in range(0, len(pictures), _BATCH)]
                with self._shared.use() as client:
                    encoded = np.concatenate(run_tasks(client, feature.finish, calls, "Encoding crops"))
                cached.update(zip(missing, encoded, strict=True))
                store.write(f"pictures/{page}", cached)
                self.fresh += len(missing)
            vectors |= cached
        return np.stack([vectors[checksum] for checksum in checksums]), sizes

    def _crops(self, recipe: Recipe) -> EncodedCrops:
        return EncodedCrops(self._encoder, pooled=recipe.pooled, stretched=recipe.stretched)

    def _measure(self, feature: Feature, cube: Cube, places: Places, recipe: Recipe) -> Encoded:
        distinct, positions = np.unique(places, axis=0, return_inverse=True)
        request = Request(feature, distinct, np.arange(len(distinct)))
        if recipe.version == 1 and len(distinct):
            old = feature.cache(cube.workspace).read_format_1(cube, distinct)
            request.values = [old.get(key) for key in place_keys(cube, distinct)]
        measure(
            cube,
            [request],
            self._shared,
            "Encoding crops",
            task_frames=_TASK_FRAMES,
            prepare=lambda: self._keep_weights(cube.workspace),
            progress=self.progress,
        )
        self.fresh += request.fresh
        width = max((len(each) for each in request.values if each is not None), default=0)
        found = [request.values[row] for row in positions.ravel()]
        return Encoded(_aligned(found, width, feature.dtype), request.gone)


def next_crops(classifier: Classifier) -> NextCrops:
    """None for a describer, whose crops describe has anyway, nor for features that are not kept."""
    recipe, width = classifier.recipe, len(classifier.model.appearance)
    if not recipe.sampled or width > _WIDEST_KEPT or classifier.encoder["kind"] == DESCRIBER:
        return NextCrops()
    return NextCrops(encoder=classifier.encoder, pooled=recipe.pooled, stretched=recipe.stretched)


def whole_frames(cube: Cube, frames: ArrayLike) -> Places:
    recordings = (cube.recordings[position] for position in cube.locate(frames).tolist())
    return np.column_stack([frames, [(0, 0, each.width, each.height) for each in recordings]])


def _aligned(vectors: Sequence[NDArray[Any] | None], width: int, dtype: Any) -> NDArray[Any]:
    """The vectors as rows, filled up with NaN on the left: format 1 kept scores with no embedding."""
    rows = np.full((len(vectors), width), np.nan, dtype)
    for row, vector in zip(rows, vectors, strict=True):
        if vector is not None:
            row[width - len(vector) :] = vector
    return rows


def _summarise(features: NDArray[Any], classifier: Classifier) -> NDArray[np.float32]:
    # Row by row, so that a score's rounding does not depend on its neighbours.
    scores = [row.astype(np.float32) @ classifier.model.appearance for row in features]
    return np.concatenate([embed(features), np.stack(scores)], axis=1)


def _read_picture(file: Path | bytes) -> Image:
    if isinstance(file, Path):
        return read_crop(file)
    return np.asarray(cv2.imdecode(np.frombuffer(file, np.uint8), cv2.IMREAD_COLOR)[..., ::-1])
