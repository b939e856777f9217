"""How each of a site's cameras is doing. It only reads, so it can run beside a scan."""

import time
from collections.abc import Iterable
from contextlib import closing
from datetime import datetime, tzinfo
from itertools import product
from pathlib import Path
from typing import Any

from dsde.errors import DsdeError, InputError
from dsde.locations import Location
from dsde.settings.site import CameraSettings, read_site
from dsde.settings.timezones import iso
from dsde.site.config import open_site
from dsde.site.maintain.prune import cached_pages, frame_bytes, picture_sizes, result_sizes
from dsde.site.scan import failures, health
from dsde.site.scan.account import camera_coverage, camera_zone
from dsde.site.scan.alerts import trial_message
from dsde.site.scan.delivery import send_with_or_without_picture
from dsde.site.scan.destinations import DeliveryError, destinations
from dsde.site.scan.files import Listing
from dsde.site.scan.health import FAULT_WORDS, Fault, fault_text
from dsde.site.scan.state import ScanState, last_scan
from dsde.stages.ingest.times import site_timezone
from dsde.store.coverage import Coverage, Stretch
from dsde.store.cube import Cube
from dsde.store.runs import Run, run_names
from dsde.store.workspace import Workspace

Status = dict[str, Any]

_MOST_HOURS = 24 * 366
_MOST_GAPS, _SHORTEST_GAP_SECONDS = 20, 10.0
_GAPS_SECONDS, _GAPS_RECORDINGS = 7 * 86_400, 2048  # how far back gaps are looked for


def status(
    config: Location = "dsde.toml",
    *,
    cameras: Iterable[str] | None = None,
    prometheus: Location | None = None,
    hours: int = 24,
) -> dict[str, Status]:
    """Say how each camera is doing: its faults, what became of each hour, its backlog and its disk.

    Args:
        config: The site's dsde.toml.
        cameras: The names of the cameras to look at. Default: all.
        prometheus: Also write the figures to this file, in Prometheus's text format.
        hours: How many of the last hours to account for.

    Returns:
        By camera: its `state` ("ok", "waiting", or its worst fault), its `faults`, the times of its
        `last_footage`, `last_examined` and `last_scan`, the `backlog` of files and bytes, the latest `gaps`,
        any `error`, how many files were `skipped` and alerts are `undelivered`, and the bytes on `disk`.
        `coverage` has the seconds that were examined, skimmed, waiting, unreadable and not recorded, and
        `hours` has the same for each hour. Times are in the site's `timezone`.

    Example:
        >>> sorted(dsde.status("dsde.toml")["gate"]["disk"])
        ['frames', 'free', 'pictures', 'results']
    """
    if not 1 <= hours <= _MOST_HOURS:
        raise InputError(f"hours: must be from 1 to {_MOST_HOURS:,} (got {hours})")
    chosen = open_site(config).chosen([cameras] if isinstance(cameras, str) else cameras)
    found = {name: Checkup(camera, hours).status() for name, camera in chosen.items()}
    if prometheus is not None:
        _write_metrics(found, Path(prometheus).expanduser())
    return found


