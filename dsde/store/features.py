"""What a workspace keeps for networks: their weights, and a cache of what they made of the frames.

Any of the cache may be deleted, and is then computed again.
"""

import hashlib
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from dsde.errors import DamagedStoreError, InputError
from dsde.store.cube import Cube
from dsde.store.versions import digest
from dsde.store.workspace import Workspace

FEATURES_KEY = "cache/features"
SCORES_KEY = "cache/scores"
ANSWERS_KEY = "cache/answers"
PHRASES_KEY = "cache/phrases"

PAGE_FRAMES = 1024  # of the cube, so that many short recordings share a file

_LAYOUT = {b"format_version": b"1"}
_FORMAT_1_PAGE_FRAMES = 128

Vectors = dict[bytes, NDArray[Any]]


@dataclass(frozen=True)
class VectorCache:
    """Pages of vectors by key. A page is replaced whole, so of two writers one may lose its entries."""

    workspace: Workspace
    folder: str
    dtype: str

    def read(self, page: str | int) -> Vectors:
        try:
            table = self.workspace.read_arrow(self._key(page))
        except DamagedStoreError:  # absent or corrupt
            return {}
        if not _LAYOUT.items() <= (table.schema.metadata or {}).items():
            return {}
        keys, vectors = table["key"].to_pylist(), table["vector"].to_pylist()
        return {key: np.frombuffer(vector, self.dtype) for key, vector in zip(keys, vectors, strict=True)}

    def write(self, page: str | int, vectors: Vectors) -> None:
        packed = [vector.astype(self.dtype).tobytes() for vector in vectors.values()]
        columns = {"key": pa.array(list(vectors), pa.binary()), "vector": pa.array(packed, pa.large_binary())}
        self.workspace.write_arrow(self._key(page), pa.table(columns, metadata=_LAYOUT))

    def read_format_1(self, cube: Cube, places: NDArray[np.int64]) -> Vectors:
        """What format 1 kept for the pages of these places, in a folder for each recording."""
        found: Vectors = {}
        for position, page in {
            (position, (frame - cube.recordings[position].offset) // _FORMAT_1_PAGE_FRAMES)
            for frame, position in zip(places[:, 0].tolist(), cube.locate(places[:, 0]).tolist(), strict=True)
        }:
            name = _footage_name(cube, position)
            found |= {name.encode() + key: each for key, each in self.read(f"{name}/{page}").items()}
        return found

    def _key(self, page: str | int) -> str:
        return f"{self.folder}/{page}.parquet"


def place_keys(cube: Cube, places: NDArray[np.int64]) -> list[bytes]:
    """A key for each row, which is a cube frame and whole numbers that say where in it.

    It names the recording, so it never finds what other footage left under the same frame number.
    """
    positions: Sequence[int] = cube.locate(places[:, 0]).tolist()
    names = {position: _footage_name(cube, position).encode() for position in set(positions)}
    within = places.astype("<i4")
    within[:, 0] = places[:, 0] - np.array([cube.recordings[each].offset for each in positions], np.int64)
    return [names[position] + row.tobytes() for position, row in zip(positions, within, strict=True)]


def _footage_name(cube: Cube, position: int) -> str:
    return f"{cube.recordings[position].id}-{cube.height}x{cube.width}"


def feature_cache(workspace: Workspace, *ingredients: Any, dtype: str = "<f2") -> VectorCache:
    """`ingredients` are all that decides the features of a box."""
    return VectorCache(workspace, f"{FEATURES_KEY}/{digest(*ingredients)}", dtype)


def score_cache(workspace: Workspace, classifier_id: str) -> VectorCache:
    return VectorCache(workspace, f"{SCORES_KEY}/{classifier_id}", "<f4")


def answer_cache(workspace: Workspace, detector: Mapping[str, Any], version: int) -> VectorCache:
    return VectorCache(workspace, f"{ANSWERS_KEY}/{digest(detector, version)}", "<f4")


def phrase_cache(workspace: Workspace, model: str) -> VectorCache:
    return VectorCache(workspace, f"{PHRASES_KEY}/{model[:16]}", "<f4")


def forget_scores(workspace: Workspace, keep: Collection[str]) -> None:
    """Remove the scores of every classifier but those with these ids."""
    for name in workspace.names(SCORES_KEY):
        if name not in keep:
            workspace.remove(f"{SCORES_KEY}/{name}")


def weights_key(identity: Mapping[str, Any]) -> str:
    return f"encoders/{identity['sha256']}.{identity['kind']}"


def read_weights(workspace: Workspace, identity: Mapping[str, Any]) -> bytes | None:
    """A network's weights, if it has any and the workspace holds a sound copy."""
    if "sha256" in identity:
        with suppress(FileNotFoundError):
            weights = workspace.read_bytes(weights_key(identity))
            if hashlib.sha256(weights).hexdigest() == identity["sha256"]:
                return weights
    return None


def weights_on_worker(workspace: Workspace, identity: Mapping[str, Any]) -> bytes | None:
    weights = read_weights(workspace, identity)
    if weights is None and "sha256" in identity:
        raise InputError(f"{workspace.location}: a worker cannot read '{identity['name']}', stored there")
    return weights


def keep_weights(workspace: Workspace, identity: Mapping[str, Any], weights: bytes | None) -> None:
    """Workers share no disk but the workspace, and a later stage must not need the user's file."""
    if weights is not None and read_weights(workspace, identity) is None:
        workspace.write_bytes(weights_key(identity), weights)
