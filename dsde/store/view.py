"""The Zarr metadata and coordinates through which plain xarray opens the cube.

All of it follows from the catalogue, so it can be written again at any time.
"""

import math
from typing import Any

import numpy as np
from numcodecs import Zstd

from dsde.store.arrays import METADATA, array_metadata, write_group, zstd_codec
from dsde.store.cube import CUBE_KEY, Cube, view_attributes
from dsde.store.versions import FORMAT_VERSION, digest
from dsde.store.workspace import Workspace

COORDINATES = ("time", "frame", "source", "source_frame", "source_time")
COORDINATE_CHUNK = 2**16


def update_view(cube: Cube, *, rebuild: bool = False) -> None:
    """Bring the view up to the catalogue, writing only the coordinates that are new."""
    shown = {} if rebuild else view_attributes(cube.workspace)
    attributes = {
        "format_version": FORMAT_VERSION,
        "frames": cube.frames,
        "catalogue": digest([(recording.id, recording.stored) for recording in cube.recordings]),
        "frames_not_kept": _not_kept(cube),
    }
    if shown == attributes:
        return
    arrays = _write_coordinates(cube, min(shown.get("frames", 0), cube.frames - 1))
    for name, array in (("luma", cube.luma), ("chroma", cube.chroma))[: 1 + cube.colour]:
        arrays[name] = array.metadata() | {"attributes": {"coordinates": " ".join(COORDINATES[1:])}}
    write_group(cube.workspace, CUBE_KEY, arrays, attributes)


def view_chunks(cube: Cube) -> list[str]:
    count = math.ceil(view_attributes(cube.workspace).get("frames", 0) / COORDINATE_CHUNK)
    return [f"{CUBE_KEY}/{name}/c/{chunk}" for name in COORDINATES for chunk in range(count)]


def read_view_chunk(workspace: Workspace, key: str) -> bytes:
    try:
        return bytes(Zstd().decode(workspace.read_required(key)))
    except (RuntimeError, ValueError, MemoryError):
        raise workspace.damaged(key, "is corrupt") from None


def _not_kept(cube: Cube) -> list[list[int]]:
    spans: list[list[int]] = []
    for recording in cube.recordings:
        if recording.stored:
            continue
        if spans and spans[-1][1] == recording.offset:
            spans[-1][1] = recording.stop
        else:
            spans.append([recording.offset, recording.stop])
    return spans


def _write_coordinates(cube: Cube, first_new: int) -> dict[str, dict[str, Any]]:
    import zarr

    start = first_new - first_new % COORDINATE_CHUNK
    index = cube.index(int(cube.locate(start)))
    index = index[index.frame >= start]
    described = {}
    for name in COORDINATES:
        files: dict[str, Any] = {}  # in memory first, so that each chunk lands whole on any file system
        values = np.asarray(index[name], object if name == "source" else None)
        array = zarr.create_array(
            files,
            shape=(cube.frames,),
            chunks=(COORDINATE_CHUNK,),
            dtype=str if name == "source" else values.dtype,
            compressors=zstd_codec(),
            dimension_names=("time",),
            config={"write_empty_chunks": True},
        )
        array[start:] = values
        for key, content in files.items():
            if key != METADATA:
                cube.workspace.write_bytes(f"{CUBE_KEY}/{name}/{key}", content.to_bytes())
        described[name] = array_metadata(array)
    return described
