""" "Stop showing this": hiding a sort of incident at one place, listing what is hidden, and undoing it."""

from typing import Any

from fastapi import APIRouter

from dsde.errors import InputError
from dsde.store.judged import TRACK
from dsde.store.mutes import Mute
from dsde.store.ranking import mute_like
from dsde.store.verdicts import user_name
from dsde.web.review.routing import CAMERA, SUBJECT, Text, TheCamera, TheSite, TheSubject
from dsde.web.review.site import Camera, Snapshot

router = APIRouter()


def _described(camera: Camera, now: Snapshot, mute: Mute) -> dict[str, Any]:
    hidden = int((now.queue.muted == mute.id).sum())
    return mute.model_dump(include={"id", "words", "by", "at"}) | {"camera": camera.name, "hidden": hidden}


@router.get("/mutes")
def get_mutes(site: TheSite, camera: str = "") -> Any:
    cameras = site.each(Camera.now, camera)
    return [_described(each, now, mute) for each, now, _ in cameras if now for mute in now.mutes]


@router.post(SUBJECT + "/mute")
def post_mute(subject: TheSubject, by: Text = "") -> Any:
    """Hides the row's first reason. Any other keeps its own row. `keys` are of the rows now hidden."""
    if subject.row.kind == TRACK:
        raise InputError("only an incident can be hidden")
    subject.camera.mutes.add(mute := mute_like(subject.row, subject.now.results.cube, by or user_name()))
    now = subject.camera.now(fresh=True)
    return _described(subject.camera, now, mute) | {"keys": now.rows.key[now.rows.muted == mute.id].tolist()}


@router.post(CAMERA + "/mutes/{id}/undo")
def post_unmute(camera: TheCamera, id: str, by: Text = "") -> Any:
    camera.mutes.undo(id, by or user_name())
    camera.outdate()
    return {"id": id}
