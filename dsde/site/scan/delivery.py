"""Sends messages to the webhook and through Apprise. An address may hold a token, so nothing quotes one.

A message waits in the workspace, in a folder for each destination, until that destination has taken it.
"""

import base64
import http.client
import json
import logging
import tempfile
import time
import urllib.error
import urllib.request
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from email.utils import parsedate_to_datetime
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

import dsde
from dsde.errors import DamagedStoreError, DsdeError
from dsde.settings.site import CameraSettings, notifier
from dsde.site.scan.state import ScanState
from dsde.store.records import read_compressed_json, write_compressed_json
from dsde.store.workspace import Workspace

log = logging.getLogger("dsde")

_OUTBOX_KEY = "scan/outbox"
_TIMEOUT_SECONDS = 20
_LONGEST_WAIT_SECONDS, _LONGEST_PAUSE_SECONDS = 30, 3600
_TRIES_BEFORE_GIVING_UP = 3  # on a destination, for this scan
_MOST_REFUSALS = 5  # of one message, by a destination that takes others


@dataclass(frozen=True)
class Message:
    fields: dict[str, Any]  # what the webhook gets
    title: str
    body: str
    level: str = "warning"  # or success, or failure
    picture: str | None = None  # a JPEG in Base64


class DeliveryError(DsdeError):
    """`refused` if this message may be at fault. `wait` is the seconds that the service asks for."""

    def __init__(self, cause: str, *, refused: bool = False, wait: float | None = None) -> None:
        super().__init__(cause)
        self.refused, self.wait = refused, wait


Send = Callable[[Message], None]


def destinations(camera: CameraSettings) -> dict[str, Send]:
    """By place in the settings and not by address, so that mending an address loses no message."""
    found: dict[str, Send] = {}
    if camera.webhook is not None:
        found["webhook"] = partial(_post, camera.webhook.get_secret_value())
    for number, address in enumerate(camera.notify, 1):
        found[f"notify-{number}"] = partial(_notify, number, address.get_secret_value())
    return found


def enqueue(
    workspace: Workspace, camera: CameraSettings, state: ScanState, messages: Iterable[Message]
) -> None:
    """Until the caller saves the state, doing this again overwrites the same files."""
    for message in messages:
        for name in destinations(camera):
            content = vars(message) | ({"picture": None} if name == "webhook" else {})
            key = f"{_OUTBOX_KEY}/{name}/{state.queued:012d}.zst"
            write_compressed_json(workspace, key, {"message": content, "refusals": 0})
            state.undelivered += 1
        state.queued += 1


def deliver(workspace: Workspace, camera: CameraSettings, state: ScanState) -> dict[str, Any]:
    """Send what waits. Returns how many were `announced`, and a `webhook_error` if any could not be."""
    if not state.undelivered:
        return {"announced": 0}
    senders, sent, causes, left = destinations(camera), set[str](), [], 0
    for name in workspace.names(_OUTBOX_KEY):
        folder = f"{_OUTBOX_KEY}/{name}"
        if name not in senders:
            workspace.remove(folder)
            continue
        waiting = [f"{folder}/{each}" for each in workspace.names(folder) if each < f"{state.queued:012d}"]
        if state.retry_at.get(name, 0) > time.time():
            error: DeliveryError | None = DeliveryError(f"the {name} asked for a pause")
        else:
            state.retry_at.pop(name, None)
            error = _send_all(workspace, senders[name], waiting, sent)
            if error is not None and error.wait:
                state.retry_at[name] = time.time() + min(error.wait, _LONGEST_PAUSE_SECONDS)
        left += len(waiting)
        if error is not None:
            causes.append(f"{error}; {len(waiting):,} to announce at the next scan")
    state.undelivered = left
    return {"announced": len(sent)} | ({"webhook_error": "; ".join(causes)} if causes else {})


