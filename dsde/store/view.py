"""The Zarr metadata and coordinates through which plain xarray opens the cube.

All of it follows from the catalogue, so it can be written again at any time.
"""

import json
import math
from typing import Any

import numpy as np

from dsde.errors import DamagedStoreError
from dsde.store.arrays import METADATA, array_metadata, write_group, zstd_codec
from dsde.store.cube import CUBE_KEY, Cube, view_attributes
from dsde.store.versions import FORMAT_VERSION
from dsde.store.workspace import Workspace

COORDINATES = {
    "time": "float64",
    "frame": "int64",
    "source": "str",
    "source_frame": "int64",
    "source_time": "float64",
}
COORDINATE_CHUNK = 2**16


def update_view(cube: Cube, *, rebuild: bool = False) -> None:
    """Bring the view up to the catalogue, writing only the coordinates that are new."""
    shown = {} if rebuild else view_attributes(cube.workspace)
    attributes = {
        "format_version": FORMAT_VERSION,
        "frames": cube.frames,
        "catalogue": cube.fingerprint,
        "frames_not_kept": [list(span) for span in cube.not_kept],
        "frames_skimmed": [list(span) for span in cube.recordings.skimmed],
    }
    if shown == attributes:
        return
    arrays = _extend_coordinates(cube, shown) if shown else None
    arrays = arrays or _write_coordinates(cube, 0, {name: _new_coordinate(name) for name in COORDINATES})
    for name, array in (("luma", cube.luma), ("chroma", cube.chroma))[: 1 + cube.colour]:
        arrays[name] = array.metadata() | {"attributes": {"coordinates": " ".join(list(COORDINATES)[1:])}}
    write_group(cube.workspace, CUBE_KEY, arrays, attributes)


def _extend_coordinates(cube: Cube, shown: dict[str, Any]) -> dict[str, dict[str, Any]] | None:
    """None if what is stored cannot be built on."""
    try:
        if shown["frames"] >= cube.frames:
            return _described(cube.workspace) if shown["frames"] == cube.frames else None
        return _write_coordinates(cube, shown["frames"], _described(cube.workspace))
    except (DamagedStoreError, KeyError):
        return None


def view_chunks(cube: Cube) -> list[tuple[str, int]]:
    count = math.ceil(view_attributes(cube.workspace).get("frames", 0) / COORDINATE_CHUNK)
    return [(name, chunk) for name in COORDINATES for chunk in range(count)]


def view_chunk_key(name: str, chunk: int) -> str:
    return f"{CUBE_KEY}/{name}/c/{chunk}"


def read_view_chunk(workspace: Workspace, name: str, chunk: int) -> Any:
    return _read_chunk(workspace, name, chunk, _described(workspace)[name])


def _described(workspace: Workspace) -> dict[str, dict[str, Any]]:
    """The coordinates' stored metadata. Those of format 1 keep their codecs."""
    arrays = workspace.read_json(f"{CUBE_KEY}/{METADATA}")["consolidated_metadata"]["metadata"]
    return {name: arrays[name] for name in COORDINATES}


def _new_coordinate(name: str) -> dict[str, Any]:
    import zarr
    from zarr.codecs import BloscCodec, Crc32cCodec

    # Shuffled, rising numbers shrink tenfold, and each scan rewrites the last chunk.
    shuffled = [BloscCodec(cname="zstd", clevel=1, shuffle="shuffle"), Crc32cCodec()]
    array = zarr.create_array(
        {},
        shape=(0,),
        chunks=(COORDINATE_CHUNK,),
        dtype=COORDINATES[name],
        compressors=zstd_codec() if name == "source" else shuffled,
        dimension_names=("time",),
    )
    return array_metadata(array)


def _one_chunk(metadata: dict[str, Any], content: bytes | None = None) -> tuple[Any, dict[str, Any]]:
    """An array of one chunk and its files, in memory, so that the chunk lands whole on any file system."""
    import zarr
    from zarr.core.buffer.cpu import Buffer

    files = {METADATA: Buffer.from_bytes(json.dumps(metadata | {"shape": [COORDINATE_CHUNK]}).encode())}
    if content is not None:
        files["c/0"] = Buffer.from_bytes(content)
    array = zarr.open_array(files, mode="r+", zarr_format=3)
    return array.with_config({"write_empty_chunks": True}), files


def _read_chunk(workspace: Workspace, name: str, chunk: int, metadata: dict[str, Any]) -> Any:
    key = view_chunk_key(name, chunk)
    try:
        return _one_chunk(metadata, workspace.read_required(key))[0][:]
    except (RuntimeError, ValueError, MemoryError):
        raise workspace.damaged(key, "is corrupt") from None


def _write_coordinates(
    cube: Cube, first: int, described: dict[str, dict[str, Any]]
) -> dict[str, dict[str, Any]]:
    for chunk in range(first // COORDINATE_CHUNK, math.ceil(cube.frames / COORDINATE_CHUNK)):
        edge = chunk * COORDINATE_CHUNK
        start = max(first - edge, 0)
        index = cube.index_between(edge + start, edge + COORDINATE_CHUNK)
        for name, metadata in described.items():
            array, files = _one_chunk(metadata)
            values = np.zeros(COORDINATE_CHUNK, array.dtype)
            if start:
                values[:start] = _read_chunk(cube.workspace, name, chunk, metadata)[:start]
            values[start : start + len(index)] = np.asarray(index[name], object if name == "source" else None)
            array[:] = values
            cube.workspace.write_bytes(view_chunk_key(name, chunk), files["c/0"].to_bytes())
    return {name: metadata | {"shape": [cube.frames]} for name, metadata in described.items()}
