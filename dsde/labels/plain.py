"""A CSV with a row for each box, frame or interval. MineLaneway's is one too, with its own columns."""

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsde.errors import InputError
from dsde.frames import BOX
from dsde.labels.intervals import frame_spans
from dsde.labels.matching import UNMATCHED
from dsde.labels.minelaneway import read_minelaneway
from dsde.labels.tables import numbers, refuse, require
from dsde.labels.truth import Labels, Reading, box_table, from_corner_and_size, listed, track_ids

_VACANT = ("vacant", "empty", "none", "background")
_NORMAL = ("safe", "normal", "usual", "ok", "0", "false", "no")
# Corners come first: beside them, width and height are the picture's.
_CORNERS = (("x0", "y0", "x1", "y1"), ("x1", "y1", "x2", "y2"), ("left", "top", "right", "bottom"))
_SIZES = (("x", "y", "width", "height"), ("left", "top", "width", "height"), ("x0", "y0", "width", "height"))


def read_plain(table: pd.DataFrame, reading: Reading) -> Labels:
    if "start_frame" in table or "start_time" in table:
        return _read_intervals(table, reading)
    if not {"source", "source_frame", "frame"} & set(table):
        raise InputError(f"{reading.path}: has no column 'source' or 'frame' to say which frame a row is for")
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
    boxes = box_table(
        frames, corners, label=names.to_numpy(), score=scores, track=tracks, **_picture_sizes(table, corners)
    )
    return Labels("csv", entries, listed(entries), boxes)


def is_act(labels: pd.Series) -> NDArray[np.bool_]:
    """Whether each label names something to be found, as all do but the words for normal."""
    return ~labels.str.normalize("NFKC").str.casefold().isin((*_VACANT, *_NORMAL)).to_numpy(bool)


def _read_intervals(table: pd.DataFrame, reading: Reading) -> Labels:
    """A list of acts alone says that all other frames are normal. One with normal rows too does not."""
    spans = frame_spans(table, reading.matcher, reading.matcher.index)
    if spans is None:
        raise InputError(f"{reading.path}: has both a frame and a start_time column; keep one")
    firsts, counts = spans
    entries = np.where(counts > 0, firsts, UNMATCHED)
    reading.matcher.require_any(entries, table.source.iloc[0] if "source" in table and len(table) else None)
    named = "label" in table and (table.label != "").any()
    names = table.label if named else pd.Series("unusual", table.index)
    refuse(table, names.str.contains("\n"), "the label runs over several lines; is a quote left open?")
    rows = np.repeat(np.arange(len(table)), counts * (names != "").to_numpy())
    frames = firsts[rows] + pd.Series(rows).groupby(rows).cumcount().to_numpy()
    claims = pd.DataFrame({"frame": frames, "label": names.iloc[rows].array, "row": rows})
    known = np.arange(len(reading.matcher.index)) if is_act(names).all() else listed(frames)
    return Labels("intervals", entries, known, box_table(), frame_labels=claims)


def _picture_sizes(table: pd.DataFrame, corners: NDArray[np.float64]) -> dict[str, NDArray[np.float64]]:
    """Beside corners, width and height are the picture's, as Roboflow has them, if not the box's."""
    if not {"width", "height"} <= set(table) or not any(set(names) <= set(table) for names in _CORNERS):
        return {}
    sizes = np.column_stack([numbers(table, name, blank=True) for name in ("width", "height")])
    if (sizes < corners[:, 2:] - 1).any() or not (
        np.abs(sizes - (corners[:, 2:] - corners[:, :2])) > 1
    ).any():
        return {}
    return {"width": sizes[:, 0], "height": sizes[:, 1]}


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
        "The labels have no box columns (x0,y0,x1,y1), so boxes are not measured; "
        "every label but 'vacant' means that something is there."
    )
    labels = Labels("csv", entries, listed(entries[known]), box_table(), notes=(note,))
    claims = pd.DataFrame({"frame": entries, "label": table.label.array})[known & (entries != UNMATCHED)]
    return replace(labels, occupied=listed(entries[known & ~vacant]), frame_labels=claims)
