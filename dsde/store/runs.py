"""Stored runs: the tables that one set of settings gave, and how far each stage has got with them.

Each file is replaced whole and the record is replaced last, so readers need no lock. Writers hold the
workspace's.
"""

import re
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from itertools import groupby, pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from pydantic import ValidationError

from dsde.errors import DamagedStoreError, InputError
from dsde.frames import BOX
from dsde.settings.base import Settings
from dsde.settings.stages import comes_after
from dsde.store import format_1, tables
from dsde.store.catalogue import HEAD
from dsde.store.cube import Cube
from dsde.store.parts import Findings, from_ranges, read_findings, write_findings
from dsde.store.run_folders import RECORD as RECORD
from dsde.store.run_folders import run_folder as run_folder
from dsde.store.run_record import RunRecord, StageProgress
from dsde.store.swap import redirections
from dsde.store.tables import DETECTIONS, EVENTS, INCIDENTS, REGIONS, SCORED, SUPPRESSED, TRACKS
from dsde.store.versions import FORMAT_VERSION, check_version, digest
from dsde.store.workspace import Workspace

if TYPE_CHECKING:
    import pandas as pd

REPORT = "report.html"
EVALUATION = "evaluation.html"
COMPARISON = "comparison.html"


def parts_folder(name: str, scoring: str = "") -> str:
    return f"{run_folder(name)}/parts/{scoring}".rstrip("/")


def run_names(workspace: Workspace) -> list[str]:
    moved = redirections(workspace)
    names = {name for name in workspace.names("runs") if workspace.exists(f"runs/{name}/{RECORD}")}
    return sorted(names - set(moved.values()) | set(moved))


