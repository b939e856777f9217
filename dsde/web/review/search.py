"""The Search page: all tracks by time, place, class and colour, or by a phrase or an example."""

from typing import Annotated, Any

import pandas as pd
from fastapi import APIRouter, Query
from pydantic import BaseModel, Field

from dsde.frames import BOX
from dsde.settings.dates import DateRange
from dsde.settings.find import COLOURS, FindSettings
from dsde.site.query.find import search
from dsde.site.query.likeness import Example
from dsde.stages.incidents.classes import ANIMAL, PERSON, THING, VEHICLE
from dsde.store.judged import TRACK
from dsde.store.tables import UNKNOWN_OBJECT
from dsde.web.review import evidence
from dsde.web.review.routing import TheSite
from dsde.web.review.site import Camera
from dsde.web.review.stored import stored_camera, stored_cameras
from dsde.web.review.subjects import as_json, find, stretch_key, stretch_row

router = APIRouter()
router.include_router(evidence.router)


class Search(BaseModel):
    """An example is the subject `like` of the camera `of`."""

    phrase: str = ""
    camera: str = ""
    since: str = ""
    until: str = ""
    zone: str = ""
    object: str = ""
    colour: str = ""
    like: str = ""
    of: str = ""
    limit: int = Field(40, ge=1, le=1000)


@router.get("/search/choices")
def get_choices(site: TheSite) -> Any:
    cameras = {}
    for camera, now, _ in site.each(Camera.now):
        if now and now.results.exist:
            first, record = now.results.cube.recordings[0], now.results.record
            own = record.all_settings().get("object_classes") or []
            cameras[camera.name] = {
                "width": first.width,
                "height": first.height,
                "described": record.describer is not None,
                "classes": [PERSON, VEHICLE, ANIMAL, THING, *own]
                if record.describer or record.detector
                else [],
            }
    return {"colours": COLOURS, "cameras": cameras}


@router.get("/search")
def get_search(site: TheSite, asked: Annotated[Search, Query()]) -> Any:
    settings = FindSettings.parse(
        asked.model_dump(include={*FindSettings.model_fields} - {"like"}, exclude_defaults=True)
        | {"limit": asked.limit}
    )
    cameras, example = stored_cameras(site, asked.camera, DateRange.parse(asked.since, asked.until)), None
    if asked.like:
        subject = find(site.camera(asked.of), asked.like)
        example = Example(stored_camera(subject.camera, subject.now), int(subject.row.track), subject.frames)
    found = search(cameras, settings, asked.phrase.strip() or None, example)
    words = "likeness" if asked.phrase.strip() or example else asked.colour
    rows = [row for name, own in found.rows.groupby("camera") for row in _rows(site.camera(name), own, words)]
    return {"rows": as_json(pd.DataFrame(rows).sort_index()) if rows else [], "notes": found.notes}


def _rows(camera: Camera, hits: pd.DataFrame, ranked_by: str) -> list[pd.Series]:
    """Each is named by its rank. Only one that meets an incident or a verdict needs its boxes compared."""
    now, rows = camera.now(), []
    taken = pd.concat([now.rows, now.verdicts.spans(now.results.cube)])[["start_frame", "end_frame"]]
    for rank, hit in hits.iterrows():
        start, end, frame = int(hit.start_frame), int(hit.end_frame), int(hit.frame)
        row = {**hit, "key": stretch_key(start, end, frame, hit[BOX]), "kind": TRACK}
        if ((taken.start_frame <= end) & (taken.end_frame >= start)).any():
            middle = (hit.x0 + hit.x1) // 2, (hit.y0 + hit.y1) // 2
            row = {**stretch_row(camera, now, start, end, frame, *middle), **row}
        name = "Track" if hit.object == UNKNOWN_OBJECT else hit.object.capitalize()
        score = f"likeness {hit.score:.3f}" if ranked_by == "likeness" else f"{hit.score:.0%} {ranked_by}"
        rows.append(
            pd.Series(
                row | {"reason": f"{name} {hit.track}", "description": score if ranked_by else ""}, name=rank
            )
        )
    return rows
