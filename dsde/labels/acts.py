"""Reads a table of class labels, in any of its forms, as claims about frames and detections."""

import logging
import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from dsde.errors import InputError
from dsde.frames import BOX
from dsde.labels import intervals
from dsde.labels.matching import UNMATCHED, FrameMatcher
from dsde.labels.minelaneway import is_minelaneway, read_minelaneway
from dsde.labels.tables import COLUMNS, numbers, read_table, refuse, require, whole_numbers
from dsde.locations import Location

VACANT = "vacant"
_COLUMNS = {
    **COLUMNS,
    "label": (*COLUMNS["label"], "labels", "act", "action", "activity"),
    "start_frame": (*COLUMNS["start_frame"], "from_frame", "frame_start"),
    "end_frame": (*COLUMNS["end_frame"], "to_frame", "frame_end"),
    "start_time": ("start", "from", "begin", "start_s", "start_seconds"),
    "end_time": ("end", "to", "stop", "end_s", "end_seconds"),
    "source_time": (),
    "time": ("seconds", "timestamp"),
    "detection": ("detection_id",),
    "track": ("track_id",),
    "event": ("event_id",),
}
_BOX_FORMS = (BOX, ["x1", "y1", "x2", "y2"], ["left", "top", "right", "bottom"])
_SIZED_BOX_FORMS = (["x", "y", "width", "height"], ["left", "top", "width", "height"])
_PAPER_CLASSES = (VACANT, "safe", "unsafe")


class Claims(NamedTuple):
    """`table` has a row for each labelled frame or detection.

    Its columns are frame, label, extent (how many rows its line of the file gave), detection (-1 if not
    named) and the box (NaN if not given). `unmatched` counts the lines about things that are not here.
    """

    table: pd.DataFrame
    unmatched: int


def read_claims(
    path: Location,
    index: pd.DataFrame,
    detections: pd.DataFrame,
    *,
    encoding: str | None = None,
    first_frame: int | None = None,
) -> Claims:
    """`index` is the cube's. A row with an empty label is not labelled yet, and is passed over."""
    table = read_table(path, columns=_COLUMNS, encoding=encoding)
    require(table, "label")
    table = table[table.label != ""]
    if table.empty:
        raise InputError(f"{path}: holds no labels")
    refuse(table, table.label.str.contains("\n"), "the label runs over several lines; is a quote left open?")
    matcher = FrameMatcher(index, path, first_frame)
    claims = _by_form(table, matcher, index, detections)
    for note in dict.fromkeys(matcher.notes):
        logging.getLogger("dsde").warning("%s: %s", path, note)
    return claims


def _by_form(
    table: pd.DataFrame, matcher: FrameMatcher, index: pd.DataFrame, detections: pd.DataFrame
) -> Claims:
    if is_minelaneway(table):
        table = read_minelaneway(table)
        return _by_frame(table, matcher, table[BOX].to_numpy())
    boxes, column = _boxes(table), _id_column(table)
    if boxes is not None and _has(table, "source", "frame", "source_frame"):
        return _by_frame(table, matcher, boxes)
    if column is not None:
        return _by_id(table, column, detections)
    if (spans := intervals.frame_spans(table, matcher, index)) is not None:
        matcher.require_any(np.where(spans[1] > 0, spans[0], UNMATCHED), _example(table))
        return _spread(table, *spans)
    if not _has(table, "source", "frame", "source_frame"):
        raise InputError(
            f"{matcher.path}: no column says what is labelled; give source and frame, start_frame and "
            "end_frame, start_time and end_time, detection, track or event"
        )
    return _by_frame(table, matcher, None)


def claims_on_detections(detections: pd.DataFrame, labels: ArrayLike) -> pd.DataFrame:
    """The table of `Claims` that gives each detection its label."""
    return _claims(detections.frame, labels, 1).assign(detection=detections.detection.to_numpy())


