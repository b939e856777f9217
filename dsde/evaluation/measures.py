"""The measures: what one frame contributes, and the ratios over all frames."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment

Boxes = NDArray[np.float64]  # (n, 4): x0 y0 x1 y1

LEVELS = ("image", "box", "pixel")


class Counts(NamedTuple):
    found: int
    false: int
    missed: int


def areas(boxes: Boxes) -> NDArray[np.float64]:
    return np.prod(boxes[:, 2:] - boxes[:, :2], axis=1)


def intersections(first: Boxes, second: Boxes) -> NDArray[np.float64]:
    a, b = first[:, None], second[None]
    sides = np.minimum(a[..., 2:], b[..., 2:]) - np.maximum(a[..., :2], b[..., :2])
    return np.prod(np.maximum(sides, 0), axis=2)


def overlaps(first: Boxes, second: Boxes) -> NDArray[np.float64]:
    """Intersection over union of every pair."""
    shared = intersections(first, second)
    return shared / np.maximum(areas(first)[:, None] + areas(second) - shared, np.finfo(float).tiny)


def pair_boxes(iou: NDArray[np.float64], threshold: float) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Rows and columns paired one to one: as many pairs as can be, and then the closest."""
    allowed = iou >= threshold - 1e-9
    rows, columns = linear_sum_assignment(allowed * (min(iou.shape) + iou), maximize=True)
    kept = allowed[rows, columns]
    return rows[kept], columns[kept]


def count_pixels(predicted: NDArray[np.bool_], true: NDArray[np.bool_], scored: NDArray[np.bool_]) -> Counts:
    """`true` lies inside `scored`."""
    found = int(np.count_nonzero(predicted & true))
    return Counts(
        found, int(np.count_nonzero(predicted & scored)) - found, int(np.count_nonzero(true)) - found
    )


def summarise(frames: pd.DataFrame) -> dict[str, Any]:
    """The measures from a row for each frame. One that is absent or undefined is None."""
    iou = frames.iou.dropna() if "iou" in frames else []
    summary: dict[str, Any] = {}
    totals: dict[str, Any] = dict.fromkeys(LEVELS)
    for level in LEVELS:
        found, false, missed = (int(np.sum(frames.get(f"{level}_{name}", 0))) for name in Counts._fields)
        summary[f"{level}_precision"] = _ratio(found, found + false)
        summary[f"{level}_recall"] = _ratio(found, found + missed)
        summary[f"{level}_f1"] = _ratio(2 * found, 2 * found + false + missed)
        if f"{level}_found" in frames:
            totals[level] = {"true_positives": found, "false_positives": false, "false_negatives": missed}
    summary["mean_iou"] = float(np.mean(iou)) if len(iou) else None
    summary["median_iou"] = float(np.median(iou)) if len(iou) else None
    return {**summary, "counts": totals}


def _ratio(part: int, whole: int) -> float | None:
    return part / whole if whole else None
