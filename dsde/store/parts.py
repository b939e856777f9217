"""What scoring found, and the parts in which workers hand it over.

A part is one file, written whole, so it is its own completion record. Its frames count from the start
of its recording. It is removed once its findings are in the run's `regions` table, in cube frames.
"""

import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from dsde.frames import BOX
from dsde.regions import FrameResult
from dsde.store.versions import FORMAT_VERSION, check_version
from dsde.store.workspace import Workspace

_SCHEMA = pa.schema(
    [
        *((name, pa.int64()) for name in ("frame", *BOX, "area")),
        ("score", pa.float64()),
        ("mask", pa.binary()),
        ("cues", pa.list_(pa.float32())),
        ("still", pa.bool_()),
    ]
)


@dataclass(frozen=True)
class Part:
    """Covers frames [start, stop) of a recording, whether or not each was scored."""

    folder: str
    recording: str
    start: int
    stop: int
    model: str

    @property
    def key(self) -> str:
        return f"{self.folder}/{self.recording}_{self.start}_{self.stop}_{self.model}.parquet"

    @property
    def scoring(self) -> str:
        return self.folder.rpartition("/")[2]

    @classmethod
    def from_key(cls, key: str) -> "Part":
        folder, _, name = key.rpartition("/")
        recording, start, stop, model = name.removesuffix(".parquet").split("_")
        return cls(folder, recording, int(start), int(stop), model)


class Coverage(NamedTuple):
    """Which settings and model went over the cube frames [start, stop), and the CPU seconds that it took."""

    start: int
    stop: int
    scoring: str
    model: str
    seconds: float


@dataclass(frozen=True)
class Findings:
    """`regions` are in frame order and working pixels. `frames` are those scored, each with its state."""

    regions: pa.Table
    frames: NDArray[np.int64]
    states: NDArray[np.int64]
    seconds: float = 0.0
    coverage: tuple[Coverage, ...] = ()

    @classmethod
    def collect(cls, results: Iterable[tuple[int, FrameResult]], *, masks: bool) -> "Findings":
        rows, frames, states = [], [], []
        for frame, result in results:
            frames.append(frame)
            states.append(result.state)
            for region in result.regions:
                mask = np.packbits(region.mask).tobytes() if masks else None
                rows.append(
                    (frame, *region[:6], mask, region.cues if len(region.cues) else None, region.still)
                )
        columns = list(zip(*rows, strict=True)) or [()] * len(_SCHEMA)
        arrays = [pa.array(column, field.type) for column, field in zip(columns, _SCHEMA, strict=True)]
        return cls(pa.table(arrays, _SCHEMA), np.array(frames, np.int64), np.array(states, np.int64))

    @classmethod
    def join(cls, pieces: Sequence["Findings"]) -> "Findings":
        """Pieces that do not overlap, in frame order."""
        pieces = pieces or [cls.collect([], masks=False)]
        coverage: list[Coverage] = []
        for each in (each for piece in pieces for each in piece.coverage):
            if coverage and coverage[-1][1:4] == (each.start, each.scoring, each.model):
                coverage[-1] = coverage[-1]._replace(
                    stop=each.stop, seconds=coverage[-1].seconds + each.seconds
                )
            else:
                coverage.append(each)
        return cls(
            pa.concat_tables(piece.regions for piece in pieces),
            np.concatenate([piece.frames for piece in pieces]),
            np.concatenate([piece.states for piece in pieces]),
            sum(each.seconds for each in coverage),
            tuple(coverage),
        )

    def placed(self, part: Part, offset: int) -> "Findings":
        """A part's findings in cube frames, given its recording's first."""
        regions = self.regions.set_column(0, "frame", pa.array(self.regions["frame"].to_numpy() + offset))
        covered = Coverage(part.start + offset, part.stop + offset, part.scoring, part.model, self.seconds)
        return replace(self, regions=regions, frames=self.frames + offset, coverage=(covered,))

    def between(self, start: int, stop: int) -> "Findings":
        first, last = np.searchsorted(self.regions["frame"].to_numpy(), [start, stop])
        scored = slice(*np.searchsorted(self.frames, [start, stop]))
        coverage = []
        for each in self.coverage:
            low, high = max(each.start, start), min(each.stop, stop)
            if low < high:
                seconds = each.seconds * (high - low) / (each.stop - each.start)
                coverage.append(each._replace(start=int(low), stop=int(high), seconds=seconds))
        regions, seconds = self.regions.slice(first, last - first), sum(each.seconds for each in coverage)
        return Findings(regions, self.frames[scored], self.states[scored], seconds, tuple(coverage))

    def masks(self, frame: int) -> Iterator[tuple[tuple[int, ...], NDArray[np.bool_]]]:
        """Each of the frame's regions that has a mask, as its box and the mask of that box."""
        for row in self.between(frame, frame + 1).regions.drop_columns("cues").to_pylist():
            if row["mask"] is not None:
                height, width = row["y1"] - row["y0"], row["x1"] - row["x0"]
                bits = np.unpackbits(np.frombuffer(row["mask"], np.uint8), count=height * width)
                yield tuple(row[name] for name in BOX), bits.reshape(height, width).view(bool)


