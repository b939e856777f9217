"""The scan: every camera's new recordings, taken through to a report."""

import logging
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

from dsde.errors import DsdeError
from dsde.footage.polygons import is_inline
from dsde.locations import Location
from dsde.runtime.cluster import LazyCluster
from dsde.settings.site import CameraSettings, Site, read_site
from dsde.stages.scan.camera import scan_camera

Summary = dict[str, Any]
CameraScan = Callable[[], Summary]


def scan(
    config: Location = "dsde.toml",
    *,
    cameras: Iterable[str] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> dict[str, Summary]:
    """Ingest, detect, classify and report what is new for each camera in `config`, or for those named.

    Returns a summary by camera, whose `status` is "updated", "unchanged", "waiting" or "failed". A camera
    that fails has an `error`, and does not stop the others.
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
    site = read_site(config)
    chosen = site.chosen([cameras] if isinstance(cameras, str) else cameras)
    if workers is None and scheduler is None:
        workers, scheduler = site.settings.workers, site.settings.scheduler
    summaries = {}
    with LazyCluster(workers, scheduler) as shared:
        for name, camera in chosen.items():
            try:
                summaries[name] = attempt(
                    name, partial(scan_camera, name, _with_zones_placed(camera, site), shared)
                )
            except Exception as error:
                summaries[name] = {"status": "failed", "error": _describe(name, error)}
    return summaries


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
