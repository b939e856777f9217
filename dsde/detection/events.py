"""Events: the stretches of time in which something was found."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dsde.settings.stages import EventSettings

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


def group_events(timeline: Timeline, occupied: NDArray[np.intp], settings: EventSettings) -> Spans:
    """Group the ascending positions that hold detections."""
    time, stretch, step = timeline
    before, after = occupied[:-1], occupied[1:]
    empty_for = time[after] - time[before + 1]
    joined = (empty_for <= settings.merge_gap + _SLACK) & (stretch[before] == stretch[after])
    first, last = np.r_[occupied[:1], after[~joined]], np.r_[before[~joined], occupied[-1:]]

    long_enough = time[last] - time[first] + step[last] >= settings.min_event - _SLACK
    first, last = first[long_enough], last[long_enough]

    earliest = np.searchsorted(time, time[first] - settings.padding - _SLACK)
    latest = np.searchsorted(time, time[last] + settings.padding + _SLACK, side="right") - 1
    earliest = np.maximum(earliest, np.searchsorted(stretch, stretch[first]))
    latest = np.minimum(latest, np.searchsorted(stretch, stretch[last], side="right") - 1)
    return Spans(first, last, earliest, latest)
