"""The cameras under review, each as it stands now: its footage, its incidents and the verdicts on them."""

import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import pandas as pd

from dsde.errors import DsdeError, InputError
from dsde.frames import BOX
from dsde.locations import Location, names_a_site
from dsde.settings.review import ReviewSettings
from dsde.settings.site import CameraSettings
from dsde.site.config import open_site
from dsde.store.cube import Cube
from dsde.store.current_verdicts import CurrentVerdicts
from dsde.store.judged import HIDDEN, OPEN, VERDICT_COLUMNS, Judged, by_moment, no_rows, states
from dsde.store.mutes import Mute, Mutes
from dsde.store.run_record import RunRecord
from dsde.store.runs import Run, run_folder
from dsde.store.tables import DETECTIONS
from dsde.store.verdicts import CONFIRMED, DISMISSED, Verdicts
from dsde.store.versions import digest
from dsde.store.workspace import Workspace
from dsde.web.review.jobs import Job

OF_RUN = "@"  # in a row's key, before the name of a run that is not the camera's own

_FRESH_SECONDS = 1.0  # a page's many requests share one look at the store
_REREAD_SECONDS = 10.0  # an unchanged dsde.toml may name a file that has changed
_MOST_OTHER_RUNS = 4
_DETECTION_COLUMNS = [
    "frame",
    "source",
    "source_time",
    "time",
    "clock",
    *BOX,
    "track",
    "object",
    "detection",
    "event",
]


class GoneError(InputError):
    """What a page asks for is not there, or no longer."""


class Results:
    """A run as it stood when it was read. A camera that has not been scanned has no cube and no run."""

    def __init__(self, cube: Cube | None, run: Run | None) -> None:
        self._cube, self._run = cube, run
        self._period = lru_cache(2)(self._read_period)
        self.version = digest(cube and cube.recordings.record(), run and run.record.as_json())

    @property
    def exist(self) -> bool:
        return self._cube is not None and self._run is not None

    @property
    def cube(self) -> Cube:
        if self._cube is None:
            raise GoneError("this camera has no footage yet")
        return self._cube

    @property
    def run(self) -> Run:
        if self._run is None:
            raise GoneError("this camera's footage has not been scored yet")
        return self._run

    @property
    def record(self) -> RunRecord:
        return self._run.record if self._run else RunRecord()

    @cached_property
    def incidents(self) -> pd.DataFrame:
        """As the run lists them."""
        return self.run.incidents() if self.exist and self.run.has_done("incidents") else no_rows()

    @cached_property
    def judged(self) -> Judged:
        return Judged(self.cube, self.run, detections=self.detections)

    def detections(self, start: int, stop: int) -> pd.DataFrame:
        periods = self.run.periods_between(start, stop) or self.run.periods[-1:]
        found = pd.concat(map(self._period, periods), ignore_index=True)
        return found[(found.frame >= start) & (found.frame < stop)]

    def _read_period(self, period: range) -> pd.DataFrame:
        return self.run.read(DETECTIONS, period.start, period.stop, _DETECTION_COLUMNS)


@dataclass(frozen=True)
class Snapshot:
    """`rows` are those of `judged_incidents`, with the `camera`, the `day`, and the `key` that pages use."""

    results: Results
    verdicts: CurrentVerdicts
    mutes: list[Mute]
    rows: pd.DataFrame
    version: str

    @cached_property
    def queue(self) -> pd.DataFrame:
        """One row for each moment."""
        return by_moment(self.rows)

    @cached_property
    def sharing(self) -> pd.DataFrame:
        """The `incident` and `reason` of each that shares a row of the queue, under that row's index."""
        also = self.queue.also[self.queue.also.map(len) > 0].explode()
        return pd.DataFrame(also.tolist(), also.index, ["incident", "reason"], dtype="str")

    @cached_property
    def states(self) -> pd.Series:
        return states(self.queue).astype(pd.CategoricalDtype([OPEN, CONFIRMED, DISMISSED, HIDDEN]))

    @cached_property
    def open_count(self) -> int:
        return int((self.states == OPEN).sum())

    @cached_property
    def labels_in_use(self) -> dict[str, datetime]:
        return self.verdicts.labels_in_use()

    @cached_property
    def harmless_labels(self) -> set[str]:
        return self.verdicts.harmless_labels()


