"""Which of a camera's files a scan takes. It opens none of them.

Only folders whose own time has changed are listed, which is also how a late upload into an old one is
noticed, and only names not seen before are looked at. A file that is rewritten in place leaves its
folder's time alone, so the latest files are looked at in every scan, and all of them now and then.
"""

import os
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from dsde.errors import DamagedStoreError
from dsde.footage.discovery import (
    Selection,
    Skipped,
    Source,
    are_snapshots,
    may_hold_footage,
    natural_key,
    sources_in,
)
from dsde.settings.site import CameraSettings
from dsde.site.scan.state import ScanState, Stamp
from dsde.store.cube import Cube
from dsde.store.records import read_compressed_json, write_compressed_json
from dsde.store.versions import digest
from dsde.store.workspace import Workspace

_FOLDERS_KEY = "scan/folders.zst"
_NAMES_KEY = "scan/names"
_MOST_RECENT, _MOST_PASSED_OVER = 64, 256
_COARSEST_TIME_SECONDS = 2.5  # FAT's is 2: a folder may change again within it, and show no sign
_PATIENCE_SECONDS = 60.0


@dataclass
class _Folder:
    """A folder that was listed."""

    stamp: Stamp | None  # None if it must be listed again
    folders: list[str]
    names: set[str]  # the files that need no second look
    has_stills: bool = False


