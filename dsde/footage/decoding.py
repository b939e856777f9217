"""Streams a recording, video or stills, as Frames of one size."""

from collections import Counter
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dsde.footage.ahead import read_ahead
from dsde.footage.containers import DEFAULT_FPS
from dsde.footage.discovery import Source, printable
from dsde.footage.pixels import Orientation, frame_from_video
from dsde.footage.seeking import FrameIndex, IrregularError, Seeker
from dsde.footage.stills import UnreadableStillError, read_still
from dsde.footage.video import Damage, VideoReader
from dsde.frames import Frame
from dsde.wording import counted

_STILLS_NAMED = 5


class Decoded(NamedTuple):
    """`time` is in seconds from the recording's start. `file` is a still's name in its folder."""

    frame: Frame
    time: float
    file: str | None


@dataclass
class Decoding:
    """Iterate it for the frames; afterwards it says what went wrong.

    `problems` are damage, `warnings` are not, and neither repeats the recording's name. With `only`,
    just the frames at those positions are converted and given, which is quicker. With `ahead`, another
    thread decodes that many of a video's pictures while these are converted.
    """

    source: Source
    height: int
    width: int
    fps: float | None = None
    only: Container[int] | None = field(default=None, kw_only=True)
    ahead: int = field(default=0, kw_only=True)
    problems: list[str] = field(default_factory=list, init=False)
    warnings: list[str] = field(default_factory=list, init=False)
    lost_frames: int = field(default=0, init=False)

    def __iter__(self) -> Iterator[Decoded]:
        self.problems, self.warnings, self.lost_frames = [], [], 0
        return self._stills() if self.source.stills else self._video()

    def _video(self) -> Iterator[Decoded]:
        reader = VideoReader(self.source.path, self.fps)
        sizes: Counter[tuple[int, int]] = Counter()
        orientation = Orientation()
        for position, (picture, time) in enumerate(read_ahead(reader, self.ahead) if self.ahead else reader):
            if position == 0:
                orientation = Orientation.of(picture).rotated(self.source.rotate)
            sizes[picture.height, picture.width] += 1
            if self.only is None or position in self.only:
                yield Decoded(frame_from_video(picture, self.height, self.width, orientation), time, None)
        self.problems, self.warnings, self.lost_frames = reader.problems, reader.warnings, reader.lost_frames
        self._warn(sizes, reader.assumed_fps)

    def _stills(self) -> Iterator[Decoded]:
        times = () if self.fps else self.source.times
        sizes: Counter[tuple[int, int]] = Counter()
        orientation = Orientation().rotated(self.source.rotate)
        stored_size = orientation.turned_size(self.height, self.width)
        for place, name in enumerate(self.source.stills):
            # Whether a still decodes decides the later ones' positions, so none can be passed over.
            try:
                frame, size = read_still(Path(self.source.path, name), *stored_size)
            except UnreadableStillError as error:
                self.lost_frames += 1
                if self.lost_frames <= _STILLS_NAMED:
                    self.problems.append(f"{printable(name)} could not be decoded: {error}")
                continue
            sizes[size] += 1
            if self.only is None or place - self.lost_frames in self.only:
                frame = orientation.upright(frame) if orientation.turns else frame
                yield Decoded(frame, times[place] if times else place / (self.fps or DEFAULT_FPS), name)
        if self.lost_frames > _STILLS_NAMED:
            self.problems.append(f"{self.lost_frames - _STILLS_NAMED:,} more stills could not be decoded")
        self._warn(sizes, None if self.fps or times else DEFAULT_FPS)

    def _warn(self, sizes: Counter[tuple[int, int]], assumed_fps: float | None) -> None:
        if assumed_fps:
            self.warnings.append(assumed_rate(assumed_fps))
        if len(sizes) > 1:
            found = ", ".join(f"{counted(n, 'frame')} of {h}x{w}" for (h, w), n in sizes.most_common(3))
            self.warnings.append(f"the frame size changes ({found}); all were scaled to one size")


def assumed_rate(fps: float) -> str:
    return f"no timestamps, so {fps:g} fps was assumed; --fps sets the rate"


def frames_at(
    source: Source,
    index: FrameIndex | None,
    positions: Sequence[int],
    height: int,
    width: int,
    *,
    first_frame: int = 0,
    damaged: bool = False,
) -> Iterator[Frame]:
    """The frames at these ascending positions after `first_frame`, from which `index` counts too.

    They are sought by the index, or else read from the start. In an index of a file known to be
    `damaged`, lost frames have positions as well. There are fewer frames if the source ends early.
    """
    given = 0
    if index is not None:
        with suppress(IrregularError), Seeker(source.path, index, Damage() if damaged else None) as video:
            for picture in video.pictures(positions):
                given += 1
                yield frame_from_video(picture, height, width, index.orientation)
    if rest := {first_frame + position for position in positions[given:]}:
        yield from (each.frame for each in islice(Decoding(source, height, width, only=rest), len(rest)))


@dataclass
class Timing:
    """What the catalogue keeps of each decoded frame. `times` count from the start of the file."""

    times: list[float] = field(default_factory=list)
    files: list[str] = field(default_factory=list)
    index: FrameIndex | None = None
    damaged: bool = False  # so that the index counts frames that will not decode

    def noting(self, decoding: Iterable[Decoded], source: Source) -> Iterator[Frame]:
        for frame, time, file in decoding:
            self.times.append(round(time, 6))
            if file is not None:
                self.files.append(printable(file if source.name == "." else f"{source.name}/{file}"))
            yield frame

    def record(self, source: Source) -> dict[str, Any]:
        """As JSON, with times from the first frame taken."""
        times = np.round(np.array(self.times) - self.times[0], 6)
        record: dict[str, Any] = {"times": times.tolist(), "files": self.files, "offered": source.stills}
        if (index := self.index) is not None:
            origin = index.stamps[0]
            record["index"] = {
                "origin": origin,
                "keys": np.round(index.keys - origin, 6).tolist(),
                "orientation": index.orientation,
                "damaged": self.damaged,
            }
            if np.abs(index.stamps - origin - times).max() > 2e-6:  # --fps replaced them
                record["index"]["stamps"] = np.round(index.stamps - origin, 6).tolist()
        return record


def stored_index(record: Mapping[str, Any]) -> FrameIndex | None:
    """The index in a Timing's record, if it has one."""
    if (index := record.get("index")) is None:
        return None
    stamps, keys = (
        index["origin"] + np.array(each) for each in (index.get("stamps", record["times"]), index["keys"])
    )
    return FrameIndex(stamps, keys, Orientation(*index["orientation"]))
