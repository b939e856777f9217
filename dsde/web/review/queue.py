"""The queue of all cameras, what its rows refer to, and the giving of verdicts on them."""

import json
import re
from dataclasses import dataclass
from datetime import date
from typing import Any, Literal

import numpy as np
import pandas as pd
from pydantic import BaseModel, Field

from dsde.errors import InputError
from dsde.frames import BOX
from dsde.labels.acts import class_names
from dsde.stages.incidents.table import ACT, REVIEWED
from dsde.store.verdicts import CONFIRMED, DISMISSED
from dsde.web.review.site import NOT_RULES, SAFE, SAID, UNSAFE, Camera, GoneError, Site, Snapshot, as_rows

_PAGE = 40
_SHOWN = [
    "camera",
    "key",
    "reason",
    "kind",
    "description",
    "object",
    "duration",
    "source",
    "source_time",
    "clock",
]
_GONE = "this is no longer in the run, which has been scored again; reload the page"


class Filters(BaseModel):
    camera: str = ""
    day: date | None = None
    reason: str = ""
    verdict: Literal["open", "confirmed", "dismissed", "all"] = "open"
    order: Literal["priority", "newest"] = "priority"
    offset: int = Field(0, ge=0)


class Said(BaseModel):
    """With only a note, the verdict that stands is kept."""

    verdict: Literal["confirmed", "dismissed"] | None = None
    label: str | None = Field(None, max_length=200)
    note: str | None = Field(None, max_length=4000)
    by: str = Field("", max_length=200)


@dataclass(frozen=True)
class Subject:
    """An incident or a stretch of a track. `row` has the columns of the queue."""

    camera: Camera
    now: Snapshot
    row: pd.Series

    @property
    def frames(self) -> range:
        return range(int(self.row.start_frame), int(self.row.end_frame) + 1)

    def path(self, start: int, stop: int) -> pd.DataFrame:
        """Its box in each of these frames that has one. Where several tracks cover it, the main one's."""
        if self.row.key.startswith("v-"):
            return self.now.standing.only([self.row.id]).anchors(self.now.results.cube)
        seen = self.now.results.detections(start, stop)
        seen = seen[seen.track.isin([self.row.track, *map(int, self.row.tracks.split())])]
        seen = seen.assign(other=seen.track != self.row.track).sort_values(["frame", "other"])
        return seen.drop_duplicates("frame")


def all_rows(site: Site, camera: str = "") -> tuple[pd.DataFrame, list[str]]:
    """The rows of the cameras that can be read, and what is wrong with the others."""
    found = list(site.each(Camera.now, camera))
    tables = [now.rows for _, now, _ in found if now]
    problems = [problem for _, _, problem in found if problem]
    if not tables:
        raise InputError("; ".join(problems))
    return pd.concat([each for each in tables if len(each)] or tables[:1], ignore_index=True), problems


def count_verdicts(rows: pd.DataFrame) -> dict[str, int]:
    counts = {name: int((rows.verdict == name).sum()) for name in (CONFIRMED, DISMISSED)}
    return {"open": len(rows) - sum(counts.values()), **counts, "all": len(rows)}


def queue(site: Site, filters: Filters) -> dict[str, Any]:
    everything, problems = all_rows(site)
    rows = everything[["camera", "day", "reason", "verdict", "priority", "clock", "start_frame"]]
    rows = rows[rows.camera == site.camera(filters.camera).name] if filters.camera else rows
    days, reasons = rows.day.dropna().drop_duplicates().sort_values(ascending=False), rows.reason.unique()
    rows = rows[rows.day == pd.Timestamp(filters.day)] if filters.day else rows
    rows = rows[rows.reason == filters.reason] if filters.reason else rows
    counts = count_verdicts(rows)
    if filters.verdict != "all":
        rows = rows[rows.verdict.fillna("open") == filters.verdict]
    order = ["priority"] * (filters.order == "priority") + ["clock", "start_frame"]
    page = rows.sort_values(order, ascending=False).index[filters.offset : filters.offset + _PAGE]
    records = [] if counts["all"] else [now.results.record for _, now, _ in site.each(Camera.now) if now]
    return {
        "rows": as_json(everything.loc[page]),
        "counts": counts,
        "open": int(everything.verdict.isna().sum()),
        "days": days.dt.strftime("%Y-%m-%d").tolist(),
        "reasons": sorted(reasons),
        "problems": problems,
        "notes": list(dict.fromkeys(note for each in records for note in _notes(each))),
    }


def _notes(record: dict[str, Any]) -> list[str]:
    if record and "incidents" not in record:
        return ["Incidents have not been listed for this run; `dsde incidents` lists them."]
    return list(record.get("incidents", {}).get("notes", []))


def is_relabelled(rows: pd.DataFrame) -> pd.Series:
    """Whether the label says more than the verdict does."""
    return rows.label.notna() & ~rows.label.isin([SAFE, UNSAFE]) & (rows.label != rows.reason)


def as_json(rows: pd.DataFrame) -> list[dict[str, Any]]:
    rows = rows.reindex(columns=[*_SHOWN, *SAID])
    rows = rows.assign(relabelled=is_relabelled(rows) | ((rows.kind == "track") & rows.label.notna()))
    return list(json.loads(rows.to_json(orient="records", date_format="iso")))


