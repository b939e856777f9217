"""A camera's faults, judged by the footage that was examined and by the rules that can fire."""

import math
from collections.abc import Mapping
from datetime import tzinfo
from typing import NamedTuple

from dsde.errors import InputError
from dsde.settings.site import CameraSettings
from dsde.settings.timezones import iso
from dsde.site.scan.files import Listing
from dsde.site.scan.state import ScanState
from dsde.store.cube import Cube
from dsde.store.runs import Run
from dsde.store.unreadable import read_unreadable
from dsde.store.workspace import Workspace
from dsde.wording import counted

# The worst first.
FAULT_WORDS = {
    "failed": "scans fail",
    "behind": "footage waits, and no scan has finished",
    "unreadable": "no usable footage",
    "stopped": "no new footage",
    "covered": "the camera is covered, or in the dark",
    "turned": "the camera has been turned",
    "frozen": "the picture is frozen",
    "rules": "a rule cannot fire",
}
PICTURE_FAULTS = ("covered", "turned", "frozen")

# One broken file, as after a power cut, is no fault unless it is long.
_UNREADABLE_FILES, _UNREADABLE_SECONDS = 2, 600
_LONGEST_SCAN_INTERVAL_SECONDS = 7200


class Fault(NamedTuple):
    since: float
    cause: str | None = None


def fault_text(name: str, fault: Fault, zone: tzinfo | None) -> str:
    since = iso(fault.since, zone)[:16].replace("T", " ")
    return f"{FAULT_WORDS[name]} since {since}" + (f": {fault.cause}" if fault.cause else "")


def silence_limit(camera: CameraSettings, cube: Cube) -> float:
    """In seconds. A recorder may show a file only once it is whole."""
    return max(camera.silence_hours * 3600, min(2 * cube.recordings[-1].duration, 86_400))


def note_arrivals(cube: Cube, state: ScanState, first_frame: int, now: float) -> None:
    """Note that the camera is alive, unless all the footage from `first_frame` on is a late upload."""
    positions = cube.positions_between(first_frame, cube.frames)
    newest = max((cube.recordings[each] for each in positions), key=lambda each: each.began)
    before = cube.recordings[positions.start - 1] if positions.start else None
    if before is None:  # an archive is as old as its files
        state.last_arrival, state.live_to = min(newest.modified, now), cube.frames
    elif not (newest.clock and before.clock and newest.began < before.began):
        state.last_arrival, state.live_to = now, cube.frames


def footage_faults(
    camera: CameraSettings, cube: Cube | None, state: ScanState, listing: Listing, now: float
) -> dict[str, Fault]:
    faults = {name: Fault(state.faults[name]) for name in PICTURE_FAULTS if name in state.faults}
    if unreadable := _unreadable(Workspace(camera.workspace), cube, state):
        faults["unreadable"] = unreadable
    if cube is not None and ("stopped" in state.faults or not unreadable):
        written = cube.recordings[-1].modified
        heard = state.last_arrival or (written if written <= now else state.started or now)
        # A file on its way puts the fault off, but only one that was examined ends it.
        patience = 2 if listing.backlog and "stopped" not in state.faults else 1
        if now - heard > patience * silence_limit(camera, cube):
            files = counted(listing.settling, "file")
            faults["stopped"] = Fault(heard, f"{files} still being written" if listing.settling else None)
    return faults


def _unreadable(workspace: Workspace, cube: Cube | None, state: ScanState) -> Fault | None:
    """If that is what the account shows after the last usable footage."""
    if not (entries := [each for each in read_unreadable(workspace) if each.cube_frames >= state.live_to]):
        return None
    usable_until = cube.recordings.recorded_span(last=2)[1] if cube else -math.inf
    latest = [each for each in entries if each.end > usable_until]
    files, seconds = sum(each.files for each in latest), sum(each.end - each.start for each in latest)
    if files < _UNREADABLE_FILES and seconds < _UNREADABLE_SECONDS:
        return None
    cause = f"{counted(files, 'file')} skipped; the latest is {latest[-1].path}: {latest[-1].reason}"
    return Fault(latest[0].start, cause)


def is_behind(camera: CameraSettings, last_scan: float, now: float) -> bool:
    """Whether scans have stopped. A site that scans seldom says so by its `silence_hours`."""
    silence = camera.silence_hours * 3600 if math.isfinite(camera.silence_hours) else 0
    return now - last_scan > max(silence, _LONGEST_SCAN_INTERVAL_SECONDS)


def blind_rules(camera: CameraSettings, cube: Cube, run: Run) -> dict[str, str]:
    """By id, each rule that cannot fire: a sentence with its name and the cause."""
    if not camera.rules:
        return {}
    from dsde.stages.incidents.rules import Rulebook

    try:
        return Rulebook.open(cube, run, camera.rules, camera.floor).obstacles()
    except InputError as error:
        return {"": str(error)}


def rule_faults(obstacles: Mapping[str, str], state: ScanState, now: float) -> dict[str, Fault]:
    return (
        {"rules": Fault(state.faults.get("rules", now), "; ".join(obstacles.values()))} if obstacles else {}
    )
