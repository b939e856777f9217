"""The table of incidents: its columns, and its order."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from dsde.frames import BOX

ACT = "act"  # the kind of an incident that the classifier found
REVIEWED = "reviewed"  # of one that is listed only because a reviewer confirmed it

_TYPES: dict[str, Any] = {
    **dict.fromkeys(["incident", "reason", "kind", "description"], "str"),
    "priority": "float64",
    "verdict": "str",
    "track": "int64",
    **dict.fromkeys(["tracks", "object"], "str"),
    **dict.fromkeys(["start_frame", "end_frame"], "int64"),
    **dict.fromkeys(["start_time", "end_time", "duration"], "float64"),
    "source": "str",
    "source_frame": "int64",
    "source_time": "float64",
    "clock": "datetime64[us]",
    "event": "int64",
    **dict.fromkeys(["unusual", "confidence"], "float64"),
    **dict.fromkeys(["peak_frame", "peak_detection", *BOX], "int64"),
}
COLUMNS = list(_TYPES)


def as_table(rows: Sequence[Mapping[str, Any]]) -> pd.DataFrame:
    """Rows as a table, in order of time. Other keys are left out, and missing ones are null."""
    rows = sorted(rows, key=lambda row: (row["start_frame"], row["track"], row["reason"]))
    return pd.DataFrame(
        {name: pd.Series([row.get(name) for row in rows], dtype=kind) for name, kind in _TYPES.items()}
    )


def empty() -> pd.DataFrame:
    return as_table([])


def ranked(incidents: pd.DataFrame) -> pd.DataFrame:
    """The highest priority first, and the latest first among equals."""
    return incidents.sort_values(["priority", "start_frame"], ascending=False, ignore_index=True)


def as_records(incidents: pd.DataFrame) -> list[dict[str, Any]]:
    """Rows that JSON can hold."""
    return list(json.loads(incidents.to_json(orient="records", date_format="iso", date_unit="us")))
