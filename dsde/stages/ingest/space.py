"""How much disk new footage will take."""

from itertools import islice

import numpy as np

from dsde.errors import DsdeError
from dsde.footage.decoding import Decoding
from dsde.stages.ingest.plan import Intake
from dsde.store.arrays import compress

_SOURCES_TRIED = 3


def check_space(intake: Intake) -> int:
    """The bytes that the new frames will take, judged by compressing a few. Raises if they cannot fit."""
    cube, per_frame = intake.cube, []
    for arrival in intake.new[:: -(-len(intake.new) // _SOURCES_TRIED)]:
        decoding = Decoding(arrival.source, cube.height, cube.width)
        frames = [decoded.frame for decoded in islice(decoding, cube.block_frames)]
        planes = [np.stack([frame.luma for frame in frames])] if frames else []
        if frames and all(frame.chroma is not None for frame in frames):
            planes.append(np.stack([np.asarray(frame.chroma) for frame in frames]))
        strips = [
            plane[..., top : top + cube.strip_rows, :]
            for plane in planes
            for top in range(0, plane.shape[-2], cube.strip_rows)
        ]
        per_frame.append(sum(len(compress(strip)) for strip in strips) / max(1, len(frames)))
    needed, free = round(np.mean(per_frame) * intake.expected_frames), cube.workspace.free_bytes()
    if free is not None and needed > free:
        raise DsdeError(
            f"{cube.workspace.location}: not enough space on the disk: the frames need about "
            f"{format_bytes(needed)} and {format_bytes(free)} is free; free some, "
            "choose a smaller --size, or use --no-keep-frames"
        )
    return needed


def format_bytes(size: float) -> str:
    return f"{size / 1e9:.1f} GB" if size >= 1e9 else f"{size / 1e6:.1f} MB"
