"""What reviewers said of incidents and tracks.

A verdict is tied to frames of the source and to boxes in them, so it outlives every run. `verdicts/` is a
log whose files never change and have names that cannot collide, so writers need no lock: each entry is a
JSON file until many are packed into one Parquet file. Undoing adds an entry too.
"""

import errno
import getpass
import logging
import threading
import uuid
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from pydantic import ValidationError

from dsde.errors import DamagedStoreError, DsdeError, InputError
from dsde.frames import BOX
from dsde.store.cube import Cube
from dsde.store.current_verdicts import CurrentVerdicts
from dsde.store.verdict_entries import CONFIRMED, DISMISSED, SCHEMA, Entry, Sighting, as_table, first_cause
from dsde.store.versions import digest
from dsde.store.workspace import Workspace

__all__ = ["CONFIRMED", "DISMISSED", "CurrentVerdicts", "Verdicts", "user_name"]

FOLDER = "verdicts"
CLOCK_ERROR = timedelta(days=1)  # how far another machine's clock may be ahead

_MOST_ANCHORS = 48  # boxes kept of one track
_PACK_AT = 200  # single entries
_MOST_PACKS = 12
_REMEDIES = {
    errno.ENOSPC: "the disk is full; free some space",
    errno.EDQUOT: "the disk quota is used up; free some space",
    errno.EROFS: "the disk is read-only; mount it for writing",
    errno.EACCES: "this user may not write there; change the folder's permissions",
}


