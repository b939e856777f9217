"""The cameras that a question is about, each with its stored results and the frames of the dates asked."""

import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from datetime import datetime, tzinfo
from functools import cached_property
from typing import TypeVar

import pandas as pd

from dsde.errors import DsdeError, InputError
from dsde.locations import Location, names_a_site
from dsde.settings.base import shortened
from dsde.settings.dates import DateRange
from dsde.settings.site import CameraSettings
from dsde.settings.timezones import clock_at
from dsde.site.config import open_site
from dsde.site.scan.account import camera_coverage, camera_zone
from dsde.store.coverage import Coverage, coverage
from dsde.store.cube import Cube
from dsde.store.dated_frames import footage_words, frames_between, meet_spans, merged_spans
from dsde.store.runs import Run, run_names
from dsde.store.workspace import Workspace

Result = TypeVar("Result")

_CAMERAS_AT_ONCE = 4
_LONGEST_TRACK_FRAMES = 2**18


@dataclass(frozen=True)
class StoredCamera:
    name: str
    cube: Cube
    run: Run
    settings: CameraSettings | None = None  # none for a workspace that was named by itself
    dates: DateRange = field(default_factory=DateRange)

    def during(self, dates: DateRange) -> "StoredCamera":
        return replace(self, dates=dates)

    @cached_property
    def zone(self) -> tzinfo | None:
        return camera_zone(self.settings, self.cube) if self.settings else self.cube.zone

    @cached_property
    def instants(self) -> tuple[float | None, float | None]:
        return self.dates.instants(self.zone)

    @cached_property
    def frames(self) -> list[range]:
        return frames_between(self.cube, *self.instants)

    @cached_property
    def frames_and_after(self) -> list[range]:
        """Where to read the tracks of `frames`, since a track is stored where it ends."""
        return merged_spans(range(span.start, span.stop + _LONGEST_TRACK_FRAMES) for span in self.frames)

    def begun_in_dates(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Of rows with `start_frame` and `clock`. The clock places those whose footage is elsewhere."""
        if self.dates.is_open:
            return rows
        start, end = (None if each is None else clock_at(each, self.zone) for each in self.instants)
        by_clock = rows.clock.between(start or datetime.min, end or datetime.max, inclusive="left")
        by_frame = meet_spans(self.frames, rows.start_frame, rows.start_frame)
        return rows[by_frame | (by_clock & (rows.start_frame < 0))]

    @cached_property
    def coverage(self) -> Coverage:
        """What became of each second of the dates that has passed; with no dates, of the footage's."""
        start, end = self.instants
        end = None if self.dates.is_open else min(end or float("inf"), self.now)
        if self.settings is None:
            return coverage(self.cube.workspace, self.run.name, start, end)
        return camera_coverage(self.settings.model_copy(update={"run": self.run.name}), start, end)

    @property
    def last_footage(self) -> float:
        return self.cube.recordings.recorded_span()[1]

    @property
    def now(self) -> float:
        """A recorder's clock may be a little ahead."""
        return max(time.time(), self.last_footage)

    def no_footage_words(self) -> str:
        return f"has no footage {self.dates.words(self.zone)}; {footage_words(self.cube, self.zone)}"


@dataclass
class Cameras:
    """`left_out` says why each of the others gives no answer."""

    stored: list[StoredCamera]
    left_out: dict[str, DsdeError | OSError] = field(default_factory=dict)

    @classmethod
    def open(
        cls, target: Location, names: str | Sequence[str] | None, run: str | None, dates: DateRange
    ) -> "Cameras":
        """Those of a dsde.toml with these names, or all; or a workspace, under its folder's name."""
        names = [names] if isinstance(names, str) else list(names or ())
        cameras = cls([])
        if names_a_site(target):
            chosen = open_site(target).chosen(names)
            opened = cameras._attempt(chosen, lambda name: _of_site(name, chosen[name], run, dates))
            cameras.stored = [*opened.values()]
            if not cameras.stored:
                raise cameras.failure()
        else:
            workspace = Workspace(target)
            own = workspace.location.replace("\\", "/").rpartition("/")[2]
            opened_run = Run.open(workspace, run or "default")
            if others := set(names) - {own}:
                raise InputError(f"{target}: has no camera {shortened(min(others))!r}; it is one, '{own}'")
            cameras.stored = [StoredCamera(own, Cube.open(workspace), opened_run, dates=dates)]
        dates.instants(cameras.stored[0].zone)  # refuses a reversed period
        return cameras

    def each(self, work: Callable[[StoredCamera], Result]) -> dict[str, Result]:
        """By name. A camera that fails is left out from then on, unless it is the last."""
        by_name = {camera.name: camera for camera in self.stored}
        results = self._attempt(by_name, lambda name: work(by_name[name]))
        self.stored = [by_name[name] for name in results]
        if not results:
            raise self.failure()
        return results

    def notes(self) -> list[str]:
        return [f"{name}: {error}" for name, error in self.left_out.items()]

    def failure(self) -> DsdeError | OSError:
        """A fault of the store comes before a camera that only lacks something."""
        faults = [error for error in self.left_out.values() if not isinstance(error, InputError)]
        names_by_cause: dict[str, list[str]] = {}
        for name, error in self.left_out.items():
            names_by_cause.setdefault(str(error), []).append(name)
        causes = [f"{', '.join(names)}: {cause}" for cause, names in names_by_cause.items()]
        return faults[0] if faults else InputError("; ".join(causes[:3]))

    def _attempt(self, names: Iterable[str], work: Callable[[str], Result]) -> dict[str, Result]:
        with ThreadPoolExecutor(_CAMERAS_AT_ONCE) as pool:
            futures = {name: pool.submit(work, name) for name in names}
        results = {}
        for name, future in futures.items():
            try:
                results[name] = future.result()
            except (DsdeError, OSError) as error:
                self.left_out[name] = error
        return results


class NotScannedError(InputError):
    """A camera of a site has no results, or none under the run's name."""


def _of_site(name: str, settings: CameraSettings, run: str | None, dates: DateRange) -> StoredCamera:
    workspace = Workspace(settings.workspace)
    cube, found = Cube.find(workspace), Run.find(workspace, run or settings.run)
    if cube is not None and found is not None:
        return StoredCamera(name, cube, found, settings, dates)
    if others := run_names(workspace):
        raise NotScannedError(f"has no run named '{run or settings.run}'; its runs are: {', '.join(others)}")
    raise NotScannedError("has not been scanned yet")
