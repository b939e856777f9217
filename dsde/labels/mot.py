"""MOTChallenge text: frame, id, left, top, width, height, confidence, ...; frames and pixels from 1."""

from pathlib import Path

import numpy as np
import pandas as pd

from dsde.errors import InputError
from dsde.labels.tables import numbers, parse_numeric_table, refuse, whole_numbers
from dsde.labels.truth import Labels, Reading, box_table, from_corner_and_size, track_ids, without_gaps

_COLUMNS = ("frame", "id", "left", "top", "width", "height", "confidence", "class", "visibility", "z")
_FEWEST_COLUMNS = 6
_LEAST_CONFIDENCE = 1e-6  # 0 would mark a box to ignore


def parse_mot(text: str, reading: Reading) -> pd.DataFrame:
    return parse_numeric_table(text, reading.path, _COLUMNS, _FEWEST_COLUMNS)


def read_mot(table: pd.DataFrame, reading: Reading) -> Labels:
    if table.empty:
        raise InputError(f"{reading.path}: has no line like MOT's frame,id,left,top,width,height")
    frames = whole_numbers(table, "frame")
    if reading.matcher.first_frame is None:
        refuse(
            table, frames == 0, "MOT counts frames from 1; if this file counts from 0, pass --first-frame 0"
        )
    entries = reading.matcher.numbered(frames, first=1)
    reading.matcher.require_any(entries, f"frame {frames[0]}")

    xywh = np.column_stack([numbers(table, name) for name in _COLUMNS[2:6]])
    refuse(table, (xywh[:, 2:] < 0).any(axis=1), "the box has a negative width or height")
    confidence = np.nan_to_num(numbers(table, "confidence", blank=True), nan=1)
    boxes = box_table(
        entries,
        from_corner_and_size(xywh) - 1,
        # With ten columns, the eighth is a position in the world.
        label=table["class"].where(table.z == "", "").to_numpy(),
        score=confidence,
        track=track_ids(None if each < 0 else each for each in numbers(table, "id").tolist()),
        ignore=(confidence == 0) & (not reading.detections),
    )
    return Labels("mot", entries, without_gaps(entries), boxes)


def write_mot(path: Path, boxes: pd.DataFrame) -> None:
    """`boxes` has frame, track, score and corners. Tracks count from 1 too."""
    columns = {
        "frame": boxes.frame + 1,
        "id": boxes.track + 1,
        "left": boxes.x0 + 1,
        "top": boxes.y0 + 1,
        "width": boxes.x1 - boxes.x0,
        "height": boxes.y1 - boxes.y0,
        "conf": boxes.score.fillna(1).clip(lower=_LEAST_CONFIDENCE),
    }
    table = pd.DataFrame(columns).assign(x=-1, y=-1, z=-1)
    table.to_csv(path, index=False, header=False, float_format="%.6g", lineterminator="\n")
