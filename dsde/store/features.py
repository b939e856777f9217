"""The cache of what was computed from crops. Any of it may be deleted, and is then computed again."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from dsde.errors import DamagedStoreError
from dsde.store.versions import FORMAT_VERSION, digest
from dsde.store.workspace import Workspace

FEATURES_KEY = "cache/features"
SCORES_KEY = "cache/scores"

Vectors = dict[bytes, NDArray[Any]]


@dataclass(frozen=True)
class VectorCache:
    """Pages of vectors by key. A page is rewritten whole, so it must have one writer at a time."""

    workspace: Workspace
    folder: str
    dtype: str

    def read(self, page: str) -> Vectors:
        try:
            table = self.workspace.read_arrow(self._key(page))
        except DamagedStoreError:  # absent or corrupt
            return {}
        if (table.schema.metadata or {}).get(b"format_version") != str(FORMAT_VERSION).encode():
            return {}
        keys, vectors = table["key"].to_pylist(), table["vector"].to_pylist()
        return {key: np.frombuffer(vector, self.dtype) for key, vector in zip(keys, vectors, strict=True)}

    def write(self, page: str, vectors: Vectors) -> None:
        packed = [vector.astype(self.dtype).tobytes() for vector in vectors.values()]
        columns = {"key": pa.array(list(vectors), pa.binary()), "vector": pa.array(packed, pa.binary())}
        table = pa.table(columns, metadata={"format_version": str(FORMAT_VERSION)})
        self.workspace.write_arrow(self._key(page), table)

    def _key(self, page: str) -> str:
        return f"{self.folder}/{page}.parquet"


def feature_cache(workspace: Workspace, encoder: Mapping[str, Any], *, pooled: bool) -> VectorCache:
    """`encoder` is the part of its identity that decides the features."""
    return VectorCache(workspace, f"{FEATURES_KEY}/{digest(encoder, pooled)}", "<f2")


def score_cache(workspace: Workspace, classifier_id: str) -> VectorCache:
    return VectorCache(workspace, f"{SCORES_KEY}/{classifier_id}", "<f4")


def forget_scores(workspace: Workspace, keep: Collection[str]) -> None:
    """Remove the scores of every classifier but those with these ids."""
    for name in workspace.names(SCORES_KEY):
        if name not in keep:
            workspace.remove(f"{SCORES_KEY}/{name}")
