"""A plain tracker, which keeps every box as it is and only gives ids."""

import numpy as np
import pandas as pd
from pydantic import Field

from dsde.frames import BOX
from dsde.settings.base import Settings
from dsde.tracking.contract import TRACKED, Scene

PATIENCE_STEPS = 2.5  # time-lapse and strided footage has more than a second between frames


class Parameters(Settings):
    patience: float = Field(1.0, gt=0, description="Seconds for which a track may go unseen.")


def follow(observations: pd.DataFrame, scene: Scene, parameters: Parameters) -> pd.DataFrame:
    """A box continues the track whose predicted box is nearest, best pairs first.

    People who merge into one box may swap ids when they part.
    """
    rows = observations.assign(track=0)[[*TRACKED, "object"]]
    if rows.empty:
        return rows
    from dsde.tracking.nearest_kernels import follow_boxes

    positions = scene.positions(rows)
    starts = np.flatnonzero(np.r_[True, np.diff(positions) != 0, True])
    patience = np.maximum(parameters.patience, PATIENCE_STEPS * scene.steps[positions])
    boxes = np.array(rows[BOX], np.float64, order="C")
    return rows.assign(track=follow_boxes(starts, scene.times[positions], boxes, patience))
