"""How much disk new footage will take."""

import time
from itertools import islice
from typing import NamedTuple

import numpy as np

from dsde.errors import DsdeError
from dsde.footage.decoding import Decoding
from dsde.footage.discovery import Source
from dsde.footage.skimming import LOOK_SECONDS
from dsde.stages.ingest.plan import IngestPlan
from dsde.store.arrays import compress
from dsde.store.cube import Cube
from dsde.wording import format_bytes

_SOURCES_TRIED = 3


class NoSpaceError(DsdeError):
    """The frames would not fit on the workspace's disk."""


class FrameCost(NamedTuple):
    """Bytes in the cube for a frame among its neighbours and for one alone, and CPU seconds to decode one."""

    in_a_run: float
    alone: float
    seconds: float


def frame_cost(sources: list[Source], cube: Cube) -> FrameCost:
    """Judged by decoding and compressing a block from each of a few sources."""
    costs = []
    for source in sources[:: -(-len(sources) // _SOURCES_TRIED)]:
        frames, moments = [], []
        for decoded in islice(Decoding(source, cube.height, cube.width), cube.block_frames):
            frames.append(decoded.frame)
            moments.append(time.thread_time())
        if not frames:
            continue
        planes = [np.stack([frame.luma for frame in frames])]
        if all(frame.chroma is not None for frame in frames):
            planes.append(np.stack([np.asarray(frame.chroma) for frame in frames]))
        strips = [
            plane[..., top : top + cube.strip_rows, :]
            for plane in planes
            for top in range(0, plane.shape[-2], cube.strip_rows)
        ]
        in_a_run, alone = (sum(len(compress(strip[:count])) for strip in strips) for count in (None, 1))
        costs.append((in_a_run / len(frames), alone, (moments[-1] - moments[0]) / max(len(frames) - 1, 1)))
    return FrameCost(*np.mean(costs, axis=0).tolist()) if costs else FrameCost(0, 0, 0)


def check_space(plan: IngestPlan, *, skim: bool = False) -> int:
    """The bytes that the new frames will take; with `skim`, the least. Raises if they cannot fit."""
    cube = plan.cube
    cost = frame_cost([file.source for file in plan.new], cube)
    needed = round(cost.in_a_run * plan.expected_frames)
    if skim:
        looks = sum(file.expected_frames / max(1, file.probe.fps * LOOK_SECONDS) for file in plan.new)
        needed = min(needed, round(cost.alone * looks))
    free = cube.workspace.free_bytes()
    if free is not None and needed > free:
        raise NoSpaceError(
            f"{cube.workspace.location}: not enough space on the disk: the frames need about "
            f"{format_bytes(needed)} and {format_bytes(free)} is free; free some, "
            f"choose a smaller --size, or use {'' if skim else '--skim or '}"
            "--no-keep-frames"
        )
    return needed