def _send_all(workspace: Workspace, send: Send, waiting: list[str], sent: set[str]) -> DeliveryError | None:
    """In order, but past any that is refused. Takes what is done with out of `waiting`."""
    error, refused, is_working = None, dict[str, dict[str, Any]](), False
    untried = waiting[::-1]
    while untried and (is_working or len(refused) < _TRIES_BEFORE_GIVING_UP):
        # The last try is of the newest, in case the oldest are all at fault.
        key = untried.pop(0 if not is_working and len(refused) == _TRIES_BEFORE_GIVING_UP - 1 else -1)
        try:
            record = read_compressed_json(workspace, key)
            _send_patiently(send, Message(**record["message"]))
            is_working = True
            sent.add(key.rpartition("/")[2])
        except DamagedStoreError:
            log.warning("%s is corrupt, so that message is not sent", workspace.url(key))
        except DeliveryError as failure:
            error = failure
            if not failure.refused:
                break
            refused[key] = record
            continue
        workspace.remove(key)
        waiting.remove(key)
    for key, record in refused.items() if is_working else ():
        if record["refusals"] + 1 < _MOST_REFUSALS:
            write_compressed_json(workspace, key, record | {"refusals": record["refusals"] + 1})
        else:
            log.warning("refused %d times, and given up: %s", _MOST_REFUSALS, record["message"]["body"])
            workspace.remove(key)
            waiting.remove(key)
    return error


def _send_patiently(send: Send, message: Message) -> None:
    try:
        send(message)
    except DeliveryError as error:
        if error.wait is None or error.wait > _LONGEST_WAIT_SECONDS:
            raise
        time.sleep(error.wait)
        send(message)


class _StayPut(urllib.request.HTTPRedirectHandler):
    def redirect_request(self, *arguments: Any, **options: Any) -> None:
        return None


def _post(address: str, message: Message) -> None:
    parts = urlsplit(address)
    headers = {
        "Content-Type": "application/json",
        "Idempotency-Key": message.fields["id"],
        "User-Agent": f"dsde/{dsde.__version__}",
    }
    login, _, host = parts.netloc.rpartition("@")
    if login:
        secret = f"{unquote(parts.username or '')}:{unquote(parts.password or '')}"
        headers["Authorization"] = f"Basic {base64.b64encode(secret.encode()).decode()}"
    body = json.dumps(message.fields).encode()
    request = urllib.request.Request(parts._replace(netloc=host).geturl(), body, headers)
    try:
        urllib.request.build_opener(_StayPut).open(request, timeout=_TIMEOUT_SECONDS).close()
    except urllib.error.HTTPError as error:
        error.close()
        redirect = ", a redirect, which is not followed" if 300 <= error.code < 400 else ""
        is_busy = error.code in (429, 502, 503, 504)
        wait = _seconds_to_wait(error.headers.get("Retry-After")) if is_busy else None
        cause = f"the webhook answered {error.code}{redirect}"
        raise DeliveryError(cause, refused=not (is_busy or redirect), wait=wait) from None
    except (OSError, ValueError, http.client.HTTPException) as error:
        reason = getattr(error, "reason", error)
        raise DeliveryError(f"the webhook cannot be reached ({type(reason).__name__})") from None


def _seconds_to_wait(header: str | None) -> float | None:
    """Retry-After is a number of seconds, or a date."""
    try:
        text = (header or "").strip()
        return max(
            0.0, int(text) if text.isdigit() else parsedate_to_datetime(text).timestamp() - time.time()
        )
    except ValueError:
        return None


def _notify(number: int, address: str, message: Message) -> None:
    import apprise

    services = notifier(address)
    with tempfile.TemporaryDirectory() as folder:
        picture = None
        if message.picture and all(service.attachment_support for service in services):
            picture = str(Path(folder, f"{message.fields['id']}.jpg"))
            Path(picture).write_bytes(base64.b64decode(message.picture))
        text = apprise.NotifyFormat.TEXT
        if not services.notify(message.body, message.title, message.level, body_format=text, attach=picture):
            name = services[0].service_name
            raise DeliveryError(f"notify address {number} ({name}) did not take the message", refused=True)
