"""The frames that a label's stretch of frames, seconds or clock time covers."""

import re

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsde.errors import InputError
from dsde.labels.matching import FrameMatcher
from dsde.labels.tables import numbers, refuse, require, whole_numbers

Ints = NDArray[np.int64]
Spans = tuple[Ints, Ints]

_ELAPSED = re.compile(r"(?:([0-9]{1,6}):)?([0-9]{1,6}):([0-5]?[0-9](?:[.,][0-9]+)?)")
_DATE = r"[0-9]{1,4}[-/.][0-9]{1,2}[-/.][0-9]{1,4}[ T,].*"
_SLACK_SECONDS = 1e-3  # a time that was typed is rounded


def frame_spans(table: pd.DataFrame, matcher: FrameMatcher, index: pd.DataFrame) -> Spans | None:
    """Each row's first workspace frame and number of frames; None if the rows name single frames."""
    if "start_frame" in table or "end_frame" in table:
        return _of_frames(table, matcher, index)
    if "frame" in table or "source_frame" in table:
        return None
    if "start_time" in table or "end_time" in table:
        return _of_times(table, matcher, index, "start_time", "end_time")
    if moment := next((column for column in ("source_time", "time") if column in table), None):
        return _of_times(table, matcher, index, moment, moment)
    if "source" in table and not table.source.duplicated().any():
        firsts, lengths = _files(table, matcher, index)
        if (lengths > 1).any():  # whole clips
            return firsts, lengths
    return None


def _files(table: pd.DataFrame, matcher: FrameMatcher, index: pd.DataFrame) -> Spans:
    """The file that each row names, or the whole workspace if the table names none."""
    if "source" not in table:
        return np.zeros(len(table), np.int64), np.full(len(table), len(index))
    refuse(table, table.source == "", "names no file")
    return matcher.files(table.source)


def _of_frames(table: pd.DataFrame, matcher: FrameMatcher, index: pd.DataFrame) -> Spans:
    base = matcher.first_frame or 0
    start, end = (whole_numbers(table, column, least=base) - base for column in ("start_frame", "end_frame"))
    refuse(table, end < start, "end_frame comes before start_frame")
    firsts, lengths = _files(table, matcher, index)
    return firsts + start, np.maximum(np.minimum(end + 1, lengths) - start, 0)


def _of_times(table: pd.DataFrame, matcher: FrameMatcher, index: pd.DataFrame, *columns: str) -> Spans:
    """From the start up to, but without, the end. A moment is the frame on show then."""
    require(table, *columns)
    if table[columns[0]].str.fullmatch(_DATE).any():
        start, end = (_clock_seconds(table, column) for column in columns)
        if index.clock.isna().all():
            raise InputError(f"{table.attrs['path']}: has dates, but the footage has no clock; use seconds")
        times = _since_epoch(index.clock)
    else:
        start, end = (_elapsed_seconds(table, column) for column in columns)
        times = index["source_time" if "source" in table else "time"].to_numpy()
    refuse(table, end < start, f"{columns[1]} comes before {columns[0]}")
    firsts, lengths = _files(table, matcher, index)
    counts = np.zeros(len(table), np.int64)
    for rows in pd.Series(firsts).groupby(firsts).indices.values():
        frames = firsts[rows[0]] + np.arange(lengths[rows[0]])
        frames = frames[~np.isnan(times[frames])]
        if len(frames):
            _require_ascending(table, times[frames], frames)
            positions, counts[rows] = _covered(times[frames], start[rows], end[rows])
            firsts[rows] = frames[0] + positions
    return firsts, counts


def _require_ascending(table: pd.DataFrame, times: NDArray[np.float64], frames: Ints) -> None:
    if (np.diff(times) < 0).any() or (np.diff(frames) > 1).any():
        raise InputError(
            f"{table.attrs['path']}: the recordings' clocks are not in order; add a source column"
        )


def _covered(times: NDArray[np.float64], start: NDArray[np.float64], end: NDArray[np.float64]) -> Spans:
    first, stop = (np.searchsorted(times, each - _SLACK_SECONDS) for each in (start, end))
    showing = np.searchsorted(times, start + _SLACK_SECONDS) - 1
    step = np.median(np.diff(times)) if len(times) > 1 else _SLACK_SECONDS
    on_show = (showing >= 0) & (start - times[showing] < 1.5 * step)
    return np.where(stop > first, first, showing), np.where(stop > first, stop - first, on_show)


def _elapsed_seconds(table: pd.DataFrame, column: str) -> NDArray[np.float64]:
    """Seconds, m:ss or h:mm:ss."""
    found = [_ELAPSED.fullmatch(cell) for cell in table[column]]
    plain = np.array([each is None for each in found])
    seconds = np.zeros(len(table))
    if plain.any():
        cells = table[column].str.replace(r"(?<=[0-9])\s*s$", "", regex=True)
        seconds[plain] = numbers(table.assign(**{column: cells})[plain], column)
    parts = (each.groups("0") for each in found if each)
    seconds[~plain] = [int(h) * 3600 + int(m) * 60 + float(s.replace(",", ".")) for h, m, s in parts]
    refuse(table, seconds < 0, f"{column} is negative")
    return seconds


def _clock_seconds(table: pd.DataFrame, column: str) -> NDArray[np.float64]:
    """Only the year-first form: 01/02/2024 is another day in another country."""
    local = table[column].str.fullmatch(r"[0-9]{4}[-/][0-9]{1,2}[-/][0-9]{1,2}[ T][0-9:.]+")
    clocks = pd.to_datetime(table[column].where(local), format="ISO8601", errors="coerce")
    cause = "is not a local time such as 2024-05-15 08:30:00"
    refuse(table, clocks.isna(), lambda row: f"{column} '{row[column]}' {cause}")
    return _since_epoch(clocks)


def _since_epoch(clocks: pd.Series) -> NDArray[np.float64]:
    return (clocks - pd.Timestamp(0)).dt.total_seconds().to_numpy(np.float64)
