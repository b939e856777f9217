"""Optical flow inside the boxes: how fast a thing moves, whatever the tracker made of it.

It is measured a few times a second and stored, so each frame is read for it once.
"""

import logging
from collections.abc import Sequence

import cv2
import numpy as np
import pandas as pd

from dsde.errors import InputError
from dsde.frames import BOX, Image
from dsde.runtime.cluster import LazyCluster, run_tasks, stop_if_cancelled
from dsde.runtime.frames import read_frames
from dsde.stages.incidents.subjects import Floats, area, changes
from dsde.store.cube import Cube
from dsde.store.runs import Run
from dsde.store.tables import DETECTIONS

FLOW = "flow"  # a table of the run: frame, box, and flow in picture heights a second

_SAMPLES_A_SECOND = 4
_PAIR_SECONDS = 0.07
_LONGEST_PAIR = 0.35  # seconds: frames further apart share too little
_LARGEST_BOX = 56  # pixels: the images are halved until a typical box is no larger
_POINTS_A_SIDE = 5.5
_MOST_POINTS = 800
_ITERATIONS = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 8, 0.03)
_TASK_FRAMES = 1024
_BATCH_TASKS = 256
_KEY = ["frame", *BOX]


def measure_flow(cube: Cube, run: Run, periods: Sequence[range], shared: LazyCluster) -> None:
    """Bring the table up to date in these periods. A box that it already has is not measured again."""
    batch: list[tuple[range, pd.DataFrame]] = []
    calls: list[tuple[Cube, pd.DataFrame]] = []
    for period in periods:
        rows = run.read(DETECTIONS, period.start, period.stop, ["time", *_KEY])
        slot = np.floor(rows.time.to_numpy() * _SAMPLES_A_SECOND + 1e-3)
        rows = rows.loc[rows.frame.isin(rows.frame[changes(slot)]), _KEY].drop_duplicates()
        stored = run.read(FLOW, period.start, period.stop) if len(rows) else rows
        rows = rows.merge(stored, how="left", on=_KEY) if len(stored) else rows.assign(flow=np.nan)
        if len(wanted := rows[rows.flow.isna()]):
            batch.append((period, rows))
            for (position, _), boxes in wanted.groupby(
                [cube.locate(wanted.frame), wanted.frame // _TASK_FRAMES]
            ):
                calls.append((cube.narrowed_to(cube.recordings[position]), boxes[_KEY]))
        if calls and (len(calls) >= _BATCH_TASKS or period == periods[-1]):
            with shared.use() as client:
                measured = pd.concat(run_tasks(client, _measure, calls, "Measuring motion"))
            if "problem" in measured:
                cause = measured.problem.dropna().iloc[0].partition(";")[0]
                logging.getLogger("dsde").warning("%s; `unusual` does without optical flow there", cause)
            for each, rows in batch:
                new = rows[_KEY].merge(measured, how="left", on=_KEY).flow.to_numpy()
                run.write(FLOW, each, rows.assign(flow=np.where(rows.flow.isna(), new, rows.flow)).dropna())
            batch, calls = [], []


def _measure(cube: Cube, boxes: pd.DataFrame) -> pd.DataFrame:
    """The flow in boxes of the cube's one recording; NaN, and the `problem`, where frames are gone."""
    recording = cube.recordings[0]
    apart = max(1, round(_PAIR_SECONDS * recording.fps))
    flow = np.full(len(boxes), np.nan)
    if apart / recording.fps > _LONGEST_PAIR or recording.frames <= apart:
        return boxes.assign(flow=flow)
    times = cube.timing(recording)["times"]
    working = boxes[BOX].to_numpy() * ([cube.width / recording.width, cube.height / recording.height] * 2)
    second = np.maximum(boxes.frame.to_numpy(), recording.offset + apart)
    frames = np.union1d(second - apart, second).tolist()
    held: dict[int, Image] = {}
    try:
        for number, frame in zip(frames, read_frames(cube, frames, colour=False), strict=True):
            stop_if_cancelled()
            held = {each: luma for each, luma in held.items() if each >= number - apart} | {
                number: frame.luma
            }
            if (here := second == number).any():
                seconds = times[number - recording.offset] - times[number - apart - recording.offset]
                if 0 < seconds <= _LONGEST_PAIR:
                    moved = flow_in_boxes(frame.luma, held[number - apart], working[here])
                    flow[here] = moved / seconds / cube.height
    except InputError as error:  # the track's own speed still tells
        return boxes.assign(flow=flow, problem=str(error))
    return boxes.assign(flow=flow)


def flow_in_boxes(image: Image, other: Image, boxes: Floats) -> Floats:
    """For each box, how many pixels its fastest patch moves between two images.

    A patch is about half a typical box. Its median hides a swinging leg, and not a cyclist in a crowd.
    """
    side = float(np.median((boxes[:, 2:] - boxes[:, :2]).max(axis=1)))
    margin = side / 2 + 8
    corner = (boxes[:, :2].min(axis=0) - margin).clip(0).astype(int)
    right, bottom = (boxes[:, 2:].max(axis=0) + margin).astype(int)
    pair, scale = [each[corner[1] : bottom, corner[0] : right] for each in (image, other)], 1
    while side > scale * _LARGEST_BOX:
        pair, scale = [np.asarray(cv2.pyrDown(each)) for each in pair], 2 * scale
    spacing = max(side / _POINTS_A_SIDE, 2.0, np.sqrt(area(boxes).sum() / _MOST_POINTS))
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
    field[:, wanted] = ((end - start)[:, 0] * found).T * scale
    moved = np.hypot(*(cv2.medianBlur(each, 3) for each in field))
    return np.array([moved[patch].max() for patch in patches], np.float64)
