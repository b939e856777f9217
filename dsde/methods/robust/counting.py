"""The robust method's histograms: frames are masked by time, then counted by space."""

import operator
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dsde.density.counting import LEVELS, add_frames
from dsde.frames import Image
from dsde.methods.robust.background import EmptyScene
from dsde.methods.robust.registration import planes
from dsde.methods.robust.sample import Held, Numbers, Sample, sampled_frames
from dsde.methods.robust.states import pose_summary
from dsde.runtime.cluster import submit
from dsde.store.cube import Cube

if TYPE_CHECKING:
    from distributed import Future

BAND_PIXELS = 2**15  # 16 MB of counts
BATCHES_AT_ONCE = 8  # bounds the registered frames in memory, at about 450 MB


class Strip(NamedTuple):
    """Some rows of one registered frame: each channel, and packed bits of what to count."""

    channels: list[Image]
    keep: Image


def bands_of(cube: Cube) -> list[slice]:
    """The spatial chunks of a model, as rows of luma."""
    rows = max(BAND_PIXELS // cube.width // 2, 1) * 2
    return [slice(top, min(top + rows, cube.height)) for top in range(0, cube.height, rows)]


def channel_rows(band: slice, channel: int) -> slice:
    return slice(band.start // 2, (band.stop + 1) // 2) if channel else band


def count_background(
    sample: Sample, frames: Numbers, scene: "Future"
) -> tuple[list["Future"], NDArray[np.float32]]:
    """For each band, each channel's counts (y, x, level) of what matches the empty `scene`; and the poses."""
    cube, client, bands = sample.cube, sample.client, bands_of(sample.cube)
    run = partial(client.submit, pure=False)
    counts: list[Any] = [None] * len(bands)  # futures, after the first wave
    poses = []
    for wave in sample.batches(frames, BATCHES_AT_ONCE):
        cut = [
            submit(client, _cut, cube, part, bands, needs=[scene, *sample.held_among(part)])
            for part in (sample.batches(wave) if sample.can_be_sought(wave) else [wave])
        ]
        strips = [[run(operator.getitem, each, k) for each in cut] for k in range(len(bands))]
        counts = [run(_add, *pair) for pair in zip(counts, strips, strict=True)]
        poses += client.gather([run(operator.getitem, each, len(bands)) for each in cut])
        del cut, strips
        client.gather([run(len, each) for each in counts])  # waits, and raises a task's error
    filled = [
        submit(client, _leave_none_empty, band, needs=[each, scene])
        for band, each in zip(bands, counts, strict=True)
    ]
    return filled, np.concatenate(poses)


def _cut(cube: Cube, frames: Numbers, bands: list[slice], scene: EmptyScene, *held: Held) -> list:
    """The frames' Strips for each band, then their poses."""
    strips: list[list[Strip]] = [[] for _ in bands]
    poses = []
    for frame in sampled_frames(cube, frames, held):
        registered, pose = scene.reference.register(frame)
        channels, keep = planes(registered), np.packbits(scene.clear_pixels(registered), axis=1)
        for band, own in zip(bands, strips, strict=True):
            own.append(Strip([plane[channel_rows(band, k)] for k, plane in enumerate(channels)], keep[band]))
        poses.append(pose_summary(pose, scene.reference.level))
    return [*strips, np.array(poses, np.float32)]


def _add(earlier: list[NDArray] | None, batches: list[list[Strip]]) -> list[NDArray[np.uint16]]:
    strips = [strip for batch in batches for strip in batch]
    keep = np.array([strip.keep for strip in strips])
    keep = np.unpackbits(keep, axis=2, count=strips[0].channels[0].shape[1]).view(np.bool_)
    keep_chroma = np.ascontiguousarray(keep[:, ::2, ::2])
    totals = []
    for k, parts in enumerate(zip(*(strip.channels for strip in strips), strict=True)):
        counts = earlier[k].copy() if earlier else np.zeros((*parts[0].shape, LEVELS), np.uint16)
        add_frames(counts, np.array(parts), keep_chroma if k else keep)
        totals.append(counts)
    return totals


def _leave_none_empty(band: slice, totals: list[NDArray], scene: EmptyScene) -> list[NDArray[np.uint16]]:
    """A pixel that was always covered gets one count, at the empty scene's level."""
    filled = []
    for k, (counts, background) in enumerate(zip(totals, planes(scene.reference.background), strict=True)):
        y, x = np.nonzero(counts.max(axis=2) == 0)
        filled.append(counts.copy() if len(y) else counts)
        filled[k][y, x, background[channel_rows(band, k)][y, x]] = 1
    return filled
