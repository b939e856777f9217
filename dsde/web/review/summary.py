"""The Summary page: rates beside the period before, and the confirmed incidents."""

from datetime import date
from typing import Annotated, Any

import numpy as np
import pandas as pd
from fastapi import APIRouter, Query
from fastapi.responses import Response
from pydantic import BaseModel

from dsde.labels.tables import csv_text
from dsde.settings.dates import DateRange
from dsde.settings.timezones import clock_at
from dsde.site.query import wording
from dsde.site.query.cameras import Cameras, NotScannedError
from dsde.site.query.summary import summarise
from dsde.store.judged import by_moment, count_verdicts, what_happened
from dsde.store.verdicts import CONFIRMED
from dsde.web.review.routing import TheSite
from dsde.web.review.site import Camera, Site
from dsde.web.review.stored import stored_cameras
from dsde.web.review.subjects import as_json

_LATEST = 30
_MOST_WEEKS = 104
_MAP_CELLS = 48
_CSV = [
    *("camera", "clock", "what", "reason", "description", "duration"),
    *("source", "source_time", "by", "at", "note"),
]

router = APIRouter()


class Period(BaseModel):
    camera: str = ""
    since: date | None = None
    until: date | None = None


@router.get("/summary")
def get_summary(site: TheSite, period: Annotated[Period, Query()]) -> Any:
    cameras, everything, rows = _rows(site, period)
    confirmed = _confirmed(rows)
    clocks, days = confirmed.clock.dropna(), rows.day.dropna()
    weeks = clocks.dt.to_period("W").value_counts()
    if len(weeks):
        every = pd.period_range(weeks.index.min(), weeks.index.max())
        weeks = weeks.reindex(every[-_MOST_WEEKS:], fill_value=0)
    latest = confirmed[:_LATEST]
    rates = summarise(cameras, lambda each: everything[each.name]) if cameras.stored else None
    return {
        "counts": count_verdicts(rows),
        "first": period.since or (days.min().date() if len(days) else None),
        "last": period.until or (days.max().date() if len(days) else None),
        "last_footage": max(
            (clock_at(each.last_footage, each.zone).date() for each in cameras.stored), default=None
        ),
        "rates": rates and rates | _in_words(rates),
        "reasons": list(confirmed.what.value_counts().items()),
        "cameras": list(confirmed.camera.value_counts().items()),
        "weeks": [(f"{week.start_time:%Y-%m-%d}", count) for week, count in weeks.items()],
        "hours": list(clocks.dt.hour.value_counts().reindex(range(24), fill_value=0).items()),
        "unclocked": len(confirmed) - len(clocks),
        "maps": [_map(site.camera(name), group.verdict_id) for name, group in confirmed.groupby("camera")],
        "latest": [row | {"what": what} for row, what in zip(as_json(latest), latest.what, strict=True)],
        "problems": [
            f"{name}: {error}"
            for name, error in cameras.left_out.items()
            if not isinstance(error, NotScannedError)
        ],
    }


@router.get("/summary.csv")
def get_summary_csv(site: TheSite, period: Annotated[Period, Query()]) -> Response:
    rows = _confirmed(_rows(site, period)[2])[_CSV][::-1]
    if len(rows):
        rows = rows.assign(clock=rows.clock.dt.floor("s"), at=rows["at"].dt.floor("s")).round({"duration": 1})
    text = csv_text(rows.rename(columns={"by": "reviewer", "at": "reviewed"}))
    return Response(text.encode("utf-8-sig"), media_type="text/csv")  # the mark is for Excel


def _rows(site: Site, period: Period) -> tuple[Cameras, dict[str, pd.DataFrame], pd.DataFrame]:
    """The cameras, all rows of each, and the period's rows of all."""
    cameras = stored_cameras(site, period.camera, DateRange.parse(period.since, period.until))
    everything = {camera.name: now.rows for camera, now, _ in site.each(Camera.now, period.camera) if now}
    if not everything:
        raise cameras.failure()
    tables = [rows for each in cameras.stored if len(rows := each.begun_in_dates(everything[each.name]))]
    return cameras, everything, pd.concat(tables or [next(iter(everything.values()))[:0]], ignore_index=True)


def _in_words(rates: dict[str, Any]) -> dict[str, Any]:
    tables = [wording.period_table(rates), *[wording.camera_table(rates)] * (len(rates["cameras"]) > 1)]
    return {"headline": wording.headline(rates), "tables": tables, "footnotes": [*wording.footnotes(rates)]}


def _confirmed(rows: pd.DataFrame) -> pd.DataFrame:
    """Latest first."""
    rows = by_moment(rows[rows.verdict == CONFIRMED])
    rows = rows.assign(what=what_happened(rows))
    return rows.sort_values(["clock", "start_frame"], ascending=False)


def _map(camera: Camera, verdicts: pd.Series) -> dict[str, Any]:
    now = camera.now()
    feet = now.verdicts.only(verdicts).feet().clip(0, 1)
    cells = feet.groupby([(feet.x * _MAP_CELLS).round(), (feet.y * _MAP_CELLS).round()])
    places, cube = cells.mean().round(4).assign(count=cells.size()), now.results.cube
    return {
        "camera": camera.name,
        "width": cube.width,
        "height": cube.height,
        "places": np.array(places).tolist(),
    }
