"""The outboxes. A message waits in the workspace, in a folder for each address, until that has taken it."""

import logging
import re
import time
from collections.abc import Iterable
from contextlib import closing
from dataclasses import replace
from typing import Any

from dsde.errors import DamagedStoreError
from dsde.settings.site import CameraSettings
from dsde.site.scan.destinations import WEBHOOK, DeliveryError, Destination, Message, destinations
from dsde.site.scan.state import ScanState
from dsde.store.records import read_compressed_json, write_compressed_json
from dsde.store.workspace import Workspace
from dsde.wording import counted

log = logging.getLogger("dsde")

_OUTBOX_KEY = "scan/outbox"
_LONGEST_WAIT_SECONDS, _LONGEST_PAUSE_SECONDS = 30, 3600
_BACK_OFF_SECONDS = 1, 2, 4, 8, 15  # for a service that limits bursts and does not say for how long
_REFUSALS_IN_A_ROW = 3  # end a destination's turn, for this scan
_MOST_REFUSALS = 5  # of one message, by a destination that takes later ones
_PICTURES_OFF_SECONDS = 86_400
_KEPT_FOR_REMOVED_SECONDS = 7 * 86_400


def enqueue(
    workspace: Workspace, camera: CameraSettings, state: ScanState, messages: Iterable[Message]
) -> None:
    """Until the caller saves the state, doing this again overwrites the same files."""
    if not (messages := list(messages)):
        return
    current = _sort_outboxes(workspace, camera, state)
    for message in messages:
        for each in current:
            content = vars(message if each.takes_pictures else replace(message, picture=None))
            key = f"{_OUTBOX_KEY}/{each.key}/{state.queued:012d}.zst"
            write_compressed_json(workspace, key, {"message": content, "refusals": 0})
            state.undelivered += 1
        state.queued += 1


def has_mail(camera: CameraSettings, state: ScanState) -> bool:
    """Whether `deliver` has anything to send, to hand over or to discard."""
    if state.undelivered or not state.removed:
        return bool(state.undelivered)
    has_expired = time.time() - min(state.removed.values()) > _KEPT_FOR_REMOVED_SECONDS
    return has_expired or [each.key for each in destinations(camera)] != state.destinations


def deliver(workspace: Workspace, camera: CameraSettings, state: ScanState) -> dict[str, Any]:
    """Send what waits. Returns how many were `announced`, and a `webhook_error` if any could not be."""
    if not has_mail(camera, state):
        return {"announced": 0}
    sent, causes, left = set[str](), [], 0
    for destination in _sort_outboxes(workspace, camera, state):
        with closing(destination):
            outbox = _Outbox(workspace, state, destination)
            if cause := outbox.send_all():
                causes.append(f"{cause}; {len(outbox.waiting):,} to announce at the next scan")
        sent |= outbox.sent
        left += len(outbox.waiting)
    state.undelivered, state.delivery_error = left, "; ".join(causes) or None
    return {"announced": len(sent)} | ({"webhook_error": state.delivery_error} if causes else {})


def _sort_outboxes(workspace: Workspace, camera: CameraSettings, state: ScanState) -> list[Destination]:
    """Gives the destinations. An address that was corrected takes over the old one's messages.

    Those of an address that was removed wait for a week, in case it comes back.
    """
    current, now = destinations(camera), time.time()
    keys, removed = [each.key for each in current], {}
    folders = [name for name in workspace.names(_OUTBOX_KEY) if workspace.names(f"{_OUTBOX_KEY}/{name}")]
    new = [key for key in keys if key not in state.destinations]
    for name in (name for name in folders if name not in keys):
        folder = f"{_OUTBOX_KEY}/{name}"
        if heir := _heir(name, current, new):
            new = [key for key in new if key != heir]
            workspace.copy(folder, f"{_OUTBOX_KEY}/{heir}")
        elif now - state.removed.get(name, now) <= _KEPT_FOR_REMOVED_SECONDS:
            if name not in state.removed:
                alerts = counted(len(workspace.names(folder)), "alert")
                log.warning(
                    "%s: keeping %s for a week, for an address that was removed", workspace.location, alerts
                )
            removed[name] = state.removed.get(name, now)
            continue
        workspace.remove(folder)
    state.undelivered = sum(len(_waiting(workspace, state, key)) for key in keys)
    state.destinations, state.removed = keys, removed
    for notes in (state.retry_at, state.pictures_refused):
        for key in notes.keys() - keys:
            del notes[key]
    return current


