"""Notes and announces that scans fail, also when the workspace cannot be written."""

import getpass
import os
import tempfile
import time
from contextlib import closing, suppress
from itertools import product
from pathlib import Path

from dsde.errors import BusyError, DsdeError
from dsde.settings.site import CameraSettings
from dsde.site.scan.account import camera_zone
from dsde.site.scan.alerts import fault_messages
from dsde.site.scan.delivery import deliver, enqueue
from dsde.site.scan.destinations import destinations
from dsde.site.scan.health import Fault
from dsde.site.scan.state import ScanState, last_scan
from dsde.store.cube import Cube
from dsde.store.lock import writing
from dsde.store.records import SCAN_STATE
from dsde.store.versions import digest
from dsde.store.workspace import Workspace

_FAILING_SECONDS = 900  # before failed scans are announced
# Given up when the disk is full, so that the scan can still note and announce that.
_RESERVE_KEY, _RESERVE_BYTES = "scan/reserve", 2**18


def why_unwritable(workspace: Workspace, *, for_anyone: bool = False) -> str | None:
    """Found without writing. `for_anyone` is for a reader, who may just lack the scan's permissions."""
    folder = Path(workspace.location)
    if not workspace.is_local or not folder.is_dir() or os.access(folder, os.W_OK):
        return None
    if os.name == "posix" and os.statvfs(folder).f_flag & os.ST_RDONLY:
        return f"{folder}: cannot be written (the disk is read-only)"
    if for_anyone and os.name == "posix" and folder.stat().st_uid != os.geteuid():
        return None
    return f"{folder}: cannot be written (Permission denied)"


def keep_reserve(workspace: Workspace) -> None:
    free = workspace.free_bytes()
    if free is not None and free > 4 * _RESERVE_BYTES and not workspace.exists(_RESERVE_KEY):
        workspace.write_bytes(_RESERVE_KEY, os.urandom(_RESERVE_BYTES))  # which cannot compress


def note_failure(name: str, camera: CameraSettings, error: Exception) -> None:
    """In the workspace; or failing that, in the first of this user's folders that takes it."""
    workspace, cause = Workspace(camera.workspace), " ".join(str(error).split())
    known, cube, since = ScanState(), None, time.time()
    try:
        known = ScanState.read(workspace)
        with suppress(DsdeError):
            cube = Cube.find(workspace)
        if cube is None and not workspace.exists(SCAN_STATE.key):
            return  # it has never worked, so someone is still setting it up
        since = known.failing_since or last_scan(workspace, known) or since
        with writing(workspace):
            if (free := workspace.free_bytes()) is not None and free < _RESERVE_BYTES:
                workspace.remove(_RESERVE_KEY)
            state = ScanState.read(workspace).begun(workspace, camera.run)
            state.interrupted = 0
            announce_failure(name, camera, workspace, state, Fault(time.time(), cause), cube)
        return
    except (DsdeError, OSError) as obstacle:
        if isinstance(obstacle, BusyError) or "failed" in known.faults:
            return
    for spare in _spare_places(workspace):
        with suppress(DsdeError, OSError), writing(spare):
            state, is_lasting = ScanState.read(spare), why_unwritable(workspace) is not None
            announce_failure(name, camera, spare, state, Fault(since, cause), cube, at_once=is_lasting)
            return
    # With nowhere to note it, it is sent at every scan, under one id.
    fault, zone = {"failed": Fault(since, cause)}, camera_zone(camera, cube)
    for message, destination in product(
        fault_messages(name, camera, ScanState(), fault, zone), destinations(camera)
    ):
        with suppress(DsdeError, OSError), closing(destination):
            destination.send(message)


def announce_failure(
    name: str,
    camera: CameraSettings,
    place: Workspace,
    state: ScanState,
    fault: Fault,
    cube: Cube | None,
    *,
    at_once: bool = False,
) -> None:
    """Saves the state in `place`, whose lock the caller holds."""
    state.error, state.failing_since = fault.cause, state.failing_since or fault.since
    if at_once or time.time() - state.failing_since >= _FAILING_SECONDS:
        faults = {each: Fault(since) for each, since in state.faults.items()}
        faults["failed"] = fault._replace(since=state.failing_since)
        enqueue(place, camera, state, fault_messages(name, camera, state, faults, camera_zone(camera, cube)))
    state.save(place)
    if state.undelivered:
        deliver(place, camera, state)
        state.save(place)


def failure_noted_elsewhere(workspace: Workspace) -> ScanState | None:
    for spare in _spare_places(workspace):
        with suppress(DsdeError, OSError):
            if spare.exists(SCAN_STATE.key):
                return ScanState.read(spare)
    return None


def forget_failure_elsewhere(workspace: Workspace) -> None:
    for spare in _spare_places(workspace):
        with suppress(DsdeError, OSError):
            spare.remove("")


def _spare_places(workspace: Workspace) -> list[Workspace]:
    """The user's folder for state, and a private one among the temporary files."""
    folders = []
    with suppress(RuntimeError):  # no home
        folders.append(Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state") / "dsde")
    with suppress(OSError, KeyError):
        user = str(os.geteuid()) if os.name == "posix" else getpass.getuser()
        folder = Path(tempfile.gettempdir()) / f"dsde-{user}"
        if os.name != "posix" or not os.path.lexists(folder) or folder.lstat().st_uid == os.geteuid():
            folders.append(folder)
    return [Workspace(folder / "failing" / digest(workspace.location)) for folder in folders]
