"""Zarr arrays, read and written one whole chunk at a time.

Zarr writes the metadata, but its reader is not used. It gives the fill value for a missing chunk, which
would pass for an empty frame; it does not name a corrupt one; and it decodes into new memory on threads
of its own, where a Dask task needs one core and a buffer that it reuses.
"""

import itertools
import math
import warnings
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numcodecs import Zstd
from numpy.typing import NDArray

from dsde.store.workspace import Workspace

if TYPE_CHECKING:
    import dask.array as da

METADATA = "zarr.json"

_LEVEL = 1
_CODEC = Zstd(level=_LEVEL, checksum=True)
# The digits of floats are noise: not searching them halves the time, for a twentieth more disk.
_FLOAT_CODEC = Zstd(level=-5, checksum=True)

ChunkIndex = tuple[int, ...]


def compress(values: NDArray[Any] | bytes) -> bytes:
    if isinstance(values, bytes):
        return bytes(_CODEC.encode(values))
    codec = _FLOAT_CODEC if values.dtype.kind == "f" else _CODEC
    return bytes(codec.encode(np.ascontiguousarray(values).reshape(-1).view(np.uint8)))


def decompress(data: bytes) -> bytes:
    """Raises ValueError if the data is corrupt."""
    try:
        if not data:
            raise ValueError("is empty")
        return bytes(_CODEC.decode(data))
    except (RuntimeError, MemoryError) as error:
        raise ValueError(str(error)) from None


@dataclass(frozen=True)
class StoredArray:
    workspace: Workspace
    key: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: str
    fill_value: int = 0

    @classmethod
    def from_metadata(cls, workspace: Workspace, key: str, metadata: Mapping[str, Any]) -> "StoredArray":
        chunks = tuple(metadata["chunk_grid"]["configuration"]["chunk_shape"])
        dims = tuple(metadata.get("dimension_names") or ())
        return cls(workspace, key, dims, tuple(metadata["shape"]), chunks, metadata["data_type"])

    @property
    def grid(self) -> tuple[int, ...]:
        return tuple(math.ceil(size / chunk) for size, chunk in zip(self.shape, self.chunks, strict=True))

    def indices(self) -> Iterator[ChunkIndex]:
        return itertools.product(*map(range, self.grid))

    def chunk_key(self, index: ChunkIndex) -> str:
        return "/".join([self.key, "c", *map(str, index)])

    def extent(self, index: ChunkIndex) -> tuple[slice, ...]:
        """The part of the array that a chunk holds."""
        spans = zip(index, self.chunks, self.shape, strict=True)
        return tuple(slice(i * chunk, min((i + 1) * chunk, size)) for i, chunk, size in spans)

    def read_padded(self, index: ChunkIndex, out: NDArray[Any] | None = None) -> NDArray[Any]:
        """A chunk at its stored shape, which at the array's edges includes padding."""
        out = np.empty(self.chunks, self.dtype) if out is None else out
        data = self.workspace.read_required(self.chunk_key(index))
        try:
            _CODEC.decode(data, out.reshape(-1).view(np.uint8))
        except (RuntimeError, ValueError, MemoryError):
            raise self.workspace.damaged(self.chunk_key(index), "is corrupt") from None
        return out

    def read_chunk(self, index: ChunkIndex) -> NDArray[Any]:
        inside = tuple(slice(span.stop - span.start) for span in self.extent(index))
        return self.read_padded(index)[inside]

    def read_rows(self, rows: slice) -> NDArray[Any]:
        """A part of the first axis, from only the chunks that hold it."""
        values = np.empty((rows.stop - rows.start, *self.shape[1:]), self.dtype)
        for index in self.indices():
            own, *across = self.extent(index)
            first, stop = max(own.start, rows.start), min(own.stop, rows.stop)
            if first < stop:
                chunk = self.read_chunk(index)[first - own.start : stop - own.start]
                values[first - rows.start : stop - rows.start, *across] = chunk
        return values

    def write_chunk(self, index: ChunkIndex, values: NDArray[Any]) -> None:
        if values.shape != self.chunks:
            padded = np.full(self.chunks, self.fill_value, self.dtype)
            padded[tuple(map(slice, values.shape))] = values
            values = padded
        self.workspace.write_bytes(self.chunk_key(index), compress(values.astype(self.dtype, copy=False)))

    def read(self, threads: int = 1) -> NDArray[Any]:
        whole = np.empty(self.shape, self.dtype)

        def fill(index: ChunkIndex) -> None:
            target = whole[self.extent(index)]
            if target.shape == self.chunks and target.flags.c_contiguous:
                self.read_padded(index, target)
            else:
                target[...] = self.read_chunk(index)

        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(fill, self.indices()))
        return whole

    def lazy(self) -> "da.Array":
        import dask.array as da

        return da.map_blocks(
            _read_block,
            self,
            chunks=da.core.normalize_chunks(self.chunks, self.shape),
            meta=np.empty((0,) * len(self.shape), self.dtype),
        )

    def __dask_tokenize__(self) -> str:
        import uuid

        return uuid.uuid4().hex  # the same key holds new values after a refit

    def metadata(self) -> dict[str, Any]:
        import zarr

        array = zarr.create_array(
            {},
            shape=self.shape,
            chunks=self.chunks,
            dtype=self.dtype,
            fill_value=self.fill_value,
            compressors=zstd_codec(),
            dimension_names=self.dims,
        )
        return array_metadata(array)


def _read_block(array: StoredArray, block_id: ChunkIndex = ()) -> NDArray[Any]:
    return array.read_chunk(block_id)


def zstd_codec() -> Any:
    from zarr.codecs import ZstdCodec

    return ZstdCodec(level=_LEVEL, checksum=True)


def array_metadata(array: Any) -> dict[str, Any]:
    """A Zarr array's `zarr.json`."""
    import json

    from zarr.core.buffer import default_buffer_prototype

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        document = array.metadata.to_buffer_dict(default_buffer_prototype())[METADATA]
    return dict(json.loads(document.to_bytes()))


def write_group(
    workspace: Workspace, key: str, arrays: Mapping[str, Mapping[str, Any]], attributes: Mapping[str, Any]
) -> None:
    """Describe the arrays, then the group: its one file makes them visible together."""
    for name, metadata in arrays.items():
        workspace.write_json(f"{key}/{name}/{METADATA}", metadata)
    group = {
        "zarr_format": 3,
        "node_type": "group",
        "attributes": attributes,
        "consolidated_metadata": {"kind": "inline", "must_understand": False, "metadata": arrays},
    }
    workspace.write_json(f"{key}/{METADATA}", group)
