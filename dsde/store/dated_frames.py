"""The cube frames that were recorded in a stretch of time."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dsde.store.cube import Cube
from dsde.store.recordings import Recording


def frames_between(cube: Cube, start: float | None, end: float | None) -> list[range]:
    """Those of the instants [start, end), in cube order. A late upload lies apart from its neighbours.

    Footage with no clock is placed by when its file was written. The cost does not grow with the archive.
    """
    if start is None and end is None:
        return [range(cube.frames)] if cube.frames else []
    start, end = -np.inf if start is None else start, np.inf if end is None else end
    spans: list[range] = []
    for recording in cube.recordings.recorded_between(start, end):
        first, stop = _first_frame_from(cube, recording, start), _first_frame_from(cube, recording, end)
        if spans and spans[-1].stop == first:
            first = spans.pop().start
        if first < stop:
            spans.append(range(first, stop))
    return spans


def _first_frame_from(cube: Cube, recording: Recording, instant: float) -> int:
    if not recording.began < instant < recording.ended:
        return recording.offset if instant <= recording.began else recording.stop
    times = cube.timing(recording)["times"]
    return recording.offset + int(np.searchsorted(times, instant - recording.began - 1e-4))


def meet_spans(spans: Sequence[range], first: ArrayLike, last: ArrayLike) -> NDArray[np.bool_]:
    """Whether each stretch of frames, `first` to `last` inclusive, has a frame in one of the sorted spans."""
    starts, stops = [each.start for each in spans], [each.stop for each in spans]
    return np.asarray(np.searchsorted(starts, last, "right") > np.searchsorted(stops, first, "right"))
