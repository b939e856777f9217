"""Stored models: a Zarr group of tables for each method."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from dsde.errors import InputError
from dsde.store.arrays import METADATA, ChunkIndex, StoredArray, write_group
from dsde.store.versions import FORMAT_VERSION, check_version
from dsde.store.workspace import Workspace

if TYPE_CHECKING:
    import dask.array as da
    import xarray as xr

_CHUNK_BYTES = 2**24


def _final_key(method: str) -> str:
    return f"models/{method}.zarr"


def _draft_key(method: str) -> str:
    return f"models/{method}.draft"


def behaviour_name(run: str) -> str:
    """Of the model of what a run's tracks usually do. It lies in a folder, and is no method's."""
    return f"behaviour/{run}"


def model_names(workspace: Workspace) -> list[str]:
    methods = sorted({name.rpartition(".")[0] for name in workspace.names("models")} - {""})
    return [method for method in methods if Model.locate(workspace, method)]


@dataclass(frozen=True)
class Model:
    workspace: Workspace
    key: str
    attrs: dict[str, Any]
    arrays: dict[str, StoredArray]

    @staticmethod
    def locate(workspace: Workspace, method: str) -> str | None:
        # A whole draft counts: its writer was killed while moving it into place.
        keys = (_draft_key(method), _final_key(method))
        return next((key for key in keys if workspace.exists(f"{key}/{METADATA}")), None)

    @classmethod
    def find(cls, workspace: Workspace, method: str) -> "Model | None":
        key = cls.locate(workspace, method)
        if key is None:
            return None
        group = workspace.read_json(f"{key}/{METADATA}")
        check_version(group.get("attributes", {}), workspace.url(key))
        if not group.get("consolidated_metadata"):
            raise workspace.damaged(f"{key}/{METADATA}", "is corrupt")
        arrays = {
            name: StoredArray.from_metadata(workspace, f"{key}/{name}", metadata)
            for name, metadata in group["consolidated_metadata"]["metadata"].items()
        }
        return cls(workspace, key, group["attributes"], arrays)

    @classmethod
    def open(cls, workspace: Workspace, method: str) -> "Model":
        model = cls.find(workspace, method)
        if model is None:
            raise InputError(f"{workspace.location}: has no {method} model; run `dsde fit --method {method}`")
        return model

    @property
    def id(self) -> str:
        return str(self.attrs["id"])

    @property
    def version(self) -> int:
        """Of the method that fitted it."""
        return int(self.attrs.get("method_version", 1))

    def __contains__(self, name: str) -> bool:
        return name in self.arrays

    def array(self, name: str, threads: int = 1) -> NDArray[Any]:
        return self.arrays[name].read(threads)

    def lazy(self, name: str) -> "da.Array":
        return self.arrays[name].lazy()

    def dataset(self) -> "xr.Dataset":
        import xarray as xr

        variables = {
            name: (array.dims, array.read() if array.dims == (name,) else array.lazy())
            for name, array in self.arrays.items()
        }
        return xr.Dataset(variables, attrs=self.attrs)


class Draft:
    """A model being written. The one before it stays in use until `finish`."""

    def __init__(self, workspace: Workspace, method: str) -> None:
        self.workspace, self._method = workspace, method
        self._arrays: dict[str, StoredArray] = {}

    def write(self, variables: Mapping[str, tuple[Sequence[str], Any]]) -> None:
        """Store NumPy or Dask arrays, given by name with their dimensions; Dask ones in one computation."""
        import dask

        writes = []
        for name, (dims, values) in variables.items():
            shape = tuple(map(int, values.shape))
            chunks = getattr(values, "chunksize", None) or _bounded_chunks(shape, values.dtype.itemsize)
            array = self.declare(name, tuple(dims), shape, chunks, values.dtype)
            if dask.is_dask_collection(values):
                one_each = tuple((1,) * count for count in array.grid)
                blocks = values.rechunk(array.chunks)  # a chunk must have one writer
                writes.append(blocks.map_blocks(_write_block, array, chunks=one_each, meta=np.empty(0, bool)))
            else:
                for index in array.indices():
                    array.write_chunk(index, np.asarray(values[array.extent(index)]))
        if writes:
            dask.compute(*writes)

    def lazy(self, name: str) -> "da.Array":
        return self._arrays[name].lazy()

    def finish(self, attrs: Mapping[str, Any]) -> Model:
        sizes = {
            dim: n for each in self._arrays.values() for dim, n in zip(each.dims, each.shape, strict=True)
        }
        unlabelled = [dim for dim in ("y", "x", "level") if dim in sizes and dim not in self._arrays]
        self.write({dim: ((dim,), np.arange(sizes[dim])) for dim in unlabelled})
        described = {name: array.metadata() for name, array in self._arrays.items()}
        write_group(
            self.workspace, _draft_key(self._method), described, {**attrs, "format_version": FORMAT_VERSION}
        )
        _promote(self.workspace, self._method)
        return Model.open(self.workspace, self._method)

    def declare(
        self,
        name: str,
        dims: tuple[str, ...],
        shape: tuple[int, ...],
        chunks: Sequence[int],
        dtype: DTypeLike,
    ) -> StoredArray:
        """An array of the model, all of whose chunks the caller will write."""
        key = f"{_draft_key(self._method)}/{name}"
        if name in self._arrays:
            self.workspace.remove(key)
        chunks = tuple(max(1, int(size)) for size in chunks)
        self._arrays[name] = StoredArray(self.workspace, key, dims, shape, chunks, np.dtype(dtype).name)
        return self._arrays[name]


def _bounded_chunks(shape: tuple[int, ...], itemsize: int) -> tuple[int, ...]:
    chunks = list(shape)
    for axis in range(len(shape)):
        slab = max(1, itemsize * int(np.prod(shape[axis + 1 :])))
        chunks[axis] = min(shape[axis], max(1, _CHUNK_BYTES // slab))
        if slab <= _CHUNK_BYTES:
            break
    return tuple(chunks)


def _write_block(values: NDArray[Any], array: StoredArray, block_id: ChunkIndex = ()) -> NDArray[np.bool_]:
    array.write_chunk(block_id, values)
    return np.ones((1,) * values.ndim, bool)


@contextmanager
def new_model(workspace: Workspace, method: str) -> Iterator[Draft]:
    settle_draft(workspace, method)
    try:
        yield Draft(workspace, method)
    except BaseException:
        with suppress(OSError):
            settle_draft(workspace, method)
        raise


def remove_model(workspace: Workspace, method: str) -> None:
    for key in (_draft_key(method), _final_key(method)):
        workspace.remove(f"{key}/{METADATA}")
        workspace.remove(key)


def settle_draft(workspace: Workspace, method: str) -> None:
    """Finish or clear what an interrupted fit left."""
    if workspace.exists(f"{_draft_key(method)}/{METADATA}"):
        _promote(workspace, method)
    workspace.remove(_draft_key(method))


def _promote(workspace: Workspace, method: str) -> None:
    draft, final = _draft_key(method), _final_key(method)
    workspace.remove(f"{final}/{METADATA}")
    workspace.remove(final)
    if workspace.is_local:
        Path(workspace.url(draft)).rename(workspace.url(final))
        return
    for name in sorted(workspace.names(draft), key=lambda name: name == METADATA):  # the record goes last
        workspace.copy(f"{draft}/{name}", f"{final}/{name}")
    workspace.remove(f"{draft}/{METADATA}")
    workspace.remove(draft)
