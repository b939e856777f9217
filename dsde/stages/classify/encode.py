"""Encoding on Dask, through the cache: boxes in the cube's frames, or the user's own crops.

Workers only crop and encode. The cache is read and written here, so each page has one writer.
"""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dsde.errors import InputError
from dsde.frames import Image
from dsde.labels.crops import read_crop
from dsde.networks.crops import crop
from dsde.networks.encoders import fingerprint, restore_encoder
from dsde.runtime.cluster import cluster, once_per_worker, run_tasks, stop_if_cancelled, worker_count
from dsde.runtime.frames import read_frames
from dsde.stages.classify.classifier import Classifier
from dsde.stages.classify.recipes import EMBEDDING_SIZE, Recipe, describe, embed
from dsde.stages.classify.stored import copy_key, read_classifier
from dsde.store.cube import Cube
from dsde.store.features import (
    PAGE_FRAMES,
    VectorCache,
    Vectors,
    feature_cache,
    keep_weights,
    place_keys,
    score_cache,
    weights_on_worker,
)
from dsde.store.versions import digest
from dsde.store.workspace import Workspace

if TYPE_CHECKING:
    from distributed import Client

Places = NDArray[np.int64]  # a row for each crop: its cube frame, then x0 y0 x1 y1 in source pixels

_BATCH = 8
_CROPS_PER_TASK = 32
_TASKS_PER_ROUND = 16  # for each worker; the cache is written after each round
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


@dataclass(frozen=True)
class _Job:
    """What a task needs. Workers load the rest from the workspace, once."""

    workspace: Workspace
    encoder: dict[str, Any]
    recipe: Recipe
    classifier_id: str | None  # if given, workers give `_summarise` of the features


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
        self._workspace, self._encoder, self._weights = workspace, encoder, weights
        self._choice, self._held = (workers, scheduler), ExitStack()
        self._client: Client | None = None
        self.fresh = 0  # how many crops have had to be encoded
        self.progress: Callable[[float], None] = lambda share: None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: Any) -> None:
        self._held.__exit__(*exception)

    def features(self, cube: Cube, places: Places, recipe: Recipe) -> Encoded:
        job = _Job(self._workspace, self._encoder, recipe, None)
        return self._through(self._feature_cache(cube.workspace, recipe), job, cube, places)

    def scores(self, cube: Cube, places: Places, classifier: Classifier) -> NDArray[np.float32]:
        """For each crop its embedding, and then `features @ appearance`. NaN where not known."""
        width, classes = classifier.model.appearance.shape
        if width <= _WIDEST_KEPT:
            vectors = self.features(cube, places, classifier.recipe).vectors
            if vectors.shape[1] == width:
                return _summarise(vectors, classifier)
        else:
            job = _Job(self._workspace, self._encoder, classifier.recipe, classifier.id)
            vectors = self._through(score_cache(self._workspace, classifier.id), job, cube, places).vectors
        return _aligned([*vectors], EMBEDDING_SIZE + classes, np.float32)

    def pictures(self, paths: Sequence[Path], recipe: Recipe) -> tuple[NDArray[Any], NDArray[np.int64]]:
        """Features of picture files, cached by content, and each one's (height, width).

        The files are read here, a page at a time, since the workers may not see them.
        """
        cache = self._feature_cache(self._workspace, recipe)
        job = _Job(self._workspace, self._encoder, recipe, None)
        checksums = [hashlib.sha256(path.read_bytes()).digest() for path in paths]
        vectors: Vectors = {}
        sizes = np.empty((len(paths), 2), np.int64)
        for page, rows in groupby(
            sorted(range(len(paths)), key=checksums.__getitem__), lambda row: checksums[row][0] // 64
        ):
            cached, missing = cache.read(f"pictures/{page}"), {}
            for row in rows:
                picture = read_crop(paths[row])
                sizes[row] = picture.shape[:2]
                if checksums[row] not in cached:
                    missing[checksums[row]] = recipe.fit_picture(picture, _size(job))
            if missing:
                pictures = list(missing.values())
                calls = [(job, pictures[i : i + _BATCH]) for i in range(0, len(pictures), _BATCH)]
                encoded = np.concatenate(run_tasks(self._open(), _encode_pictures, calls, "Encoding crops"))
                cached.update(zip(missing, encoded, strict=True))
                cache.write(f"pictures/{page}", cached)
                self.fresh += len(missing)
            vectors |= cached
        return np.stack([vectors[checksum] for checksum in checksums]), sizes

    def _feature_cache(self, workspace: Workspace, recipe: Recipe) -> VectorCache:
        framing = [] if recipe.stretched else ["letterbox"]
        return feature_cache(workspace, fingerprint(self._encoder), recipe.pooled, *framing)

    def _open(self) -> "Client":
        if self._client is None:
            keep_weights(self._workspace, self._encoder, self._weights())
            self._client = self._held.enter_context(cluster(*self._choice))
        return self._client

    def _through(self, cache: VectorCache, job: _Job, cube: Cube, places: Places) -> Encoded:
        distinct, positions = np.unique(places, axis=0, return_inverse=True)
        keys, numbers = place_keys(cube, distinct), distinct[:, 0] // PAGE_FRAMES
        found: list[NDArray[Any] | None] = [None] * len(distinct)
        for page in np.unique(numbers).tolist():
            rows, cached = np.flatnonzero(numbers == page), cache.read(page)
            if job.recipe.version == 1 and (lacking := [row for row in rows if keys[row] not in cached]):
                cached = cache.read_format_1(cube, distinct[lacking]) | cached
            for row in rows:
                found[row] = cached.get(keys[row])
        missing, gone = np.flatnonzero([each is None for each in found]), None
        tasks = list(_share_out(cube, distinct, missing))
        step = _TASKS_PER_ROUND * worker_count(self._open()) if tasks else 1
        for first in range(0, len(tasks), step):
            shares, pages = tasks[first : first + step], dict[int, Vectors]()
            calls = [(job, cube.narrowed_to(cube.recordings[at]), distinct[rows]) for at, rows in shares]
            results = run_tasks(self._open(), _encode_places, calls, "Encoding crops")
            for (_, rows), result in zip(shares, results, strict=True):
                gone = gone or result.gone
                self.fresh += len(result.vectors)
                for row, vector in zip(rows, result.vectors, strict=False):  # none, if the footage is gone
                    found[row] = pages.setdefault(int(numbers[row]), {})[keys[row]] = vector
            for page, vectors in pages.items():
                cache.write(page, cache.read(page) | vectors)
            self.progress(min(1, (first + step) / len(tasks)))
        width = max((len(each) for each in found if each is not None), default=0)
        return Encoded(_aligned([found[row] for row in positions.ravel()], width, cache.dtype), gone)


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


