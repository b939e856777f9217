"""The scan: every camera's new recordings, taken through to a report."""

import logging
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from contextvars import copy_context
from functools import partial
from pathlib import Path
from queue import Empty, SimpleQueue
from threading import Thread
from typing import Any

from dsde.errors import DsdeError
from dsde.footage.polygons import is_inline
from dsde.locations import Location
from dsde.runtime.cluster import LazyCluster
from dsde.settings.site import CameraSettings, Site, SiteSettings, read_site
from dsde.site.config import open_site
from dsde.site.scan.camera import joined_summaries, scan_camera
from dsde.site.scan.failures import note_failure

Summary = dict[str, Any]
CameraScan = Callable[[], Summary]


def scan(
    config: Location = "dsde.toml",
    *,
    cameras: Iterable[str] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> dict[str, Summary]:
    """Take each camera's new recordings through to its incidents, its alerts and its report.

    Cameras are scanned side by side, and one that is slow or fails holds up no other.

    Args:
        config: The site's dsde.toml.
        cameras: The names of the cameras to scan. Default: all.
        workers: Local workers. Default: as in `config`, or one a core.
        scheduler: The address of a Dask scheduler to use instead.

    Returns:
        A summary by camera, whose `status` is "updated", "unchanged", "waiting" or "failed". It has the
        `added_frames`, the `new_incidents`, how many messages were `announced`, and the camera's `faults`; or
        else an `error`.

    Example:
        >>> dsde.scan("dsde.toml")["gate"]["status"] != "failed"
        True
    """
    return scan_site(config, cameras, workers, scheduler, lambda name, scan_one: scan_one())


def scan_site(
    config: Location,
    cameras: Iterable[str] | None,
    workers: int | None,
    scheduler: str | None,
    attempt: Callable[[str, CameraScan], Summary],
) -> dict[str, Summary]:
    """`attempt` runs one camera's scan, as often as it likes."""
    try:
        site, outage = open_site(config, strict=True), False
    except ConnectionError:  # a camera that was renamed must not begin a new workspace meanwhile
        site, outage = read_site(config), True
    chosen = site.chosen([cameras] if isinstance(cameras, str) else cameras)
    if workers is None and scheduler is None:
        workers, scheduler = site.settings.workers, site.settings.scheduler
    with LazyCluster(workers, scheduler) as shared:

        def scan_one(name: str) -> Summary:
            try:
                if outage and name not in site.placed_by_hand:
                    return attempt(name, partial(_scan_after_outage, site, name, shared))
                return attempt(name, partial(scan_camera, name, partial(_settings_now, site, name), shared))
            except Exception as error:
                return {"status": "failed", "error": _describe(name, error)}

        if len(chosen) == 1:
            return {name: scan_one(name) for name in chosen}
        return _side_by_side(list(chosen), scan_one, site.settings)


def _side_by_side(
    names: list[str], scan_one: Callable[[str], Summary], site: SiteSettings
) -> dict[str, Summary]:
    """While a camera works through a backlog, the others go on being scanned at the site's interval."""
    summaries: dict[str, Summary] = {}
    due = dict.fromkeys(names, 0.0)  # of those that are not running
    done = SimpleQueue[tuple[str, Summary]]()

    def start(name: str) -> None:
        # A daemon, so that Ctrl-C does not wait for a file server that has stopped answering.
        work = partial(copy_context().run, lambda: done.put((name, scan_one(name))))
        Thread(target=work, name=f"scan {name}", daemon=True).start()

    while len(summaries) < len(names) or len(due) < len(names):
        for name in sorted(due, key=due.__getitem__) if len(summaries) < len(names) else ():
            if due[name] <= time.monotonic() and len(names) - len(due) < site.cameras_at_once:
                del due[name]
                start(name)
        with suppress(Empty):
            name, summary = done.get(timeout=0.25)
            summaries[name] = joined_summaries(summaries.get(name, {}), summary)
            due[name] = time.monotonic() + site.every_seconds
    return {name: summaries[name] for name in names}


def _scan_after_outage(site: Site, name: str, shared: LazyCluster) -> Summary:
    try:
        site = open_site(site.path, strict=True)
    except ConnectionError as error:
        note_failure(name, site.cameras[name], error)
        raise
    return scan_camera(name, partial(_settings_now, site, name), shared)


def _settings_now(site: Site, name: str) -> CameraSettings:
    """As dsde.toml has them at this moment; or as it had, if it is being edited."""
    camera = site.cameras[name]
    with suppress(DsdeError, KeyError):
        camera = (
            read_site(site.path, only=name).cameras[name].model_copy(update={"workspace": camera.workspace})
        )
    return _with_zones_placed(camera, site)


def _with_zones_placed(camera: CameraSettings, site: Site) -> CameraSettings:
    """A zone that is no polygon is a file, and so relative to the site's file."""

    def placed(zones: list[str]) -> list[str]:
        return [
            each if is_inline(each) else str(site.path.parent / Path(each).expanduser()) for each in zones
        ]

    return camera.model_copy(update={"include": placed(camera.include), "exclude": placed(camera.exclude)})


def _describe(name: str, error: Exception) -> str:
    cause = " ".join(str(error).splitlines())
    if isinstance(error, DsdeError | OSError):
        return cause
    logging.getLogger("dsde").exception("%s: unexpected failure", name)
    return f"{type(error).__name__}: {cause}"


def troubles(summaries: dict[str, Summary]) -> list[str]:
    """A line for each camera that failed, or whose announcements did."""
    causes = {name: each.get("error") or each.get("webhook_error") for name, each in summaries.items()}
    return [f"{name}: {cause}" for name, cause in causes.items() if cause]
