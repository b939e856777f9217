"""Optical flow inside the boxes: how fast a thing moves, whatever the tracker made of it."""

from collections.abc import Sequence
from typing import Self

import cv2
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsde.boxes import areas
from dsde.frames import Image
from dsde.runtime.cluster import LazyCluster
from dsde.settings.describe import DescribeSettings
from dsde.stages.describe.feature import Boxes, Feature, View, is_resting
from dsde.stages.describe.tables import update_tables
from dsde.store.cube import Cube
from dsde.store.recordings import Recording
from dsde.store.runs import Run

Floats = NDArray[np.float64]

FLOW = "flow"

_SAMPLES_A_SECOND = 4
_PAIR_SECONDS = 0.07
_LONGEST_PAIR = 0.35  # seconds: frames further apart share too little
_LARGEST_BOX = 56  # pixels: the images are halved until a typical box is no larger
_POINTS_A_SIDE = 5.5
_MOST_POINTS = 800
_ITERATIONS = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 8, 0.03)


class Flow(Feature):
    """The columns of `flow_in_boxes`, in picture heights a second, a few times a second."""

    table = FLOW
    columns = ("flow", "flow_mid", "flow_x", "flow_y")
    dtype = "<f8"
    colour = False

    def __init__(self) -> None:
        self._times: Sequence[float] = ()

    @classmethod
    def wanted(cls, settings: DescribeSettings, run: Run) -> Self | None:
        return cls() if settings.optical_flow else None

    def choose(self, detections: pd.DataFrame) -> pd.DataFrame:
        detections = detections[~is_resting(detections)]
        slot = np.floor(detections.time * _SAMPLES_A_SECOND + 1e-3)
        return detections[detections.frame.isin(detections.frame[slot.diff() != 0])]

    def frames_needed(self, recording: Recording, frame: int) -> Sequence[int]:
        apart = max(1, round(_PAIR_SECONDS * recording.fps))
        if apart / recording.fps > _LONGEST_PAIR or recording.frames <= apart:
            return []
        second = max(frame, recording.offset + apart)
        return [second - apart, second]

    def measure(self, view: View, boxes: Boxes, tracks: NDArray[np.int64]) -> Floats:
        cube, recording = view.cube, view.recording
        if pair := self.frames_needed(recording, view.number):
            if not len(self._times):
                self._times = cube.timing(recording)["times"]
            seconds = self._times[pair[1] - recording.offset] - self._times[pair[0] - recording.offset]
            if 0 < seconds <= _LONGEST_PAIR:
                working = boxes * np.array([cube.width / recording.width, cube.height / recording.height] * 2)
                moved = flow_in_boxes(view.frames[pair[1]].luma, view.frames[pair[0]].luma, working)
                return moved / seconds / cube.height
        return np.full((len(boxes), len(self.columns)), np.nan)


def measure_flow(cube: Cube, run: Run, periods: Sequence[range], shared: LazyCluster) -> None:
    """For a run that has not been through `describe`. What its table has is not measured again."""
    update_tables(cube, run, [Flow()], periods, shared)


def read_flow(run: Run, start: int = 0, stop: int | None = None) -> pd.DataFrame:
    """`detection` and Flow's columns, in the frames [start, stop). Format 2 measured only `flow`."""
    columns = ["detection", *Flow.columns]
    rows = run.read(FLOW, start, stop, columns).reindex(columns=columns).dropna(subset="detection")
    return rows.astype(np.float64).astype({"detection": np.int64})


def flow_in_boxes(image: Image, earlier: Image, boxes: Floats) -> Floats:
    """A row for each box, in pixels: how far its fastest patch has moved, how far its median patch has,
    and the mean x and y of the patches that moved at least half as far as the fastest.

    A patch is about half a typical box. Its median hides a swinging leg, and not a cyclist in a crowd.
    """
    side = float(np.median((boxes[:, 2:] - boxes[:, :2]).max(axis=1)))
    margin = side / 2 + 8
    corner = (boxes[:, :2].min(axis=0) - margin).clip(0).astype(int)
    right, bottom = (boxes[:, 2:].max(axis=0) + margin).astype(int)
    pair, scale = [each[corner[1] : bottom, corner[0] : right] for each in (image, earlier)], 1
    while side > scale * _LARGEST_BOX:
        pair, scale = [np.asarray(cv2.pyrDown(each)) for each in pair], 2 * scale
    spacing = max(side / _POINTS_A_SIDE, 2.0, np.sqrt(areas(boxes).sum() / _MOST_POINTS))
    cells = ((boxes - np.tile(corner, 2)).clip(0) // spacing).astype(int)
    patches = [np.s_[y0 : y1 + 1, x0 : x1 + 1] for x0, y0, x1, y1 in cells]
    wanted = np.zeros(cells[:, :1:-1].max(axis=0) + 2, bool)
    for patch in patches:
        wanted[patch] = True
    start = ((np.argwhere(wanted)[:, None, ::-1] + 0.5) * spacing / scale).astype(np.float32)
    end, found, _ = cv2.calcOpticalFlowPyrLK(
        pair[0], pair[1], start, start.copy(), winSize=(13, 13), maxLevel=2, criteria=_ITERATIONS
    )
    field = np.zeros((2, *wanted.shape), np.float32)
    field[:, wanted] = ((start - end)[:, 0] * found).T * scale
    across, down = (cv2.medianBlur(each, 3) for each in field)
    moved, rows = np.hypot(across, down), []
    for patch in patches:
        ranked = np.sort(moved[patch], axis=None)
        fast = moved[patch] >= ranked[-1] / 2
        rows.append(
            [ranked[-1], ranked[len(ranked) // 2], across[patch][fast].mean(), down[patch][fast].mean()]
        )
    return np.array(rows, np.float64)
