"""The cameras under review, each as it stands now: its footage, its incidents and the verdicts on them."""

import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dsde.errors import DsdeError, InputError
from dsde.frames import BOX
from dsde.locations import Location
from dsde.settings.review import ReviewSettings
from dsde.settings.site import CameraSettings, read_site
from dsde.stages.incidents import table
from dsde.store.cube import Cube
from dsde.store.run_record import RunRecord
from dsde.store.runs import Run, run_folder
from dsde.store.tables import DETECTIONS
from dsde.store.verdicts import CONFIRMED, Standing, Verdicts
from dsde.store.workspace import Workspace
from dsde.web.review.jobs import Job

SAFE, UNSAFE = "safe", "unsafe"
NOT_RULES = (table.ACT, table.REVIEWED, "unusual", "track")
SAID = ["id", "subject", "verdict", "label", "note", "by", "at"]

_FRESH_SECONDS = 1.0  # a page's many requests share one look at the store
_SLACK_FRAMES = 64
_DETECTION_COLUMNS = ["frame", "source", "source_time", "time", "clock", *BOX, "track", "object"]
_LISTED = [
    *("reason", "kind", "description", "priority", "object", "duration", "source", "source_time", "clock"),
    *("incident", "track", "tracks", "start_frame", "end_frame", "peak_frame", *BOX),
]


class GoneError(InputError):
    """What a page asks for is not there, or no longer."""


class Results:
    """A run as it stood when it was read. A camera that has not been scanned has no cube and no run."""

    def __init__(self, cube: Cube | None, run: Run | None) -> None:
        self._cube, self._run = cube, run
        self._matches: dict[str, list[int]] = {}
        self._period = lru_cache(2)(self._read_period)

    @property
    def exist(self) -> bool:
        return self._cube is not None and self._run is not None

    def are_of(self, cube: Cube | None, run: Run | None) -> bool:
        def state(cube: Cube | None, run: Run | None) -> tuple[Any, Any]:
            return cube and cube.recordings.record(), run and run.record

        return state(cube, run) == state(self._cube, self._run)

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
        rows = self.run.incidents() if self.exist else None
        rows = (table.empty() if rows is None or rows.empty else rows)[_LISTED]
        rows = rows.drop_duplicates("incident", keep="last")  # a scan may be moving one to a later period
        return rows.assign(key="i-" + rows.incident, rule=~rows.kind.isin(NOT_RULES)).reset_index(drop=True)

    def detections(self, start: int, stop: int) -> pd.DataFrame:
        periods = self.run.periods_between(start, stop) or self.run.periods[-1:]
        found = pd.concat(map(self._period, periods), ignore_index=True)
        return found[(found.frame >= start) & (found.frame < stop)]

    def _read_period(self, period: range) -> pd.DataFrame:
        return self.run.read(DETECTIONS, period.start, period.stop, _DETECTION_COLUMNS)

    def with_verdicts(self, standing: Standing) -> pd.DataFrame:
        """The incidents, and after them what reviewers judged but the run does not list."""
        self._match(standing)
        said = standing.table
        pairs = [(position, row) for row, each in enumerate(said.id) for position in self._matches[each]]
        latest = pd.Series(dict(pairs), dtype=np.int64).reindex(self.incidents.index, fill_value=-1)
        listed = self.incidents.join(said[SAID].reindex(latest).set_axis(latest.index))
        alone = said.drop(index=[row for _, row in pairs])
        alone = alone[alone.reason.notna() | (alone.verdict == CONFIRMED)]
        return pd.concat([listed, as_rows(alone)], ignore_index=True) if len(alone) else listed

    def _match(self, standing: Standing) -> None:
        """Place the verdicts not yet placed. Only one whose incident has changed needs its boxes compared."""
        new = standing.table[~standing.table.id.isin(list(self._matches))]
        if new.empty:
            return
        found: dict[str, list[int]] = {each: [] for each in new.id}
        incidents = self.incidents.reset_index(names="position")
        unchanged = new.merge(incidents, on=["incident", "reason", "source", "source_time"])
        found |= {each: [position] for each, position in zip(unchanged.id, unchanged.position, strict=True)}
        rest = standing.only(each for each, positions in found.items() if not positions)
        if len(rest) and len(incidents):
            spans = rest.spans(self.cube)
            edges = [period.start for period in self.run.periods]
            for _, group in spans.groupby(np.searchsorted(edges, spans.start_frame, side="right")):
                start, end = group.start_frame.min(), group.end_frame.max()
                near = incidents[(incidents.start_frame <= end) & (incidents.end_frame >= start)]
                if len(near):
                    some, seen = (
                        rest.only(group.id),
                        self.detections(start - _SLACK_FRAMES, end + _SLACK_FRAMES),
                    )
                    for position, row in some.pairs(self.cube, near, seen).itertuples(index=False):
                        found[some.table.id[row]].append(near.position.iloc[position])
        self._matches |= found


