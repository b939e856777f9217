"""Runs made from drawn paths over blank footage, for the tests of incidents."""

import numpy as np
import pandas as pd

import dsde
from dsde.footage.writing import write_video
from dsde.stages.detect.publish import publish_boxes
from dsde.store.cube import Cube
from dsde.store.workspace import Workspace

FPS, CLIP_FRAMES = 10, 600
# The first two are continuous, and run over midnight. The third follows a gap.
CLIPS = ["20260314_235900.mp4", "20260315_000000.mp4", "20260315_090000.mp4"]
STANDING, LYING = (12, 30), (30, 12)


def blank_workspace(folder):
    """Three minutes of 240 x 320 pixels."""
    (folder / "footage").mkdir()
    for shade, name in enumerate(CLIPS):
        write_video(
            folder / "footage" / name, [np.full((240, 320, 3), 9 * shade, np.uint8)] * CLIP_FRAMES, FPS
        )
    dsde.ingest(folder / "footage", folder / "work", size="24x32")
    return folder / "work"


def path(track, first, frames, start, end=None, size=STANDING):
    """Boxes whose feet go from `start` to `end` in a straight line."""
    x, y = np.linspace(start, end or start, frames).T
    box = {"x0": x - size[0] / 2, "y0": y - size[1], "x1": x + size[0] / 2, "y1": y}
    return pd.DataFrame({"frame": first + np.arange(frames), "track": track, **box, "score": 1.0})


def walkers(count=30, every=55):
    """People who cross from left to right in ten seconds or so, numbered from 100."""
    random = np.random.default_rng(0)
    rows = zip(random.integers(90, 110, count), random.uniform(110, 130, count), strict=True)
    return [path(100 + n, n * every, frames, (10, y), (310, y)) for n, (frames, y) in enumerate(rows)]


def publish(work, *paths):
    return publish_boxes(Cube.open(Workspace(work)), "default", pd.concat(paths), method="drawn", settings={})


def listed(work, *rules, **settings):
    """The stored incidents in order of time, as another program would read them."""
    dsde.incidents(work, **{"rules": list(rules), "optical_flow": False, **settings})
    rows = pd.read_parquet(work / "runs/default/incidents.parquet")
    return rows.sort_values(["start_frame", "reason"], ignore_index=True)


def spans(incidents):
    return list(zip(incidents.start_frame, incidents.end_frame, strict=True))