class Verdicts:
    """A workspace's verdicts. An instance remembers the files that it has read, and is safe in threads."""

    def __init__(self, workspace: Workspace) -> None:
        self.workspace = workspace
        self._files: dict[str, pa.Table] = {}
        self._damaged: set[str] = set()
        self._standing: CurrentVerdicts | None = None
        self._lock = threading.RLock()

    def add(
        self,
        cube: Cube,
        detections: pd.DataFrame,
        verdict: str,
        *,
        by: str | None = None,
        subject: str | None = None,
        **said: Any,
    ) -> str:
        """Store a verdict on one track's `detections`, and return its id once it is safely on disk.

        `said` may hold label, reason, rule, rule_id, note and incident. Give the `subject` of an earlier
        verdict to take its place. A write that is repeated with the same `id` stores nothing more.
        """
        first = detections.iloc[0]
        path = _sightings(cube, detections)
        ends = [
            (each.content, each.frames[at], each.boxes[at]) for each, at in ((path[0], 0), (path[-1], -1))
        ]
        return self._append(
            by,
            subject=subject or digest(ends, said.get("reason")),
            verdict=verdict,
            source=first.source,
            source_time=float(first.source_time),
            clock=None if pd.isna(first.clock) else first.clock.isoformat(),
            duration=float(detections.time.iloc[-1] - first.time),
            path=path,
            **said,
        )

    def amend(self, earlier: str, *, by: str | None = None, **changes: Any) -> str:
        """Store a changed copy of the verdict with this id. It needs no run."""
        said = {
            name: value for name, value in self.entry(earlier) if name not in ("id", "at", "by", "replaces")
        }
        return self._append(by, **said | changes)

    def annotate(self, earlier: str, note: str, *, by: str | None = None, id: str | None = None) -> str:
        """Store a reviewer's note beside the verdict with this id, which stays its author's."""
        return self._append(by, id=id, subject=self.entry(earlier).subject, note=note)

    def undo(self, earlier: str, *, by: str | None = None) -> str:
        """Withdraw the verdict with this id. The one that it replaced, if any, stands again."""
        return self._append(by, undoes=self.entry(earlier).id)

    def entry(self, wanted: str) -> Entry:
        log = self._log()
        rows = log.filter(pc.and_(pc.equal(log["id"], wanted), pc.is_null(log["undoes"])))
        if not len(rows):
            raise InputError(f"{self.workspace.location}: has no verdict {wanted}")
        return Entry(**rows.slice(0, 1).to_pylist()[0])

    def read(self) -> CurrentVerdicts:
        """The verdicts that stand. It is the same object until something is added."""
        with self._lock:
            self._refresh()
            if self._standing is None:
                self._standing = CurrentVerdicts(self._joined())
            return self._standing

    def damaged(self) -> list[str]:
        """The keys of files that cannot be read. They are passed over, and never removed."""
        with self._lock:
            self._refresh()
            return [f"{FOLDER}/{name}" for name in sorted(self._damaged)]

    def has(self, entry: str) -> bool:
        return bool(pc.any(pc.equal(self._log()["id"], entry)).as_py())

    def not_undone(self, prefix: str) -> list[str]:
        """The ids that start so, of entries that have not been withdrawn."""
        log = self._log()
        ids = log["id"].filter(pc.starts_with(log["id"], prefix)).unique()
        return list(ids.filter(pc.invert(pc.is_in(ids, log["undoes"].drop_null()))).to_pylist())

    def entries(self) -> list[Entry]:
        """The whole log, oldest first."""
        rows = {row["id"]: row for row in self._log().sort_by("at").to_pylist()}
        return [Entry(**row) for row in rows.values()]

    def merge(self, entries: Iterable[Entry]) -> int:
        """Add those that are not here, and return their number."""
        known = set(self._log()["id"].to_pylist())
        new = {entry.id: entry for entry in entries if entry.id not in known}
        if new:
            self._write_pack(as_table([*new.values()]))
        return len(new)

    def pack(self) -> None:
        """Join small files, so that reading stays cheap. Others may read, add and pack meanwhile."""
        with self._lock:
            self._refresh()
            files = dict(self._files)
        singles = [name for name in files if name.endswith(".json")]
        if len(singles) < _PACK_AT:
            return
        packs = sorted(files.keys() - singles, key=lambda name: len(files[name]))
        names = singles + (packs[: _MOST_PACKS // 2] if len(packs) >= _MOST_PACKS else [])
        table = pa.concat_tables(files[name] for name in names).combine_chunks()
        if self.workspace.read_arrow(self._write_pack(table))["id"].equals(table["id"]):
            for name in names:
                self.workspace.remove(f"{FOLDER}/{name}")

    def _append(self, by: str | None, id: str | None = None, **said: Any) -> str:
        if id is not None and self.has(id):
            return id
        # Later than all that is known, so that a machine with a slow clock still has the last word.
        log, now = self._log(), datetime.now(UTC)
        latest = pc.max(log["at"].filter(pc.less(log["at"], now + CLOCK_ERROR))).as_py()
        at = now if latest is None else max(now, latest + timedelta(microseconds=1))
        if said.get("verdict"):
            current = self.read().table
            said["replaces"] = next(iter(current.id[current.subject == said["subject"]]), None)
        try:
            entry = Entry(id=id or uuid.uuid4().hex, at=at, by=by or user_name(), **said)
        except ValidationError as error:
            raise InputError(f"not a verdict: {first_cause(error)}") from None
        data = entry.model_dump_json(exclude_defaults=True).encode()
        self._write(f"{FOLDER}/{at:%Y%m%dT%H%M%S}-{entry.id}.json", data)
        return entry.id

    def _write(self, key: str, data: bytes) -> None:
        try:
            self.workspace.write_bytes(key, data)
        except OSError as error:
            cause = _REMEDIES.get(error.errno or 0) or f"{error.strerror or error}; mend that"
            raise DsdeError(
                f"{self.workspace.url(FOLDER)}: the verdict cannot be stored: {cause}, and give it again"
            ) from error

    def _write_pack(self, table: pa.Table) -> str:
        key, buffer = f"{FOLDER}/{uuid.uuid4().hex}.parquet", pa.BufferOutputStream()
        pq.write_table(table, buffer, compression="zstd", write_page_checksum=True)
        self._write(key, buffer.getvalue().to_pybytes())
        return key

    def _log(self) -> pa.Table:
        with self._lock:
            self._refresh()
            return self._joined()

    def _joined(self) -> pa.Table:
        return pa.concat_tables([SCHEMA.empty_table(), *self._files.values()])

    def _refresh(self) -> None:
        """List until two listings agree: one taken while another process packs can miss entries."""
        while True:
            names = {name for name in self.workspace.names(FOLDER) if name.endswith((".json", ".parquet"))}
            if names == self._files.keys() | self._damaged:
                return
            self._standing = None
            self._damaged &= names
            self._files = {name: table for name, table in self._files.items() if name in names}
            for name in names - self._files.keys() - self._damaged:
                self._load(name)

    def _load(self, name: str) -> None:
        key = f"{FOLDER}/{name}"
        try:
            if name.endswith(".json"):
                self._files[name] = as_table([Entry.model_validate_json(self.workspace.read_required(key))])
            else:
                self._files[name] = _with_every_column(self.workspace.read_arrow(key))
        except (DamagedStoreError, ValueError, KeyError):
            self._damaged.add(name)  # or just packed, and then the next listing lacks it
            if self.workspace.exists(key):
                logging.getLogger("dsde").warning(
                    "%s is corrupt; restore it from a backup", self.workspace.url(key)
                )


def user_name() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):  # a container's user may have no name
        return "unknown"


def _with_every_column(pack: pa.Table) -> pa.Table:
    for name in {"replaces", "rule_id"} - set(pack.column_names):  # format 2 lacks them
        pack = pack.append_column(name, pa.nulls(len(pack), pa.string()))
    return pack.select(SCHEMA.names).cast(SCHEMA)


def _sightings(cube: Cube, detections: pd.DataFrame) -> list[Sighting]:
    kept = detections.iloc[np.unique(np.linspace(0, len(detections) - 1, _MOST_ANCHORS).round().astype(int))]
    path = []
    for position, rows in kept.groupby(cube.locate(kept.frame)):
        recording = cube.recordings[int(position)]
        known = {name: getattr(recording, name) for name in ("content", "name", "clock", "size", "offset")}
        frames, boxes = (rows.frame - recording.offset).tolist(), rows[BOX].to_numpy().tolist()
        path.append(
            Sighting(**known, width=recording.width, height=recording.height, frames=frames, boxes=boxes)
        )
    return path