def list_parts(workspace: Workspace, folder: str) -> list[Part]:
    names = [name for name in workspace.names(folder) if name.endswith(".parquet") and name[0] != "."]
    return [Part.from_key(f"{folder}/{name}") for name in names]


def write_part(workspace: Workspace, part: Part, findings: Findings) -> None:
    write_findings(workspace, part.key, findings)


def read_part(workspace: Workspace, part: Part) -> Findings:
    return read_findings(workspace, part.key)


def write_findings(workspace: Workspace, key: str, findings: Findings) -> None:
    record: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "frames": to_ranges(findings.frames),
        "states": to_runs(findings.states),
        "seconds": findings.seconds,
        "coverage": findings.coverage,
    }
    workspace.write_arrow(key, findings.regions.replace_schema_metadata({"dsde": json.dumps(record)}))


def read_findings(workspace: Workspace, key: str) -> Findings:
    table = workspace.read_arrow(key)
    try:
        record = json.loads(table.schema.metadata[b"dsde"])
    except (KeyError, TypeError, ValueError):
        raise workspace.damaged(key, "is corrupt") from None
    check_version(record, workspace.url(key))
    if "cues" not in table.column_names:  # format 1
        table = table.append_column("cues", pa.nulls(len(table), _SCHEMA.field("cues").type))
    if "still" not in table.column_names:  # formats 1 and 2
        table = table.append_column("still", pa.array(np.zeros(len(table), bool)))
    states, lengths = np.array(record["states"], np.int64).reshape(-1, 2).T
    coverage = tuple(Coverage(*each) for each in record.get("coverage", ()))
    frames = from_ranges(record["frames"])
    return Findings(table.cast(_SCHEMA), frames, np.repeat(states, lengths), record["seconds"], coverage)


def to_runs(values: NDArray[np.int64]) -> list[list[int]]:
    """[value, length] for each run of equal values."""
    starts = np.flatnonzero(np.diff(values, prepend=values[:1] - 1))
    return np.column_stack([values[starts], np.diff(starts, append=len(values))]).tolist()


def to_ranges(frames: NDArray[np.int64]) -> list[list[int]]:
    """Ascending numbers as few [start, stop, step]."""
    ranges, position = [], 0
    for step, length in to_runs(np.diff(frames, append=frames[-1:] + 1)):
        ranges.append([int(frames[position]), int(frames[position + length - 1]) + 1, step])
        position += length
    return ranges


def from_ranges(ranges: Iterable[list[int]]) -> NDArray[np.int64]:
    return np.concatenate([np.empty(0, np.int64), *(np.arange(*each) for each in ranges)])
