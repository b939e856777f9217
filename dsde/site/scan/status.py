"""How each of a site's cameras is doing. It only reads, so it can run beside a scan."""

import time
from collections.abc import Iterable
from datetime import datetime
from itertools import product
from pathlib import Path
from typing import Any

from dsde.errors import DsdeError, InputError
from dsde.locations import Location
from dsde.settings.site import CameraSettings, read_site
from dsde.site.maintain.prune import cached_pages, frame_bytes, picture_sizes, result_sizes
from dsde.site.scan.alerts import fault_text, trial_message
from dsde.site.scan.delivery import DeliveryError, destinations
from dsde.site.scan.files import Listing
from dsde.site.scan.health import FAULT_WORDS, iso, stopped_since
from dsde.site.scan.state import ScanState
from dsde.store.cube import Cube
from dsde.store.runs import Run, run_names
from dsde.store.workspace import Workspace

Status = dict[str, Any]

_WORST_FIRST = ("failed", "stopped", "covered", "turned", "frozen")


def status(
    config: Location = "dsde.toml",
    *,
    cameras: Iterable[str] | None = None,
    prometheus: Location | None = None,
) -> dict[str, Status]:
    """Say how each camera is doing: its last footage, backlog, gaps, faults and disk.

    Args:
        config: The site's dsde.toml.
        cameras: The names of the cameras to look at. Default: all.
        prometheus: Also write the figures to this file, in Prometheus's text format.

    Returns:
        By camera: its `state` ("ok", "waiting", or its worst fault), its `faults`, the times of its
        `last_footage` and `last_scan`, the `backlog` of files and bytes, the latest `gaps`, any `error`,
        how many files were `skipped` and alerts are `undelivered`, and the bytes on `disk`.

    Example:
        >>> sorted(dsde.status("dsde.toml")["gate"]["disk"])
        ['frames', 'free', 'pictures', 'results']
    """
    chosen = read_site(config).chosen([cameras] if isinstance(cameras, str) else cameras)
    found = {name: camera_status(name, camera) for name, camera in chosen.items()}
    if prometheus is not None:
        _write_metrics(found, Path(prometheus).expanduser())
    return found


def camera_status(name: str, camera: CameraSettings) -> Status:
    """What cannot be read is the camera's `error`."""
    state, faults, now = ScanState(), dict[str, float](), time.time()
    row: Status = {"last_footage": None, "backlog": {"files": 0, "bytes": 0}, "frames": 0, "recordings": 0}
    row["disk"] = {"frames": 0, "pictures": 0, "results": 0, "free": None}
    runs: list[Run] = []
    try:
        workspace = Workspace(camera.workspace)
        state, cube = ScanState.read(workspace), Cube.find(workspace)
        faults = {fault: since for fault, since in state.faults.items() if fault != "stopped"}
        row["disk"]["free"] = workspace.free_bytes()
        if cube is not None:
            runs = [Run.open(workspace, each) for each in run_names(workspace)]
            row |= {"frames": cube.frames, "recordings": len(cube.recordings)}
            row["last_footage"] = iso(max(state.footage_until or 0, cube.recordings[-1].ended))
            row["disk"]["frames"] = frame_bytes(cube)
            for kind, sizes_of in (("pictures", picture_sizes), ("results", result_sizes)):
                row["disk"][kind] = sum(size for run in runs for _, size in sizes_of(run))
            row["disk"]["results"] += sum(size for _, size in cached_pages(workspace).values())
        listing = Listing(camera, workspace, cube, state).look()
        files = listing.settling + sum(len(source.files) for source in listing.ready)
        row["backlog"] = {"files": files, "bytes": listing.waiting_bytes}
        if cube is not None and (since := stopped_since(camera, cube, state, listing.newest_write, now)):
            faults["stopped"] = since
    except (DsdeError, OSError) as error:
        state.error = " ".join(str(error).split())
    if state.error:
        faults["failed"] = state.failing_since or now
    worst_first = [fault for fault in _WORST_FIRST if fault in faults]
    return {
        "state": next(iter(worst_first), "ok" if runs else "waiting"),
        "faults": [
            {
                "fault": fault,
                "since": iso(faults[fault]),
                "text": fault_text(fault, faults[fault], state.error),
            }
            for fault in worst_first
        ],
        **row,
        "last_scan": state.last_scan and iso(state.last_scan),
        "gaps": [{"start": iso(a), "end": iso(b), "seconds": round(b - a, 3)} for a, b in state.gaps],
        "error": state.error,
        "skipped": len(state.passed_over),
        "undelivered": state.undelivered,
        "workspace": camera.workspace,
    }


def send_test_alerts(config: Location, cameras: Iterable[str] | None) -> dict[str, dict[str, str | None]]:
    """By camera and destination: why the test did not arrive, or None."""
    outcomes: dict[str, dict[str, str | None]] = {}
    for name, camera in read_site(config).chosen(cameras).items():
        outcomes[name] = dict.fromkeys(senders := destinations(camera))
        for destination, send in senders.items():
            try:
                send(trial_message(name, camera))
            except DeliveryError as error:
                outcomes[name][destination] = str(error)
    return outcomes


def _write_metrics(found: dict[str, Status], file: Path) -> None:
    from prometheus_client import CollectorRegistry, Gauge, write_to_textfile

    registry = CollectorRegistry()

    def gauge(name: str, meaning: str, values: dict[tuple[str, ...], Any], *labels: str) -> None:
        metric = Gauge(f"dsde_{name}", meaning, ["camera", *labels], registry=registry)
        for key, value in values.items():
            if value is not None:
                metric.labels(*key).set(
                    datetime.fromisoformat(value).timestamp() if isinstance(value, str) else value
                )

    plain = {
        "up": ("1 if the camera has no fault.", lambda row: not row["faults"]),
        "last_footage_timestamp_seconds": ("When its newest footage ended.", lambda row: row["last_footage"]),
        "last_scan_timestamp_seconds": ("When a scan last had work.", lambda row: row["last_scan"]),
        "backlog_files": ("Files not yet taken.", lambda row: row["backlog"]["files"]),
        "backlog_bytes": ("Their size.", lambda row: row["backlog"]["bytes"]),
        "gap_seconds": ("The latest gaps, together.", lambda row: sum(gap["seconds"] for gap in row["gaps"])),
        "skipped_files": ("Files that were unusable, or copies.", lambda row: row["skipped"]),
        "undelivered_alerts": ("Alerts that wait to be sent.", lambda row: row["undelivered"]),
        "frames": ("Frames in the archive.", lambda row: row["frames"]),
    }
    for name, (meaning, value_of) in plain.items():
        gauge(name, meaning, {(camera,): value_of(row) for camera, row in found.items()})
    has = {(camera, each["fault"]) for camera, row in found.items() for each in row["faults"]}
    faults: dict[tuple[str, ...], Any] = {key: key in has for key in product(found, FAULT_WORDS)}
    gauge("fault", "1 while the camera has this fault.", faults, "fault")
    disk = {(camera, kind): size for camera, row in found.items() for kind, size in row["disk"].items()}
    gauge("disk_bytes", "What the workspace holds, and the room left.", dict(disk.items()), "kind")
    try:
        write_to_textfile(str(file), registry)
    except OSError as error:
        raise InputError(f"{file}: cannot be written ({error.strerror})") from None
