"""Track ids that link boxes across frames."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

PATIENCE_SECONDS = 1.0
PATIENCE_STEPS = 2.5  # time-lapse and strided footage has more than a second between frames


def link_tracks(frame: ArrayLike, time: ArrayLike, xyxy: ArrayLike) -> NDArray[np.int64]:
    """A track id for each box, from 0 in order of first appearance. Rows must be sorted by frame.

    A box continues the track whose predicted box is nearest to it, best pairs first, and a track
    survives a second unseen. People who merge into one box may swap ids when they part.
    """
    from dsde.tracking.kernels import follow_boxes

    frames, times = np.array(frame, np.int64), np.array(time, np.float64)
    if not len(frames):
        return np.empty(0, np.int64)
    boxes = np.array(xyxy, np.float64, order="C").reshape(-1, 4)
    starts = np.flatnonzero(np.r_[True, frames[1:] != frames[:-1], True])
    return follow_boxes(starts, times, boxes, _patience(frames, times))


def _patience(frames: NDArray[np.int64], times: NDArray[np.float64]) -> float:
    """How long a track may go unseen, in seconds."""
    steps = np.diff(frames)
    if not steps.any():
        return PATIENCE_SECONDS
    neighbours = steps == steps[steps > 0].min()
    return max(PATIENCE_SECONDS, PATIENCE_STEPS * float(np.median(np.diff(times)[neighbours])))
