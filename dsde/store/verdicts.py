"""What reviewers said of incidents and tracks.

A verdict is tied to frames of the source and to boxes in them, so it outlives every run. `verdicts/` is a
log whose files never change and have names that cannot collide, so writers need no lock: each entry is a
JSON file until many are packed into one Parquet file. Undoing adds an entry too.
"""

import copy
import getpass
import logging
import threading
import uuid
from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from numpy.typing import NDArray
from pydantic import AwareDatetime, BaseModel, ConfigDict, Field, ValidationError, model_validator

from dsde.boxes import areas, overlaps, shared_areas
from dsde.errors import DamagedStoreError, InputError
from dsde.frames import BOX
from dsde.locations import Location
from dsde.store.cube import Cube
from dsde.store.recordings import Recording
from dsde.store.versions import digest
from dsde.store.workspace import Workspace
from dsde.text import read_text

FOLDER = "verdicts"
CONFIRMED, DISMISSED = "confirmed", "dismissed"

_MOST_ANCHORS = 48  # boxes kept of one track
_PACK_AT = 200  # single entries
_MOST_PACKS = 12
_NEAR_SECONDS = 0.5  # a run with another stride has no detection in the anchor's own frame
_LEAST_OVERLAP = 0.3
_INSIDE_WEIGHT = 0.6  # of the share of the smaller box, for a run that sees only part of the person

Id = Annotated[str, Field(pattern=r"^[0-9a-f]{16,32}$")]
Whole = Annotated[int, Field(ge=-(2**31), lt=2**31)]


class Sighting(BaseModel):
    """Where the subject is in one recording: a box, in source pixels, in each of some frames."""

    content: str
    name: str
    clock: str | None
    size: int = Field(ge=0, lt=2**63)
    offset: int = Field(0, ge=0, lt=2**62)  # where the cube had the recording: only a short cut
    width: Whole = Field(gt=0)
    height: Whole = Field(gt=0)
    frames: list[Whole] = Field(min_length=1)
    boxes: list[tuple[Whole, Whole, Whole, Whole]]

    @model_validator(mode="after")
    def _a_box_in_each_frame(self) -> Self:
        if len(self.boxes) != len(self.frames):
            raise ValueError("needs one box for each frame")
        return self


class Entry(BaseModel):
    """A verdict, or the undoing of one. Of the verdicts on one `subject`, the latest stands."""

    model_config = ConfigDict(allow_inf_nan=False)

    id: Id
    at: AwareDatetime
    by: str = Field(max_length=200)
    undoes: Id | None = None
    subject: Id | None = None
    verdict: Literal["confirmed", "dismissed"] | None = None
    label: str | None = Field(None, min_length=1, max_length=200)  # the class to train on
    reason: str | None = None  # the incident's; none for a track
    rule: bool = False  # the reason is a rule's name
    note: str = Field("", max_length=4000)
    incident: str | None = None  # only a short cut in matching
    source: str | None = None
    source_time: float | None = None
    clock: str | None = None
    duration: float | None = None
    path: list[Sighting] = []

    @model_validator(mode="after")
    def _says_something(self) -> Self:
        if self.undoes is None and not (self.subject and self.verdict and self.path):
            raise ValueError("needs a subject, a verdict and a path")
        self.at = self.at.astimezone(UTC)
        return self


_TEXT = pa.string()
_SIGHTING = pa.struct(
    {"content": _TEXT, "name": _TEXT, "clock": _TEXT, "size": pa.int64(), "offset": pa.int64()}
    | {"width": pa.int32(), "height": pa.int32()}
    | {"frames": pa.list_(pa.int32()), "boxes": pa.list_(pa.list_(pa.int32()))}
)
_SCHEMA = pa.schema(
    dict.fromkeys(Entry.model_fields, _TEXT)
    | {"at": pa.timestamp("us", "UTC"), "rule": pa.bool_(), "path": pa.list_(_SIGHTING)}
    | {"source_time": pa.float64(), "duration": pa.float64()}
)


