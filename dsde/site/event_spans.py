"""Events by the frames that they cover, which unlike their numbers outlast the remaking of a run."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from dsde.store.runs import Run


def events_with_spans(run: Run, start: int = 0) -> pd.DataFrame:
    """The events, with the `first` and `last` frame of their detections: padding can make two overlap.

    Only what lies from the cube frame `start` on is read, so `first` is no earlier than that.
    """
    frames = run.read("detections", start, columns=["event", "frame"])
    spans = frames.groupby("event").frame.agg(first="min", last="max")
    events = run.read("events", start).join(spans, on="event")
    events = events[events["first"].notna() | (events.start_frame >= start)]
    return events.assign(
        first=events["first"].fillna(events.start_frame).astype(np.int64),
        last=events["last"].fillna(events.end_frame).astype(np.int64),
        label=events.get("label"),
    )


def overlapping(events: pd.DataFrame, spans: ArrayLike) -> NDArray[np.intp]:
    """For each event, the position of a [first, last] that it overlaps, or -1."""
    first, last = np.asarray(spans, np.int64).reshape(-1, 2).T
    if not len(first):
        return np.full(len(events), -1)
    order = np.argsort(first, kind="stable")
    # The earliest span that reaches an event's start overlaps it, if any does.
    reach = np.maximum.accumulate(last[order])
    found = order[np.searchsorted(reach, events["first"]).clip(max=len(order) - 1)]
    return np.where((first[found] <= events["last"]) & (last[found] >= events["first"]), found, -1)
