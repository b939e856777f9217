"""ByteTrack, from the `trackers` package, on the same observations as the default tracker.

Install it with `pip install --no-deps trackers pydeprecate`: it asks for opencv-python, which would replace
the headless build. With `--detector` it follows the detector's people, and otherwise the foreground.
"""

import sys
from importlib.util import find_spec
from unittest.mock import patch

import numpy as np
import pandas as pd

from benchmarks.scoreboard import figures
from benchmarks.scoreboard.cameras import choose
from benchmarks.scoreboard.stages import Board
from dsde.frames import BOX
from dsde.regions import NOVELTY
from dsde.settings.base import Settings
from dsde.tracking.contract import DETECTOR, TRACKED, Scene, Tracker
from dsde.tracking.table import TRACKERS

NEEDS = "pets2009"


class Parameters(Settings):
    lost_seconds: float = 3.0  # as long as the default tracker waits


def follow(observations: pd.DataFrame, scene: Scene, parameters: Parameters) -> pd.DataFrame:
    """Gaps are interpolated afterwards, as is usual when ByteTrack is scored offline."""
    import supervision as sv
    from trackers import ByteTrackTracker

    if scene.looks is None:
        frames, rows, thresholds = scene.frames, observations, {}
        confidence = np.array([cues[NOVELTY] for cues in rows.cues])
    else:
        frames, sure = scene.looks.frames, scene.looks.confidence
        rows = observations[(observations.origin == DETECTOR) & (observations.object == "person")]
        confidence = rows.score.to_numpy()
        thresholds = {"track_activation_threshold": sure, "high_conf_det_threshold": sure}
    rate = 1 / np.median(np.diff(scene.times[np.searchsorted(scene.frames, frames)]))
    tracker = ByteTrackTracker(round(30 * parameters.lost_seconds), rate, **thresholds)
    boxes, track = rows[BOX].to_numpy(float), np.full(len(rows), -1)
    for frame in frames:
        own = np.flatnonzero(rows.frame == frame)
        found = tracker.update(sv.Detections(boxes[own], confidence=confidence[own], data={"row": own}))
        if len(found):
            track[found.data["row"]] = found.tracker_id
    rows = rows.assign(track=track)[track >= 0][TRACKED].astype(float)
    filled = (
        own.set_index("frame").reindex(scene.frames).interpolate(limit_area="inside").dropna().reset_index()
        for _, own in rows.groupby("track")
    )
    return pd.concat([rows[:0], *filled]).round(dict.fromkeys(BOX, 0))


def measure(board: Board) -> dict[str, str]:
    if not find_spec("trackers"):
        print("ByteTrack is not measured: pip install --no-deps trackers pydeprecate", file=sys.stderr)
        return {}
    boxes, results = "the detector's boxes" if "detector" in board.settings else "the foreground", {}
    with patch.dict(TRACKERS, bytetrack=Tracker(follow, Parameters)):
        for camera in choose(board.data, ["task:boxes"]):
            runs = (board.run(camera, "track", **chosen) for chosen in ({}, {"tracker": "bytetrack"}))
            ours, theirs = (figures.measure(camera, board.data, each) for each in runs)
            results[f"ByteTrack against `offline`, on {boxes} of `{camera.name}`"] = (
                f"IDF1 {theirs.idf1:.2f} against {ours.idf1:.2f}; "
                f"box F1 {theirs.box_f1:.2f} against {ours.box_f1:.2f}"
            )
    return results
