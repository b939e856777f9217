"""Events: the stretches of time in which something was found, and changes of the whole scene."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dsde.regions import UNSEEN
from dsde.settings.detect import EventSettings

_SLACK = 1e-5  # times are stored to the microsecond


class Timeline(NamedTuple):
    """The scored frames. `stretch` changes where the footage does not continue from the frame before."""

    time: NDArray[np.float64]
    stretch: NDArray[np.int64]
    step: NDArray[np.float64]  # the time that each stands for


class Spans(NamedTuple):
    """Events as inclusive positions on the timeline: of their detections, and with padding."""

    first: NDArray[np.intp]
    last: NDArray[np.intp]
    padded_first: NDArray[np.intp]
    padded_last: NDArray[np.intp]
    long_enough: NDArray[np.bool_]  # to be an event, unless it began as one earlier


def group_events(timeline: Timeline, occupied: NDArray[np.intp], settings: EventSettings) -> Spans:
    """Group the ascending positions that hold detections."""
    time, stretch, step = timeline
    before, after = occupied[:-1], occupied[1:]
    empty_for = time[after] - time[before + 1]
    joined = (empty_for <= settings.merge_gap + _SLACK) & (stretch[before] == stretch[after])
    first, last = np.r_[occupied[:1], after[~joined]], np.r_[before[~joined], occupied[-1:]]

    long_enough = time[last] - time[first] + step[last] >= settings.min_event - _SLACK

    earliest = np.searchsorted(time, time[first] - settings.padding - _SLACK)
    latest = np.searchsorted(time, time[last] + settings.padding + _SLACK, side="right") - 1
    earliest = np.maximum(earliest, np.searchsorted(stretch, stretch[first]))
    latest = np.minimum(latest, np.searchsorted(stretch, stretch[last], side="right") - 1)
    return Spans(first, last, earliest, latest, long_enough)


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
