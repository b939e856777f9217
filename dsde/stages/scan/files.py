"""Which of a camera's files a scan takes. It opens none of them, so a scan with nothing new is cheap."""

import os
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from dsde.footage.discovery import Skipped, Source, find_footage
from dsde.stages.scan.state import Stamp
from dsde.store.cube import Cube


@dataclass
class Listing:
    ready: list[Source] = field(default_factory=list)
    unlisted: list[Skipped] = field(default_factory=list)  # newly so
    settling: int = 0
    # The ready files, and those passed over before that are still there and the same.
    stamps: dict[str, Stamp] = field(default_factory=dict)

    def is_unchanged(self, source: Source) -> bool:
        try:
            return all(_stamp(Path(path).stat()) == self.stamps[path] for path in _files(source))
        except OSError:
            return False

    def not_in(self, cube: Cube | None) -> dict[str, Stamp]:
        taken = _Taken(cube)
        return {path: stamp for path, stamp in self.stamps.items() if not taken.holds(path)}


class _Taken:
    def __init__(self, cube: Cube | None) -> None:
        self._videos: dict[str, set[tuple[int, float]]] = {}
        self._stills: set[str] = set()
        for each in cube.recordings if cube else ():
            if not each.stills:
                self._videos.setdefault(each.path, set()).add((each.size, each.modified))
            elif cube and Path(each.path).exists():
                self._stills.update(_files(Source(each.path, each.name, tuple(cube.timing(each)["offered"]))))

    def holds(self, path: str) -> bool:
        if path in self._videos:
            with suppress(OSError):
                status = Path(path).stat()
                return (status.st_size, status.st_mtime) in self._videos[path]
        return path in self._stills


def list_footage(
    folder: str, cube: Cube | None, passed_over: Mapping[str, Stamp], settle_seconds: float
) -> Listing:
    sources, unlisted = find_footage([folder])
    listing, taken, now = Listing(), _Taken(cube), time.time()
    listing.unlisted = [each for each in unlisted if each.path not in passed_over]
    listing.stamps = {each.path: [] for each in unlisted}

    def is_ready(path: str) -> bool:
        if taken.holds(path):
            return False
        try:
            status = Path(path).stat()
        except FileNotFoundError:  # the recorder has just deleted or renamed it
            return False
        if passed_over.get(path) != _stamp(status) and not _has_settled(status, now, settle_seconds):
            listing.settling += 1
            return False
        listing.stamps[path] = _stamp(status)
        return passed_over.get(path) != _stamp(status)

    for source in sources:
        if ready := [path for path in _files(source) if is_ready(path)]:
            stills = tuple(Path(path).name for path in ready if source.stills)
            listing.ready.append(replace(source, stills=stills))
    return listing


def _files(source: Source) -> list[str]:
    return [str(Path(source.path, name)) for name in source.stills] or [source.path]


def _stamp(status: os.stat_result) -> Stamp:
    """With the inode's time, so that mending a file's permissions counts as a change."""
    return [status.st_size, status.st_mtime_ns, status.st_ctime_ns]


def _has_settled(status: os.stat_result, now: float, seconds: float) -> bool:
    # A copy keeps its date, which is in the future if the recorder's clock was wrong.
    changed = status.st_mtime if status.st_mtime <= now else status.st_ctime
    return not seconds or now - changed >= seconds
