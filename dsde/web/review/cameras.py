"""The Cameras page: each camera's health, and what became of each of its last days."""

import time
from datetime import date, datetime, timedelta, tzinfo
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from dsde.settings.timezones import clock_at, instant_of, iso
from dsde.site.scan.status import Checkup
from dsde.store.coverage import Coverage, coverage
from dsde.store.judged import OPEN, by_moment, count_verdicts, states
from dsde.store.verdict_entries import CONFIRMED
from dsde.web.review.site import Camera, Site
from dsde.wording import counted

_DAYS = 7
_GAP_SECONDS = 5.0
_MOST_GAPS = 50
_STEPS = 720  # of a lane; marks nearer than one step are drawn as one
_RECORDED = ("examined", "skimmed", "waiting")
_STATES = {"ok": "Recording", "waiting": "Waiting for footage", "failed": "Scan failed"}
_STATES |= {"behind": "Not being scanned", "unreadable": "No usable footage", "rules": "A rule cannot fire"}
_BLANK: dict[str, Any] = {"last_footage": None, "last_scan": None, "recordings": 0, "backlog": 0, "open": 0}
_BLANK |= {"errors": [], "warnings": [], "days": [], "gaps": [], "gap_count": 0, "timezone": None}


def cameras(site: Site, until: date | None) -> list[dict[str, Any]]:
    found = site.each(lambda camera: _describe(camera, until))
    return [
        _BLANK | {"name": camera.name} | (row or {"state": "Cannot be read", "errors": [problem]})
        for camera, row, problem in found
    ]


def _describe(camera: Camera, until: date | None) -> dict[str, Any]:
    now = camera.now()
    cube = now.results.cube if now.results.exist else None
    row: dict[str, Any] = {"state": "Not scheduled", "open": count_verdicts(now.rows)[OPEN], "warnings": []}
    row["errors"] = [f"{key} is corrupt; restore it from a backup" for key in camera.verdicts.damaged()]
    checkup = camera.settings and Checkup(camera.settings)
    if checkup:
        status, cube = checkup.status(), checkup.cube
        row["errors"] += [fault["text"] for fault in status["faults"]]
        row["state"] = _STATES.get(status["state"], status["state"].capitalize())
        row |= {"last_scan": status["last_scan"], "backlog": status["backlog"]["files"]}
        if status["undelivered"]:
            cause = status["delivery_error"] or "the next scan sends them"
            row["warnings"].append(f"{counted(status['undelivered'], 'alert')} not yet delivered: {cause}")
    if cube is None:
        return row
    zone, (first, last) = checkup.zone if checkup else cube.zone, cube.recordings.recorded_span()
    incidents = by_moment(now.rows)
    incidents = incidents[states(incidents).isin([OPEN, CONFIRMED]) & (incidents.start_frame >= 0)]
    row |= {"recordings": len(cube.recordings), "timezone": zone and str(zone)}
    if cube.skipped and not (checkup and "unreadable" in checkup.faults):
        latest = f"{cube.skipped[-1]['path']}: {cube.skipped[-1]['reason']}"
        row["warnings"].append(
            f"{counted(len(cube.skipped), 'file')} could not be used. The latest is {latest}"
        )
    if not any(each.clock for each in cube.recordings[-_MOST_GAPS:]):
        lane: dict[str, Any] = {
            "day": None,
            "seconds": cube.duration,
            "stretches": [[0, 1, "footage"]],
            "footage": [[0, 1]],
            "account": {},
        }
        return row | {"days": [lane | _marks(incidents.start_frame.to_numpy() / cube.frames)]}

    # A camera that is scanned should be recording now, so its account runs up to this moment.
    end = max(last, time.time()) if checkup else last
    first_day, last_day, today = (clock_at(each, zone).date() for each in (first, last - 1e-3, end - 1e-3))
    days = _days(first_day, last_day, today, until)
    account = checkup.account if checkup else partial(coverage, camera.workspace, camera.run)
    spans = {day: (_midnight(day, zone), _midnight(day + timedelta(1), zone)) for day in days}
    accounts = {day: account(max(start, first), min(stop, end)) for day, (start, stop) in spans.items()}
    whole = Coverage([each for day in reversed(days) for each in accounts[day].stretches], zone)
    is_out = checkup and checkup.faults.keys() & {"stopped", "unreadable"}
    gaps = [
        {"start": clock_at(start, zone).isoformat(), "seconds": stop - start, "ongoing": False}
        for start, stop in whole.gaps()
        if stop - start >= _GAP_SECONDS and stop < end
    ]
    if is_out:
        gaps.append({"start": clock_at(last, zone).isoformat(), "seconds": end - last, "ongoing": True})
    return row | {
        "last_footage": iso(last, zone)[:19],
        "days": [_lane(day, spans[day], accounts[day], incidents.clock) for day in days],
        "gaps": gaps[::-1][:_MOST_GAPS],
        "gap_count": len(gaps),
    }


def _days(first: date, last: date, today: date, until: date | None) -> list[date]:
    """The latest first. After a long outage, they are today and the last days that have footage."""
    is_recent = (today - last).days < _DAYS - 1
    latest = min(until, today) if until else today if is_recent else last
    days = [latest - timedelta(back) for back in range(min(_DAYS, (latest - first).days + 1))]
    return days if until or is_recent else [today, *days[: _DAYS - 1]]


def _midnight(day: date, zone: tzinfo | None) -> float:
    return instant_of(datetime.combine(day, datetime.min.time()), zone)


def _lane(day: date, span: tuple[float, float], account: Coverage, clocks: pd.Series) -> dict[str, Any]:
    def step(instant: float) -> float:
        return round((instant - span[0]) / (span[1] - span[0]) * _STEPS) / _STEPS

    seconds, into_day = account.seconds(), (clocks.dropna() - pd.Timestamp(day)) / pd.Timedelta(days=1)
    return {
        "day": day.isoformat(),
        "seconds": sum(each for state, each in seconds.items() if state in _RECORDED),
        "footage": sorted({(step(a), step(b)) for a, b, state in account.stretches if state in _RECORDED}),
        "account": seconds,
        "stretches": list(
            dict.fromkeys((step(start), step(end), state) for start, end, state in account.stretches)
        ),
        **_marks(into_day[(into_day >= 0) & (into_day < 1)].to_numpy()),
    }


def _marks(places: np.ndarray) -> dict[str, Any]:
    return {"incidents": len(places), "marks": np.unique(np.floor(places * _STEPS) / _STEPS).tolist()}
