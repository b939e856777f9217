"""Encoding on Dask, through the cache: boxes in the cube's frames, or the user's own crops."""

import hashlib
import uuid
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsde.frames import BOX
from dsde.labels.crops import read_crop
from dsde.networks.crops import resize
from dsde.networks.encoders import Encoder
from dsde.runtime.cluster import run_tasks, submit
from dsde.runtime.progress import progress_bar
from dsde.stages.classify.classifier import Classifier
from dsde.stages.classify.encode_task import (
    PAGE_FRAMES,
    Boxes,
    Encoded,
    Job,
    encode_pages,
    encode_pictures,
)
from dsde.stages.classify.recipes import RECIPES, Features, geometry
from dsde.stages.classify.stored import CLASSIFIER_KEY, keep_weights, write_classifier
from dsde.store.cube import Cube
from dsde.store.features import score_cache
from dsde.store.workspace import Workspace

if TYPE_CHECKING:
    from distributed import Client

_CROPS_PER_TASK = 64
_PICTURES_PER_TASK = 16


def feature_job(workspace: Workspace, encoder: Encoder, *, pooled: bool) -> Job:
    keep_weights(workspace, encoder.identity, encoder.weights)
    return Job(workspace, encoder.identity, pooled, uuid.uuid4().hex)


def score_job(workspace: Workspace, classifier: Classifier, weights: bytes | None) -> Job:
    keep_weights(workspace, classifier.encoder, weights)
    write_classifier(
        workspace, classifier, f"{score_cache(workspace, classifier.id).folder}/{CLASSIFIER_KEY}"
    )
    pooled = RECIPES[classifier.recipe].pooled
    return Job(workspace, classifier.encoder, pooled, uuid.uuid4().hex, classifier.id)


def box_geometry(boxes: pd.DataFrame) -> NDArray[np.float32]:
    return geometry(boxes.x1 - boxes.x0, boxes.y1 - boxes.y0)


def encode_boxes(client: "Client", job: Job, cube: Cube, boxes: pd.DataFrame, description: str) -> Encoded:
    """A vector for each row of `boxes`, which has frame and x0 y0 x1 y1, and is in frame order."""
    positions = cube.locate(boxes.frame)
    offsets = np.array([recording.offset for recording in cube.recordings])
    rows = np.column_stack([boxes.frame - offsets[positions], boxes[BOX]]).astype("<i4")
    starts = np.flatnonzero(np.diff(positions, prepend=-1))
    calls = [
        (job, int(position), pages)
        for position, own in zip(positions[starts], np.split(rows, starts[1:]), strict=True)
        for pages in _shares(own, seekable=cube.recordings[position].stored)
    ]
    results = run_tasks(client, encode_pages, calls, description)
    return Encoded(np.concatenate([each.vectors for each in results]), sum(each.fresh for each in results))


def _shares(boxes: Boxes, *, seekable: bool) -> Iterator[list[Boxes]]:
    """A recording's pages, grouped into tasks. No two tasks have the same page."""
    share: list[Boxes] = []
    for page in np.split(boxes, np.flatnonzero(np.diff(boxes[:, 0] // PAGE_FRAMES)) + 1):
        share.append(page)
        if seekable and sum(map(len, share)) >= _CROPS_PER_TASK:
            yield share
            share = []
    if share:
        yield share


def encode_files(client: "Client", job: Job, paths: Sequence[Path]) -> tuple[Encoded, NDArray[np.float32]]:
    """Features of picture files, cached by content, and their geometry.

    The files are read here, a page at a time, since the workers may not see them.
    """
    checksums = [hashlib.sha256(path.read_bytes()).digest() for path in paths]
    pages = pd.Series([f"pictures/{checksum[0] // 16:x}" for checksum in checksums])
    height, width = job.encoder["size"]
    vectors, sizes, fresh = {}, np.empty((len(paths), 2)), 0
    with progress_bar("Encoding crops", len(paths)) as advance:
        for page, rows in pages.groupby(pages).indices.items():
            cached, missing = job.features.read(page), {}
            for row in rows:
                picture = read_crop(paths[row])
                sizes[row] = picture.shape[1], picture.shape[0]
                if checksums[row] not in cached:
                    missing[checksums[row]] = resize(picture, (height, width))
            if missing:
                cached.update(zip(missing, _encode_now(client, job, list(missing.values())), strict=True))
                job.features.write(page, cached)
            vectors.update({row: cached[checksums[row]] for row in rows})
            fresh += len(missing)
            advance(len(rows))
    return Encoded(np.stack([vectors[row] for row in range(len(paths))]), fresh), geometry(*sizes.T)


def _encode_now(client: "Client", job: Job, pictures: list[NDArray[np.uint8]]) -> Features:
    batches = (pictures[i : i + _PICTURES_PER_TASK] for i in range(0, len(pictures), _PICTURES_PER_TASK))
    futures = [submit(client, encode_pictures, job, np.stack(batch)) for batch in batches]
    return np.concatenate(client.gather(futures))
