"""Whole-frame changes, from the scene state of each frame."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

UNSEEN = -1
SETTLE_SECONDS = 1.0
TRANSITION_SECONDS = 5.0  # a camera takes a few seconds to find its exposure after a switch


def find_scene_changes(states: ArrayLike, times: ArrayLike) -> NDArray[np.int64]:
    """The positions at which the scene leaves one settled state for another.

    A state has settled once it has lasted a second, or a quarter of a very short clip. So a flash is no
    change, and the flicker and unseen light on the way from one state to the next belong to one change.
    """
    state, time = np.asarray(states), np.asarray(times, np.float64)
    if len(state) < 2:
        return np.empty(0, np.int64)
    starts = np.flatnonzero(np.r_[True, state[1:] != state[:-1]])
    stops = np.r_[starts[1:], len(state)]
    lasted = time[stops - 1] - time[starts] + np.median(np.diff(time)) + 1e-9
    in_transit = (state[starts] == UNSEEN) & (starts > 0) & (stops < len(state))
    needed = np.where(in_transit, TRANSITION_SECONDS, min(SETTLE_SECONDS, (time[-1] - time[0]) / 4))
    settled = np.flatnonzero(lasted >= needed)
    before, after = settled[:-1], settled[1:]
    return stops[before[state[starts[before]] != state[starts[after]]]].astype(np.int64)
