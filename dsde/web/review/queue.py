"""The queue of all cameras, what its rows refer to, and the giving of verdicts on them."""

from contextlib import suppress
from datetime import date
from typing import Annotated, Any, Literal

import pandas as pd
from fastapi import APIRouter, BackgroundTasks, Query
from pydantic import BaseModel, Field

from dsde.errors import DsdeError, InputError
from dsde.labels.acts import class_names
from dsde.stages.incidents.table import ACT, REVIEWED
from dsde.store.run_record import RunRecord
from dsde.store.verdicts import CONFIRMED, DISMISSED
from dsde.web.review.routing import CAMERA, SUBJECT, Text, TheCamera, TheSite, TheSubject
from dsde.web.review.site import NOT_RULES, SAFE, SAID, UNSAFE, Camera, GoneError, Site, Snapshot
from dsde.web.review.subjects import GONE, Subject, as_json, find
from dsde.web.review.subjects import is_relabelled as is_relabelled
from dsde.web.review.subjects import stretch_key as stretch_key

_PAGE = 40

router = APIRouter()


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


def _notes(record: RunRecord) -> list[str]:
    if record.frames and "incidents" not in record.stages:
        return ["Incidents have not been listed for this run; `dsde incidents` lists them."]
    return record.listing.notes


def known_labels(now: Snapshot) -> list[str]:
    classes = now.results.record.classes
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
            raise GoneError(GONE)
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
    record = subject.now.results.record
    ordinary = {SAFE, *record.classes} - {UNSAFE, *record.alert}
    return {"verdict": DISMISSED if label in ordinary else CONFIRMED, "label": label}


def _implied_label(row: pd.Series, verdict: str) -> str | None:
    """The class to train on. A rule about a place says nothing of how the act looks."""
    if row.kind not in (*NOT_RULES, "down") or (row.kind == REVIEWED and pd.isna(row.label)):
        return None
    if verdict == DISMISSED:
        return SAFE
    return str(row.reason) if row.kind == ACT else UNSAFE


@router.get("/queue")
def get_queue(site: TheSite, filters: Annotated[Filters, Query()]) -> Any:
    return queue(site, filters)


@router.get(SUBJECT)
def get_subject(subject: TheSubject) -> Any:
    return as_json(pd.DataFrame([subject.row]))[0]


@router.post(SUBJECT + "/verdict")
def post_verdict(camera: TheCamera, key: str, said: Said, afterwards: BackgroundTasks) -> Any:
    afterwards.add_task(_pack, camera)
    return give(find(camera, key, fresh=True), said)


def _pack(camera: Camera) -> None:
    with suppress(DsdeError, OSError):  # the single files serve as well
        camera.verdicts.pack()


@router.post(CAMERA + "/undo")
def post_undo(camera: TheCamera, id: Text, key: Text, by: Text = "") -> Any:
    return undo(camera, id, key, by)
