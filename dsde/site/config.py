"""Opens a site: its dsde.toml, with each camera in the workspace that holds its footage."""

import os
from contextlib import suppress
from dataclasses import replace
from itertools import count
from pathlib import Path

from dsde.errors import DsdeError
from dsde.footage.discovery import Selection, Source
from dsde.locations import Location
from dsde.settings.site import CameraSettings, Site, read_site
from dsde.store.cube import Cube
from dsde.store.recordings import Recording
from dsde.store.records import SCAN_STATE
from dsde.store.workspace import Workspace


def open_site(path: Location, *, strict: bool = False) -> Site:
    """As `read_site`, but a camera that was renamed keeps its workspace. It only reads.

    If the store does not answer, each has the workspace of its name; `strict` raises ConnectionError.
    """
    site = read_site(path)
    try:
        moved = _homes(site)
    except ConnectionError:
        if strict:
            raise
        return site
    cameras = {
        name: camera.model_copy(update={"workspace": moved[name]}) if name in moved else camera
        for name, camera in site.cameras.items()
    }
    return replace(site, cameras=cameras)


def folder_name(workspace: str) -> str:
    return workspace.rstrip("/").replace(os.sep, "/").rpartition("/")[2]


def _homes(site: Site) -> dict[str, str]:
    """For the cameras whose footage is not in the workspace of their name."""
    strays = {
        name: camera
        for name, camera in site.cameras.items()
        if name not in site.placed_by_hand and not _records_into(camera, _last_recording(camera.workspace))
    }
    if not strays:
        return {}
    taken = {camera.workspace for name, camera in site.cameras.items() if name not in strays}
    spare: dict[str, Recording] = {}
    with suppress(DsdeError, PermissionError):
        for folder in Workspace(site.workspaces).names(""):
            place = site.workspace_of(folder)
            if place not in taken and (last := _last_recording(place)) and not _was_put_aside(place):
                spare[place] = last
    homes = {}
    for fits in (_records_into, _has_copy_of):
        for name, camera in strays.items():
            if name not in homes and (found := [each for each in spare if fits(camera, spare[each])]):
                homes[name] = max(found, key=lambda each: (each == camera.workspace, spare[each].modified))
                del spare[homes[name]]
    for name, camera in strays.items():
        if name not in homes and camera.workspace in homes.values():  # it has another's former name
            others = (f"{camera.workspace}-{number}" for number in count(2))
            homes[name] = next(each for each in others if each not in taken and not _last_recording(each))
    return homes


def _last_recording(workspace: str) -> Recording | None:
    try:
        return cube.recordings[-1] if (cube := Cube.find(Workspace(workspace))) else None
    except ConnectionError:
        raise
    except (DsdeError, OSError):  # which that camera's own scan reports
        return None


def _records_into(camera: CameraSettings, recording: Recording | None) -> bool:
    """By the paths alone, since the footage may be on a server that does not answer."""
    if recording is None:
        return False
    path = Path(recording.path)
    footage = Selection.by_pattern(camera.footage)
    return footage.holds(path) or (recording.stills and footage.enters(path))


def _has_copy_of(camera: CameraSettings, recording: Recording) -> bool:
    """For a camera whose name and folder have both changed."""
    from dsde.footage.probing import fingerprint

    with suppress(DsdeError, OSError):
        path = Selection.of(camera.footage).root / recording.name
        return path.is_file() and fingerprint(Source(str(path), "")) == recording.content
    return False


def _was_put_aside(place: str) -> bool:
    """A workspace that was moved or copied since its last scan is a backup."""
    with suppress(DsdeError, KeyError):
        return SCAN_STATE.read(Workspace(place))["state"].get("folder") not in (None, folder_name(place))
    return False
