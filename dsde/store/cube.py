"""The frame cube: its layout, its recordings, and each frame's source and time."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from datetime import tzinfo
from functools import cached_property
from itertools import chain
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dsde.errors import DamagedStoreError, InputError
from dsde.frames import NEUTRAL_CHROMA, chroma_shape
from dsde.settings.timezones import named_zone
from dsde.store.arrays import METADATA, StoredArray
from dsde.store.catalogue import HEAD, Catalogue, Spans
from dsde.store.recordings import Recording, frame_index
from dsde.store.versions import check_version, digest
from dsde.store.workspace import Workspace

if TYPE_CHECKING:
    import pandas as pd

CUBE_KEY = "frames.zarr"

# Deep enough for Zstd to use the likeness of consecutive frames; shallow enough to sample cheaply.
BLOCK_FRAMES = 16
_STRIP_PIXELS = 2**17
_FEWEST_STRIPS = 4
_MOST_SKIPPED = 500
_LAYOUT = ("height", "width", "block_frames", "strip_rows")


def view_attributes(workspace: Workspace) -> dict[str, Any]:
    """The Zarr group's attributes; none if they are lost, since the catalogue gives them again."""
    try:
        attributes = dict(workspace.read_json(f"{CUBE_KEY}/{METADATA}")["attributes"])
        check_version(attributes, workspace.url(CUBE_KEY))
    except (DamagedStoreError, KeyError, TypeError):
        return {}
    return attributes