class Verdicts:
    """A workspace's verdicts. An instance remembers the files that it has read, and is safe in threads."""

    def __init__(self, workspace: Workspace) -> None:
        self.workspace = workspace
        self._files: dict[str, pa.Table] = {}
        self._damaged: set[str] = set()
        self._standing: Standing | None = None
        self._lock = threading.RLock()

    def add(
        self,
        cube: Cube,
        detections: pd.DataFrame,
        verdict: str,
        *,
        by: str | None = None,
        subject: str | None = None,
        **said: Any,
    ) -> str:
        """Store a verdict on one track's `detections`, and return its id once it is safely on disk.

        `said` may hold label, reason, rule, note and incident. Give the `subject` of an earlier verdict to
        take its place.
        """
        first = detections.iloc[0]
        path = _sightings(cube, detections)
        ends = [
            (each.content, each.frames[at], each.boxes[at]) for each, at in ((path[0], 0), (path[-1], -1))
        ]
        return self._append(
            by,
            subject=subject or digest(ends, said.get("reason")),
            verdict=verdict,
            source=first.source,
            source_time=float(first.source_time),
            clock=None if pd.isna(first.clock) else first.clock.isoformat(),
            duration=float(detections.time.iloc[-1] - first.time),
            path=path,
            **said,
        )

    def amend(self, earlier: str, *, by: str | None = None, **changes: Any) -> str:
        """Store a changed copy of the verdict with this id. It needs no run."""
        said = {name: value for name, value in self.entry(earlier) if name not in ("id", "at", "by")}
        return self._append(by, **said | changes)

    def undo(self, earlier: str, *, by: str | None = None) -> str:
        """Withdraw the verdict with this id. The one that it replaced, if any, stands again."""
        return self._append(by, undoes=self.entry(earlier).id)

    def entry(self, wanted: str) -> Entry:
        log = self._log()
        rows = log.filter(pc.and_(pc.equal(log["id"], wanted), pc.is_null(log["undoes"])))
        if not len(rows):
            raise InputError(f"{self.workspace.location}: has no verdict {wanted}")
        return Entry(**rows.slice(0, 1).to_pylist()[0])

    def read(self) -> "Standing":
        """The verdicts that stand. It is the same object until something is added."""
        with self._lock:
            self._refresh()
            if self._standing is None:
                self._standing = Standing(self._joined())
            return self._standing

    def damaged(self) -> list[str]:
        """The keys of files that cannot be read. They are passed over, and never removed."""
        with self._lock:
            self._refresh()
            return [f"{FOLDER}/{name}" for name in sorted(self._damaged)]

    def export(self, path: Location) -> int:
        """Write the whole log as JSON Lines, and return the number of entries."""
        rows = {row["id"]: row for row in self._log().sort_by("at").to_pylist()}
        lines = "".join(Entry(**row).model_dump_json(exclude_defaults=True) + "\n" for row in rows.values())
        file = Path(path).absolute()
        Workspace(file.parent).write_bytes(file.name, lines.encode())
        return len(rows)

    def merge(self, path: Location) -> int:
        """Add the entries of an exported file that are not here, and return their number."""
        entries = {}
        for number, line in enumerate(read_text(path).split("\n"), 1):
            try:
                if line.strip():
                    entry = Entry.model_validate_json(line)
                    entries[entry.id] = entry
            except ValidationError as error:
                raise InputError(f"{path}: line {number} is not a verdict: {_cause(error)}") from None
        known = set(self._log()["id"].to_pylist())
        new = [entry for entry in entries.values() if entry.id not in known]
        if new:
            self._write_pack(_as_table(new))
        return len(new)

    def pack(self) -> None:
        """Join small files, so that reading stays cheap. Others may read, add and pack meanwhile."""
        with self._lock:
            self._refresh()
            files = dict(self._files)
        singles = [name for name in files if name.endswith(".json")]
        if len(singles) < _PACK_AT:
            return
        packs = sorted(files.keys() - singles, key=lambda name: len(files[name]))
        names = singles + (packs[: _MOST_PACKS // 2] if len(packs) >= _MOST_PACKS else [])
        table = pa.concat_tables(files[name] for name in names).combine_chunks()
        if self.workspace.read_arrow(self._write_pack(table))["id"].equals(table["id"]):
            for name in names:
                self.workspace.remove(f"{FOLDER}/{name}")

    def _append(self, by: str | None, **said: Any) -> str:
        # Later than all that is known, so that a machine with a slow clock still has the last word.
        latest = pc.max(self._log()["at"]).as_py()
        now = datetime.now(UTC)
        at = now if latest is None else max(now, latest + pd.Timedelta(microseconds=1))
        try:
            entry = Entry(id=uuid.uuid4().hex, at=at, by=by or user_name(), **said)
        except ValidationError as error:
            raise InputError(f"not a verdict: {_cause(error)}") from None
        data = entry.model_dump_json(exclude_defaults=True).encode()
        self.workspace.write_bytes(f"{FOLDER}/{at:%Y%m%dT%H%M%S}-{entry.id}.json", data)
        return entry.id

    def _write_pack(self, table: pa.Table) -> str:
        key, buffer = f"{FOLDER}/{uuid.uuid4().hex}.parquet", pa.BufferOutputStream()
        pq.write_table(table, buffer, compression="zstd", write_page_checksum=True)
        self.workspace.write_bytes(key, buffer.getvalue().to_pybytes())
        return key

    def _log(self) -> pa.Table:
        with self._lock:
            self._refresh()
            return self._joined()

    def _joined(self) -> pa.Table:
        return pa.concat_tables([_SCHEMA.empty_table(), *self._files.values()])

    def _refresh(self) -> None:
        """List until two listings agree: one taken while another process packs can miss entries."""
        while True:
            names = {name for name in self.workspace.names(FOLDER) if name.endswith((".json", ".parquet"))}
            if names == self._files.keys() | self._damaged:
                return
            self._standing = None
            self._damaged &= names
            self._files = {name: table for name, table in self._files.items() if name in names}
            for name in names - self._files.keys() - self._damaged:
                self._load(name)

    def _load(self, name: str) -> None:
        key = f"{FOLDER}/{name}"
        try:
            if name.endswith(".json"):
                self._files[name] = _as_table([Entry.model_validate_json(self.workspace.read_required(key))])
            else:
                self._files[name] = self.workspace.read_arrow(key).select(_SCHEMA.names).cast(_SCHEMA)
        except (DamagedStoreError, ValueError, KeyError):
            self._damaged.add(name)  # or just packed, and then the next listing lacks it
            if self.workspace.exists(key):
                logging.getLogger("dsde").warning(
                    "%s is corrupt; restore it from a backup", self.workspace.url(key)
                )


class Standing:
    """The verdicts that stand, and where they fall in a run.

    `table` has a row for each, oldest first, with the fields of `Entry` but for `undoes` and `path`.
    """

    def __init__(self, log: pa.Table) -> None:
        rows = log.drop_columns("path").to_pandas()
        rows = rows[rows.undoes.isna() & ~rows.id.isin(rows.undoes.dropna())]
        rows = rows.sort_values(["at", "id"]).drop_duplicates("subject", keep="last")
        self.table = rows.drop(columns="undoes").reset_index(drop=True)
        paths = log["path"].take(pa.array(rows.index, pa.int64())).combine_chunks()
        self._sightings = pa.Table.from_struct_array(paths.flatten())
        self._owners = pc.list_parent_indices(paths).to_numpy()

    def __len__(self) -> int:
        return len(self.table)

    def only(self, ids: Iterable[str]) -> "Standing":
        some = copy.copy(self)
        kept = self.table.id.isin(list(ids)).to_numpy()
        some.table = self.table[kept].reset_index(drop=True)
        some._sightings = self._sightings.filter(pa.array(kept[self._owners]))
        some._owners = (np.cumsum(kept) - 1)[self._owners[kept[self._owners]]]
        return some

    def fingerprint(self) -> str:
        return digest(self.table.id.tolist())

    def feet(self) -> pd.DataFrame:
        """For each verdict, where the subject stands half way through, as shares of the picture."""
        boxes = self._boxes(np.arange(len(self._owners)))
        sizes = self._sightings.select(["width", "height"]).to_pandas().iloc[boxes.sighting]
        x, y = (boxes.x0 + boxes.x1) / 2 / sizes.width.to_numpy(), boxes.y1 / sizes.height.to_numpy()
        return pd.DataFrame({"x": x, "y": y}).groupby(boxes.row).median()

    def anchors(self, cube: Cube, start: int = 0, stop: int | None = None) -> pd.DataFrame:
        """The verdicts' boxes in the recordings that hold the cube frames [start, stop).

        The columns are row (of `table`), frame (of the cube), fps and the box.
        """
        stop = cube.frames if stop is None else stop
        positions = cube.positions_between(start, stop) if len(self) and start < stop else range(0)
        found = None
        if len(positions) > len(self._owners):  # a long archive: look first where they were
            hinted = np.unique(cube.locate(self._sightings["offset"].to_numpy().clip(0, cube.frames - 1)))
            found = self._recordings_of(
                cube.recordings[each] for each in hinted.tolist() if each in positions
            )
        if found is None or len(found) < len(self._owners):
            found = self._recordings_of(cube.recordings[position] for position in positions)
        boxes = self._boxes(found.sighting.to_numpy()).merge(found, on="sighting")
        boxes = boxes[boxes.frame < boxes.frames]
        boxes = boxes.assign(frame=boxes.frame + boxes.offset).sort_values(["row", "frame"])
        return boxes[["row", "frame", "fps", *BOX]].reset_index(drop=True)

    def spans(self, cube: Cube, start: int = 0, stop: int | None = None) -> pd.DataFrame:
        """The rows of `table` that lie in those recordings, with start_frame and end_frame (inclusive)."""
        frames = self.anchors(cube, start, stop).groupby("row").frame
        return self.table.join(frames.agg(start_frame="min", end_frame="max"), how="inner")

    def stretches(self, cube: Cube, detections: pd.DataFrame) -> pd.DataFrame:
        """The stretches of these detections' tracks that verdicts are about.

        The columns are row (of `table`), track, start_frame and end_frame (inclusive). Where a run breaks a
        person's track, or swaps it with another's, a verdict has a stretch of each.
        """
        first, last = (
            (int(detections.frame.min()), int(detections.frame.max())) if len(detections) else (0, -1)
        )
        anchors = self.anchors(cube, first, last + 1)
        frames = anchors.groupby("row").frame
        # Each anchor speaks for the frames that are nearer to it than to the next.
        anchors["start_frame"] = ((frames.shift(1) + anchors.frame) // 2 + 1).fillna(anchors.frame)
        anchors["end_frame"] = ((frames.shift(-1) + anchors.frame) // 2).fillna(anchors.frame)
        anchors["track"] = _tracks_at(anchors, detections)
        runs = (anchors.row.diff().ne(0) | anchors.track.diff().ne(0)).cumsum()
        ends = {"row": "first", "track": "first", "start_frame": "min", "end_frame": "max"}
        stretches = anchors.groupby(runs).agg(ends).astype(np.int64)
        return stretches[stretches.track >= 0].reset_index(drop=True)

    def labels(self, cube: Cube, detections: pd.DataFrame) -> pd.DataFrame:
        """For each detection, the `label` that a reviewer gave it and that verdict's `id`; else nulls."""
        stretches = self.stretches(cube, detections)
        rows = np.full(len(detections), -1)
        members, frames = detections.groupby("track").indices, detections.frame.to_numpy()
        labelled = stretches[self.table.label.notna().to_numpy()[stretches.row]]
        for row, track, start, end in labelled.itertuples(index=False):  # oldest first
            own = members[track]
            rows[own[(frames[own] >= start) & (frames[own] <= end)]] = row
        return self.table[["label", "id"]].reindex(rows).set_axis(detections.index)

    def on_incidents(self, cube: Cube, incidents: pd.DataFrame, detections: pd.DataFrame) -> pd.DataFrame:
        """For each incident, the row of `table` that stands on it, the latest of its `pairs`; else nulls."""
        rows = self.pairs(cube, incidents, detections).groupby("position").row.max()
        return self.table.reindex(rows.reindex(range(len(incidents)), fill_value=-1)).set_axis(
            incidents.index
        )

    def pairs(self, cube: Cube, incidents: pd.DataFrame, detections: pd.DataFrame) -> pd.DataFrame:
        """The `position` of an incident and the `row` of a verdict, wherever they share half of the shorter.

        `incidents` needs track, start_frame, end_frame and reason, and a bool `rule`. A verdict on a rule
        answers only that rule. Any other says whether the act is unsafe, and so holds when a new classifier
        gives the act another reason.
        """
        wanted = incidents[["track", "start_frame", "end_frame", "reason", "rule"]].reset_index(drop=True)
        stretches = self.stretches(cube, detections).join(self.table[["reason", "rule"]], on="row")
        pairs = wanted.reset_index(names="position").merge(stretches, on="track", suffixes=("", "_said"))
        pairs = pairs[pairs.reason.eq(pairs.reason_said).fillna(False) | ~(pairs.rule | pairs.rule_said)]
        shared = np.minimum(pairs.end_frame, pairs.end_frame_said) + 1
        pairs["shared"] = (shared - np.maximum(pairs.start_frame, pairs.start_frame_said)).clip(lower=0)
        said = (stretches.end_frame - stretches.start_frame + 1).groupby(stretches.row).sum()
        pairs["shorter"] = np.minimum(pairs.end_frame - pairs.start_frame + 1, pairs.row.map(said))
        totals = pairs.groupby(["position", "row"]).agg({"shared": "sum", "shorter": "first"})
        return totals[2 * totals.shared >= totals.shorter].reset_index()[["position", "row"]]

    def _recordings_of(self, recordings: Iterable[Recording]) -> pd.DataFrame:
        """The sightings in these recordings: by content, or by name in a file that has grown since."""
        kinds = {"content": str, "name": str, "clock": str, "size": int, "offset": int, "frames": int}
        kinds |= {"fps": float}
        here = pd.DataFrame(
            [[getattr(each, name) for name in kinds] for each in recordings], columns=[*kinds]
        )
        here = here.fillna({"clock": ""}).astype(kinds)
        said = self._sightings.select(["content", "name", "clock", "size"]).to_pandas().fillna({"clock": ""})
        said = said.astype({name: kinds[name] for name in said}).reset_index(names="sighting")
        same = said.merge(here, on="content", suffixes=("_said", ""))
        grown = said.merge(here, on=["name", "clock"], suffixes=("_said", ""))
        found = pd.concat([same[same.name == same.name_said], same, grown[grown["size"] > grown.size_said]])
        return found.drop_duplicates("sighting")[["sighting", "offset", "frames", "fps"]]

    def _boxes(self, sightings: NDArray[np.intp]) -> pd.DataFrame:
        chosen = self._sightings.take(pa.array(sightings, pa.int64()))
        frames = chosen["frames"].combine_chunks()
        of = sightings[pc.list_parent_indices(frames).to_numpy()]
        boxes = chosen["boxes"].combine_chunks().flatten().flatten().to_numpy().reshape(-1, 4)
        table = pd.DataFrame(boxes.astype(np.int64), columns=BOX)
        return table.assign(sighting=of, row=self._owners[of], frame=frames.flatten().to_numpy())


def user_name() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):  # a container's user may have no name
        return "unknown"


def _cause(error: ValidationError) -> str:
    first = error.errors()[0]
    return ": ".join(filter(None, [".".join(map(str, first["loc"])), first["msg"]]))


def _as_table(entries: Sequence[Entry]) -> pa.Table:
    rows: list[Mapping[str, Any]] = [entry.model_dump() for entry in entries]
    return pa.Table.from_pylist(rows, _SCHEMA)


def _sightings(cube: Cube, detections: pd.DataFrame) -> list[Sighting]:
    kept = detections.iloc[np.unique(np.linspace(0, len(detections) - 1, _MOST_ANCHORS).round().astype(int))]
    path = []
    for position, rows in kept.groupby(cube.locate(kept.frame)):
        recording = cube.recordings[int(position)]
        known = {name: getattr(recording, name) for name in ("content", "name", "clock", "size", "offset")}
        frames, boxes = (rows.frame - recording.offset).tolist(), rows[BOX].to_numpy().tolist()
        path.append(
            Sighting(**known, width=recording.width, height=recording.height, frames=frames, boxes=boxes)
        )
    return path


def _tracks_at(anchors: pd.DataFrame, detections: pd.DataFrame) -> NDArray[np.int64]:
    """For each anchor, the track whose box nearest in time overlaps it best; -1 if none does."""
    detections = detections.sort_values("frame", kind="stable")
    frames, wanted = detections.frame.to_numpy(), anchors.frame.to_numpy()
    reach = np.ceil(anchors.fps.to_numpy() * _NEAR_SECONDS)
    first = np.searchsorted(frames, wanted - reach)
    counts = np.searchsorted(frames, wanted + reach, side="right") - first
    anchor = np.repeat(np.arange(len(anchors)), counts)
    near = first[anchor] + np.arange(len(anchor)) - (np.cumsum(counts) - counts)[anchor]
    pairs = pd.DataFrame({"anchor": anchor, "near": near, "track": detections.track.to_numpy()[near]})
    pairs = pairs.assign(apart=np.abs(frames[near] - wanted[anchor])).sort_values("apart", kind="stable")
    pairs = pairs.drop_duplicates(["anchor", "track"])
    said, seen = anchors[BOX].to_numpy(float)[pairs.anchor], detections[BOX].to_numpy(float)[pairs.near]
    smaller = np.minimum(areas(said), areas(seen)).clip(1)
    overlap = np.maximum(overlaps(said, seen), _INSIDE_WEIGHT * shared_areas(said, seen) / smaller)
    best = pairs.assign(overlap=overlap)[overlap >= _LEAST_OVERLAP]
    best = best.sort_values("overlap", ascending=False, kind="stable").drop_duplicates("anchor")
    tracks = np.full(len(anchors), -1)
    tracks[best.anchor] = best.track
    return tracks
