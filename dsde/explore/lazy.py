"""A camera's frames and tables as Dask arrays, which cost little to open however long the archive is."""

import uuid
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from dsde.frames import NEUTRAL_CHROMA, Image
from dsde.runtime.frames import read_frames
from dsde.store import tables
from dsde.store.cube import Cube
from dsde.store.runs import Run

DECODED_FRAMES = 128  # a chunk may read through its file, so they are deep

_INDEX_FRAMES = 2**20

Columns = dict[str, Any]


def frame_table(cube: Cube, start: int, stop: int) -> pd.DataFrame:
    """The coordinates of these frames."""
    index, positions = cube.index_between(start, stop), cube.positions_between(start, stop)
    recordings = cube.recordings[positions.start : positions.stop]
    sizes = np.array([(each.height, each.width) for each in recordings])[index.recording - positions.start]
    looked_at = np.concatenate([each.looked_at for each in recordings])[index.frame - recordings[0].offset]
    index = index.assign(looked_at=looked_at, source_height=sizes[:, 0], source_width=sizes[:, 1])
    return index.drop(columns=["recording", "colour"])


def lazy_frame_table(cube: Cube) -> Columns:
    parts = [
        range(first, min(first + _INDEX_FRAMES, cube.frames))
        for first in range(0, cube.frames, _INDEX_FRAMES)
    ]
    like = frame_table(cube, cube.frames - 1, cube.frames)
    columns = _columns(partial(frame_table, cube), parts, list(map(len, parts)), like)
    return columns | {"frame": da.arange(cube.frames, chunks=_INDEX_FRAMES)}


def lazy_table(run: Run, table: str) -> Columns:
    """The periods that a scan may yet rewrite are read at once."""
    settled = [period for period in run.periods if period.stop <= (run.record.settled or 0)]
    footers = [_footer(run, table, period) for period in settled]
    latest = run.read(table, settled[-1].stop if settled else 0)
    if not settled:
        return {name: _in_memory(latest[name].to_numpy()) for name in latest}
    like = tables.join(pa.Table.from_batches([], each) for each in {schema for _, schema in footers})
    like = pd.concat([like.to_pandas(), latest[:0]])
    # What only some periods have is NaN in the others.
    uneven = [
        name for name in like if name not in latest or any(name not in each.names for _, each in footers)
    ]
    like = like.astype({name: float for name in uneven if like[name].dtype.kind in "biu"})
    older = _columns(partial(run.read, table), settled, [count for count, _ in footers], like)
    return {
        name: da.concatenate([each, _in_memory(_column(latest, name, each.dtype))])
        for name, each in older.items()
    }


def pixels_of(cube: Cube, frames: Sequence[int] | NDArray[np.int64], *, chroma: bool = False) -> da.Array:
    """The luma or chroma of these ascending frames, from the cube or else from their source."""
    shape = (cube.chroma if chroma else cube.luma).shape[1:]
    chunks = da.core.normalize_chunks((DECODED_FRAMES, *shape), (len(frames), *shape))
    name = f"pixels-{dask.base.tokenize(cube.workspace, cube.fingerprint, frames, chroma)}"
    reader = _Pixels(cube, frames, shape)
    return da.map_blocks(reader, name=name, chunks=chunks, meta=np.empty((0,) * len(chunks), np.uint8))


class _Pixels:
    def __init__(self, cube: Cube, frames: Sequence[int] | NDArray[np.int64], shape: tuple[int, ...]) -> None:
        self._cube, self._frames, self._shape = cube, frames, shape

    def __call__(self, block_id: tuple[int, ...] = ()) -> Image:
        first, is_chroma = block_id[0] * DECODED_FRAMES, len(self._shape) == 3
        frames = read_frames(
            self._cube, map(int, self._frames[first : first + DECODED_FRAMES]), colour=is_chroma
        )
        if not is_chroma:
            return np.stack([frame.luma for frame in frames])
        neutral = np.full(self._shape, NEUTRAL_CHROMA, np.uint8)
        return np.stack([neutral if frame.chroma is None else frame.chroma for frame in frames])


def _footer(run: Run, table: str, period: range) -> tuple[int, pa.Schema]:
    """How many rows the period has, and their columns."""
    workspace = run.workspace
    try:
        if period.start < run.record.compacted:  # no merge is adding rows to its file
            with workspace.filesystem.open(
                workspace.url(run.file(table, period.start)), cache_type="none"
            ) as file:
                footer = pq.ParquetFile(file)
                return footer.metadata.num_rows, footer.schema_arrow
    except (OSError, pa.ArrowException):
        pass  # the store's reader names the damage
    rows = run.stored_rows(table, period)
    assert rows is not None
    return len(rows), rows.schema


def _columns(
    read: Callable[[int, int], pd.DataFrame],
    parts: Sequence[range],
    lengths: Sequence[int],
    like: pd.DataFrame,
) -> Columns:
    """A chunk for each part. Columns that are computed together share one reading."""
    token = uuid.uuid4().hex
    readings = {(f"rows-{token}", place): (read, part.start, part.stop) for place, part in enumerate(parts)}
    columns = {}
    for name in like:
        kind, key = like[name].to_numpy().dtype, f"{name}-{token}"
        graph = {
            (key, place): (partial(_column, name=name, kind=kind), each)
            for place, each in enumerate(readings)
        }
        columns[name] = da.Array(readings | graph, key, (tuple(lengths),), meta=np.empty(0, kind))
    return columns


def _in_memory(values: NDArray[Any]) -> da.Array:
    return da.from_array(values, chunks=(values.shape,), name=False)


def _column(rows: pd.DataFrame, name: str, kind: np.dtype) -> NDArray[Any]:
    return np.asarray(rows.reindex(columns=[name])[name].to_numpy(), kind)
