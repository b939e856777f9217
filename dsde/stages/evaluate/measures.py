"""The measures: one frame's labels against a run's findings, and the ratios over all frames."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import cv2
import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment

from dsde.boxes import areas, overlaps, shared_areas
from dsde.frames import BOX
from dsde.labels.masks import Mask, load_mask
from dsde.labels.truth import NO_TRACK, Labels
from dsde.stages.evaluate.identity import Overlap, identity_measures

Boxes = NDArray[np.float64]  # (n, 4): x0 y0 x1 y1

LEVELS = ("image", "box", "pixel")


class Counts(NamedTuple):
    found: int
    false: int
    missed: int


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


# A speck in a mask is no object: 15 pixels at 240×320.
_SPECK_SHARE = 0.0002


class Truth(NamedTuple):
    occupied: bool
    boxes: Boxes | None  # None where the labels say only whether something is there
    ignored: Boxes  # what is found inside these counts neither for nor against
    mask: Mask | None = None
    tracks: NDArray[np.int64] | None = None


class Found(NamedTuple):
    boxes: Boxes
    areas: NDArray[np.float64]
    mask: NDArray[np.bool_] | None = None
    tracks: NDArray[np.int64] | None = None


class Verdict(NamedTuple):
    """For each found box whether it is right or wrong (or neither), and which true boxes were missed."""

    right: NDArray[np.bool_]
    wrong: NDArray[np.bool_]
    missed: NDArray[np.bool_]


def truths(labels: Labels, frames: NDArray[np.int64], sizes: NDArray[np.int64]) -> Iterator[Truth]:
    nothing = np.empty((0, 4))
    corners, ignore = labels.boxes[BOX].to_numpy(np.float64), labels.boxes.ignore.to_numpy(bool)
    tracks = labels.boxes.track.to_numpy()
    occupied = None if labels.occupied is None else set(labels.occupied.tolist())
    for frame, rows in zip(frames.tolist(), _rows_of(labels.boxes, frames), strict=True):
        height, width = sizes[frame].tolist()
        if frame in labels.masks:
            yield _from_mask(load_mask(labels.masks[frame], (height, width), labels.watched))
        elif labels.masks:  # an unlisted frame, which the user says is empty
            blank = np.zeros((height, width), bool)
            yield Truth(False, nothing, nothing, Mask(blank, ~blank, blank))
        elif occupied is not None:
            yield Truth(frame in occupied, None, nothing)
        else:
            yield _from_boxes(corners[rows], tracks[rows], ignore[rows])


def findings(
    detections: pd.DataFrame, frames: NDArray[np.int64], masks: Iterator[NDArray[np.bool_]] | None
) -> Iterator[Found]:
    corners, sizes = detections[BOX].to_numpy(np.float64), detections.area.to_numpy(np.float64)
    tracks = detections.track.to_numpy()
    for rows in _rows_of(detections, frames):
        yield Found(corners[rows], sizes[rows], None if masks is None else next(masks), tracks[rows])


def judge(truth: Truth, found: Found, threshold: float) -> Verdict:
    boxes = np.empty((0, 4)) if truth.boxes is None else truth.boxes
    right, missed = np.zeros(len(found.boxes), bool), np.ones(len(boxes), bool)
    if len(boxes) and len(found.boxes):
        rows, columns = pair_boxes(overlaps(found.boxes[:, None], boxes), threshold)
        right[rows], missed[columns] = True, False
    return Verdict(right, ~right & ~_excused(truth, found.boxes), missed)


def compare(truth: Truth, found: Found, threshold: float) -> dict[str, float]:
    """This frame's row for `measures.summarise`."""
    verdict = judge(truth, found, threshold)
    counted = verdict.right | verdict.wrong
    alarm = bool(counted.any())
    levels = {"image": Counts(alarm and truth.occupied, alarm > truth.occupied, truth.occupied > alarm)}
    row: dict[str, float] = {}
    if truth.boxes is not None:
        levels["box"] = Counts(*(int(np.count_nonzero(each)) for each in verdict))
        row["iou"] = 0.0 if truth.occupied else np.nan
        if alarm and truth.occupied:
            largest = found.boxes[counted][found.areas[counted].argmax()]
            row["iou"] = float(overlaps(largest, truth.boxes).max())
    if truth.mask is not None and found.mask is not None:
        levels["pixel"] = count_pixels(found.mask, truth.mask.foreground, truth.mask.scored)
    for level, counts in levels.items():
        row |= {f"{level}_{name}": int(count) for name, count in counts._asdict().items()}
    return row


