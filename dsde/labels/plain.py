"""A CSV with a row for each box, or for each frame. MineLaneway's is one too, with its own columns."""

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsde.errors import InputError
from dsde.frames import BOX
from dsde.labels.matching import UNMATCHED
from dsde.labels.minelaneway import read_minelaneway
from dsde.labels.tables import numbers, refuse, require
from dsde.labels.truth import Labels, Reading, box_table, from_corner_and_size, listed, track_ids

_VACANT = ("vacant", "empty", "none", "background")
# Corners come first: beside them, width and height are the picture's.
_CORNERS = (("x0", "y0", "x1", "y1"), ("x1", "y1", "x2", "y2"), ("left", "top", "right", "bottom"))
_SIZES = (("x", "y", "width", "height"), ("left", "top", "width", "height"), ("x0", "y0", "width", "height"))


def read_plain(table: pd.DataFrame, reading: Reading) -> Labels:
    if not {"source", "source_frame", "frame"} & set(table):
        raise InputError(f"{reading.path}: has no column 'source' or 'frame' to say which frame a row is for")
    if "start_frame" in table or "start_time" in table:
        raise InputError(
            f"{reading.path}: labels intervals, as `dsde train` takes; give a row for each frame"
        )
    entries = _match(table, reading)
    names = table.label if "label" in table else pd.Series("", table.index)
    vacant = names.str.normalize("NFKC").str.casefold().isin(_VACANT).to_numpy()
    corners = _corners(table)
    if corners is None:
        return _without_boxes(table, entries, vacant)

    blank = np.isnan(corners)
    boxed = ~blank.any(axis=1)
    refuse(table, ~boxed & ~blank.all(axis=1), "has only part of a box")
    refuse(
        table,
        ~boxed & ~vacant & (names != ""),
        lambda row: f"is labelled '{row.label}' but has no box; label an empty frame 'vacant'",
    )
    _refuse_inside_out(table, corners)
    if boxed.any() and corners[boxed].max() <= 1 and (corners[boxed] % 1).any():
        raise InputError(f"{reading.path}: its boxes are fractions of the frame; give them in pixels")
    scored = reading.detections and "score" in table
    scores = np.nan_to_num(numbers(table, "score", blank=True), nan=1) if scored else 1.0
    frames = np.where(boxed & ~vacant, entries, UNMATCHED)
    tracks = track_ids(table.get("track", [None] * len(table)))
    boxes = box_table(frames, corners, label=names.to_numpy(), score=scores, track=tracks)
    return Labels("csv", entries, listed(entries), boxes)


def read_laneway(table: pd.DataFrame, reading: Reading) -> Labels:
    rows = read_minelaneway(table)
    entries = _match(table, reading)
    corners = rows[BOX].to_numpy()
    _refuse_inside_out(table, corners)
    boxes = box_table(
        np.where(rows.label != "vacant", entries, UNMATCHED), corners, label=rows.label.to_numpy()
    )
    return Labels("minelaneway", entries, listed(entries), boxes)


def _match(table: pd.DataFrame, reading: Reading) -> NDArray[np.int64]:
    entries = reading.matcher.rows(table)
    place = [f"{name} {table[name].iloc[0]}" for name in ("source", "frame") if name in table and len(table)]
    reading.matcher.require_any(entries, ", ".join(place) or None)
    return entries


def _corners(table: pd.DataFrame) -> NDArray[np.float64] | None:
    nearest = max((*_CORNERS, *_SIZES), key=lambda names: sum(name in table for name in names))
    if not any(name in table for name in nearest if name not in ("width", "height")):
        return None
    values = np.column_stack([numbers(table, name, blank=True) for name in nearest])
    return values if nearest in _CORNERS else from_corner_and_size(values)


def _refuse_inside_out(table: pd.DataFrame, corners: NDArray[np.float64]) -> None:
    refuse(table, (corners[:, 2:] < corners[:, :2]).any(axis=1), "the box ends before it begins")


def _without_boxes(table: pd.DataFrame, entries: NDArray[np.int64], vacant: NDArray[np.bool_]) -> Labels:
    require(table, "label")
    known = (table.label != "").to_numpy()
    note = (
        "The labels have no box columns (x0,y0,x1,y1), so only the image-level measures are given; "
        "every label but 'vacant' means that something is there."
    )
    labels = Labels("csv", entries, listed(entries[known]), box_table(), notes=(note,))
    return replace(labels, occupied=listed(entries[known & ~vacant]))