def _share_out(cube: Cube, places: Places, rows: NDArray[np.intp]) -> Iterator[tuple[int, NDArray[np.intp]]]:
    """A recording's position and some of its rows, for each task. One that is not kept is decoded once."""
    positions = cube.locate(places[rows, 0])
    for position, first, count in zip(
        *np.unique(positions, return_index=True, return_counts=True), strict=True
    ):
        pieces = -(-count // _CROPS_PER_TASK) if cube.recordings[position].stored else 1
        yield from ((int(position), each) for each in np.array_split(rows[first : first + count], pieces))


def _size(job: _Job) -> tuple[int, int]:
    return job.encoder["size"][0], job.encoder["size"][1]


def _summarise(features: NDArray[Any], classifier: Classifier) -> NDArray[np.float32]:
    # Row by row, so that a score's rounding does not depend on its neighbours.
    scores = [row.astype(np.float32) @ classifier.model.appearance for row in features]
    return np.concatenate([embed(features), np.stack(scores)], axis=1)


def _encode_places(job: _Job, cube: Cube, places: Places) -> Encoded:
    """`cube` is narrowed to the one recording that holds the places, which are in frame order."""
    recording, frames = cube.recordings[0], np.unique(places[:, 0]).tolist()
    reading, vectors, pictures = read_frames(cube, frames), [], []
    for boxes in np.split(places[:, 1:], np.flatnonzero(np.diff(places[:, 0])) + 1):
        try:
            rgb = next(reading).to_rgb()
        except InputError as error:  # footage past its retention must not stop every later scan
            return Encoded(np.empty(0), str(error))
        for box in boxes.tolist():
            picture = crop(rgb, box, (recording.height, recording.width))
            pictures.append(job.recipe.fit_picture(picture, _size(job)))
            if len(pictures) == _BATCH:
                vectors.append(_encode_pictures(job, pictures))
                pictures = []
    return Encoded(np.concatenate(vectors + ([_encode_pictures(job, pictures)] if pictures else [])))


def _encode_pictures(job: _Job, pictures: list[Image]) -> NDArray[Any]:
    stop_if_cancelled()
    encoder = once_per_worker(
        ("encoder", digest(job.encoder)),
        lambda: restore_encoder(job.encoder, weights_on_worker(job.workspace, job.encoder)),
    )
    features = describe(encoder, np.stack(pictures), pooled=job.recipe.pooled)
    if job.classifier_id is None:
        return features
    key = copy_key(job.workspace, job.classifier_id)
    classifier = once_per_worker(("classifier", key), lambda: read_classifier(job.workspace, key))
    return _summarise(features, classifier)