def _heir(folder: str, current: list[Destination], new: list[str]) -> str | None:
    """The outbox that takes over one whose address has gone: a new one, of the same kind if there is one."""
    is_webhook = folder.partition("-")[0] == WEBHOOK
    alike = [each for each in current if (each.name == WEBHOOK) == is_webhook]
    if re.fullmatch(rf"{WEBHOOK}|notify-\d+", folder):  # format 2 named them by their place
        same_place = [each for each in alike if each.name == folder] or alike[-1:]
        return same_place[0].key if same_place else None
    heirs = [each.key for each in alike if each.key in new]
    return min(heirs, key=lambda key: key.partition("-")[0] != folder.partition("-")[0], default=None)


def _waiting(workspace: Workspace, state: ScanState, outbox: str) -> list[str]:
    """Oldest first. Those that a killed scan queued are left out, as the next queues them again."""
    folder = f"{_OUTBOX_KEY}/{outbox}"
    return [f"{folder}/{name}" for name in workspace.names(folder) if name < f"{state.queued:012d}"]


class _Outbox:
    def __init__(self, workspace: Workspace, state: ScanState, destination: Destination) -> None:
        self._workspace, self._state, self._destination = workspace, state, destination
        self.waiting, self.sent = _waiting(workspace, state, destination.key), set[str]()

    def send_all(self) -> str | None:
        """In order, but past any that is refused. Gives the cause if some are left."""
        state, name = self._state, self._destination.key
        if self.waiting and state.retry_at.get(name, 0) > time.time():
            return f"the {self._destination.name} asked for a pause"
        state.retry_at.pop(name, None)
        cause, untried, refused, in_a_row = None, self.waiting[::-1], dict[str, dict[str, Any]](), 0
        while untried and in_a_row < _REFUSALS_IN_A_ROW:
            # The last try is of the newest, in case the oldest are all at fault.
            key = untried.pop(0 if in_a_row == _REFUSALS_IN_A_ROW - 1 else -1)
            try:
                record = read_compressed_json(self._workspace, key)
                self._send(Message(**record["message"]))
            except DamagedStoreError:
                log.warning("%s is corrupt, so that message is not sent", self._workspace.url(key))
                self._remove(key)
            except DeliveryError as error:
                cause = str(error)
                if error.wait:
                    state.retry_at[name] = time.time() + min(error.wait, _LONGEST_PAUSE_SECONDS)
                if not error.refused:
                    break
                refused[key], in_a_row = record, in_a_row + 1
            else:
                self.sent.add(key.rpartition("/")[2])
                self._remove(key)
                in_a_row = 0
        for key, record in refused.items():
            if key.rpartition("/")[2] < max(self.sent, default=""):  # so this one is at fault, and no limit
                self._count_refusal(key, record)
        return cause if self.waiting else None

    def _send(self, message: Message) -> None:
        name, refusals = self._destination.key, self._state.pictures_refused
        if time.time() - refusals.get(name, -_PICTURES_OFF_SECONDS) < _PICTURES_OFF_SECONDS:
            message = replace(message, picture=None)
        if cause := send_with_or_without_picture(self._destination, message, in_burst=bool(self.sent)):
            log.warning("%s: %s; for a day, its alerts go without one", self._workspace.location, cause)
            refusals[name] = time.time()

    def _count_refusal(self, key: str, record: dict[str, Any]) -> None:
        if record["refusals"] + 1 < _MOST_REFUSALS:
            write_compressed_json(self._workspace, key, record | {"refusals": record["refusals"] + 1})
        else:
            log.warning("refused %d times, and given up: %s", _MOST_REFUSALS, record["message"]["body"])
            self._remove(key)

    def _remove(self, key: str) -> None:
        self._workspace.remove(key)
        self.waiting.remove(key)


def send_with_or_without_picture(
    destination: Destination, message: Message, *, in_burst: bool = False
) -> str | None:
    """Gives the cause if only the text arrived. Raises DeliveryError if nothing did."""
    try:
        _send_patiently(destination, message, in_burst)
    except DeliveryError as error:
        if not (message.picture and destination.takes_pictures) or (
            error.is_rate_limit and not error.has_posted_text
        ):
            raise
        if not error.has_posted_text:
            _send_patiently(destination, replace(message, picture=None), in_burst)
        return f"{error} to a picture, and took the text without it"
    return None


def _send_patiently(destination: Destination, message: Message, in_burst: bool) -> None:
    """Waits once as the service asks; or longer and longer, if our own burst has met its limit."""
    for attempt, back_off in enumerate([*_BACK_OFF_SECONDS, None]):
        try:
            destination.send(message)
            return
        except DeliveryError as error:
            wait = back_off if error.wait is None and error.is_rate_limit and in_burst else error.wait
            is_last = back_off is None or (attempt and not in_burst) or error.has_posted_text
            if wait is None or wait > _LONGEST_WAIT_SECONDS or is_last:
                raise
            time.sleep(wait)