@dataclass(frozen=True)
class Cube:
    """`height` and `width` are the working size. A chunk is `block_frames` × `strip_rows` × `width`.

    The methods that return a cube and say "commit" write it, and need the workspace's lock.
    """

    workspace: Workspace
    height: int
    width: int
    block_frames: int
    strip_rows: int
    recordings: Catalogue
    skipped: list[dict[str, Any]] = field(default_factory=list)
    timezone: str | None = None  # the site's, in which clocks are given; None before format 3

    def __post_init__(self) -> None:
        if not isinstance(given := cast(Iterable[Recording], self.recordings), Catalogue):
            object.__setattr__(self, "recordings", Catalogue.of(self.workspace, given))

    @classmethod
    def empty(cls, workspace: Workspace, height: int, width: int) -> "Cube":
        rows = max(1, min(_STRIP_PIXELS // width, math.ceil(height / _FEWEST_STRIPS)))
        return cls(workspace, height, width, BLOCK_FRAMES, rows + rows % 2, Catalogue(workspace))

    @classmethod
    def find(cls, workspace: Workspace) -> "Cube | None":
        if not view_attributes(workspace) and not workspace.exists(HEAD.key):
            return None
        try:
            record = HEAD.read(workspace)
            height, width, depth, rows = (record[name] for name in _LAYOUT)
            recordings = Catalogue.from_record(workspace, record)
            return cls(
                workspace, height, width, depth, rows, recordings, record["skipped"], record.get("timezone")
            )
        except (DamagedStoreError, KeyError, TypeError):
            raise DamagedStoreError(
                f"{workspace.url(HEAD.key)} is missing or corrupt, and has no sound copy; restore it from "
                "a backup, or ingest the footage into a new workspace"
            ) from None

    @classmethod
    def open(cls, workspace: Workspace) -> "Cube":
        cube = cls.find(workspace)
        if cube is None:
            cause = "holds no footage" if workspace.exists("") else "no such workspace"
            raise InputError(f"{workspace.location}: {cause}; make one with `dsde run` or `dsde ingest`")
        return cube

    def save(self) -> "Cube":
        """Commit. The catalogue is the completion record: frames that it does not list are not there."""
        recordings = self.recordings.packed()
        layout = {name: getattr(self, name) for name in _LAYOUT}
        facts = {"skipped": self.skipped, "timezone": self.timezone}
        HEAD.write(self.workspace, layout | recordings.record() | facts)
        if recordings.pages != self.recordings.pages:
            recordings.remove_unlisted()
        return replace(self, recordings=recordings)

    def extended(self, recording: Recording) -> "Cube":
        """The cube as `append` will leave it, through which the recording's blocks are written."""
        return replace(self, recordings=self.recordings.extended(recording))

    def append(self, recording: Recording, timing: Mapping[str, Any]) -> "Cube":
        """Commit a recording."""
        self.workspace.write_json(recording.timing_key, timing)
        return self.extended(recording).save()

    def amend(self, recordings: Iterable[Recording]) -> "Cube":
        """Commit new facts, such as a new path, about the recordings at these offsets."""
        return replace(self, recordings=self.recordings.amended(recordings)).save()

    def with_skipped(self, entries: list[dict[str, Any]]) -> "Cube":
        """Commit the list of inputs that could not be used."""
        return replace(self, skipped=entries[-_MOST_SKIPPED:]).save()

    @property
    def fingerprint(self) -> str:
        """Changes whenever a recording is added."""
        return digest(self.recordings.checksum, self.height, self.width)

    @property
    def zone(self) -> tzinfo | None:
        """The site's time zone. None stands for this machine's."""
        return named_zone(self.timezone)

    @property
    def not_kept(self) -> Spans:
        """The [start, stop) of the frames that were pruned or never stored."""
        return self.recordings.not_kept

    @property
    def kept(self) -> Spans:
        """The [start, stop) of the frames that are stored."""
        edges = [0, *chain.from_iterable(self.not_kept), self.frames]
        return tuple(
            (start, stop) for start, stop in zip(edges[::2], edges[1::2], strict=True) if start < stop
        )

    @property
    def frames(self) -> int:
        return self.recordings[-1].stop if self.recordings else 0

    @property
    def duration(self) -> float:
        return self.recordings[-1].start_time + self.recordings[-1].duration if self.recordings else 0.0

    @property
    def colour(self) -> bool:
        return self.recordings.colour

    @cached_property
    def luma(self) -> StoredArray:
        shape = (self.frames, self.height, self.width)
        chunks = (self.block_frames, self.strip_rows, self.width)
        return StoredArray(self.workspace, f"{CUBE_KEY}/luma", ("time", "y", "x"), shape, chunks, "uint8")

    @cached_property
    def chroma(self) -> StoredArray:
        planes, rows, columns = chroma_shape(self.height, self.width)
        return StoredArray(
            self.workspace,
            f"{CUBE_KEY}/chroma",
            ("time", "channel", "y_chroma", "x_chroma"),
            (self.frames, planes, rows, columns),
            (self.block_frames, planes, self.strip_rows, columns),
            "uint8",
            NEUTRAL_CHROMA,
        )

    def locate(self, frames: ArrayLike) -> NDArray[np.intp]:
        """For each frame, its recording's position in `recordings`."""
        return self.recordings.locate(frames)

    def narrowed_to(self, recording: Recording) -> "Cube":
        """Enough of the catalogue to read one recording, so that a task need not carry all of it."""
        return replace(self, recordings=Catalogue.of(self.workspace, [recording]), skipped=[])

    def recordings_in(self, block: int) -> tuple[Recording, ...]:
        first, last = self.locate([block * self.block_frames, (block + 1) * self.block_frames - 1])
        return self.recordings[max(0, first) : last + 1] if block * self.block_frames < self.frames else ()

    def blocks_of(self, recording: Recording) -> range:
        return range(recording.offset // self.block_frames, math.ceil(recording.stop / self.block_frames))

    def has_luma(self, block: int) -> bool:
        start = block * self.block_frames
        return any(each.holds_any(start, start + self.block_frames) for each in self.recordings_in(block))

    def has_chroma(self, block: int) -> bool:
        start, stop = block * self.block_frames, (block + 1) * self.block_frames
        return any(
            each.colour_from is not None and each.holds_any(max(start, each.offset + each.colour_from), stop)
            for each in self.recordings_in(block)
        )

    def timing(self, recording: Recording) -> dict[str, Any]:
        """`times` of its frames; for stills, also the `files` that decoded and all that were `offered`."""
        return self.recordings.timing(recording)

    def positions_between(self, start: int, stop: int) -> range:
        """The positions in `recordings` of those that hold any of the frames [start, stop)."""
        first, last = self.locate([max(start, 0), min(stop, self.frames) - 1]).tolist()
        return range(first, last + 1)

    def index_between(self, start: int, stop: int) -> "pd.DataFrame":
        """A row for each of the frames [start, stop) that the cube has. It reads no others."""
        import pandas as pd

        index = pd.concat(map(self.recording_index, self.positions_between(start, stop)))
        return index[(index.frame >= start) & (index.frame < stop)].reset_index(drop=True)

    def index(self, first_recording: int = 0) -> "pd.DataFrame":
        """A row for each frame."""
        return self.index_between(self.recordings[first_recording].offset, self.frames)

    def recording_index(self, position: int) -> "pd.DataFrame":
        recording = self.recordings[position]
        index = frame_index(recording, self.timing(recording))
        index.insert(1, "recording", position)
        return index
