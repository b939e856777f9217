"""Catalogues and tracks with no footage behind them."""

from dataclasses import replace

import numpy as np
import pandas as pd

from dsde.store.cube import Cube
from dsde.store.recordings import Recording


def recording(name, offset, frames=100, **changes):
    fields = {"id": name, "content": f"content of {name}", "name": name, "path": f"/gone/{name}"}
    fields |= {"offset": offset, "frames": frames, "height": 240, "width": 320, "size": 1000, "modified": 0.0}
    fields |= {"fps": 10.0, "fps_setting": None, "fps_assumed": False, "start_time": offset / 10}
    fields |= {"duration": frames / 10, "stills": False, "stored": False, "colour_from": None, "clock": None}
    return Recording(**fields | changes)


def catalogue(workspace, recordings):
    return replace(Cube.empty(workspace, 120, 160), recordings=tuple(recordings))


def walk(track, frames, x=0):
    """The detections of someone who moves one pixel to the right in each frame."""
    frame = np.array(frames)
    place = {"source": "a.mp4", "source_time": frame / 10, "time": frame / 10, "clock": pd.NaT}
    box = {"x0": frame + x, "y0": 100, "x1": frame + x + 24, "y1": 160}
    return pd.DataFrame({"frame": frame, "track": track, **place, **box})
