"""What a worker does with a recording's boxes: crop, encode and score those that the cache lacks."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dsde.errors import InputError
from dsde.frames import Frame, Image
from dsde.networks.crops import crop
from dsde.networks.encoders import Encoder, fingerprint, restore_encoder
from dsde.runtime.cluster import once_per_worker, stop_if_cancelled
from dsde.runtime.frames import read_frames
from dsde.stages.classify.recipes import Features, describe
from dsde.stages.classify.stored import CLASSIFIER_KEY, read_classifier, read_weights
from dsde.store.cube import Cube
from dsde.store.features import VectorCache, Vectors, feature_cache, score_cache
from dsde.store.recordings import Recording
from dsde.store.versions import digest
from dsde.store.workspace import Workspace

PAGE_FRAMES = 128

# Features this narrow are kept for a whole run, so that a retrained classifier needs no encoding.
_WIDEST_KEPT = 2048

Boxes = NDArray[np.int32]  # a row for each crop: its frame within the recording, then x0 y0 x1 y1


@dataclass(frozen=True)
class Job:
    """What one stage's tasks share. Workers load the rest from the workspace, once for each `token`."""

    workspace: Workspace
    encoder: dict[str, Any]
    pooled: bool
    token: str
    classifier_id: str | None = None

    @property
    def features(self) -> VectorCache:
        return feature_cache(self.workspace, fingerprint(self.encoder), pooled=self.pooled)

    def describe(self, crops: Image) -> Features:
        stop_if_cancelled()
        return describe(self.load_encoder(), crops, pooled=self.pooled)

    def load_encoder(self) -> Encoder:
        def load() -> Encoder:
            weights = read_weights(self.workspace, self.encoder)
            if weights is None and "sha256" in self.encoder:
                raise InputError(f"{self.workspace.location}: a worker cannot read the encoder stored there")
            return restore_encoder(self.encoder, weights)

        return once_per_worker(("encoder", digest(self.encoder)), load)


class Encoded(NamedTuple):
    """A vector for each box, and how many crops had to be encoded for them."""

    vectors: NDArray[Any]
    fresh: int


class FootageGoneError(InputError):
    """The cube does not keep a recording's frames, and its source is missing or changed."""


class _Crops:
    """Encodes crops by ascending frame. A source that the cube does not keep is decoded once, if at all."""

    def __init__(self, job: Job, position: int, pages: Sequence[Boxes]) -> None:
        self._job = job
        self._cube = once_per_worker(("encoding cube", job.token), lambda: Cube.open(job.workspace))
        self._recording: Recording = self._cube.recordings[position]
        self._source = self._read(np.concatenate(pages))
        self._gone: FootageGoneError | None = None
        self.count = 0

    def page_name(self, boxes: Boxes) -> str:
        size = f"{self._cube.height}x{self._cube.width}"
        return f"{self._recording.id}-{size}/{boxes[0, 0] // PAGE_FRAMES}"

    def encode(self, boxes: Boxes) -> Iterator[tuple[bytes, Features]]:
        if self._gone and len(boxes):
            raise self._gone
        frames = self._read(boxes) if self._recording.stored else self._source
        source_size, size = (self._recording.height, self._recording.width), self._job.encoder["size"]
        number, rgb = -1, np.empty(0, np.uint8)
        for row in boxes:
            if row[0] != number:
                number, rgb = row[0], next(frame for within, frame in frames if within == row[0]).to_rgb()
            self.count += 1
            picture = crop(rgb, row[1:].tolist(), source_size, (size[0], size[1]))
            yield row.tobytes(), self._job.describe(picture[None])[0]

    def _read(self, boxes: Boxes) -> Iterator[tuple[int, Frame]]:
        within = np.unique(boxes[:, 0]).astype(np.int64)
        try:
            yield from zip(within, read_frames(self._cube, within + self._recording.offset), strict=True)
        except InputError as error:
            self._gone = FootageGoneError(str(error))
            raise self._gone from None


def encode_pages(job: Job, position: int, pages: Sequence[Boxes]) -> Encoded:
    """Features of the boxes in the recording at `position`, or with a classifier their class scores.

    Scores are NaN where the footage is gone.
    """
    crops = _Crops(job, position, pages)
    vectors = []
    for boxes in pages:
        found = _scores(job, crops, boxes) if job.classifier_id else dict(_features(job, crops, boxes, True))
        vectors.append(np.stack([found[row.tobytes()] for row in boxes]))
    return Encoded(np.concatenate(vectors), crops.count)


def _features(job: Job, crops: _Crops, boxes: Boxes, keep: bool) -> Iterator[tuple[bytes, Features]]:
    page = crops.page_name(boxes)
    cached = job.features.read(page)
    known = np.array([row.tobytes() in cached for row in boxes])
    yield from ((row.tobytes(), cached[row.tobytes()]) for row in boxes[known])
    for key, features in crops.encode(boxes[~known]):
        if keep:
            cached[key] = features
        yield key, features
    if keep and not known.all():
        job.features.write(page, cached)


def _scores(job: Job, crops: _Crops, boxes: Boxes) -> Vectors:
    cache, page = score_cache(job.workspace, str(job.classifier_id)), crops.page_name(boxes)
    scores = cache.read(page)
    missing = boxes[[row.tobytes() not in scores for row in boxes]]
    if len(missing):
        key = f"{cache.folder}/{CLASSIFIER_KEY}"
        classifier = once_per_worker(("classifier", key), lambda: read_classifier(job.workspace, key))
        weights = classifier.model.appearance
        try:
            for box, features in _features(job, crops, missing, len(weights) <= _WIDEST_KEPT):
                scores[box] = features.astype(np.float32) @ weights
        except FootageGoneError:  # footage past its retention must not stop every later scan
            return {row.tobytes(): np.full(weights.shape[1], np.nan, np.float32) for row in missing} | scores
        cache.write(page, scores)
    return scores


def encode_pictures(job: Job, pictures: Image) -> Features:
    return np.concatenate([job.describe(picture[None]) for picture in pictures])
