"""Ids that hold through a run, which is tracked a window at a time."""

from collections.abc import Collection

import pandas as pd

from dsde.boxes import overlaps, same_frame
from dsde.frames import BOX
from dsde.tracking.contract import SAME_BOX


def with_run_ids(
    rows: pd.DataFrame, stored: pd.DataFrame, unfinished: Collection[int], window: range, first_id: int
) -> tuple[pd.DataFrame, int]:
    """`rows` with the run's ids in `track` and `left_by`, and the next free id.

    A track goes on as the `unfinished` one with which it last shared a box among the `stored` detections.
    Any other track with a row in the window gets a new id, and one that only the context holds gets -1.
    """
    going_on = rows.track.isin(rows.track[rows.frame >= window.start])
    before = rows.frame < window.start
    ids = _matches(rows[before & going_on], stored[stored.track.isin(unfinished)])
    for own in rows.track[rows.frame.between(window[0], window[-1])].unique().tolist():
        if own not in ids:
            ids[own], first_id = first_id, first_id + 1
    leavers = _matches(rows[before & ~going_on & rows.track.isin(rows.left_by)], stored) | ids
    return rows.assign(
        track=rows.track.map(ids).fillna(-1).astype("int64"),
        left_by=rows.left_by.map(leavers).fillna(-1).astype("int64"),
    ), first_id


def _matches(rows: pd.DataFrame, stored: pd.DataFrame) -> dict[int, int]:
    """The stored track of each of the rows' tracks, latest and best overlaps first."""
    own, other = same_frame(rows.frame.to_numpy(), stored.frame.to_numpy())
    pairs = pd.DataFrame(
        {
            "frame": rows.frame.to_numpy()[own],
            "overlap": overlaps(rows[BOX].to_numpy()[own], stored[BOX].to_numpy()[other]),
            "own": rows.track.to_numpy()[own],
            "stored": stored.track.to_numpy()[other],
        }
    )
    pairs = pairs[pairs.overlap >= SAME_BOX].sort_values(["frame", "overlap"], ascending=False)
    ids: dict[int, int] = {}
    for track, earlier in pairs[["own", "stored"]].drop_duplicates().to_numpy().tolist():
        if track not in ids and earlier not in ids.values():
            ids[track] = earlier
    return ids
