"""The queue of all cameras, a row for each moment, and the present state of rows that a page holds."""

from contextlib import suppress
from datetime import date
from typing import Annotated, Any, Literal

import pandas as pd
from fastapi import APIRouter, Body, Query
from pydantic import BaseModel, Field

from dsde.errors import InputError
from dsde.store.judged import HIDDEN, OPEN
from dsde.store.verdicts import CONFIRMED, DISMISSED
from dsde.web.notices import not_examined
from dsde.web.review.routing import SUBJECT, TheSite, TheSubject
from dsde.web.review.site import Camera, GoneError, Site, Snapshot
from dsde.web.review.subjects import as_json, find, row_json

Keys = dict[str, list[str]]  # by camera

_PAGE = 40
# Of a camera's rows that a page holds and the queue lacks. Each track costs a reading of detections.
_MOST_LOOKED_UP, _MOST_TRACKS = 200, 8

router = APIRouter()


class Filters(BaseModel):
    camera: str = ""
    day: date | None = None
    since: date | None = None
    until: date | None = None
    reason: str = ""
    verdict: Literal["open", "confirmed", "dismissed", "hidden", "all"] = "open"
    order: Literal["priority", "newest"] = "priority"
    offset: int = Field(0, ge=0)


def queue(site: Site, filters: Filters, held: Keys) -> dict[str, Any]:
    """The first rows that the page does not hold. Verdicts move rows, so an offset would skip some."""
    found = list(site.each(Camera.now, filters.camera))
    cameras = {camera.name: now for camera, now, _ in found if now}
    problems = [problem for _, _, problem in found if problem]
    if not cameras:
        raise InputError("; ".join(problems))
    tables = {name: _for_choosing(now, filters.reason, held.get(name, [])) for name, now in cameras.items()}
    rows = pd.concat({name: each for name, each in tables.items() if len(each)} or tables)
    days = rows.day.dropna().drop_duplicates().sort_values(ascending=False)
    rows = rows[rows.has_reason]
    if first := filters.day or filters.since:
        rows = rows[rows.day >= pd.Timestamp(first)]
    if last := filters.day or filters.until:
        rows = rows[rows.day <= pd.Timestamp(last)]
    state = rows.state
    counts = {name: int((state == name).sum()) for name in (OPEN, CONFIRMED, DISMISSED)}
    rows = rows[(state != HIDDEN if filters.verdict == "all" else state == filters.verdict) & ~rows.held]
    order = ["priority"] * (filters.order == "priority") + ["clock", "start_frame"]
    page = rows[order].sort_values(order, ascending=False).index[filters.offset : filters.offset + _PAGE]
    return {
        "rows": as_json(pd.DataFrame([cameras[name].queue.loc[row] for name, row in page])),
        "left": max(0, len(rows) - filters.offset - _PAGE),
        "counts": counts | {"all": sum(counts.values())},
        "hidden": int((state == HIDDEN).sum()),
        "mutes": sum(len(now.mutes) for now in cameras.values()),
        "open": sum(now.open_count for now in site.snapshots()),
        "days": days.dt.strftime("%Y-%m-%d").tolist(),
        "reasons": sorted({reason for now in cameras.values() for reason in now.rows.reason.unique()}),
        "problems": problems,
        "notes": list(dict.fromkeys(note for now in cameras.values() for note in _notes(now))),
        "unexamined": {
            name: text
            for name, now in cameras.items()
            if now.results.exist and (text := not_examined(now.results.cube, now.results.run))
        },
    }


def _for_choosing(now: Snapshot, reason: str, held: list[str]) -> pd.DataFrame:
    """The few columns that filter and order a camera's queue. A row also answers for those that share it."""
    rows, shared = now.queue, now.sharing
    is_held = rows.key.isin(held) | rows.index.isin(shared.index[("i-" + shared.incident).isin(held)])
    has_reason = not reason or (rows.reason == reason) | rows.index.isin(
        shared.index[shared.reason == reason]
    )
    columns = {name: rows[name] for name in ("day", "priority", "clock", "start_frame")}
    return pd.DataFrame(columns | {"state": now.states, "held": is_held, "has_reason": has_reason})


def _notes(now: Snapshot) -> list[str]:
    if now.results.exist and not now.results.run.has_done("incidents"):
        return ["Incidents have not been listed for this run; `dsde incidents` lists them."]
    return now.results.record.listing.notes


def _current(camera: Camera, keys: list[str]) -> list[dict[str, Any]]:
    queued = camera.now().queue
    rows = list(queued[queued.key.isin(keys)].to_dict("records"))
    listed = {row["key"] for row in rows}
    lacking = [key for key in keys if key not in listed]
    tracks = [key for key in lacking if key.startswith("t-")]
    for key in [*tracks[:_MOST_TRACKS], *(key for key in lacking if not key.startswith("t-"))][
        :_MOST_LOOKED_UP
    ]:
        with suppress(GoneError):
            rows.append(dict(find(camera, key).row) | {"key": key})
    return rows


@router.get("/queue")
def get_queue(site: TheSite, filters: Annotated[Filters, Query()]) -> Any:
    return queue(site, filters, {})


@router.post("/queue")
def post_queue(site: TheSite, filters: Annotated[Filters, Query()], held: Annotated[Keys, Body()]) -> Any:
    return queue(site, filters, held)


@router.post("/rows")
def post_rows(site: TheSite, held: Annotated[Keys, Body()]) -> Any:
    found = site.each(lambda camera: _current(camera, held[camera.name]) if camera.name in held else [])
    return as_json(pd.DataFrame([row for _, rows, _ in found for row in rows or ()]))


@router.get(SUBJECT)
def get_subject(subject: TheSubject) -> Any:
    return row_json(subject.row)
