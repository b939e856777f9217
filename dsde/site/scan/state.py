"""What one scan of a camera leaves for the next. Its size does not grow with the archive."""

import logging
import time
from contextlib import suppress
from dataclasses import asdict, dataclass, field, fields
from typing import Any

from dsde.errors import DamagedStoreError
from dsde.store.cube import Cube
from dsde.store.records import SCAN_STATE
from dsde.store.runs import Run
from dsde.store.versions import FORMAT_VERSION
from dsde.store.workspace import Workspace

_HEARTBEAT_KEY, _HEARTBEAT_SECONDS = "scan/heartbeat.json", 60

Stamp = list[int]  # a file's size, and the times of its last write and its last change of any kind


@dataclass
class ScanState:
    """Times are in seconds since 1970."""

    started: float | None = None  # the first scan
    last_scan: float | None = None  # the last that had anything to do, and did it
    interrupted: int = 0  # scans that have begun since, and never ended
    camera: str | None = None  # its name then, and that of the workspace's folder
    folder: str | None = None
    finished: str | None = None  # a fingerprint of the settings and the workspace as it left them
    error: str | None = None
    failing_since: float | None = None
    model: str | None = None  # the other workspace whose model scored the run
    rescoring: bool = False  # the user chose another model, and old results have yet to be replaced

    # Files that were not taken (unusable ones, and copies), and the latest that were. Both may yet change.
    passed_over: dict[str, Stamp] = field(default_factory=dict)
    recent: dict[str, Stamp] = field(default_factory=dict)
    relisted: float | None = None  # when every file was last looked at
    newest_change: int = 0  # the latest change time seen then, by the file server's clock
    last_arrival: float | None = None  # of usable footage that was no late upload
    live_to: int = 0  # the cube's length then

    announce_key: str | None = None  # a fingerprint of all that decides what is an incident
    announce_from: int = 0  # what ends before this cube frame is old news
    announced_to: int | None = None  # the frames looked at so far; None in format 1
    announced: list[list[Any]] = field(default_factory=list)  # first and last frame, kind, id and rule
    queued: int = 0  # messages ever put in the outbox
    undelivered: int = 0
    delivery_error: str | None = None
    destinations: list[str] = field(default_factory=list)  # their outboxes' names, which key the next three
    retry_at: dict[str, float] = field(default_factory=dict)
    pictures_refused: dict[str, float] = field(default_factory=dict)
    removed: dict[str, float] = field(default_factory=dict)  # from the settings, with messages waiting

    checked_to: int | None = None  # the frames that the health check has seen
    faults: dict[str, float] = field(default_factory=dict)  # those announced, and when each began
    blind_rules: dict[str, str] = field(default_factory=dict)  # by id, why each cannot fire

    retention: str | None = None  # a fingerprint of the limits, as last applied to the whole workspace
    tidied: float | None = None

    @classmethod
    def read(cls, workspace: Workspace) -> "ScanState":
        if not workspace.exists(SCAN_STATE.key):
            return cls()
        try:
            stored = SCAN_STATE.read(workspace)["state"]
            return cls(**{each.name: stored[each.name] for each in fields(cls) if each.name in stored})
        except (DamagedStoreError, KeyError, TypeError):
            logging.getLogger("dsde").warning(
                "%s is corrupt; only incidents in new footage will be announced",
                workspace.url(SCAN_STATE.key),
            )
            frames = cube.frames if (cube := Cube.find(workspace)) else 0
            return cls(announce_from=frames, announced_to=frames)

    def begun(self, workspace: Workspace, run: str) -> "ScanState":
        """Completes that of a new camera, or of format 1, whose scans noted each event announced."""
        if self.announced_to is None:
            if self.finished and not self.undelivered and (found := Run.find(workspace, run)):
                self.announced_to = found.record.frames
            else:
                self.announced_to = max([self.announce_from, *(entry[1] + 1 for entry in self.announced)])
            self.undelivered = 0
        return self

    def save(self, workspace: Workspace) -> None:
        SCAN_STATE.write(workspace, {"state": asdict(self)})


def last_scan(workspace: Workspace, state: ScanState) -> float | None:
    """When a scan last ended well, with or without work, to the minute."""
    with suppress(DamagedStoreError, KeyError, TypeError):
        return max(float(workspace.read_json(_HEARTBEAT_KEY)["at"]), state.last_scan or 0)
    return state.last_scan


def note_idle_scan(workspace: Workspace, state: ScanState) -> None:
    """It needs no lock."""
    if state.started and abs(time.time() - (last_scan(workspace, state) or 0)) >= _HEARTBEAT_SECONDS:
        workspace.write_json(_HEARTBEAT_KEY, {"format_version": FORMAT_VERSION, "at": time.time()})
