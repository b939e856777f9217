"""Whether a recording goes on from the one before it, or starts at another moment."""

from datetime import datetime

import numpy as np

from dsde.errors import InputError
from dsde.runtime.frames import read_frames
from dsde.store.cube import Cube

_CLOCK_SLACK_SECONDS = 2.0  # file names give whole seconds
_CHANGED_LEVELS = 25
_CUT_RATIO = 3  # of the pixels that change at the join, to those that change between neighbouring frames
_CUT_SHARE = 0.01  # of the picture, since a new file's key frame changes some pixels by itself


def is_cut_before(cube: Cube, position: int) -> bool:
    """By the clocks, or else by the pictures on both sides. In doubt, the footage goes on."""
    earlier, later = cube.recordings[position - 1], cube.recordings[position]
    if earlier.clock and later.clock:
        between = datetime.fromisoformat(later.clock) - datetime.fromisoformat(earlier.clock)
        return abs(between.total_seconds() - earlier.duration) > _CLOCK_SLACK_SECONDS
    if min(earlier.frames, later.frames) < 2:
        return False
    try:
        frames = read_frames(cube, range(later.offset - 2, later.offset + 2), colour=False)
        pictures = np.stack([frame.luma[::2, ::2] for frame in frames]).astype(np.int16)
    except InputError:  # the footage is gone
        return False
    before, join, after = (np.abs(np.diff(pictures, axis=0)) > _CHANGED_LEVELS).mean(axis=(1, 2))
    return bool(join > _CUT_RATIO * max(before, after) + _CUT_SHARE)