@dataclass
class Run:
    workspace: Workspace
    name: str
    record: RunRecord
    stored_as: str | None = None  # another name, until a promotion has moved its files into place
    _stage: tuple[str, str | None] = field(default=("detect", None), repr=False, compare=False)

    @classmethod
    def find(cls, workspace: Workspace, name: str) -> "Run | None":
        stored_as = redirections(workspace).get(name)
        key = f"{run_folder(stored_as or name)}/{RECORD}"
        if not workspace.exists(key):
            return None
        record = workspace.read_json(key)
        check_version(record, workspace.url(key))
        try:
            return cls(workspace, name, RunRecord.model_validate(record), stored_as)
        except ValidationError:
            raise workspace.damaged(key, "is corrupt") from None

    @classmethod
    def open(cls, workspace: Workspace, name: str) -> "Run":
        run = cls.find(workspace, name)
        if run is None:
            Cube.open(workspace)  # says so if this is no workspace at all
            others = ", ".join(run_names(workspace))
            remedy = f"its runs are: {others}" if others else "run `dsde detect`"
            raise InputError(f"{workspace.location}: has no finished run named '{name}'; {remedy}")
        return run

    @classmethod
    def without_record(cls, workspace: Workspace, name: str) -> "Run":
        """A new run, or what is left of one that was being remade or whose record was lost."""
        folder, starts = run_folder(name), {}
        for each in workspace.names(folder):
            if each.endswith(".parquet"):
                files = (
                    re.fullmatch(r"(\d+)\.parquet", file) for file in workspace.names(f"{folder}/{each}")
                )
                if found := [int(match[1]) for match in files if match]:
                    starts[each.removesuffix(".parquet")] = found
                else:  # a table of format 1, in the way of its folder; the parts make it again
                    workspace.remove(f"{folder}/{each}")
        edges = sorted({*starts.get(REGIONS, []), *starts.get(DETECTIONS, [])})
        return cls(workspace, name, RunRecord(edges=edges, tables=sorted(starts)))

    def with_record(self, **changes: Any) -> "Run":
        """A copy whose record differs, and which is never saved."""
        record = self.record.model_copy(update={**changes, "fingerprint": None}, deep=True)
        return Run(self.workspace, self.name, record, self.stored_as)

    @property
    def state(self) -> str:
        """A digest that changes whenever a stage has changed the run."""
        return digest(self.record.fingerprint, self.record.model_dump(include={"stages"}))

    @property
    def folder(self) -> str:
        if self.stored_as and self.name not in redirections(self.workspace):
            self.stored_as = None
        return run_folder(self.stored_as or self.name)

    def key(self, name: str) -> str:
        return f"{self.folder}/{name}"

    def file(self, table: str, start: int) -> str:
        return tables.period_file(self.folder, table, start)

    def files(self) -> list[str]:
        """Every Parquet file that the run has or should have."""
        if self._format_1:
            return [*map(self._format_1.key, format_1.STORED), *(part.key for part in self._format_1.parts)]
        keys = []
        for table in sorted({*tables.ALWAYS_PRESENT, *self.record.tables}):
            present = set(self.workspace.names(self.key(f"{table}.parquet")))
            for key in (self.file(table, period.start) for period in self.periods):
                if table in (*tables.ALWAYS_PRESENT, REGIONS) or key.rpartition("/")[2] in present:
                    keys.append(key)
        return keys

    # Reading

    @property
    def periods(self) -> list[range]:
        return self.periods_between(0, self.record.frames)

    def periods_between(self, start: int, stop: int) -> list[range]:
        frames = self.record.frames
        edges = tables.fixed_edges(0, frames) if self._format_1 else self.record.edges
        spans = pairwise([*edges[max(0, bisect_right(edges, start) - 1) :], frames])
        return [range(first, last) for first, last in spans if first < min(stop, last) and last > start]

    def read(
        self, table: str, start: int = 0, stop: int | None = None, columns: Sequence[str] | None = None
    ) -> "pd.DataFrame":
        """The rows that belong to the frames [start, stop). A table that was never written is empty."""
        import pandas as pd

        stop = self.record.frames if stop is None else stop
        try:
            found = self._read(table, start, stop)
        except DamagedStoreError:
            latest = Run.find(self.workspace, self.name)
            if latest is None or latest.record.edges == self.record.edges:
                raise
            found = latest._read(table, start, stop)  # a writer has just compacted or migrated it
        if not found:
            return pd.DataFrame(columns=columns or [])
        rows = tables.join(found, columns).to_pandas()
        by = tables.IDS.get(table)
        return rows.sort_values(by, ignore_index=True) if by in rows else rows

    def _read(self, table: str, start: int, stop: int) -> list[pa.Table]:
        periods = self.periods_between(start, stop) or self.periods[-1:]  # for the columns, at least
        found = (self.stored_rows(table, period) for period in periods)
        return [tables.rows_between(table, each, start, stop) for each in found if each is not None]

    def stored_rows(self, table: str, period: range) -> pa.Table | None:
        if self._format_1:
            return self._format_1.rows(table, period)
        key = self.file(table, period.start)
        if table not in tables.ALWAYS_PRESENT and not self.workspace.exists(key):
            return None
        return tables.rows_between(table, self.workspace.read_arrow(key), period.start, period.stop)

    def detections(self) -> "pd.DataFrame":
        return self.read(DETECTIONS)

    def tracks(self) -> "pd.DataFrame":
        return self.read(TRACKS)

    def events(self) -> "pd.DataFrame":
        return self.read(EVENTS)

    def incidents(self) -> "pd.DataFrame":
        """None until the incidents stage has seen these tracks."""
        rows = self.read(INCIDENTS)
        return rows if self.has_done("incidents") else rows[:0]

    def scored_frames(self, start: int = 0, stop: int | None = None) -> NDArray[np.int64]:
        stop = self.record.frames if stop is None else stop
        periods = self.periods_between(start, stop)
        ranges = self.read(SCORED, periods[0].start, stop).to_numpy().tolist() if periods else []
        frames = from_ranges(ranges)
        return frames[(frames >= start) & (frames < stop)]

    def findings(self, period: range) -> Findings:
        """What scoring found in a period; nothing, with no coverage, where it has yet to look."""
        if self._format_1:
            return self._format_1.findings(period)
        key = self.file(REGIONS, period.start)
        if not self.workspace.exists(key):
            return Findings.join([])
        return read_findings(self.workspace, key).between(period.start, period.stop)

    def masks(self, frames: Iterable[int]) -> Iterator[NDArray[np.bool_]]:
        """Each frame's foreground at its source's size; empty for a frame that was not scored."""
        if not self.record.masks:
            raise InputError(
                f"{self.workspace.url(self.folder)}: was made without masks; "
                "run `dsde detect` again with --masks"
            )
        return self._paint_masks(Cube.open(self.workspace), frames)

    def _paint_masks(self, cube: Cube, frames: Iterable[int]) -> Iterator[NDArray[np.bool_]]:
        import cv2

        for periods, group in groupby(map(int, frames), lambda frame: self.periods_between(frame, frame + 1)):
            found, suppressed = Findings.join([*map(self.findings, periods)]), set[tuple[int, ...]]()
            for period in periods:
                rows = self.read(SUPPRESSED, period.start, period.stop, ["frame", *BOX])
                suppressed.update(rows.itertuples(index=False, name=None))
            for frame in group:
                canvas = np.zeros((cube.height, cube.width), np.uint8)
                for box, mask in found.masks(frame):
                    if (frame, *box) not in suppressed:
                        canvas[box[1] : box[3], box[0] : box[2]][mask] = 255
                recording = cube.recordings[int(cube.locate(frame))]
                size = (recording.width, recording.height)
                yield (canvas if size == canvas.shape[::-1] else cv2.resize(canvas, size)) > 127

    # Writing

    def has_done(self, stage: str) -> bool:
        """Whether the stage has finished on this run, though footage may have been added since."""
        return stage in self.record.stages

    def periods_due(self, stage: str, key: str) -> list[range]:
        """The periods that `stage` has yet to do with the settings whose digest is `key`."""
        done = self.record.stages.get(stage)
        return self.periods_between(done.until if done and done.key == key else 0, self.record.frames)

    @contextmanager
    def stage(self, name: str, key: str, settings: Settings | None = None) -> Iterator[list[range]]:
        """Gives the periods due. What is written inside is this stage's, and outdates later stages there.

        A block that ends without an error records the stage as done, with its `settings` and whatever
        the block has set in the record.
        """
        with self.updating() as record, self.writing_as(name, key):
            yield self.periods_due(name, key)
            record.stages[name] = StageProgress(key=key, until=record.frames)
            if settings is not None:
                record.stage_settings[name] = settings.model_dump(mode="json")

    @contextmanager
    def writing_as(self, stage: str, key: str | None = None) -> Iterator[None]:
        """As `stage`, for a writer that records its own completion."""
        outer, self._stage = self._stage, (stage, key)
        try:
            yield
        finally:
            self._stage = outer

    @contextmanager
    def updating(self) -> Iterator[RunRecord]:
        """Gives the record, and saves it afterwards if it has changed."""
        before = self.record.model_copy(deep=True)
        yield self.record
        if self.record != before:
            self.save()

    def write(self, table: str, period: range, rows: "pd.DataFrame") -> None:
        """Replace a period's rows."""
        arrow = tables.to_arrow(rows)
        if len(tables.rows_between(table, arrow, period.start, period.stop)) != len(arrow):
            raise ValueError(f"some rows of {table} lie outside {period}")
        self.write_arrow(table, period, arrow)

    def write_arrow(self, table: str, period: range, rows: pa.Table) -> None:
        self._before_writing(table, period.start)
        self.workspace.write_arrow(self.file(table, period.start), rows)

    def write_findings(self, period: range, findings: Findings) -> None:
        self.record.tables = sorted({*self.record.tables, REGIONS})
        write_findings(self.workspace, self.file(REGIONS, period.start), findings)

    def _before_writing(self, table: str, start: int) -> None:
        """Note first what the change outdates, so that a kill never leaves stale rows counted as done."""
        self.migrate()
        (stage, key), stages = self._stage, self.record.stages
        current = {}
        for name, done in stages.items():
            if comes_after(name, stage):
                current[name] = StageProgress(key=done.key, until=min(done.until, start))
            elif name != stage or done.key == key:
                current[name] = done
        if current != stages or table not in self.record.tables:
            self.record.stages, self.record.tables = current, sorted({*self.record.tables, table})
            self.save()

    def save(self) -> None:
        """A run with no fingerprint is being made, and has no record until it is whole."""
        if self.record.fingerprint is not None:
            self.migrate()
            self.workspace.write_json(self.key(RECORD), self.record.as_json())

    def drop_before(self, frame: int) -> int:
        """Remove the results of the closed periods that end by `frame`. Returns the first frame left."""
        self.migrate()
        limit = min(frame, self.record.settled or 0)
        if old := [period.start for period in self.periods[:-1] if period.stop <= limit]:
            self.record.edges = self.record.edges[len(old) :]
            self.record.obsolete = [*self.record.obsolete, *old]
            self.save()
            self.remove_obsolete()
        return self.record.first_frame

    def remove_obsolete(self) -> None:
        """Remove the files of periods that were merged or dropped."""
        if obsolete := self.record.obsolete:
            self.record.obsolete = []
            for start in obsolete:
                for table in self.record.tables:
                    self.workspace.remove(self.file(table, start))
            self.save()

    # Older formats

    @cached_property
    def _format_1(self) -> format_1.Format1Run | None:
        if self.record.format_version > 1:
            return None
        return format_1.Format1Run(self.workspace, self.folder, self.record)

    def migrate(self) -> None:
        """Bring the run to this format. Format 2's tables stay as they are; readers fill in newer columns."""
        if self.record.format_version == FORMAT_VERSION:
            return
        HEAD.restore(self.workspace)  # in this format, so that an older release refuses the whole workspace
        if self._format_1 is not None:
            self._split_into_periods(self._format_1)
        self.record.migrate()

    def _split_into_periods(self, old: format_1.Format1Run) -> None:
        """Until the record is replaced, the run reads as it did."""
        workspace = self.workspace
        for table in format_1.STORED:
            original, copy = self.key(f"{table}.parquet"), self.key(f"{format_1.COPIES}/{table}.parquet")
            if not workspace.exists(copy):
                workspace.write_arrow(copy, workspace.read_arrow(original))
            workspace.remove(original)
        names, tracks = [*tables.ALWAYS_PRESENT, *[REGIONS] * bool(old.parts)], self.tracks()
        for period in self.periods:
            for table in tables.ALWAYS_PRESENT:
                workspace.write_arrow(self.file(table, period.start), old.rows(table, period))
            if old.parts:
                write_findings(workspace, self.file(REGIONS, period.start), old.findings(period))
        record = self.record
        record.edges, record.tables = [period.start for period in self.periods], sorted(names)
        record.tracks, record.scorings = len(tracks), [part.scoring for part in old.parts[:1]]
        record.parts = record.scored_ranges = None
        record.migrate()
        del self._format_1
        self.save()
        workspace.remove(self.key(format_1.COPIES))
        for part in old.parts:
            workspace.remove(part.key)
