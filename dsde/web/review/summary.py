"""Confirmed incidents, counted for the Summary page."""

from datetime import date
from typing import Any

import numpy as np
import pandas as pd
from pydantic import BaseModel

from dsde.errors import InputError
from dsde.labels.tables import csv_text
from dsde.store.judged import by_moment, count_verdicts, what_happened
from dsde.store.verdicts import CONFIRMED
from dsde.web.review.site import Camera, Site
from dsde.web.review.subjects import as_json

_LATEST = 30
_MOST_WEEKS = 104
_MAP_CELLS = 48
_CSV = [
    "camera",
    "clock",
    "what",
    "reason",
    "description",
    "duration",
    "source",
    "source_time",
    "by",
    "at",
    "note",
]


class Period(BaseModel):
    camera: str = ""
    since: date | None = None
    until: date | None = None


def summary(site: Site, period: Period) -> dict[str, Any]:
    rows, problems = _rows(site, period)
    confirmed = _confirmed(rows)
    clocks, days = confirmed.clock.dropna(), rows.day.dropna()
    weeks = clocks.dt.to_period("W").value_counts()
    if len(weeks):
        weeks = weeks.reindex(
            pd.period_range(weeks.index.min(), weeks.index.max())[-_MOST_WEEKS:], fill_value=0
        )
    latest = confirmed[:_LATEST]
    return {
        "counts": count_verdicts(rows),
        "first": str(period.since or days.min().date()) if len(days) else None,
        "last": str(period.until or days.max().date()) if len(days) else None,
        "reasons": list(confirmed.what.value_counts().items()),
        "cameras": list(confirmed.camera.value_counts().items()),
        "weeks": [(f"{week.start_time:%Y-%m-%d}", count) for week, count in weeks.items()],
        "hours": list(clocks.dt.hour.value_counts().reindex(range(24), fill_value=0).items()),
        "unclocked": len(confirmed) - len(clocks),
        "maps": [_map(site.camera(name), group.verdict_id) for name, group in confirmed.groupby("camera")],
        "latest": [row | {"what": what} for row, what in zip(as_json(latest), latest.what, strict=True)],
        "problems": problems,
    }


def spreadsheet(site: Site, period: Period) -> bytes:
    rows = _confirmed(_rows(site, period)[0])[_CSV][::-1]
    rows = rows.assign(clock=rows.clock.dt.floor("s"), at=rows["at"].dt.floor("s")).round({"duration": 1})
    rows = rows.rename(columns={"by": "reviewer", "at": "reviewed"})
    return csv_text(rows).encode("utf-8-sig")  # the mark is for Excel


def _rows(site: Site, period: Period) -> tuple[pd.DataFrame, list[str]]:
    found = list(site.each(Camera.now, period.camera))
    tables, problems = [now.rows for _, now, _ in found if now], [each for _, _, each in found if each]
    if not tables:
        raise InputError("; ".join(problems))
    rows = pd.concat([each for each in tables if len(each)] or tables[:1], ignore_index=True)
    rows = rows[rows.day >= pd.Timestamp(period.since)] if period.since else rows
    return rows[rows.day <= pd.Timestamp(period.until)] if period.until else rows, problems


def _confirmed(rows: pd.DataFrame) -> pd.DataFrame:
    """Latest first."""
    rows = by_moment(rows[rows.verdict == CONFIRMED])
    rows = rows.assign(what=what_happened(rows))
    return rows.sort_values(["clock", "start_frame"], ascending=False)


def _map(camera: Camera, verdicts: pd.Series) -> dict[str, Any]:
    now = camera.now()
    feet = now.verdicts.only(verdicts).feet().clip(0, 1)
    cells = feet.groupby([(feet.x * _MAP_CELLS).round(), (feet.y * _MAP_CELLS).round()])
    places = cells.mean().round(4).assign(count=cells.size())
    size = (now.results.cube.width, now.results.cube.height) if now.results.exist else (640, 360)
    return {"camera": camera.name, "width": size[0], "height": size[1], "places": np.array(places).tolist()}
