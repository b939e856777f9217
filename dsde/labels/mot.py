"""MOTChallenge text: frame, id, left, top, width, height, confidence, ...; frames and pixels from 1."""

import numpy as np
import pandas as pd

from dsde.errors import InputError
from dsde.labels.tables import numbers, parse_numeric_table, refuse, whole_numbers
from dsde.labels.truth import Labels, Reading, box_table, from_corner_and_size, listed, track_ids

_COLUMNS = ("frame", "id", "left", "top", "width", "height", "confidence", "class", "visibility", "z")
_FEWEST_COLUMNS = 6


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
    known = listed(entries)
    # MOT has no way to list an empty frame. If no two are neighbours, though, these are key frames.
    if (np.diff(known) == 1).any():
        known = np.arange(known[0], known[-1] + 1)
    return Labels("mot", entries, known, boxes)
