"""The Cameras page: each camera's health, and a week of its footage, gaps and incidents."""

from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from dsde.site.scan.status import camera_status
from dsde.store.cube import Cube
from dsde.store.verdicts import DISMISSED
from dsde.web.review.site import Camera, Site, Snapshot
from dsde.wording import counted

_DAYS = 7
_DAY = 86_400.0
_GAP_SECONDS = 5.0
_MOST_GAPS = 50
_STEPS = 720  # of a lane; marks nearer than one step are drawn as one
_STATES = {"ok": "Recording", "waiting": "Waiting for footage", "failed": "Scan failed"}
_BLANK: dict[str, Any] = {"last_footage": None, "last_scan": None, "recordings": 0, "backlog": 0, "open": 0}
_BLANK |= {"errors": [], "warnings": [], "days": [], "gaps": [], "gap_count": 0}


def cameras(site: Site, until: date | None) -> list[dict[str, Any]]:
    found = site.each(lambda camera: _describe(camera, until))
    return [
        _BLANK | {"name": camera.name} | (row or {"state": "Cannot be read", "errors": [problem]})
        for camera, row, problem in found
    ]


def _describe(camera: Camera, until: date | None) -> dict[str, Any]:
    now = camera.now()
    row: dict[str, Any] = {"state": "Not scheduled", "open": int(now.rows.verdict.isna().sum())}
    errors = [f"{key} is corrupt; restore it from a backup" for key in camera.verdicts.damaged()]
    if camera.settings is not None:
        status = camera_status(camera.name, camera.settings)
        errors += [fault["text"] for fault in status["faults"]] or filter(None, [status["error"]])
        row["state"] = _STATES.get(status["state"], status["state"].capitalize())
        row |= {"last_scan": status["last_scan"], "backlog": status["backlog"]["files"]}
    if now.results.exist:
        cube = now.results.cube
        last = cube.recordings[-1]
        ended = last.clock and (pd.Timestamp(last.clock) + pd.Timedelta(seconds=last.duration)).isoformat()
        row |= {"recordings": len(cube.recordings), "last_footage": ended}
        row |= _week(now, pd.Timestamp(until or ended).floor("D")) if ended else _without_clock(now)
        if cube.skipped:
            latest = ": ".join(map(str, list(cube.skipped[-1].values())[:2]))
            row["warnings"] = [
                f"{counted(len(cube.skipped), 'file')} could not be used. The latest is {latest}"
            ]
    return row | {"errors": errors}


def _week(now: Snapshot, last_day: pd.Timestamp) -> dict[str, Any]:
    start = last_day - pd.Timedelta(days=_DAYS - 1)
    spans = _footage_from(now.results.cube, start)
    clocks = now.rows.clock[now.rows.verdict != DISMISSED].dropna()
    marks = (clocks - start).dt.total_seconds().to_numpy()
    first = int(np.clip(spans[0, 0] // _DAY, 0, _DAYS - 1)) if len(spans) else 0  # the camera's first day
    days = [
        {
            "day": f"{start + pd.Timedelta(days=day):%Y-%m-%d}",
            **_lane(spans - day * _DAY, marks - day * _DAY, _DAY),
        }
        for day in range(_DAYS - 1, first - 1, -1)
    ]
    gaps = [
        {"start": (start + pd.Timedelta(seconds=end)).isoformat(), "seconds": again - end}
        for end, again in zip(spans[:-1, 1], spans[1:, 0], strict=True)
        if again > 0 and end < _DAYS * _DAY
    ]
    return {"days": days, "gaps": gaps[::-1][:_MOST_GAPS], "gap_count": len(gaps)}


def _footage_from(cube: Cube, start: pd.Timestamp) -> np.ndarray:
    """Unbroken stretches, in seconds from `start`. It reads back only until a whole day lies before that."""
    spans = []
    for position in reversed(range(len(cube.recordings))):
        recording = cube.recordings[position]
        if recording.clock:
            begun = (pd.Timestamp(recording.clock) - start).total_seconds()
            spans.append((begun, begun + recording.duration))
            if len(spans) > _MOST_GAPS and spans[-_MOST_GAPS][1] < -_DAY:  # one late upload does not end it
                break
    joined: list[list[float]] = []
    for begun, ended in sorted(spans):
        if joined and begun - joined[-1][1] < _GAP_SECONDS:
            joined[-1][1] = max(joined[-1][1], ended)
        else:
            joined.append([begun, ended])
    return np.array(joined).reshape(-1, 2)


def _without_clock(now: Snapshot) -> dict[str, Any]:
    cube = now.results.cube
    marks = (
        now.rows.start_frame[now.rows.verdict != DISMISSED].dropna().to_numpy() / cube.frames * cube.duration
    )
    return {"days": [{"day": None, **_lane(np.array([[0, cube.duration]]), marks, cube.duration)}]}


def _lane(spans: np.ndarray, marks: np.ndarray, length: float) -> dict[str, Any]:
    spans, marks = spans.clip(0, length), marks[(marks >= 0) & (marks < length)]
    spans = spans[spans[:, 1] > spans[:, 0]]
    return {
        "seconds": float(np.diff(spans).sum()),
        "footage": np.unique((spans / length * _STEPS).round() / _STEPS, axis=0).tolist(),
        "incidents": len(marks),
        "marks": np.unique(np.floor(marks / length * _STEPS) / _STEPS).tolist(),
    }