class Checkup:
    """Looks at one camera. What cannot be read is the camera's `error`."""

    def __init__(self, camera: CameraSettings, hours: int = 24) -> None:
        self.camera, self.now = camera, time.time()
        self.start = self.now - 3600 * hours
        self.state, self.faults = ScanState(), dict[str, Fault]()
        self.cube: Cube | None = None
        self.run: Run | None = None
        self.listing: Listing | None = None
        self.last_scan: float | None = None
        self.disk: dict[str, int | None] = {"frames": 0, "pictures": 0, "results": 0, "free": None}
        self.coverage = Coverage([Stretch(self.start, self.now, "not recorded")], None)
        for step in (self._read_workspace, self._list_footage, self._account):
            try:
                step()
            except (DsdeError, OSError) as error:
                since = self.state.failing_since or self.now
                self.faults.setdefault("failed", Fault(since, " ".join(str(error).split())))

    @property
    def zone(self) -> tzinfo | None:
        return camera_zone(self.camera, self.cube)

    def _read_workspace(self) -> None:
        workspace = Workspace(self.camera.workspace)
        self.state, self.cube = ScanState.read(workspace), Cube.find(workspace)
        self.last_scan = last_scan(workspace, self.state)
        failing = failures.failure_noted_elsewhere(workspace) or self.state
        if cause := failures.why_unwritable(workspace, for_anyone=True) or failing.error:
            self.faults["failed"] = Fault(failing.failing_since or self.last_scan or self.now, cause)
        self.disk["free"] = workspace.free_bytes()
        if self.cube is None:
            return
        runs = {name: Run.open(workspace, name) for name in run_names(workspace)}
        pictures, results = (
            sum(size for run in runs.values() for _, size in sizes_of(run))
            for sizes_of in (picture_sizes, result_sizes)
        )
        results += sum(size for _, size in cached_pages(workspace).values())
        self.disk |= {"frames": frame_bytes(self.cube), "pictures": pictures, "results": results}
        if run := runs.get(self.camera.run):
            self.run = run
            self.faults |= health.rule_faults(
                health.blind_rules(self.camera, self.cube, run), self.state, self.now
            )

    def _list_footage(self) -> None:
        camera, cube = self.camera, self.cube
        self.listing = Listing(camera, Workspace(camera.workspace), cube, self.state).look()
        self.faults |= health.footage_faults(camera, cube, self.state, self.listing, self.now)
        is_waiting = self.listing.ready or (cube and self.run and self.run.record.frames < cube.frames)
        if is_waiting and self.last_scan and health.is_behind(camera, self.last_scan, self.now):
            self.faults["behind"] = Fault(self.last_scan)
            if "stopped" not in self.state.faults:
                self.faults.pop("stopped", None)

    def _account(self) -> None:
        start = self.start
        if self.cube is not None:
            first, last = self.cube.recordings.recorded_span(last=_GAPS_RECORDINGS)
            start = min(start, max(first, last - _GAPS_SECONDS))
        self.coverage = self.account(start, self.now)

    def account(self, start: float, end: float) -> Coverage:
        return camera_coverage(self.camera, start, end, self.listing.backlog if self.listing else [])

    def _gaps(self) -> list[tuple[float, float]]:
        """Those after some footage. The present one counts once it is a fault."""
        if self.cube is None or not (last := self.cube.recordings[-1]).clock or not self.coverage.stretches:
            return []
        shortest, is_out = (
            max(_SHORTEST_GAP_SECONDS, 3 / last.fps),
            self.faults.keys() & {"stopped", "unreadable"},
        )
        return [
            (start, end)
            for start, end in self.coverage.gaps()
            if end - start > shortest
            and start > self.coverage.stretches[0].start
            and (end < self.now or is_out)
        ][-_MOST_GAPS:]

    def status(self) -> Status:
        cube, zone, state, listing = self.cube, self.zone, self.state, self.listing

        def shown(instant: float | None) -> str | None:
            return iso(instant, zone) if instant else None

        faults = {name: self.faults[name] for name in FAULT_WORDS if name in self.faults}
        recent = self.coverage.between(self.start, self.now)
        examined = [each.end for each in self.coverage.stretches if each.state in ("examined", "skimmed")]
        return {
            "state": next(iter(faults), "ok" if self.run else "waiting"),
            "faults": [
                {"fault": name, "since": shown(fault.since), "text": fault_text(name, fault, zone)}
                for name, fault in faults.items()
            ],
            "timezone": site_timezone(self.camera, cube),
            "last_footage": shown(cube.recordings.recorded_span()[1] if cube else None),
            "last_examined": shown(max(examined, default=None)),
            "last_scan": shown(self.last_scan),
            "coverage": recent.seconds(),
            "hours": [
                {"start": start.isoformat(), **{name: round(each, 3) for name, each in seconds.items()}}
                for start, seconds in recent.hours()
            ],
            "gaps": [
                {"start": shown(a), "end": shown(b), "seconds": round(b - a, 3)} for a, b in self._gaps()
            ],
            "backlog": {
                "files": len(listing.backlog) if listing else 0,
                "bytes": listing.waiting_bytes if listing else 0,
            },
            "frames": cube.frames if cube else 0,
            "recordings": len(cube.recordings) if cube else 0,
            "disk": self.disk,
            "error": faults["failed"].cause if "failed" in faults else None,
            "skipped": len(state.passed_over),
            "undelivered": state.undelivered,
            "delivery_error": state.delivery_error if state.undelivered else None,
            "workspace": self.camera.workspace,
        }


def send_test_alerts(config: Location, cameras: Iterable[str] | None) -> dict[str, dict[str, str | None]]:
    """By camera and destination: why the test did not arrive whole, or None."""
    outcomes: dict[str, dict[str, str | None]] = {}
    for name, camera in read_site(config).chosen(cameras).items():
        outcomes[name] = {}
        for destination in destinations(camera):
            try:
                with closing(destination):
                    cause = send_with_or_without_picture(destination, trial_message(name, camera))
                outcomes[name][destination.name] = cause and f"{cause}; set notify_pictures = false"
            except DeliveryError as error:
                outcomes[name][destination.name] = str(error)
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
        "last_scan_timestamp_seconds": ("When a scan last ended well.", lambda row: row["last_scan"]),
        "last_examined_timestamp_seconds": ("How far it is examined.", lambda row: row["last_examined"]),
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
    states = {
        (camera, state): each for camera, row in found.items() for state, each in row["coverage"].items()
    }
    gauge("coverage_seconds", "What became of the last hours.", dict(states.items()), "state")
    disk = {(camera, kind): size for camera, row in found.items() for kind, size in row["disk"].items()}
    gauge("disk_bytes", "What the workspace holds, and the room left.", dict(disk.items()), "kind")
    try:
        write_to_textfile(str(file), registry)
    except OSError as error:
        raise InputError(f"{file}: cannot be written ({error.strerror})") from None