def class_names(labels: Iterable[str]) -> pd.Series:
    """Labels that differ only in case or spacing are one class, spelt the commonest way."""
    given = pd.Series(list(labels), dtype=str)
    spellings: dict[str, str] = {name: name for name in _PAPER_CLASSES}
    names = {}
    for label in given.value_counts().index:
        tidy = re.sub(r"\s+", " ", unicodedata.normalize("NFC", label)).strip()
        names[label] = spellings.setdefault(unicodedata.normalize("NFKC", tidy).casefold(), tidy)
    return given.map(names)


def _has(table: pd.DataFrame, *columns: str) -> bool:
    return any(column in table for column in columns)


def _example(table: pd.DataFrame) -> str | None:
    return f"'{table.source.iloc[0]}'" if "source" in table else None


def _id_column(table: pd.DataFrame) -> str | None:
    """Users number their own events and tracks, so the ids are ours only if nothing else places a row."""
    if "detection" in table:
        return "detection"
    if "event" in table and "peak_frame" in table:  # the run's own table of events
        return "event"
    if _has(table, "frame", "source_frame", "start_frame", "start_time", "time", "source_time"):
        return None
    return next((column for column in ("track", "event") if column in table), None)


def _boxes(table: pd.DataFrame) -> NDArray[np.float64] | None:
    form = next((each for each in (*_BOX_FORMS, *_SIZED_BOX_FORMS) if set(each) <= set(table)), None)
    if form is None:
        return None
    boxes = np.stack([numbers(table, column, blank=True) for column in form], axis=1)
    if form in _SIZED_BOX_FORMS:
        boxes[:, 2:] += boxes[:, :2]
    refuse(table, np.isnan(boxes).any(axis=1) & ~np.isnan(boxes).all(axis=1), "has only part of a box")
    refuse(table, (boxes[:, 2:] <= boxes[:, :2]).any(axis=1), "its box is empty or inside out")
    return boxes


def _by_frame(table: pd.DataFrame, matcher: FrameMatcher, boxes: NDArray[np.float64] | None) -> Claims:
    frames = matcher.rows(table)
    matcher.require_any(frames, _example(table))
    here = frames != UNMATCHED
    claims = _claims(frames[here], table.label.to_numpy()[here], 1)
    if boxes is not None:
        claims[BOX] = boxes[here]
    return Claims(claims, int((~here).sum()))


def _by_id(table: pd.DataFrame, column: str, detections: pd.DataFrame) -> Claims:
    ids = whole_numbers(table, column)
    unknown = ~np.isin(ids, detections[column])
    if column != "event" or "peak_frame" not in table:  # there, a scene change has no detection
        refuse(table, unknown, lambda row: f"the run has no detection with {column} {row[column]}")
    labels = pd.DataFrame({column: ids, "label": table.label.to_numpy()})
    rows = detections[list({"frame", "detection", column})].merge(labels, on=column)
    extents = rows.groupby(column)[column].transform("size")
    if column == "event":  # an event's label need not hold for everyone in view
        rows = rows.assign(detection=-1, extent=extents).drop_duplicates(["frame", "label"])
        extents = rows.extent
    claims = _claims(rows.frame, rows.label, extents).assign(detection=rows.detection.to_numpy())
    return Claims(claims, int(unknown.sum()))


def _spread(table: pd.DataFrame, firsts: NDArray[np.int64], counts: NDArray[np.int64]) -> Claims:
    lines = np.repeat(np.arange(len(table)), counts)
    frames = firsts[lines] + np.arange(len(lines)) - (np.cumsum(counts) - counts)[lines]
    return Claims(_claims(frames, table.label.to_numpy()[lines], counts[lines]), int((counts == 0).sum()))


def _claims(frames: ArrayLike, labels: ArrayLike, extents: ArrayLike) -> pd.DataFrame:
    claims = pd.DataFrame({"frame": np.asarray(frames, np.int64), "label": np.asarray(labels)})
    extents = np.broadcast_to(extents, len(claims))
    return claims.assign(extent=extents, detection=-1, **dict.fromkeys(BOX, np.nan))