def has_identities(boxes: pd.DataFrame) -> bool:
    """Whether the labelled boxes say which object each is: all have an id, and none twice in a frame."""
    boxes = boxes[~boxes.ignore]
    return (
        len(boxes) > 0
        and NO_TRACK not in boxes.track.array
        and not boxes.duplicated(["frame", "track"]).any()
    )


def overlap_of(truth: Truth, found: Found, threshold: float) -> Overlap:
    """This frame's entry for `identity_measures`, without the found boxes that count for nothing."""
    assert truth.boxes is not None and truth.tracks is not None and found.tracks is not None
    verdict = judge(truth, found, threshold)
    counted = verdict.right | verdict.wrong
    iou = overlaps(truth.boxes[:, None], found.boxes[counted])
    return Overlap(truth.tracks.tolist(), found.tracks[counted].tolist(), iou)


def score_boxes(true: pd.DataFrame, found: pd.DataFrame, threshold: float = 0.5) -> dict[str, Any]:
    """The box and identity measures of two tables with frame, track and x0 y0 x1 y1, on all their frames."""
    true, found = (table.sort_values("frame", kind="stable") for table in (true, found))
    frames = np.union1d(true.frame, found.frame)
    corners, tracks = true[BOX].to_numpy(np.float64), true.track.to_numpy()
    ignore = np.asarray(true.get("ignore", np.zeros(len(true))), bool)
    labelled = [_from_boxes(corners[rows], tracks[rows], ignore[rows]) for rows in _rows_of(true, frames)]
    found = found.assign(area=areas(found[BOX].to_numpy(np.float64)))
    pairs = list(zip(labelled, findings(found, frames, None), strict=True))
    return {
        **summarise(pd.DataFrame([compare(*pair, threshold) for pair in pairs])),
        **identity_measures([overlap_of(*pair, threshold) for pair in pairs], threshold),
    }


def _from_boxes(corners: Boxes, tracks: NDArray[np.int64], ignore: NDArray[np.bool_]) -> Truth:
    return Truth(not ignore.all(), corners[~ignore], corners[ignore], tracks=tracks[~ignore])


def _rows_of(table: pd.DataFrame, frames: NDArray[np.int64]) -> Iterable[slice]:
    """`table` is sorted by frame."""
    return map(slice, np.searchsorted(table.frame, frames), np.searchsorted(table.frame, frames + 1))


def _from_mask(mask: Mask) -> Truth:
    stats = cv2.connectedComponentsWithStats(mask.foreground.view(np.uint8), connectivity=8)[2][1:]
    boxes = np.hstack([stats[:, :2], stats[:, :2] + stats[:, 2:4]]).astype(np.float64)
    speck = stats[:, cv2.CC_STAT_AREA] < _SPECK_SHARE * mask.foreground.size
    return Truth(not speck.all(), boxes[~speck], boxes[speck], mask)


def _excused(truth: Truth, boxes: Boxes) -> NDArray[np.bool_]:
    """Boxes that lie mostly where nothing is scored."""
    covered = np.zeros(len(boxes))
    if len(truth.ignored):
        covered = shared_areas(boxes[:, None], truth.ignored).max(axis=1)
    if truth.mask is not None:
        outside = [np.count_nonzero(truth.mask.outside[y0:y1, x0:x1]) for x0, y0, x1, y1 in boxes.astype(int)]
        covered = np.maximum(covered, outside)
    return covered > areas(boxes) / 2
