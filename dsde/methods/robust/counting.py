"""The robust method's histograms: frames are masked by time, then counted by space."""

import operator
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import dask
import dask.array as da
import numpy as np
from numpy.typing import NDArray

from dsde.density.counting import LEVELS, add_frames
from dsde.frames import Image
from dsde.methods.robust.background import EmptyScene
from dsde.methods.robust.registration import planes
from dsde.methods.robust.states import pose_summary
from dsde.runtime.frames import read_frames
from dsde.store.cube import Cube

if TYPE_CHECKING:
    from distributed import Client, Future

BAND_PIXELS = 2**15  # 16 MB of counts
BATCH_PIXELS = 2**25  # of frames, in one task
BATCHES_AT_ONCE = 8  # bounds the frames in memory, at about 450 MB


class Strip(NamedTuple):
    """Some rows of a batch of registered frames: each channel (n, y, x), and packed bits of what to count."""

    channels: list[Image]
    keep: Image


def batches(cube: Cube, frames: NDArray[np.int64], merged: int = 1) -> list[NDArray[np.int64]]:
    size = merged * min(max(BATCH_PIXELS // (cube.height * cube.width), 1), 256)
    return [frames[start : start + size] for start in range(0, len(frames), size)]


def are_stored(cube: Cube, frames: NDArray[np.int64]) -> bool:
    """If not, each task reads its source file from the start, so tasks should be few."""
    return all(cube.recordings[position].stored for position in set(cube.locate(frames.tolist())))


def count_background(
    cube: Cube, frames: NDArray[np.int64], scene: "Future", channels: int, client: "Client"
) -> tuple[list[da.Array], NDArray[np.float32]]:
    """Each channel's counts (y, x, level) of what matches the empty `scene`, and the frames' poses."""
    rows = max(BAND_PIXELS // cube.width // 2, 1) * 2
    bands = [slice(top, min(top + rows, cube.height)) for top in range(0, cube.height, rows)]
    run = partial(client.submit, pure=False)
    counts: list[Future | None] = [None] * len(bands)
    poses = []
    for wave in batches(cube, frames, BATCHES_AT_ONCE):
        parts = batches(cube, wave) if are_stored(cube, wave) else [wave]
        cut = [run(partial(_cut, cube, part, bands), scene) for part in parts]
        strips = [[run(operator.getitem, each, k) for each in cut] for k in range(len(bands))]
        counts = [run(_add, *pair) for pair in zip(counts, strips, strict=True)]
        poses += client.gather([run(operator.getitem, each, len(bands)) for each in cut])
        del cut, strips
        client.gather([run(len, each) for each in counts])  # waits, and raises a task's error
    counts = [
        run(partial(_leave_none_empty, band), each, scene) for band, each in zip(bands, counts, strict=True)
    ]
    return [_as_array(counts, bands, cube.width, k) for k in range(channels)], np.concatenate(poses)


def _cut(cube: Cube, frames: NDArray[np.int64], bands: list[slice], scene: EmptyScene) -> list:
    """A Strip for each band, then the frames' poses."""
    stacks = [np.empty((len(frames), *plane.shape), np.uint8) for plane in planes(scene.reference.background)]
    keep, poses = [], []
    for k, frame in enumerate(read_frames(cube, frames)):
        registered, pose = scene.reference.register(frame)
        for stack, plane in zip(stacks, planes(registered), strict=True):
            stack[k] = plane
        keep.append(np.packbits(scene.clear_pixels(registered), axis=1))
        poses.append(pose_summary(pose, scene.reference.level))
    packed = np.stack(keep)
    strips = [Strip([s[:, _rows(band, k)] for k, s in enumerate(stacks)], packed[:, band]) for band in bands]
    return [*strips, np.array(poses, np.float32)]


def _rows(band: slice, channel: int) -> slice:
    return slice(band.start // 2, (band.stop + 1) // 2) if channel else band


def _add(earlier: list[NDArray] | None, strips: list[Strip]) -> list[NDArray[np.uint16]]:
    keep = np.concatenate([strip.keep for strip in strips])
    keep = np.unpackbits(keep, axis=2, count=strips[0].channels[0].shape[2]).view(np.bool_)
    totals = []
    for k, parts in enumerate(zip(*(strip.channels for strip in strips), strict=True)):
        levels = np.concatenate(parts)
        counts = earlier[k].copy() if earlier else np.zeros((*levels.shape[1:], LEVELS), np.uint16)
        add_frames(counts, levels, np.ascontiguousarray(keep[:, ::2, ::2]) if k else keep)
        totals.append(counts)
    return totals


def _leave_none_empty(band: slice, totals: list[NDArray], scene: EmptyScene) -> list[NDArray[np.uint16]]:
    """A pixel that was always covered gets one count, at the empty scene's level."""
    filled = []
    for k, (counts, background) in enumerate(zip(totals, planes(scene.reference.background), strict=True)):
        y, x = np.nonzero(counts.max(axis=2) == 0)
        filled.append(counts.copy() if len(y) else counts)
        filled[k][y, x, background[_rows(band, k)][y, x]] = 1
    return filled


def _as_array(counts: list, bands: list[slice], width: int, channel: int) -> da.Array:
    width = (width + 1) // 2 if channel else width
    blocks = []
    for future, band in zip(counts, bands, strict=True):
        rows = _rows(band, channel)
        block = dask.delayed(operator.getitem)(future, channel)
        blocks.append(da.from_delayed(block, (rows.stop - rows.start, width, LEVELS), np.uint16))
    return da.concatenate(blocks)
