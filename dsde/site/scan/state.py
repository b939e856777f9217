"""What one scan of a camera leaves for the next. Its size does not grow with the archive."""

import logging
from dataclasses import asdict, dataclass, field
from typing import Any

from dsde.errors import DamagedStoreError
from dsde.store.cube import Cube
from dsde.store.records import SCAN_STATE
from dsde.store.workspace import Workspace

Stamp = list[int]  # a file's size, and the times of its last write and its last change of any kind


@dataclass
class ScanState:
    """Times are in seconds since 1970."""

    started: float | None = None  # the first scan
    last_scan: float | None = None  # the last that had anything to do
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
    last_arrival: float | None = None

    announce_key: str | None = None  # a fingerprint of all that decides what is an incident
    announce_from: int = 0  # what ends before this cube frame is old news
    announced_to: int | None = None  # the frames looked at so far; None in format 1
    announced: list[list[Any]] = field(default_factory=list)  # the latest: first and last frame, kind, id
    queued: int = 0  # messages ever put in the outbox
    undelivered: int = 0
    retry_at: dict[str, float] = field(default_factory=dict)  # by destination

    checked_to: int | None = None  # the frames that the health check has seen
    faults: dict[str, float] = field(default_factory=dict)  # those announced, and when each began
    gaps: list[list[float]] = field(default_factory=list)
    footage_until: float | None = None

    retention: str | None = None  # a fingerprint of the limits, as last applied to the whole workspace
    tidied: float | None = None
    verdicts: str | None = None  # a fingerprint of those whose clips are saved

    @classmethod
    def read(cls, workspace: Workspace) -> "ScanState":
        if not workspace.exists(SCAN_STATE.key):
            return cls()
        try:
            return cls(**SCAN_STATE.read(workspace)["state"])
        except (DamagedStoreError, KeyError, TypeError):
            logging.getLogger("dsde").warning(
                "%s is corrupt; only incidents in new footage will be announced",
                workspace.url(SCAN_STATE.key),
            )
            frames = cube.frames if (cube := Cube.find(workspace)) else 0
            return cls(announce_from=frames, announced_to=frames)

    def save(self, workspace: Workspace) -> None:
        SCAN_STATE.write(workspace, {"state": asdict(self)})