class Listing:
    """The files on offer. What it has learned is only a short cut, and may be lost or never saved."""

    def __init__(self, camera: CameraSettings, workspace: Workspace, cube: Cube | None, state: ScanState):
        self.ready: list[Source] = []
        self.unlisted: list[Skipped] = []  # newly so
        self.settling = 0
        self.waiting_bytes = 0  # of the ready and the settling files
        self.backlog: list[str] = []  # their paths
        self._camera, self._workspace, self._cube, self._state = camera, workspace, cube, state
        self._now = time.time()
        self.is_thorough = self._now - (state.relisted or 0) >= camera.relist_hours * 3600
        self._watched = state.recent | state.passed_over
        self._stamps: dict[str, Stamp] = {}  # of the files that were looked at and need no second look
        self._stored: dict[str, list[Any]] = {}
        self._unchanged: dict[str, list[Any]] = {}
        self._listed: dict[str, _Folder] = {}
        self._snapshots: list[Source] = []
        self._newest_change, self._steps = state.newest_change, 0

    def look(self) -> "Listing":
        """On a thread of its own, since a file server that has gone away may never answer."""
        result = Future[None]()

        def walk() -> None:
            try:
                self._look()
                result.set_result(None)
            except BaseException as error:
                result.set_exception(error)

        thread, steps = threading.Thread(target=walk, daemon=True), -1
        thread.start()
        while thread.is_alive():
            if steps == self._steps:
                raise ConnectionError(f"{self._camera.footage}: has not answered for {_PATIENCE_SECONDS:g} s")
            steps = self._steps
            thread.join(_PATIENCE_SECONDS)
        result.result()
        return self

    def _look(self) -> None:
        selection = Selection.of(self._camera.footage)
        if selection.root.is_file():
            selection = Selection(selection.root.parent, ((selection.root.name,),))
        with suppress(DamagedStoreError):
            record = read_compressed_json(self._workspace, _FOLDERS_KEY)
            # A catalogue that was restored from a backup lacks files that are noted here as taken.
            if (
                record["footage"] == self._camera.footage
                and self._cube
                and self._cube.frames >= record["frames"]
            ):
                self._stored = record["folders"]
        rewritten = {str(Path(path).parent) for path in self._watched if self._was_rewritten(path)}
        waiting, seen = [str(selection.root)], set[tuple[int, int]]()
        while waiting:
            self._steps += 1
            try:
                status = os.stat(folder := waiting.pop())  # noqa: PTH116 (there may be thousands)
                if status.st_ino and (status.st_dev, status.st_ino) in seen:  # through a link
                    continue
                seen.add((status.st_dev, status.st_ino))
                stamp, inner = self._stored.get(folder, (None, []))[:2]
                if stamp == _stamp(status) and folder not in rewritten and not self.is_thorough:
                    self._unchanged[folder] = self._stored[folder]
                else:
                    inner = self._list(selection, Path(folder), status).folders
                waiting += (f"{folder.rstrip(os.sep)}{os.sep}{name}" for name in reversed(inner))
            except FileNotFoundError:  # the recorder has just deleted it
                continue
            except OSError as error:
                self._note_unlisted(Skipped(folder, f"cannot be listed: {error.strerror}"))
        self._settle_snapshots()
        self.ready.sort(key=lambda source: natural_key(source.name))

    def _was_rewritten(self, path: str) -> bool:
        try:
            return _stamp(Path(path).stat()) != self._watched[path] != []
        except OSError:
            return False

    def _note_unlisted(self, entry: Skipped) -> None:
        self._stamps[entry.path] = []
        if entry.path not in self._state.passed_over:
            self.unlisted.append(entry)

    def _list(self, selection: Selection, folder: Path, status: os.stat_result) -> _Folder:
        _, known_folders, has_stills = self._stored.get(str(folder), (None, [], False))
        names, known = set(os.listdir(folder)), self._known_names(str(folder))  # noqa: PTH208
        inner = {name for name in names - known if name in known_folders or (folder / name).is_dir()}
        entered = [
            name for name in inner if selection.enters(folder / name) and may_hold_footage(folder / name)
        ]
        is_sure = abs(self._now - status.st_mtime) > _COARSEST_TIME_SECONDS
        listed = _Folder(_stamp(status) if is_sure else None, sorted(entered, key=natural_key), names - inner)
        self._listed[str(folder)], listed.has_stills = listed, has_stills

        place = str(folder).rstrip(os.sep) + os.sep
        again = names.intersection(path.removeprefix(place) for path in self._watched)
        if self.is_thorough:
            again.update(self._changed_since_relisting(folder, known & names))
        new = selection.picks(folder, (names - known - inner) | again)
        sources, unlisted = sources_in(selection.root, folder, new)
        for entry in unlisted:
            self._note_unlisted(entry)
            self._leave(entry.path)
        for source in sources:
            if source.stills and not has_stills and are_snapshots(source):
                self._snapshots.append(source)
            else:
                self._offer(source)
        return listed

    def _known_names(self, folder: str) -> set[str]:
        if folder in self._stored:
            with suppress(DamagedStoreError):
                return set(read_compressed_json(self._workspace, _names_key(folder))["names"])
        return set()

    def _changed_since_relisting(self, folder: Path, names: set[str]) -> Iterator[str]:
        for name in names:
            self._steps += 1
            with suppress(OSError):
                changed = _last_change(_stamp((folder / name).stat()))
                self._newest_change = max(self._newest_change, changed)
                if changed >= self._state.newest_change and not self._listed[str(folder)].has_stills:
                    yield name

    def _settle_snapshots(self) -> None:
        """A few stills are footage only for a camera that records nothing else."""
        records_stills = self._cube.recordings[-1].stills if self._cube else not (self.ready or self.settling)
        for source in self._snapshots:
            if records_stills:
                self._offer(source)
            else:
                self._listed[source.path].names.difference_update(source.stills)

    def _offer(self, source: Source) -> None:
        if source.stills:
            self._listed[source.path].has_stills = True
        if ready := [path for path in source.files if self._is_ready(path, source)]:
            self.ready.append(
                replace(source, stills=tuple(Path(path).name for path in ready if source.stills))
            )

    def _is_ready(self, path: str, source: Source) -> bool:
        self._steps += 1
        try:
            status = Path(path).stat()
        except FileNotFoundError:  # the recorder has just deleted or renamed it
            self._leave(path)
            return False
        if self._watched.get(path) == _stamp(status):
            return False
        if not source.stills and _holds(self._cube, path, (status.st_size, status.st_mtime)):
            self._stamps[path] = _stamp(status)
            return False
        # A copy keeps its date, which is in the future if the recorder's clock was wrong.
        written = status.st_mtime if status.st_mtime <= time.time() else status.st_ctime
        self.waiting_bytes += status.st_size
        self.backlog.append(path)
        if self._camera.settle_seconds and time.time() - written < self._camera.settle_seconds:
            self.settling += 1
            self._leave(path)
            return False
        self._stamps[path] = _stamp(status)
        return True

    def _leave(self, path: str) -> None:
        """For a later scan."""
        folder = self._listed[str(Path(path).parent)]
        folder.names.discard(Path(path).name)
        folder.stamp = None

    def postpone(self, source: Source) -> None:
        for path in source.files:
            self._stamps.pop(path, None)
            self._leave(path)

    def is_unchanged(self, source: Source) -> bool:
        try:
            return all(_stamp(Path(path).stat()) == self._stamps.get(path) for path in source.files)
        except OSError:
            return False

    def save(self, cube: Cube | None, refused: set[str]) -> None:
        """Note that the ready files have been dealt with. The caller saves the state."""
        state, workspace = self._state, self._workspace
        refused = refused | {path for path, stamp in self._stamps.items() if not stamp}
        stamps = {
            path: stamp for path, stamp in self._watched.items() if os.path.lexists(path)
        } | self._stamps
        refused |= {path for path in state.passed_over if path not in self._stamps}
        by_age = sorted(stamps.items(), key=lambda item: _last_change(item[1]))
        state.passed_over = dict([item for item in by_age if item[0] in refused][-_MOST_PASSED_OVER:])
        state.recent = dict([item for item in by_age if item[0] not in refused][-_MOST_RECENT:])
        if self.is_thorough:
            state.relisted = self._now
            state.newest_change = max([self._newest_change, *map(_last_change, self._stamps.values())])
        if cube is None:
            return
        for path, folder in self._listed.items():
            if path not in self._stored or folder.names != self._known_names(path):
                write_compressed_json(workspace, _names_key(path), {"names": sorted(folder.names)})
        listed = {path: [each.stamp, each.folders, each.has_stills] for path, each in self._listed.items()}
        folders = self._unchanged | listed
        if folders != self._stored:
            record = {"footage": self._camera.footage, "frames": cube.frames, "folders": folders}
            write_compressed_json(workspace, _FOLDERS_KEY, record)
        for path in self._stored.keys() - folders.keys():
            workspace.remove(_names_key(path))


def _holds(cube: Cube | None, path: str, stamp: tuple[int, float]) -> bool:
    return cube is not None and any(
        (each.size, each.modified) == stamp for each in cube.recordings.find("path", path)
    )


def _names_key(folder: str) -> str:
    return f"{_NAMES_KEY}/{digest(folder)}.zst"


def _stamp(status: os.stat_result) -> Stamp:
    """With the inode's time, so that mending a file's permissions counts as a change."""
    return [status.st_size, status.st_mtime_ns, status.st_ctime_ns]


def _last_change(stamp: Stamp) -> int:
    """On Windows, the inode's time is that of the file's creation."""
    return 0 if not stamp else max(stamp[1:]) if os.name == "nt" else stamp[2]
