"""The whole body behind each box: where the box is cut, where the feet are, and how tall the body is."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from dsde.frames import BOX
from dsde.tracking.contract import Flags, Floats, Integers

LEFT, TOP, RIGHT, BOTTOM = 1, 2, 4, 8  # the bits of `cut`
UNSEEN = LEFT | TOP | RIGHT | BOTTOM  # the box is only an estimate

EDGE_MARGIN = 0.01  # of the picture's side
UPRIGHT = 1.5  # the least height over width of someone on their feet
SQUAT = 2.3  # the most of what shows above a wall
ONSET = 0.8  # seconds in which the legs go out of sight
LOST = 0.25  # the least share of the height that does
LEVEL = 0.15  # how far, in heights, the top of a wall may rise or fall along its length
FORESIGHT = 15.0  # seconds before it was first seen whole for which a body's height is used

_SLACK = 1e-3  # times are rounded


def at_picture_edge(boxes: Floats, sizes: Floats) -> Flags:
    """Which of each box's four sides lie on the edge of a picture whose width and height are `sizes`."""
    margin = EDGE_MARGIN * sizes
    return np.hstack([boxes[:, :2] <= margin, boxes[:, 2:] >= sizes - margin])


def cut_by_picture(boxes: Floats, sizes: Floats) -> Integers:
    return np.asarray(at_picture_edge(boxes, sizes) @ np.array([LEFT, TOP, RIGHT, BOTTOM]))


def with_body_columns(rows: pd.DataFrame, sizes: Floats) -> pd.DataFrame:
    """Stored detections with the picture's edge in `cut`, which formats 1 and 2 did not record."""
    return rows.assign(
        cut=(rows.cut | cut_by_picture(rows[BOX].to_numpy(np.float64), sizes)).astype(np.uint8)
    )


def with_bodies(rows: pd.DataFrame, time: Floats, sizes: Floats, stored: pd.DataFrame) -> pd.DataFrame:
    """Completes `cut`, and adds `foot_x`, `foot_y` and `body_height`.

    `rows` are in frame order, with the run's ids. A body that the `stored` detections show as cut where its
    rows begin keeps its stored height, so that it may stay behind a wall for any length of time.
    """
    boxes = rows[BOX].to_numpy(np.float64)
    at_edge, shown = cut_by_picture(boxes, sizes), boxes[:, 3] - boxes[:, 1]
    was_cut = stored[stored.cut & BOTTOM > 0].drop_duplicates(["frame", "track"])
    known = rows[["frame", "track"]].merge(was_cut, how="left").body_height.to_numpy(np.float64)
    height, cut = shown.copy(), at_edge | rows.cut.to_numpy()
    for track, own in rows.groupby("track").indices.items():
        if track >= 0 and len(own) > 1:
            left, top, right, bottom = boxes[own].T
            path = _Path(time[own], top, bottom, right - left, at_edge[own] & BOTTOM > 0)
            height[own] = np.maximum(
                _heights(path, np.inf, known[own[0]]), _heights(path.reversed(), FORESIGHT)[::-1]
            )
    return rows.assign(
        cut=(cut | BOTTOM * (height > shown)).astype(np.uint8),
        foot_x=boxes[:, ::2].mean(axis=1),
        foot_y=boxes[:, 1] + height,
        body_height=height,
    )


class _Path(NamedTuple):
    time: Floats
    top: Floats
    bottom: Floats
    width: Floats
    at_edge: Flags  # the picture's lower one

    def reversed(self) -> "_Path":
        return _Path(
            -self.time[::-1], self.top[::-1], self.bottom[::-1], self.width[::-1], self.at_edge[::-1]
        )

    def rows_at(self, seconds: float) -> Integers:
        """For each row, the one this much later, and at least the next. Negative is earlier."""
        if seconds > 0:
            rows = np.searchsorted(self.time, self.time + seconds - _SLACK)
        else:
            rows = np.searchsorted(self.time, self.time + seconds + _SLACK) - 1
        return np.asarray(rows.clip(0, len(self.time) - 1))


def _heights(path: _Path, longest: float, known: float = np.nan) -> Floats:
    """The body's height in each row, from how tall it was before its legs went out of sight.

    Behind a wall the box's bottom jumps up and stays level, while its top does not drop, as it would if the
    person bent or fell. `known` is the height at the start, if the legs were hidden then.
    """
    shown = path.bottom - path.top
    before, after = path.rows_at(-ONSET), path.rows_at(ONSET / 2)
    whole = np.minimum(shown[before], shown[before[before]])
    lost, sank = whole - shown, path.top - path.top[before]
    hides = (lost > LOST * whole) & (sank < LOST * lost) & (shown < SQUAT * path.width)
    hides &= (np.abs(path.bottom[after] - path.bottom) < LEVEL * whole) & ~path.at_edge[before]
    leaves = path.at_edge & ~np.r_[True, path.at_edge[:-1]]
    whole = np.where(leaves, np.roll(shown, 1), whole)
    begins = (hides | leaves) & (whole > UPRIGHT * path.width[before])
    if known > shown[0]:
        begins[0], whole[0] = True, known

    height, stop = shown.copy(), 0
    for start in np.flatnonzero(begins).tolist():
        if start < stop:
            continue
        tall, rest = whole[start], slice(start, None)
        if path.at_edge[start]:
            lasts = path.at_edge[rest].copy()
        else:
            level = np.abs(path.bottom[rest] - path.bottom[after[start]]) < LEVEL * tall
            lasts = level & (shown[rest] < (1 - LOST / 2) * tall)
        lasts &= (UPRIGHT * path.width[rest] < tall) & (path.time[rest] - path.time[start] <= longest)
        stop = start + int(np.argmin(np.r_[lasts, False]))
        if stop > start:  # smoothing has spread the jump over the rows before it
            first = start if path.at_edge[start] else before[start]
            short = shown[first:stop] < (1 if path.at_edge[start] else 1 - LOST / 2) * tall
            height[first:stop][short] = tall
    return height
