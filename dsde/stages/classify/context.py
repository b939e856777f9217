"""Detections as a classifier sees them: with their posture, and the crop that stands for each."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from dsde.networks.describer import KIND as DESCRIBER
from dsde.stages.classify.recipes import HISTORY_SECONDS, POSTURE, posture
from dsde.stages.describe.encoded import representatives
from dsde.stages.describe.tables import PLACE as PLACE
from dsde.stages.describe.vectors import crop_places
from dsde.store.cube import Cube
from dsde.store.runs import Run
from dsde.store.tables import DETECTIONS

SAMPLE = [f"sample_{name}" for name in PLACE]  # the place of the crop that stands for a detection


def with_context(
    cube: Cube, run: Run, frames: range, encoder: Mapping[str, Any] | None = None
) -> pd.DataFrame:
    """The detections in these frames, with the past that posture needs and the neighbours that vote.

    They gain recording, POSTURE and SAMPLE.
    """
    before, after = (cube.recordings[int(cube.locate(end))].fps for end in (frames.start, frames.stop - 1))
    start, stop = frames.start - int((HISTORY_SECONDS + 2) * before), frames.stop + int(2 * after)
    rows = run.read(DETECTIONS, max(start, 0), stop)
    rows["recording"] = cube.locate(rows.frame)
    if encoder and encoder["kind"] == DESCRIBER:
        rows[SAMPLE] = crop_places(run, dict(encoder), rows)
    else:
        rows[SAMPLE] = rows[PLACE].to_numpy(np.int64)[representatives(rows, rows.recording)]
    return rows.drop(columns=POSTURE, errors="ignore").join(posture(rows))
