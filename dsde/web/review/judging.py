"""Giving and undoing verdicts. A write names the verdict that its page showed, and is safe to repeat."""

import uuid
from contextlib import suppress
from typing import Any, Literal

import pandas as pd
from fastapi import APIRouter, BackgroundTasks
from pydantic import BaseModel, Field

from dsde.errors import BusyError, DsdeError, InputError
from dsde.labels.harmless import SAFE, UNSAFE
from dsde.store.judged import NOT_RULES, REVIEWED, TRACK, VERDICT_COLUMNS
from dsde.store.verdicts import CONFIRMED, DISMISSED, user_name
from dsde.web.review.labels import Labels
from dsde.web.review.routing import CAMERA, SUBJECT, Text, TheCamera, TheSite
from dsde.web.review.site import Camera, GoneError, Site
from dsde.web.review.subjects import GONE, Subject, find, row_json

# One write stores an entry for each incident of a moment. Their ids differ only after this many digits.
_SHARED_DIGITS = 30

router = APIRouter()


class Said(BaseModel):
    """With only a note, the verdict that stands is kept."""

    verdict: Literal["confirmed", "dismissed"] | None = None
    label: str | None = Field(None, max_length=200)
    note: str | None = Field(None, max_length=4000)
    by: str = Field("", max_length=200)
    seen: str | None = Field(None, description="The id of the verdict that was shown, or null for none.")
    id: str = Field(
        default_factory=lambda: uuid.uuid4().hex[:_SHARED_DIGITS] + "00", pattern="^[0-9a-f]{30}00$"
    )


class ConflictError(BusyError):
    """The row has a verdict that the writer has not seen."""

    def __init__(self, row: pd.Series) -> None:
        super().__init__(f"{row.by} has {row.verdict} this meanwhile")
        self.row = row_json(row)


def give(site: Site, camera: Camera, key: str, said: Said) -> dict[str, Any]:
    """Store a verdict. It is on disk when this returns.

    Gives the row, with the `entry` to undo, and under `answered` the incidents that a track's label judged.
    """
    labels = Labels.of(site.snapshots())
    with camera.judging:
        subject = find(camera, key, fresh=True)
        if not camera.verdicts.has(said.id):
            _check_seen(subject.row, said)
            for number, each in enumerate(subject.moment[:256]):
                _store(each, said, labels, f"{said.id[:_SHARED_DIGITS]}{number:02x}")
        after = find(camera, key, fresh=True)
    camera.outdate()
    rows = after.now.rows
    answered = rows[(rows.verdict_id == said.id) & (rows.kind != REVIEWED) & (after.row.kind == TRACK)]
    return row_json(after.row) | {"entry": said.id, "answered": answered.reason.tolist()}


def _check_seen(row: pd.Series, said: Said) -> None:
    """A script that names none overrules whatever stands, and a note overrules nothing."""
    if "seen" in said.model_fields_set and pd.notna(row.verdict_id) and (said.verdict or said.label):
        is_seen = row.verdict_id[:_SHARED_DIGITS] == (said.seen or "")[:_SHARED_DIGITS]
        if not (is_seen or row.get("inherited")):
            raise ConflictError(row)


def _store(subject: Subject, said: Said, labels: Labels, id: str) -> None:
    row, log, by = subject.row, subject.camera.verdicts, said.by or user_name()
    is_judged, changes = pd.notna(row.verdict_id), _changes(row, said, labels)
    is_own_subject = is_judged and not row.get("inherited")
    notes = {each["by"]: each["note"] for each in row.notes} if is_own_subject else {}
    note = notes.get(by, "") if said.note is None else said.note
    if not (changes or is_judged):
        raise InputError("give a verdict or a label")
    if not changes and row.by != by:
        log.annotate(row.verdict_id, note, by=by, id=id)
    elif not changes or row.kind == REVIEWED:
        log.amend(row.verdict_id, by=by, id=id, note=note, **changes)
    else:
        if (own := subject.path(subject.frames.start, subject.frames.stop)).empty:
            raise GoneError(GONE)
        if row.kind != TRACK:
            changes |= {"reason": row.reason, "rule": subject.is_of_rule, "incident": row.incident}
            changes["rule_id"] = row.rule if pd.notna(row.rule) else None
        earlier = row.subject if is_own_subject else None
        log.add(subject.now.results.cube, own, by=by, id=id, subject=earlier, note=note, **changes)


def _changes(row: pd.Series, said: Said, labels: Labels) -> dict[str, Any]:
    """The verdict and the label to store; nothing, for a note alone."""
    if said.label and said.label.strip():
        label = labels.spelling(said.label)
        if labels.is_harmless(label):
            return {"verdict": DISMISSED, "label": label}
        is_new = label not in labels.names  # then the verdict says what it means
        return {"verdict": (is_new and said.verdict) or CONFIRMED, "label": label}
    if said.verdict is None:
        return {}
    is_kept = pd.notna(row.label) and row.verdict == said.verdict
    return {"verdict": said.verdict, "label": row.label if is_kept else _implied_label(row, said.verdict)}


def _implied_label(row: pd.Series, verdict: str) -> str | None:
    """The class to train on. A rule about a place says nothing of how the act looks."""
    if row.kind not in (*NOT_RULES, "down") or (row.kind == REVIEWED and pd.isna(row.label)):
        return None
    if verdict == DISMISSED:
        return SAFE
    return str(row.reason) if row.kind == "act" else UNSAFE


def undo(camera: Camera, entry: str, key: str, by: str) -> dict[str, Any]:
    """Withdraw all that one write stored, and give the row as it then is."""
    with camera.judging:
        for each in camera.verdicts.not_undone(camera.verdicts.entry(entry).id[:_SHARED_DIGITS]):
            camera.verdicts.undo(each, by=by)
    camera.outdate()
    try:
        return row_json(find(camera, key, fresh=True).row)
    except GoneError:  # only that verdict kept it in the queue
        return dict.fromkeys(["id", *VERDICT_COLUMNS[1:]])


@router.post(SUBJECT + "/verdict")
def post_verdict(site: TheSite, camera: TheCamera, key: str, said: Said, afterwards: BackgroundTasks) -> Any:
    afterwards.add_task(_pack, camera)
    return give(site, camera, key, said)


def _pack(camera: Camera) -> None:
    with suppress(DsdeError, OSError):  # the single files serve as well
        camera.verdicts.pack()


@router.post(CAMERA + "/undo")
def post_undo(camera: TheCamera, id: Text, key: Text, by: Text = "") -> Any:
    return undo(camera, id, key, by)
