"""What a scan announces: each incident in new footage once, and each fault when it begins and ends."""

import base64
import html
import json
import logging
import time
from collections.abc import Iterator, Mapping
from datetime import tzinfo
from typing import TYPE_CHECKING, Any, NamedTuple, get_args

from dsde.settings.incidents import Kind, id_of_name
from dsde.settings.site import CameraSettings
from dsde.settings.timezones import iso
from dsde.site.scan.destinations import Message, destinations
from dsde.site.scan.health import Fault, fault_text
from dsde.site.scan.state import ScanState
from dsde.store.cube import Cube
from dsde.store.runs import REPORT, Run, run_folder
from dsde.store.versions import digest
from dsde.store.workspace import Workspace
from dsde.wording import format_time

if TYPE_CHECKING:
    import pandas as pd

_WEBHOOK_VERSION = 1
_EVERY_INCIDENT = "unsafe"
_EVENT_KINDS = ("object", "scene_change")
_INCIDENT_KINDS = ("act", "rule", "unusual")
_SHOWN = ["event", "kind", "label", "confidence", "source", "source_time", "clock", "duration", "severity"]
_SUMMARISED = ["incident", "reason", "description", "clock", "source", "severity"]
_LOOK_BACK_FRAMES = 1024  # new footage can show that something just before it was an incident
_REMEMBERED_FRAMES, _FEWEST_REMEMBERED = 8192, 64
_SEAM_SECONDS = 2.0
MOST_SUMMARISED = 50


class News(NamedTuple):
    messages: list[Message]
    incidents: list[dict[str, Any]]  # the latest of those first listed, announced or not


def find_news(name: str, camera: CameraSettings, run: Run, state: ScanState, key: str) -> News:
    """What is not yet announced, which `state` then counts as announced.

    `key` is a fingerprint of what decides the incidents. When it changes, as after training, those that
    appear in old footage are not news.
    """
    cube, looked_at, frames = Cube.open(run.workspace), state.announced_to or 0, run.record.frames
    if key != state.announce_key:
        state.announce_from = max(state.announce_from, looked_at)
    state.announce_key, state.announced_to = key, frames
    look_from = max(0, looked_at - _LOOK_BACK_FRAMES)
    incidents, found = _new_incidents(cube, run, look_from, state), []
    if destinations(camera):
        wanted = _wanted(name, camera, run)
        for _, row in incidents.iterrows():
            kind = "rule" if row["kind"] in get_args(Kind) else row["kind"]
            if wanted & {_EVERY_INCIDENT, kind, row["reason"].casefold(), row["rule"]}:
                row["id"], row["label"], row["kind"] = row["incident"], row["reason"], "object"
                found.append(row)
        found += _events(name, run, max(state.announce_from, look_from), wanted, state)
    else:
        state.announce_from = frames
    recent = [entry for entry in state.announced if entry[1] >= frames - _REMEMBERED_FRAMES]
    state.announced = recent + [each for each in state.announced[-_FEWEST_REMEMBERED:] if each not in recent]
    state.announced.sort(key=lambda entry: entry[1])
    found.sort(key=lambda row: row["start_frame"])
    latest = incidents[_SUMMARISED].tail(MOST_SUMMARISED).to_json(orient="records", date_format="iso")
    return News([_message(name, camera, run, row) for row in found], json.loads(latest))


def _wanted(name: str, camera: CameraSettings, run: Run) -> set[str]:
    """The names in `announce`, and the ids of the rules that had them, so that a rename silences none."""
    from dsde.stages.incidents.rules import stored_rules

    classes, rules = run.record.classifier.classes if run.record.classifier else [], stored_rules(run)
    known = dict.fromkeys([_EVERY_INCIDENT, *classes, *(rule.name for rule in rules)])
    known |= dict.fromkeys([*_INCIDENT_KINDS, *_EVENT_KINDS])
    wanted = {each.casefold() for each in camera.announce}
    for unknown in sorted(wanted - {each.casefold() for each in known}):
        if id_of_name(unknown) in {rule.id for rule in rules}:
            wanted.add(id_of_name(unknown))
        else:
            logging.getLogger("dsde").warning(
                "%s: nothing can match announce = '%s'; choose from %s", name, unknown[:80], ", ".join(known)
            )
    return wanted


def _new_incidents(cube: Cube, run: Run, start: int, state: ScanState) -> "pd.DataFrame":
    """Of those that end from `start` on. An entry of `state.announced` follows its act as that grows."""
    from dsde.store.judged import judged_incidents

    rows = judged_incidents(cube, run, start)
    by_id = {entry[3]: entry for entry in state.announced if len(entry) > 3}
    listed = {*rows.incident, *" ".join(rows.pieces).split()}
    unlisted = [entry for id, entry in by_id.items() if id not in listed and entry[1] >= start]
    events = [entry for entry in state.announced if len(entry) == 3 and entry[2] == "object"]
    is_muted, new = rows.reindex(columns=["muted"]).muted.notna(), []
    for row in rows[~is_muted].itertuples():
        span = [int(row.start_frame), int(row.end_frame)]
        cause = row.rule if isinstance(row.rule, str) else row.reason
        entry = [*span, "incident", row.incident, cause]
        # A changed setting can give an act that is still going on another id.
        renamed = (each for each in unlisted if _overlap(span, each) and each[4:] in ([], [cause]))
        if known := by_id.get(row.incident) or next(renamed, None):
            unlisted = [each for each in unlisted if each is not known]
            known[:] = entry
            continue
        if span[1] < state.announce_from:
            continue
        # Format 1 announced an act as its event.
        was_event = span[0] < state.announce_from and any(_overlap(span, each) for each in events)
        if not (isinstance(row.verdict, str) or was_event or _is_rest_of_announced(cube, entry, state)):
            new.append(row.Index)
        state.announced.append(entry)
    return rows.loc[new]


