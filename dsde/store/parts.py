"""A run's units of work: what was found in one stretch of one recording.

A part is one file, written whole, so it is its own completion record. Its frames count from the start
of the recording and its boxes are in working pixels.
"""

import json
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from dsde.regions import FrameResult
from dsde.store.versions import FORMAT_VERSION, check_version
from dsde.store.workspace import Workspace

_SCHEMA = pa.schema(
    [
        *((name, pa.int64()) for name in ("frame", "x0", "y0", "x1", "y1", "area")),
        ("score", pa.float64()),
        ("mask", pa.binary()),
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

    @classmethod
    def from_key(cls, key: str) -> "Part":
        folder, _, name = key.rpartition("/")
        recording, start, stop, model = name.removesuffix(".parquet").split("_")
        return cls(folder, recording, int(start), int(stop), model)


@dataclass(frozen=True)
class Findings:
    regions: pa.Table
    frames: NDArray[np.int64]  # those scored
    states: NDArray[np.int64]
    seconds: float

    @classmethod
    def collect(cls, results: Iterable[tuple[int, FrameResult]], *, masks: bool) -> "Findings":
        rows, frames, states = [], [], []
        for frame, result in results:
            frames.append(frame)
            states.append(result.state)
            for region in result.regions:
                rows.append((frame, *region[:6], np.packbits(region.mask).tobytes() if masks else None))
        columns = list(zip(*rows, strict=True)) or [()] * len(_SCHEMA)
        arrays = [pa.array(column, field.type) for column, field in zip(columns, _SCHEMA, strict=True)]
        return cls(pa.table(arrays, _SCHEMA), np.array(frames, np.int64), np.array(states, np.int64), 0.0)

    def masks(self, frame: int) -> Iterator[tuple[int, int, NDArray[np.bool_]]]:
        """Each of the frame's regions as its left, its top and the mask of its box."""
        first, last = np.searchsorted(self.regions["frame"].to_numpy(), [frame, frame + 1])
        for row in self.regions.slice(first, last - first).to_pylist():
            height, width = row["y1"] - row["y0"], row["x1"] - row["x0"]
            bits = np.unpackbits(np.frombuffer(row["mask"], np.uint8), count=height * width)
            yield row["x0"], row["y0"], bits.reshape(height, width).view(bool)


def list_parts(workspace: Workspace, folder: str) -> list[Part]:
    names = [name for name in workspace.names(folder) if name.endswith(".parquet") and name[0] != "."]
    return [Part.from_key(f"{folder}/{name}") for name in names]


def write_part(workspace: Workspace, part: Part, findings: Findings) -> None:
    record: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "frames": to_ranges(findings.frames),
        "states": to_runs(findings.states),
        "seconds": findings.seconds,
    }
    workspace.write_arrow(part.key, findings.regions.replace_schema_metadata({"dsde": json.dumps(record)}))


def read_part(workspace: Workspace, part: Part) -> Findings:
    table = workspace.read_arrow(part.key)
    try:
        record = json.loads(table.schema.metadata[b"dsde"])
    except (KeyError, TypeError, ValueError):
        raise workspace.damaged(part.key, "is corrupt") from None
    check_version(record, workspace.url(part.key))
    states, lengths = np.array(record["states"], np.int64).reshape(-1, 2).T
    return Findings(table, from_ranges(record["frames"]), np.repeat(states, lengths), record["seconds"])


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
