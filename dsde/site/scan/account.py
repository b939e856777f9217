"""A site's camera: its time zone, and its coverage with the files that wait in its folder."""

from contextlib import suppress
from dataclasses import replace
from datetime import tzinfo

from dsde.errors import InputError
from dsde.footage.clocks import Clock, read_clocks
from dsde.settings.site import CameraSettings
from dsde.settings.timezones import named_zone
from dsde.site.scan.files import Listing
from dsde.site.scan.state import ScanState
from dsde.stages.ingest.times import recorded_at, site_timezone
from dsde.store.coverage import Coverage, coverage
from dsde.store.cube import Cube
from dsde.store.workspace import Workspace


def camera_zone(camera: CameraSettings, cube: Cube | None) -> tzinfo | None:
    """None stands for this machine's."""
    return named_zone(site_timezone(camera, cube))


def camera_coverage(
    camera: CameraSettings,
    start: float | None = None,
    end: float | None = None,
    backlog: list[str] | None = None,
) -> Coverage:
    """As `coverage`. Give the `backlog` of a Listing if there is one, to save another look at the folder."""
    workspace = Workspace(camera.workspace)
    cube = Cube.find(workspace)
    if backlog is None:
        with suppress(InputError, OSError):  # a folder that has gone is a fault, which `status` reports
            backlog = Listing(camera, workspace, cube, ScanState.read(workspace)).look().backlog
    found = coverage(workspace, camera.run, start, end, waiting=_backlog_times(camera, cube, backlog or []))
    return replace(found, zone=camera_zone(camera, cube))


def _backlog_times(camera: CameraSettings, cube: Cube | None, paths: list[str]) -> list[tuple[float, float]]:
    """By their names and the usual length, since none is opened."""
    last = cube.recordings[-1] if cube else None
    usual = None if last is None else 1 / last.fps if last.stills else last.first_time + last.duration
    settings = camera.model_copy(update={"site_timezone": site_timezone(camera, cube)})
    clocks: dict[str, Clock] = {}
    with suppress(InputError):
        clocks = read_clocks(paths, lambda path: None, settings)[0]
    return [recorded_at(path, clocks.get(path), None, usual) for path in paths]