def _is_rest_of_announced(cube: Cube, entry: list[Any], state: ScanState) -> bool:
    """A late upload can part two recordings that join by the clock, and with them an act."""
    first, last = (cube.recordings[int(each)] for each in cube.locate(entry[:2]))
    near = [each for each in state.announced[-_FEWEST_REMEMBERED:] if each[4:] == entry[4:]]
    slack, pairs = _SEAM_SECONDS * first.fps / 2, []
    if near and first.clock and entry[0] - first.offset <= slack:
        before = cube.recordings.recorded_between(first.began - _SEAM_SECONDS, first.began)
        pairs += [(one, first) for one in before if any(0 < one.stop - each[1] <= slack for each in near)]
    if near and last.clock and last.stop - entry[1] <= slack:
        after = cube.recordings.recorded_between(last.ended, last.ended + _SEAM_SECONDS)
        pairs += [(last, one) for one in after if any(0 <= each[0] - one.offset <= slack for each in near)]
    return any(
        later.offset not in (earlier.offset, earlier.stop)
        and abs(later.began - earlier.ended) <= _SEAM_SECONDS
        for earlier, later in pairs
    )


def _events(name: str, run: Run, start: int, wanted: set[str], state: ScanState) -> Iterator["pd.Series"]:
    """Those of a wanted kind, or of a wanted class that makes no incidents."""
    classes = {each.casefold() for each in run.record.classes if each not in run.record.alert}
    if not (wanted := wanted & {*classes, *_EVENT_KINDS}):
        return
    from dsde.site.event_spans import events_with_spans

    cube = Cube.open(run.workspace)
    for _, row in events_with_spans(run, start).iterrows():
        span, kind = [int(row["first"]), int(row["last"])], row["kind"]
        if span[1] < start or not wanted & {kind, str(row["label"]).casefold()}:
            continue
        if same := [entry for entry in state.announced if entry[2] == kind and _overlap(span, entry)]:
            same[-1][1] = max(same[-1][1], span[1])
            continue
        state.announced.append([*span, kind])
        recording = cube.recordings[int(cube.locate(span[0]))]
        row["id"] = digest(name, kind, recording.id, span[0] - recording.offset)
        yield row


def _overlap(one: list[Any], other: list[Any]) -> bool:
    return bool(one[0] <= other[1] and other[0] <= one[1])


def _message(name: str, camera: CameraSettings, run: Run, row: "pd.Series") -> Message:
    facts = json.loads(row.reindex(_SHOWN).to_json(date_format="iso"))
    when = facts["clock"][:19].replace("T", " ") if facts["clock"] else format_time(facts["source_time"])
    title = f"{name}: {facts['label'] or facts['kind'].replace('_', ' ')}"
    text = f"{title} at {when} in {facts['source']}"
    fields = _fields(name, camera, row["id"], text, facts)
    if "incident" not in row:
        return Message(fields, title, text)
    picture = None
    if camera.notify and camera.notify_pictures:
        from dsde.pictures.rendering import incident_pictures

        pictures = incident_pictures(run, row)
        picture = base64.b64encode(pictures.still).decode() if pictures else None
    return Message(fields, title, f"{text}\n{row['description']}", picture=picture)


def _fields(
    name: str, camera: CameraSettings, id: str, text: str, facts: Mapping[str, Any]
) -> dict[str, Any]:
    return {
        "format_version": _WEBHOOK_VERSION,
        "id": id,
        "text": html.escape(text, quote=False),  # chat services read <...> as links and mentions
        "camera": name,
        "run": camera.run,
        **dict.fromkeys(_SHOWN),
        **facts,
        "report": Workspace(camera.workspace).url(f"{run_folder(camera.run)}/{REPORT}"),
    }


def fault_messages(
    name: str, camera: CameraSettings, state: ScanState, faults: Mapping[str, Fault], zone: tzinfo | None
) -> list[Message]:
    """For the faults that have begun or ended, which `state` then notes."""

    def message(kind: str, label: str, fault: Fault) -> Message:
        words = fault_text(label, fault, zone)
        text = f"{name}: {words}" if kind == "fault" else f"{name}: recovered (was: {words})"
        facts = {"kind": kind, "label": label, "clock": f"{iso(fault.since, zone)[:19]}.000"}
        fields = _fields(name, camera, digest(name, kind, label, fault.since), text, facts)
        title, level = (label, "failure") if kind == "fault" else (kind, "success")
        return Message(fields, f"{name}: {title}", text, level)

    ended = [
        message("recovered", each, Fault(since)) for each, since in state.faults.items() if each not in faults
    ]
    begun = [message("fault", each, fault) for each, fault in faults.items() if each not in state.faults]
    state.faults = {each: state.faults.get(each, fault.since) for each, fault in faults.items()}
    return [each for each in ended + begun if each.fields["label"] in camera.faults]


def trial_message(name: str, camera: CameraSettings) -> Message:
    """With a picture of the usual size if alerts have one, since a service may refuse just that."""
    text = f"{name}: this is a test of dsde's alerts"
    fields = _fields(name, camera, digest(name, time.time()), text, {"kind": "test"})
    picture = None
    if camera.notify and camera.notify_pictures:
        import cv2
        import numpy as np

        card = np.random.default_rng(0).normal(70, 8, (360, 640, 3)).astype(np.uint8)
        cv2.putText(card, "dsde: a test picture", (90, 195), cv2.FONT_HERSHEY_SIMPLEX, 1.4, (255,) * 3, 2)
        picture = base64.b64encode(cv2.imencode(".jpg", card)[1].tobytes()).decode()
    return Message(fields, f"{name}: test", text, "success", picture)
