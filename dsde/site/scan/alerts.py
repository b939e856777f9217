"""What a scan announces: each incident in new footage once, and each fault when it begins and ends."""

import base64
import html
import json
import logging
import time
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, get_args

from dsde.settings.incidents import Kind
from dsde.settings.site import CameraSettings
from dsde.site.scan.delivery import Message, destinations
from dsde.site.scan.health import FAULT_WORDS, iso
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
_SHOWN = ["event", "kind", "label", "confidence", "source", "source_time", "clock", "duration"]
_LOOK_BACK_FRAMES = 1024  # new footage can show that something just before it was an incident
_REMEMBERED_FRAMES = 8192


def incident_messages(
    name: str, camera: CameraSettings, run: Run, state: ScanState, key: str
) -> list[Message]:
    """Those not yet announced, which `state` then counts as announced.

    `key` is a fingerprint of what decides the incidents. When it changes, as after training, those that
    appear in old footage are not news.
    """
    looked_at, frames = state.announced_to or 0, run.record.frames
    if key != state.announce_key:
        state.announce_from = max(state.announce_from, looked_at)
    start = max(state.announce_from, looked_at - _LOOK_BACK_FRAMES)
    state.announce_key, state.announced_to = key, frames
    if not destinations(camera):
        state.announce_from, state.announced = frames, []
        return []
    wanted = {each.casefold() for each in camera.announce}
    _check_names(name, camera, run, wanted)
    found = [*_incidents(run, start, wanted, state), *_events(name, run, start, wanted, state)]
    state.announced = [entry for entry in state.announced if entry[1] >= frames - _REMEMBERED_FRAMES]
    found.sort(key=lambda row: row["start_frame"])
    return [_message(name, camera, run, row) for row in found]


def _check_names(name: str, camera: CameraSettings, run: Run, wanted: set[str]) -> None:
    classes = run.record.classes
    rules = [rule.name for rule in camera.rules or []]
    known = dict.fromkeys([_EVERY_INCIDENT, *classes, *rules, *_INCIDENT_KINDS, *_EVENT_KINDS])
    for unknown in sorted(wanted - {each.casefold() for each in known}):
        logging.getLogger("dsde").warning(
            "%s: nothing can match announce = '%s'; choose from %s", name, unknown, ", ".join(known)
        )


def _incidents(run: Run, start: int, wanted: set[str], state: ScanState) -> Iterator["pd.Series"]:
    by_id = {entry[3]: entry for entry in state.announced if len(entry) > 3}
    events = [entry for entry in state.announced if len(entry) == 3 and entry[2] == "object"]
    for _, row in run.read("incidents", start).iterrows():
        kind = "rule" if row["kind"] in get_args(Kind) else row["kind"]
        if not wanted & {_EVERY_INCIDENT, kind, row["reason"].casefold()}:
            continue
        span = [int(row["start_frame"]), int(row["end_frame"])]
        if row["incident"] in by_id:
            by_id[row["incident"]][:2] = span
        elif not isinstance(row["verdict"], str):  # what has been reviewed is no news
            state.announced.append([*span, "incident", row["incident"]])
            # Format 1 announced an act as its event, and the act may still be going on.
            if not (span[0] < state.announce_from and any(_overlap(span, each) for each in events)):
                row["id"], row["label"], row["kind"] = row["incident"], row["reason"], "object"
                yield row


def _events(name: str, run: Run, start: int, wanted: set[str], state: ScanState) -> Iterator["pd.Series"]:
    """Those of a wanted kind, or of a wanted class that makes no incidents."""
    classes = {each.casefold() for each in run.record.classes if each not in run.record.alert}
    if not (wanted := wanted & {*classes, *_EVENT_KINDS}):
        return
    from dsde.site.scan.event_spans import events_with_spans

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


def fault_text(fault: str, since: float, error: str | None) -> str:
    cause = f": {error}" if fault == "failed" and error else ""
    return f"{FAULT_WORDS[fault]} since {iso(since)[:16].replace('T', ' ')}{cause}"


def fault_messages(
    name: str, camera: CameraSettings, state: ScanState, faults: Mapping[str, float]
) -> list[Message]:
    """For the faults that have begun or ended, which `state` then notes. `faults` has when each began."""

    def message(kind: str, fault: str, since: float, words: str, level: str) -> Message:
        facts = {"kind": kind, "label": fault, "clock": f"{iso(since)[:19]}.000"}
        fields = _fields(name, camera, digest(name, kind, fault, since), f"{name}: {words}", facts)
        return Message(fields, f"{name}: {fault if kind == 'fault' else kind}", f"{name}: {words}", level)

    messages = [
        message("recovered", fault, since, f"recovered (was: {fault_text(fault, since, '')})", "success")
        for fault, since in state.faults.items()
        if fault not in faults
    ] + [
        message("fault", fault, since, fault_text(fault, since, state.error), "failure")
        for fault, since in faults.items()
        if fault not in state.faults
    ]
    state.faults = {fault: state.faults.get(fault, since) for fault, since in faults.items()}
    return [each for each in messages if each.fields["label"] in camera.faults]


def trial_message(name: str, camera: CameraSettings) -> Message:
    text = f"{name}: this is a test of dsde's alerts"
    fields = _fields(name, camera, digest(name, time.time()), text, {"kind": "test"})
    return Message(fields, f"{name}: test", text, "success")