@dataclass
class Camera:
    name: str
    workspace: Workspace
    run: str
    settings: CameraSettings | None = None  # none for a workspace that is reviewed by itself
    job: Job = field(default_factory=Job)
    candidate: dict[str, Any] | None = None  # a trained classifier, until it is accepted or rejected

    def __post_init__(self) -> None:
        self.verdicts, self.mutes = Verdicts(self.workspace), Mutes(self.workspace)
        self.judging = threading.Lock()  # held from looking at a row's verdict to storing the next
        self._lock, self._looked, self._key_suffix = threading.Lock(), 0.0, ""
        self._snapshot: Snapshot | None = None
        self._other_run = lru_cache(_MOST_OTHER_RUNS)(self._open_run)

    def now(self, *, fresh: bool = False) -> Snapshot:
        with self._lock:
            last = self._snapshot
            if last is not None and not fresh and time.monotonic() - self._looked < _FRESH_SECONDS:
                return last
            results = Results(Cube.find(self.workspace), Run.find(self.workspace, self.run))
            results = last.results if last and last.results.version == results.version else results
            verdicts, mutes = self.verdicts.read(), self.mutes.read()
            version = digest(self.name, results.version, verdicts.version, [mute.id for mute in mutes])
            if last is None or version != last.version:
                last = Snapshot(results, verdicts, mutes, self._rows(results, verdicts, mutes), version)
            self._snapshot, self._looked = last, time.monotonic()
            return last

    def _rows(self, results: Results, verdicts: CurrentVerdicts, mutes: list[Mute]) -> pd.DataFrame:
        if results.exist:
            rows = results.judged.rows(verdicts, mutes)
        else:
            rows = no_rows().assign(**dict.fromkeys([*VERDICT_COLUMNS, "pieces"], pd.Series(dtype="str")))
        keys = ("i-" + rows.incident).mask(
            rows.incident.str.startswith("v"), "v-" + rows.subject.astype("str")
        )
        return rows.assign(camera=self.name, key=keys + self._key_suffix, day=rows.clock.dt.floor("D"))

    def outdate(self) -> None:
        self._looked = -_FRESH_SECONDS

    def with_run(self, name: str) -> "Camera":
        """This camera as another of its runs saw it. Its rows can be played and judged like any."""
        return self if name == self.run else self._other_run(name)

    def _open_run(self, name: str) -> "Camera":
        run_folder(name)  # refuses what cannot be a run's name
        other = Camera(self.name, self.workspace, name, self.settings, self.job)
        other.verdicts, other.judging, other._key_suffix = self.verdicts, self.judging, OF_RUN + name
        return other


@dataclass
class Site:
    """`config` is the site's dsde.toml; `rules` is the rules file of a workspace reviewed by itself."""

    title: str
    cameras: dict[str, Camera]
    settings: ReviewSettings
    config: Path | None = None
    rules: Path | None = None
    cluster: dict[str, Any] = field(default_factory=dict)
    run: str | None = None  # the one to review, in place of each camera's own
    given: dict[str, Any] = field(default_factory=dict)  # the settings that overrule the file's
    problem: str | None = None  # why the file as it is now cannot be used

    def __post_init__(self) -> None:
        self._lock, self._read_at = threading.Lock(), 0.0
        self._stamp: tuple[int, int] | None = None

    @classmethod
    def open(cls, target: Location, run: str | None, rules: Location | None, given: dict[str, Any]) -> "Site":
        if names_a_site(target):
            if rules is not None:
                raise InputError(f"{target}: holds its cameras' rules, so --rules is not needed")
            run_folder(run or "default")
            site = cls("", {}, ReviewSettings.parse(given), run=run, given=given)
            site._read(Path(target))
            return site
        workspace, settings = Workspace(target), ReviewSettings.parse(given)
        Run.open(workspace, run or "default")
        name = workspace.location.replace("\\", "/").rpartition("/")[2]
        camera = Camera(name, workspace, run or "default")
        rules = rules or (workspace.url("rules.toml") if workspace.is_local else None)
        return cls(
            name, {name: camera}, settings, rules=Path(rules).expanduser().absolute() if rules else None
        )

    def refresh(self) -> None:
        """Follow dsde.toml. While it has a mistake, the cameras stay as they were."""
        if self.config is None:
            return
        with self._lock:
            try:
                status = self.config.stat()
                stamp = status.st_mtime_ns, status.st_size
                if stamp != self._stamp or time.monotonic() - self._read_at > _REREAD_SECONDS:
                    self._stamp, self._read_at = stamp, time.monotonic()
                    self._read(self.config)
                    self.problem = None
            except (DsdeError, OSError) as error:
                self.problem = f"{error}. Until that is mended, the earlier settings are in use."

    def _read(self, file: Path) -> None:
        site = open_site(file)
        self.settings = ReviewSettings.parse(site.settings.review.model_dump() | self.given)
        self.title, self.config = site.path.parent.name, site.path
        self.cluster = {"workers": site.settings.workers, "scheduler": site.settings.scheduler}
        cameras = {}
        for name, each in site.cameras.items():
            workspace, run, known = Workspace(each.workspace), self.run or each.run, self.cameras.get(name)
            if known is None or known.workspace.location != workspace.location:
                known = Camera(name, workspace, run)
            elif known.run != run:
                known = Camera(name, workspace, run, job=known.job)
            known.settings, cameras[name] = each, known
        self.cameras = cameras

    def camera(self, name: str) -> Camera:
        if name not in self.cameras:
            raise GoneError(f"there is no camera '{name}'")
        return self.cameras[name]

    def each(self, work: Callable[[Camera], Any], only: str = "") -> Iterator[tuple[Camera, Any, str | None]]:
        """Each camera with what `work` gives for it, or else why it failed: one must not hide the rest."""

        def attempt(camera: Camera) -> tuple[Camera, Any, str | None]:
            try:
                return camera, work(camera), None
            except (DsdeError, OSError) as error:
                return camera, None, f"{camera.name}: {error}"

        cameras = [self.camera(only)] if only else self.cameras.values()
        with ThreadPoolExecutor(8) as pool:  # an object store answers slowly
            return iter(list(pool.map(attempt, cameras)))

    def snapshots(self) -> list[Snapshot]:
        """Of the cameras that can be read."""
        return [now for _, now, _ in self.each(Camera.now) if now]
