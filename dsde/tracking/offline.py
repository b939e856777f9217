"""The default tracker. It uses the future as well as the past, and joins foreground with a detector."""

import numpy as np
import pandas as pd

from dsde.regions import CUES
from dsde.tracking import nearest
from dsde.tracking.contract import FOREGROUND, Scene
from dsde.tracking.parameters import Parameters


def follow(observations: pd.DataFrame, scene: Scene, parameters: Parameters) -> pd.DataFrame:
    """Regions with no cues, as `paper` and other tools give, keep their boxes and only get ids."""
    from dsde.tracking.foreground import follow_foreground
    from dsde.tracking.fusion import fuse

    is_region = (observations.origin == FOREGROUND).to_numpy()
    cued = np.array([each is not None and len(each) == CUES for each in observations.cues], bool)
    rows = nearest.follow(observations[is_region & ~cued], scene, nearest.Parameters())
    if (is_region & cued).any():
        bodies = follow_foreground(observations[is_region & cued], scene, parameters)
        rows = pd.concat([rows, bodies.assign(track=bodies.track + len(rows))]) if len(rows) else bodies
    rows = rows.sort_values("frame", kind="stable", ignore_index=True)
    return rows if is_region.all() else fuse(rows, observations[~is_region], scene, parameters)
