"""From a window's observations to its detections: the steps around whichever tracker is chosen."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from dsde.boxes import areas, same_frame, shared_areas
from dsde.frames import BOX, UNKNOWN_OBJECT
from dsde.tracking.bodies import UNSEEN
from dsde.tracking.contract import TRACKED, Flags, Scene
from dsde.tracking.resting import sort_out
from dsde.tracking.table import Choice

Track = Callable[[pd.DataFrame, Scene], pd.DataFrame]
# Given observations, their scene and the tracker. It adds observations of its own, and returns the tracks.
Refiner = Callable[[pd.DataFrame, Scene, Track], pd.DataFrame]

PART = 0.25  # of the smaller box, since a smoothed box lags behind something fast

_OPTIONAL = {"object": UNKNOWN_OBJECT, "cut": 0, "resting": False, "left_by": -1}


def follow(
    observations: pd.DataFrame, scene: Scene, tracker: Choice, refine: Refiner | None = None
) -> pd.DataFrame:
    """The detections in frame order, with TRACKED, `object`, `cut`, `resting` and `left_by`.

    `left_by` is the track that left a resting thing, or -1. Ids hold only within this table.
    """

    def track(observed: pd.DataFrame, scene: Scene) -> pd.DataFrame:
        return completed(tracker.follow(observed, scene))

    sorted_out = sort_out(observations, scene)
    rows = track(sorted_out.bodies, scene) if refine is None else refine(sorted_out.bodies, scene, track)
    return completed(sorted_out.with_things(completed(rows)))


def completed(rows: pd.DataFrame) -> pd.DataFrame:
    """In frame order, with defaults in the optional columns."""
    filled = {name: rows[name].fillna(value) if name in rows else value for name, value in _OPTIONAL.items()}
    types = dict.fromkeys([*TRACKED, "cut", "left_by"], np.int64) | {"score": float, "resting": bool}
    rows = rows.assign(**filled)[[*TRACKED, *_OPTIONAL]].astype(types)
    return rows.sort_values("frame", kind="stable", ignore_index=True)


def is_tracked(regions: pd.DataFrame, rows: pd.DataFrame) -> Flags:
    """Which regions are foreground of an object: its box holds part of theirs, or the reverse."""
    rows = rows[rows.cut != UNSEEN]
    region, row = same_frame(regions.frame.to_numpy(), rows.frame.to_numpy())
    own, other = regions[BOX].to_numpy()[region], rows[BOX].to_numpy()[row]
    part = shared_areas(own, other) > PART * np.minimum(areas(own), areas(other))
    return np.bincount(region[part], minlength=len(regions)) > 0
