"""The table of incidents: its columns, and its order."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
import pyarrow as pa

from dsde.frames import BOX

ACT = "act"  # the kind of an incident that the classifier found
REVIEWED = "reviewed"  # of one that is listed only because a reviewer confirmed it

_TEXT, _WHOLE, _REAL = pa.large_string(), pa.int64(), pa.float64()
_SCHEMA = pa.schema(
    {
        **dict.fromkeys(["incident", "reason", "kind", "description"], _TEXT),
        "priority": _REAL,
        "verdict": _TEXT,
        "track": _WHOLE,
        **dict.fromkeys(["tracks", "object"], _TEXT),
        **dict.fromkeys(["start_frame", "end_frame"], _WHOLE),
        **dict.fromkeys(["start_time", "end_time", "duration"], _REAL),
        "source": _TEXT,
        "source_frame": _WHOLE,
        "source_time": _REAL,
        "clock": pa.timestamp("us"),
        "event": _WHOLE,
        **dict.fromkeys(["unusual", "confidence"], _REAL),
        **dict.fromkeys(["peak_frame", "peak_detection", *BOX], _WHOLE),
        **dict.fromkeys(["rule", "severity", "moment", "cause"], _TEXT),
        "prior": _REAL,
        **dict.fromkeys(["rank_note", "muted"], _TEXT),
    }
)
COLUMNS = _SCHEMA.names


def as_arrow(rows: Sequence[Mapping[str, Any]], *, sort: bool = True) -> pa.Table:
    """In order of time, if `sort`. Other keys are left out, and missing ones are null."""
    if sort:
        rows = sorted(rows, key=lambda row: (row["start_frame"], row["track"], row["reason"]))
    columns = [
        pa.array([row.get(each.name) for row in rows], each.type, from_pandas=True) for each in _SCHEMA
    ]
    return pa.table(columns, _SCHEMA.names)


def as_table(rows: Sequence[Mapping[str, Any]], *, sort: bool = True) -> pd.DataFrame:
    return as_arrow(rows, sort=sort).to_pandas()


def empty() -> pd.DataFrame:
    return as_table([])


def ranked(incidents: pd.DataFrame) -> pd.DataFrame:
    """The highest priority first, and the latest first among equals."""
    return incidents.sort_values(["priority", "start_frame"], ascending=False, ignore_index=True)


def as_records(incidents: pd.DataFrame) -> list[dict[str, Any]]:
    """Rows that JSON can hold."""
    return list(json.loads(incidents.to_json(orient="records", date_format="iso", date_unit="us")))
