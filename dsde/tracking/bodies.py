"""The whole body behind each box: where the box is cut, where the feet are, and how tall the body is."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsde.frames import BOX

LEFT, TOP, RIGHT, BOTTOM = 1, 2, 4, 8  # the bits of `cut`
BODY_COLUMNS = {
    "resting": bool,
    "cut": np.uint8,
    "foot_x": float,
    "foot_y": float,
    "body_height": float,
    "left_by": np.int64,
}

_EDGE_MARGIN = 0.01  # of the picture's side


def at_picture_edge(boxes: NDArray[np.float64], sizes: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Which of each box's four sides lie on the edge of a picture whose width and height are `sizes`."""
    margin = _EDGE_MARGIN * sizes
    return np.hstack([boxes[:, :2] <= margin, boxes[:, 2:] >= sizes - margin])


def with_body_columns(rows: pd.DataFrame, sizes: NDArray[np.float64]) -> pd.DataFrame:
    """Fill in the body columns of detections that lack them, taking each box for the whole body."""
    boxes = rows[BOX].to_numpy(np.float64)
    plain = {
        "resting": False,
        "left_by": -1,
        "cut": at_picture_edge(boxes, sizes) @ np.array([LEFT, TOP, RIGHT, BOTTOM]),
        "foot_x": (boxes[:, 0] + boxes[:, 2]) / 2,
        "foot_y": boxes[:, 3],
        "body_height": boxes[:, 3] - boxes[:, 1],
    }
    filled = {
        name: rows[name].where(rows[name].notna(), values) if name in rows else values
        for name, values in plain.items()
    }
    return rows.assign(**filled).astype(BODY_COLUMNS)
