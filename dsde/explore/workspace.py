"""A workspace as one tree of labelled datasets."""

from itertools import groupby
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

import dsde.explore.accessors  # noqa: F401  (gives the tree its `.dsde`)
from dsde.frames import NEUTRAL_CHROMA, Image
from dsde.locations import Location
from dsde.runtime.frames import read_frames
from dsde.store.arrays import StoredArray
from dsde.store.cube import Cube
from dsde.store.models import Model, behaviour_name, model_names
from dsde.store.recordings import Recording
from dsde.store.runs import Run, run_names
from dsde.store.workspace import Workspace

_DECODED_FRAMES = 128  # each chunk reads through its file, so they are deep


def open(work: Location) -> xr.DataTree:
    """Open a workspace for reading, as a tree of labelled datasets with a `.dsde` accessor.

    Pixels and density tables are Dask arrays. Frames that the workspace does not keep are decoded from
    their source, and a missing or corrupt chunk raises DamagedStoreError when it is read.

    Args:
        work: The workspace.

    Returns:
        A tree with the nodes `frames`, `models/<method>` and `runs/<name>`. A run has the tables
        `detections`, `tracks` and `events`. After the incidents stage it also has `incidents`, in order of
        priority, and `behaviour`, the maps of what is usual at each place.

    Example:
        >>> tree = dsde.open("work")
        >>> tree["frames"].luma.dims
        ('time', 'y', 'x')
        >>> tree["runs/default/behaviour"].speed.dims
        ('y', 'x')
    """
    return _tree(Cube.open(Workspace(work)))


def _tree(cube: Cube) -> xr.DataTree:
    workspace = cube.workspace
    nodes = {
        "/": xr.Dataset(attrs={"workspace": workspace.location}),
        "frames": _frames(cube),
        "models": xr.Dataset(),
        "runs": xr.Dataset(),
    }
    for method in model_names(workspace):
        model = Model.open(workspace, method).dataset()
        nodes[f"models/{method}"] = (
            model.assign_coords(value=model.level / 255) if "level" in model else model
        )
    for name in run_names(workspace):
        run = Run.open(workspace, name)
        nodes[f"runs/{name}"] = xr.Dataset(attrs=run.record.description())
        nodes[f"runs/{name}/detections"] = _table(run.detections(), "detection")
        nodes[f"runs/{name}/events"] = _table(run.events(), "event")
        nodes[f"runs/{name}/tracks"] = _table(run.tracks(), "track")
        if run.has_done("incidents"):
            ranked = run.incidents().sort_values(["priority", "start_frame"], ascending=False)
            nodes[f"runs/{name}/incidents"] = _table(ranked, "incident")
        if run.has_done("unusual") and (usual := Model.find(workspace, behaviour_name(name))):
            nodes[f"runs/{name}/behaviour"] = _behaviour(usual.dataset())
    return xr.DataTree.from_dict(nodes)


def _behaviour(stored: xr.Dataset) -> xr.Dataset:
    """The counts are stored in two parts, so that a scan can count its last periods again."""
    attrs = stored.attrs
    maps = stored[["subjects", *attrs["units"]]].assign(counts=stored.settled + stored.recent)
    for name, units in attrs["units"].items():
        maps[name].attrs["units"] = units
    maps.attrs = {name: attrs[name] for name in ("subjects", "smoothing")}
    return maps.assign_coords(feature=attrs["features"], value=stored.value)


def _table(rows: pd.DataFrame, dim: str) -> xr.Dataset:
    return xr.Dataset({name: (dim, rows[name].to_numpy()) for name in rows})


def _frames(cube: Cube) -> xr.Dataset:
    index = cube.index()
    sizes = np.array([(recording.height, recording.width) for recording in cube.recordings])[index.recording]
    index["looked_at"] = np.concatenate([recording.looked_at for recording in cube.recordings])
    index = index.assign(source_height=sizes[:, 0], source_width=sizes[:, 1]).drop(
        columns=["recording", "colour"]
    )
    frames = (
        _table(index, "time").set_coords(list(index)).assign_coords(y=range(cube.height), x=range(cube.width))
    )
    frames["luma"] = cube.luma.dims, _pixels(cube, cube.luma)
    if cube.colour:
        frames["chroma"] = cube.chroma.dims, _pixels(cube, cube.chroma)
        frames = frames.assign_coords(channel=["cb", "cr"])
    return frames


def _pixels(cube: Cube, array: StoredArray) -> da.Array:
    stored = _lazy(_StoredChunks(cube, array), array, array.shape[0], array.chunks)
    pieces = []
    for is_stored, group in groupby(cube.recordings, lambda each: each.stored and not each.skimmed):
        recordings = list(group)
        if is_stored:
            pieces.append(stored[recordings[0].offset : recordings[-1].stop])
            continue
        for recording in recordings:
            reader = _DecodedChunks(cube.narrowed_to(recording), recording, array)
            pieces.append(_lazy(reader, array, recording.frames, (_DECODED_FRAMES, *array.shape[1:])))
    return da.concatenate(pieces)


def _lazy(reader: Any, array: StoredArray, frames: int, chunks: tuple[int, ...]) -> da.Array:
    sizes = da.core.normalize_chunks(chunks, (frames, *array.shape[1:]))
    return da.map_blocks(reader, chunks=sizes, meta=np.empty((0,) * len(chunks), np.uint8))


class _StoredChunks:
    """A chunk that should be there and is not is an error. Only grey footage has no chroma chunks."""

    def __init__(self, cube: Cube, array: StoredArray) -> None:
        self._array = array
        is_chroma = array is cube.chroma
        self._grey = np.array([is_chroma and not cube.has_chroma(block) for block in range(array.grid[0])])

    def __call__(self, block_id: tuple[int, ...] = ()) -> Image:
        if not self._grey[block_id[0]]:
            return self._array.read_chunk(block_id)
        return np.full(
            [span.stop - span.start for span in self._array.extent(block_id)], NEUTRAL_CHROMA, np.uint8
        )


class _DecodedChunks:
    def __init__(self, cube: Cube, recording: Recording, array: StoredArray) -> None:
        self._cube, self._recording, self._array = cube, recording, array

    def __call__(self, block_id: tuple[int, ...] = ()) -> Image:
        start = self._recording.offset + block_id[0] * _DECODED_FRAMES
        frames = read_frames(self._cube, range(start, min(start + _DECODED_FRAMES, self._recording.stop)))
        if "channel" not in self._array.dims:
            return np.stack([frame.luma for frame in frames])
        neutral = np.full(self._array.shape[1:], NEUTRAL_CHROMA, np.uint8)
        return np.stack([neutral if frame.chroma is None else frame.chroma for frame in frames])