def as_rows(said: pd.DataFrame) -> pd.DataFrame:
    """Verdicts that stand on no incident, with an incident's columns."""
    return said.assign(
        key="v-" + said.subject,
        reason=said.reason.fillna(said.label),
        kind=table.REVIEWED,
        description="Kept by its verdict",
        priority=np.where(said.verdict == CONFIRMED, 3.0, -1.0),
        clock=pd.to_datetime(said.clock, format="ISO8601"),
    )


@dataclass(frozen=True)
class Snapshot:
    results: Results
    standing: Standing
    rows: pd.DataFrame  # of the queue


@dataclass
class Camera:
    name: str
    workspace: Workspace
    run: str
    settings: CameraSettings | None = None  # none for a workspace that is reviewed by itself
    job: Job = field(default_factory=Job)
    candidate: dict[str, Any] | None = None  # a trained classifier, until it is accepted or rejected

    def __post_init__(self) -> None:
        self.verdicts = Verdicts(self.workspace)
        self._lock, self._looked = threading.Lock(), 0.0
        self._snapshot: Snapshot | None = None

    def now(self, *, fresh: bool = False) -> Snapshot:
        with self._lock:
            last = self._snapshot
            if last is not None and not fresh and time.monotonic() - self._looked < _FRESH_SECONDS:
                return last
            cube, run = Cube.find(self.workspace), Run.find(self.workspace, self.run)
            results = last.results if last and last.results.are_of(cube, run) else Results(cube, run)
            standing = self.verdicts.read()
            if last is None or results is not last.results or standing is not last.standing:
                rows = results.with_verdicts(standing)
                last = Snapshot(
                    results, standing, rows.assign(camera=self.name, day=rows.clock.dt.floor("D"))
                )
            self._snapshot, self._looked = last, time.monotonic()
            return last

    def outdate(self) -> None:
        self._looked = -_FRESH_SECONDS


@dataclass
class Site:
    """`config` is the site's dsde.toml; `rules` is the rules file of a workspace reviewed by itself."""

    title: str
    cameras: dict[str, Camera]
    settings: ReviewSettings
    config: Path | None = None
    rules: Path | None = None
    cluster: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def open(cls, target: Location, run: str | None, rules: Location | None, given: dict[str, Any]) -> "Site":
        path = Path(target).expanduser()
        if "://" not in str(target) and (path.is_file() or (path.suffix == ".toml" and not path.is_dir())):
            if rules is not None:
                raise InputError(f"{target}: holds its cameras' rules, so --rules is not needed")
            site = read_site(path)
            cameras = {
                name: Camera(name, Workspace(each.workspace), run or each.run, each)
                for name, each in site.cameras.items()
            }
            settings = ReviewSettings.parse(site.settings.review.model_dump() | given)
            cluster = {"workers": site.settings.workers, "scheduler": site.settings.scheduler}
            run_folder(run or "default")
            return cls(site.path.parent.name, cameras, settings, site.path, cluster=cluster)
        workspace, settings = Workspace(target), ReviewSettings.parse(given)
        Run.open(workspace, run or "default")
        name = workspace.location.replace("\\", "/").rpartition("/")[2]
        camera = Camera(name, workspace, run or "default")
        rules = rules or (workspace.url("rules.toml") if workspace.is_local else None)
        return cls(
            name, {name: camera}, settings, rules=Path(rules).expanduser().absolute() if rules else None
        )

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
