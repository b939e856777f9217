"""When a camera recorded files that could not be used. The record's size is bounded."""

from collections.abc import Iterable
from typing import NamedTuple

from dsde.errors import DamagedStoreError
from dsde.store.records import read_compressed_json, write_compressed_json
from dsde.store.workspace import Workspace

_KEY = "unreadable.zst"
_MOST_ENTRIES = 4096
_JOIN_SECONDS = 2.0


class Unreadable(NamedTuple):
    """Consecutive unusable files, from `start` to `end` in seconds since 1970."""

    start: float
    end: float
    path: str  # of the last of them
    reason: str
    files: int = 1
    cube_frames: int = 0  # the cube's length once they had been tried


def read_unreadable(workspace: Workspace) -> list[Unreadable]:
    """Oldest first. If the record is lost, those times read as not recorded."""
    try:
        return [Unreadable(*each) for each in read_compressed_json(workspace, _KEY)["entries"]]
    except DamagedStoreError:
        return []


def note_unreadable(workspace: Workspace, new: Iterable[Unreadable], cube_frames: int) -> None:
    """A file that is tried again counts once. The caller holds the workspace's lock."""
    if not (new := [each._replace(cube_frames=cube_frames) for each in new]):
        return
    before, paths = read_unreadable(workspace), {each.path for each in new}
    entries: list[Unreadable] = []
    for each in sorted([*(old for old in before if old.files > 1 or old.path not in paths), *new]):
        last = entries[-1] if entries else None
        if last and last.cube_frames == each.cube_frames and each.start <= last.end + _JOIN_SECONDS:
            is_repeat = last.files > 1 and each.end <= last.end
            if not is_repeat:
                files, end = last.files + each.files, max(last.end, each.end)
                entries[-1] = each._replace(start=last.start, end=end, files=files)
        else:
            entries.append(each)
    if entries != before:
        write_compressed_json(workspace, _KEY, {"entries": entries[-_MOST_ENTRIES:]})
