"""Retention: drop old frames from the cube. Results stay, and source files are never touched."""

from dataclasses import replace
from datetime import datetime, timedelta
from typing import Any

from dsde.errors import InputError
from dsde.locations import Location
from dsde.store.cube import Cube
from dsde.store.lock import writing
from dsde.store.recordings import Recording
from dsde.store.view import update_view
from dsde.store.workspace import Workspace


def prune(work: Location, *, keep_days: float) -> dict[str, Any]:
    """Drop the frames of recordings that ended more than `keep_days` days ago.

    A recording's age is by its wall-clock time, or else by its file's. A stage that needs dropped
    frames decodes them from the source. Returns how many recordings and frames were dropped.
    """
    if not 0 <= keep_days <= 365_000:
        raise InputError(f"keep_days: must be from 0 to 365000 (got {keep_days})")
    workspace = Workspace(work)
    Cube.open(workspace)
    with writing(workspace):
        cube = Cube.open(workspace)
        old = {each.id: each for each in expired(cube, keep_days)}
        if old:
            marked = cube.recordings.without_frames((each.offset, each.stop) for each in old.values())
            cube = replace(
                cube, recordings=marked
            ).save()  # first, so that a kill leaves spare chunks and not missing ones
        update_view(cube)
        for array, is_kept in ((cube.luma, cube.has_luma), (cube.chroma, cube.has_chroma)):
            for block in workspace.names(f"{array.key}/c"):
                if block.isdigit() and not is_kept(int(block)):
                    workspace.remove(f"{array.key}/c/{block}")
    return {"dropped_recordings": len(old), "dropped_frames": sum(each.frames for each in old.values())}


def expired(cube: Cube, keep_days: float) -> list[Recording]:
    """The recordings whose frames are still kept, and are too old to be."""
    cutoff = datetime.now() - timedelta(days=keep_days)
    return [each for each in cube.recordings if each.stored and _ended(each) <= cutoff]


def _ended(recording: Recording) -> datetime:
    if recording.clock:
        return datetime.fromisoformat(recording.clock) + timedelta(seconds=recording.duration)
    return datetime.fromtimestamp(recording.modified)
