"""A run's tables, split by time: a folder of Parquet files, one for each period of cube frames."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from dsde.frames import BOX
from dsde.frames import UNKNOWN_OBJECT as UNKNOWN_OBJECT
from dsde.store.parts import to_ranges

if TYPE_CHECKING:
    import pandas as pd
    from numpy.typing import NDArray

PERIOD_FRAMES = 4096

DETECTIONS, TRACKS, EVENTS, INCIDENTS = "detections", "tracks", "events", "incidents"
REGIONS = "regions"  # what scoring found, from which the rest is made
SCORED = "scored"  # the frames that were looked at, as ranges
SUPPRESSED = "suppressed"  # the regions that no track kept, to leave out of masks
ALWAYS_PRESENT = (DETECTIONS, TRACKS, EVENTS, SCORED)
IDS = {TRACKS: "track", EVENTS: "event"}
TRACK_COLUMNS = [
    *("track", "start_frame", "end_frame", "source", "source_time", "clock", "duration"),
    *("detections", "object", "label", "unusual"),
]


def period_file(folder: str, table: str, start: int) -> str:
    return f"{folder}/{table}.parquet/{start:012d}.parquet"


def fixed_edges(start: int, stop: int) -> list[int]:
    """The first frames of the periods that cover [start, stop)."""
    following = start - start % PERIOD_FRAMES + PERIOD_FRAMES
    return [start, *range(following, stop, PERIOD_FRAMES)] if start < stop else []


def rows_between(table: str, rows: pa.Table, start: int, stop: int) -> pa.Table:
    """A row that lasts belongs where it ends, so one that goes on never changes an old period."""
    rows = with_later_columns(table, rows)
    lasts = table == INCIDENTS or "frame" not in rows.column_names
    frames = rows["end_frame" if lasts else "frame"].to_numpy()
    inside = (frames >= start) & (frames < stop)
    return rows if inside.all() else rows.filter(inside)


def with_later_columns(table: str, rows: pa.Table) -> pa.Table:
    """Formats 1 and 2 knew no resting things, and took each box for the whole body."""
    if table not in (DETECTIONS, TRACKS) or "left_by" in rows.column_names:
        return rows
    values: dict[str, NDArray[Any]] = {"resting": np.zeros(len(rows), bool)}
    if table == DETECTIONS:
        x0, y0, x1, y1 = (rows[name].to_numpy().astype(np.float64) for name in BOX)
        values |= {"cut": np.zeros(len(rows), np.uint8), "foot_x": (x0 + x1) / 2}
        values |= {"foot_y": y1, "body_height": y1 - y0}
    for name, column in (values | {"left_by": np.full(len(rows), -1)}).items():
        rows = rows if name in rows.column_names else rows.append_column(name, pa.array(column))
    return rows


def to_arrow(rows: "pd.DataFrame") -> pa.Table:
    """A column with no values is text, so that every period's file has the same types."""
    table = pa.Table.from_pandas(rows, preserve_index=False).replace_schema_metadata()
    fields = [each.with_type(pa.large_string()) if _is_text(each.type) else each for each in table.schema]
    return table.cast(pa.schema(fields))


def _is_text(kind: pa.DataType) -> bool:
    return bool(pa.types.is_null(kind) or pa.types.is_string(kind))


def join(tables: Iterable[pa.Table], columns: Sequence[str] | None = None) -> pa.Table:
    """A column that a later stage has not yet added to some periods is null there."""
    if columns is not None:
        tables = (each.select([name for name in columns if name in each.column_names]) for each in tables)
    return pa.concat_tables(tables, promote_options="permissive")


def scored_table(frames: "NDArray[np.int64]") -> pa.Table:
    first, stop, step = np.array(to_ranges(frames), np.int64).reshape(-1, 3).T
    return pa.table({"frame": first, "stop": stop, "step": step})
