"""Announces events by HTTP POST, each once. The address may hold a token, so no message quotes it."""

import base64
import html
import http.client
import json
import logging
import urllib.error
import urllib.request
from typing import Any
from urllib.parse import unquote, urlsplit

import pandas as pd

import dsde
from dsde.errors import DsdeError
from dsde.settings.site import CameraSettings
from dsde.stages.scan.event_spans import events_with_spans, overlapping
from dsde.stages.scan.state import ScanState
from dsde.store.cube import Cube
from dsde.store.recordings import Recording
from dsde.store.runs import REPORT, Run
from dsde.store.versions import digest
from dsde.wording import format_time

_TIMEOUT_SECONDS = 20
_KINDS = ("object", "scene_change")
_SHOWN = ["event", "kind", "label", "confidence", "source", "source_time", "clock", "duration"]


class DeliveryError(DsdeError):
    pass


def announce(name: str, camera: CameraSettings, run: Run, state: ScanState) -> dict[str, Any]:
    """POST the events not yet announced, in order, up to the first that fails. `state` notes each at once."""
    if camera.webhook is None:
        state.announce_from, state.undelivered = run.record["frames"], 0
        return {}
    cube = Cube.open(run.workspace)
    _check_classes(name, camera, run)
    due = _unannounced(camera, cube, run, state)
    state.undelivered = len(due)
    for sent, (_, event) in enumerate(due.iterrows()):
        try:
            post(camera.webhook.get_secret_value(), _message(name, cube, run, event))
        except DeliveryError as error:
            cause = f"{error}; {state.undelivered:,} to announce at the next scan"
            return {"announced": sent, "webhook_error": cause}
        state.announced.append([int(event["first"]), int(event["last"]), event.kind])
        state.undelivered -= 1
        state.save(run.workspace)
    return {"announced": len(due)}


def _check_classes(name: str, camera: CameraSettings, run: Run) -> None:
    wanted = {each.casefold() for each in camera.announce}
    classes = run.record.get("classifier", {}).get("classes", [])
    if wanted and not wanted & {each.casefold() for each in (*classes, *_KINDS)}:
        cause = f"its classes are {', '.join(classes)}" if classes else "it has no classifier"
        logging.getLogger("dsde").warning("%s: no event can match `announce`: %s", name, cause)


def _unannounced(camera: CameraSettings, cube: Cube, run: Run, state: ScanState) -> pd.DataFrame:
    wanted, events = {each.casefold() for each in camera.announce}, events_with_spans(run)
    labels = events.label.fillna("").astype(str).str.casefold()
    due = (labels.isin(wanted) | events.kind.isin(wanted)) & (events["last"] >= state.announce_from)
    for kind in _KINDS:
        spans = [entry[:2] for entry in state.announced if entry[2] == kind]
        due &= (events.kind != kind) | (overlapping(events, _with_repeats(cube, spans)) < 0)
    return events[due]


def _with_repeats(cube: Cube, spans: list[list[int]]) -> list[list[int]]:
    """A file that grew after it was taken is in the cube twice, and so are its first events."""
    latest: dict[tuple[str, str], Recording] = {}
    for each in cube.recordings:
        if each.clock and not each.stills:
            if earlier := latest.get((each.path, each.clock)):
                shift = each.offset - earlier.offset
                clipped = [(max(first, earlier.offset), min(last, earlier.stop - 1)) for first, last in spans]
                spans = spans + [[first + shift, last + shift] for first, last in clipped if first <= last]
            latest[each.path, each.clock] = each
    return spans


def _message(name: str, cube: Cube, run: Run, event: pd.Series) -> dict[str, Any]:
    facts = json.loads(event.reindex(_SHOWN).to_json(date_format="iso"))
    recording = cube.recordings[int(cube.locate(event["first"]))]
    when = facts["clock"][:19].replace("T", " ") if facts["clock"] else format_time(facts["source_time"])
    text = f"{name}: {facts['label'] or facts['kind'].replace('_', ' ')} at {when} in {facts['source']}"
    return {
        "format_version": 1,
        "id": digest(name, facts["kind"], recording.id, int(event["first"]) - recording.offset),
        "text": html.escape(text, quote=False),  # chat services read <...> as links and mentions
        "camera": name,
        "run": run.name,
        **facts,
        "report": run.workspace.url(run.key(REPORT)),
    }


class _StayPut(urllib.request.HTTPRedirectHandler):
    def redirect_request(self, *arguments: Any, **options: Any) -> None:
        return None


def post(address: str, message: dict[str, Any]) -> None:
    parts = urlsplit(address)
    headers = {
        "Content-Type": "application/json",
        "Idempotency-Key": message["id"],
        "User-Agent": f"dsde/{dsde.__version__}",
    }
    login, _, host = parts.netloc.rpartition("@")
    if login:
        secret = f"{unquote(parts.username or '')}:{unquote(parts.password or '')}"
        headers["Authorization"] = f"Basic {base64.b64encode(secret.encode()).decode()}"
    body = json.dumps(message).encode()
    request = urllib.request.Request(parts._replace(netloc=host).geturl(), body, headers)
    try:
        urllib.request.build_opener(_StayPut).open(request, timeout=_TIMEOUT_SECONDS).close()
    except urllib.error.HTTPError as error:
        error.close()
        redirect = ", a redirect, which is not followed" if 300 <= error.code < 400 else ""
        raise DeliveryError(f"the webhook answered {error.code}{redirect}") from None
    except (OSError, ValueError, http.client.HTTPException) as error:
        cause = getattr(error, "reason", error)
        raise DeliveryError(f"the webhook cannot be reached ({type(cause).__name__})") from None
