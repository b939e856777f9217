"""The cube frames that were recorded in a stretch of time."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from datetime import tzinfo

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dsde.settings.timezones import clock_at
from dsde.store.cube import Cube
from dsde.store.recordings import Recording


def frames_between(cube: Cube, start: float | None, end: float | None) -> list[range]:
    """Those of the instants [start, end), in cube order. A late upload lies apart from its neighbours.

    Footage with no clock is placed by when its file was written. The cost does not grow with the archive.
    """
    if start is None and end is None:
        return [range(cube.frames)] if cube.frames else []
    start, end = -np.inf if start is None else start, np.inf if end is None else end
    catalogue = cube.recordings
    # A page that lies wholly inside need not be read.
    inside = {
        page
        for page in catalogue.pages
        if page.began and page.ended and start <= page.began and page.ended <= end
    }
    others = tuple(page for page in catalogue.pages if page not in inside)
    at_edges = replace(catalogue, pages=others).recorded_between(start, end)
    spans = [
        range(_first_frame_from(cube, each, start), _first_frame_from(cube, each, end)) for each in at_edges
    ]
    return merged_spans([*spans, *(range(page.offset, page.end) for page in inside)])


def footage_words(cube: Cube, zone: tzinfo | None) -> str:
    """For someone who asked about other dates."""
    first, last = (clock_at(each, zone) for each in cube.recordings.recorded_span())
    placed = "" if cube.recordings[-1].clock else ", by its files' times, as it has no clock"
    return f"its footage runs from {first:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M}{placed}"


def _first_frame_from(cube: Cube, recording: Recording, instant: float) -> int:
    if not recording.began < instant < recording.ended:
        return recording.offset if instant <= recording.began else recording.stop
    times = cube.timing(recording)["times"]
    return recording.offset + int(np.searchsorted(times, instant - recording.began - 1e-4))


def meet_spans(spans: Sequence[range], first: ArrayLike, last: ArrayLike) -> NDArray[np.bool_]:
    """Whether each stretch of frames, `first` to `last` inclusive, has a frame in one of the sorted spans."""
    starts, stops = [each.start for each in spans], [each.stop for each in spans]
    return np.asarray(np.searchsorted(starts, last, "right") > np.searchsorted(stops, first, "right"))


def merged_spans(spans: Iterable[range]) -> list[range]:
    merged: list[range] = []
    for span in sorted(filter(None, spans), key=lambda span: span.start):
        last = merged.pop() if merged and merged[-1].stop >= span.start else span
        merged.append(range(last.start, max(last.stop, span.stop)))
    return merged