def stretch_key(start: int, end: int, frame: int, box: Any) -> str:
    """Names a stretch by frames and a place, since a scan or a re-score may renumber its track."""
    x0, y0, x1, y1 = (max(0, int(each)) for each in box)
    return f"t-{start}-{end}-{frame}-{(x0 + x1) // 2}-{(y0 + y1) // 2}"


def find(camera: Camera, key: str, *, fresh: bool = False) -> Subject:
    now = camera.now(fresh=fresh)
    if place := re.fullmatch("t" + r"-(\d{1,12})" * 5, key):
        return Subject(camera, now, stretch_row(camera, now, *map(int, place.groups())))
    if key.startswith("v-"):
        said = now.standing.table
        spans = now.standing.only(said.id[said.subject == key[2:]]).spans(now.results.cube)
        rows = as_rows(spans).assign(camera=camera.name)
    else:
        rows = now.rows[now.rows.key == key]
    if rows.empty:
        raise GoneError(_GONE)
    return Subject(camera, now, rows.iloc[0])


def stretch_row(camera: Camera, now: Snapshot, start: int, end: int, frame: int, x: int, y: int) -> pd.Series:
    seen = now.results.detections(start, end + 1)
    here = seen[(seen.frame == frame) & seen.x0.le(x) & seen.x1.ge(x) & seen.y0.le(y) & seen.y1.ge(y)]
    if here.empty:
        raise GoneError(_GONE)
    peak = here.iloc[np.hypot(here.x0 + here.x1 - 2 * x, here.y0 + here.y1 - 2 * y).argmin()]
    own = seen[seen.track == peak.track]
    row = {
        **own.iloc[0][["source", "source_time", "clock"]],
        **peak[["track", *BOX]],
        **{"camera": camera.name, "key": stretch_key(start, end, frame, peak[BOX]), "tracks": ""},
        **{"reason": f"Track {peak.track}", "kind": "track", "rule": False, "description": ""},
        **{"start_frame": own.frame.iloc[0], "end_frame": own.frame.iloc[-1], "peak_frame": frame},
        **{"duration": own.time.iloc[-1] - own.time.iloc[0], "object": peak.get("object")},
    }
    said = now.standing.on_incidents(now.results.cube, pd.DataFrame([row]), seen).iloc[0]
    return pd.Series(row | dict(said[SAID]))


def known_labels(now: Snapshot) -> list[str]:
    classes = now.results.record.get("classifier", {}).get("classes", [])
    return list(dict.fromkeys([SAFE, UNSAFE, *classes, *now.standing.table.label.dropna()]))


def give(subject: Subject, said: Said) -> dict[str, Any]:
    """Store a verdict. It is on disk when this returns."""
    camera, row = subject.camera, subject.row
    judged = pd.notna(row.id)
    changes: dict[str, Any] = {"note": said.note if said.note is not None else row.note if judged else ""}
    if said.label and said.label.strip():
        changes |= _of_label(subject, said.label)
    elif said.verdict:
        changes |= {"verdict": said.verdict, "label": _implied_label(row, said.verdict)}
    elif not judged:
        raise InputError("give a verdict or a label")
    if judged and ("verdict" not in changes or row.kind == REVIEWED):
        saved = camera.verdicts.amend(row.id, by=said.by, **changes)
    else:
        own = subject.path(subject.frames.start, subject.frames.stop)
        if own.empty:
            raise GoneError(_GONE)
        if row.key.startswith("i-"):
            changes |= {"reason": row.reason, "rule": bool(row.rule), "incident": row.incident}
        earlier = row.subject if judged else None
        saved = camera.verdicts.add(subject.now.results.cube, own, by=said.by, subject=earlier, **changes)
    camera.outdate()
    entry = camera.verdicts.entry(saved)
    return as_json(pd.DataFrame([{**row, **entry.model_dump(include=set(SAID))}]))[0]


def undo(camera: Camera, verdict: str, key: str, by: str) -> dict[str, Any]:
    """Withdraw a verdict, and give the row as it then is."""
    camera.verdicts.undo(verdict, by=by)
    try:
        return as_json(pd.DataFrame([find(camera, key, fresh=True).row]))[0]
    except GoneError:  # only that verdict kept it in the queue
        return dict.fromkeys(SAID)


def _of_label(subject: Subject, text: str) -> dict[str, str]:
    """A label confirms an incident, unless it names a class that raises no alert."""
    known = known_labels(subject.now)
    label = class_names([*known, *known, text]).iloc[-1]  # twice, so that a known spelling wins
    classifier = subject.now.results.record.get("classifier", {})
    ordinary = {SAFE, *classifier.get("classes", [])} - {UNSAFE, *classifier.get("alert", [])}
    return {"verdict": DISMISSED if label in ordinary else CONFIRMED, "label": label}


def _implied_label(row: pd.Series, verdict: str) -> str | None:
    """The class to train on. A rule about a place says nothing of how the act looks."""
    if row.kind not in (*NOT_RULES, "down") or (row.kind == REVIEWED and pd.isna(row.label)):
        return None
    if verdict == DISMISSED:
        return SAFE
    return str(row.reason) if row.kind == ACT else UNSAFE
