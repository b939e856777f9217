"""A workspace as one tree of labelled datasets."""

from itertools import groupby

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

import dsde.explore.accessors  # noqa: F401  (gives the tree its `.dsde`)
from dsde.explore.lazy import Columns, frame_table, lazy_frame_table, lazy_table, pixels_of
from dsde.explore.times import time_coordinate
from dsde.frames import NEUTRAL_CHROMA, Image
from dsde.store.arrays import StoredArray
from dsde.store.cube import Cube
from dsde.store.judged import judged_incidents
from dsde.store.models import Model, behaviour_name, model_names
from dsde.store.runs import Run, run_names
from dsde.store.tables import DETECTIONS, EVENTS, TRACKS

_UNITS = {"floor_x": "m", "floor_y": "m", "speed": "m/s", "mean_speed": "m/s", "top_speed": "m/s"}


def tree_nodes(cube: Cube, *, lazy: bool) -> dict[str, xr.Dataset]:
    """By path. Pixels and models are always Dask arrays; with `lazy`, so are coordinates and tables."""
    workspace = cube.workspace
    nodes = {
        "/": xr.Dataset(attrs={"workspace": workspace.location, "frames": cube.frames}),
        "frames": _frames(cube, lazy=lazy),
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
        for table in (DETECTIONS, EVENTS, TRACKS):
            nodes[f"runs/{name}/{table}"] = _table(
                lazy_table(run, table) if lazy else run.read(table), table[:-1]
            )
        if run.has_done("incidents"):
            judged = judged_incidents(cube, run).drop(columns="notes")
            ranked = judged.sort_values(["priority", "start_frame"], ascending=False)
            nodes[f"runs/{name}/incidents"] = _table(ranked, "incident")
        if run.has_done("unusual") and (usual := Model.find(workspace, behaviour_name(name))):
            nodes[f"runs/{name}/behaviour"] = _behaviour(usual.dataset())
    return nodes


def _behaviour(stored: xr.Dataset) -> xr.Dataset:
    """The counts are stored in two parts, so that a scan can count its last periods again."""
    attrs = stored.attrs
    maps = stored[["subjects", *attrs["units"]]].assign(counts=stored.settled + stored.recent)
    for name, units in attrs["units"].items():
        maps[name].attrs["units"] = units
    maps.attrs = {name: attrs[name] for name in ("subjects", "smoothing")}
    return maps.assign_coords(feature=attrs["features"], value=stored.value)


def _table(rows: pd.DataFrame | Columns, dim: str) -> xr.Dataset:
    """The ids of a lazy table are no index, which would have to read them."""
    if isinstance(rows, pd.DataFrame):
        table = xr.Dataset({name: (dim, rows[name].to_numpy()) for name in rows})
    else:
        ids = xr.Coordinates({dim: xr.Variable(dim, rows[dim])}, indexes={})
        table = xr.Dataset({name: (dim, each) for name, each in rows.items() if name != dim}, ids)
    for name in _UNITS.keys() & table.keys():
        table[name].attrs["units"] = _UNITS[name]
    return table


def _frames(cube: Cube, *, lazy: bool) -> xr.Dataset:
    columns = (
        lazy_frame_table(cube)
        if lazy
        else {name: each.to_numpy() for name, each in frame_table(cube, 0, cube.frames).items()}
    )
    frames = xr.Dataset(coords=time_coordinate(columns.pop("time")))
    frames = frames.assign_coords({name: ("time", each) for name, each in columns.items()})
    frames = frames.assign_coords(y=range(cube.height), x=range(cube.width))
    for name, array in {"luma": cube.luma, **({"chroma": cube.chroma} if cube.colour else {})}.items():
        pixels = (
            pixels_of(cube, range(cube.frames), chroma=name == "chroma") if lazy else _pixels(cube, array)
        )
        frames[name] = array.dims, pixels
    return frames.assign_coords(channel=["cb", "cr"]) if cube.colour else frames


def _pixels(cube: Cube, array: StoredArray) -> da.Array:
    """In the store's own chunks, where it has them."""
    chunks = da.core.normalize_chunks(array.chunks, array.shape)
    stored = da.map_blocks(
        _StoredChunks(cube, array), chunks=chunks, meta=np.empty((0,) * len(chunks), np.uint8)
    )
    pieces = []
    for is_stored, group in groupby(cube.recordings, lambda each: each.stored and not each.skimmed):
        recordings = list(group)
        frames = range(recordings[0].offset, recordings[-1].stop)
        pieces.append(
            stored[frames.start : frames.stop]
            if is_stored
            else pixels_of(cube, frames, chroma=array is cube.chroma)
        )
    return da.concatenate(pieces)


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
