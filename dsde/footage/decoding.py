"""Streams a recording, video or stills, as Frames of one size."""

from collections import Counter
from collections.abc import Container, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from dsde.footage.ahead import read_ahead
from dsde.footage.containers import DEFAULT_FPS
from dsde.footage.discovery import Source, printable
from dsde.footage.pixels import frame_from_video, quarter_turns
from dsde.footage.stills import UnreadableStillError, read_still, still_clocks
from dsde.footage.video import VideoReader, count_frames
from dsde.frames import Frame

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
        turns = 0
        for position, (picture, time) in enumerate(read_ahead(reader, self.ahead) if self.ahead else reader):
            if position == 0:
                turns = quarter_turns(picture)
            sizes[picture.height, picture.width] += 1
            if self.only is None or position in self.only:
                yield Decoded(frame_from_video(picture, self.height, self.width, turns), time, None)
        self.problems, self.lost_frames = reader.problems, reader.lost_frames
        self._warn(sizes, reader.assumed_fps)

    def _stills(self) -> Iterator[Decoded]:
        clocks = None if self.fps else still_clocks(self.source)
        sizes: Counter[tuple[int, int]] = Counter()
        for place, name in enumerate(self.source.stills):
            # Whether a still decodes decides the later ones' positions, so none can be passed over.
            try:
                frame, size = read_still(Path(self.source.path, name), self.height, self.width)
            except UnreadableStillError as error:
                self.lost_frames += 1
                if self.lost_frames <= _STILLS_NAMED:
                    self.problems.append(f"{printable(name)} could not be decoded: {error}")
                continue
            sizes[size] += 1
            if self.only is None or place - self.lost_frames in self.only:
                time = (clocks[place] - clocks[0]).total_seconds() if clocks else None
                yield Decoded(frame, place / (self.fps or DEFAULT_FPS) if time is None else time, name)
        if self.lost_frames > _STILLS_NAMED:
            self.problems.append(f"{self.lost_frames - _STILLS_NAMED:,} more stills could not be decoded")
        self._warn(sizes, None if self.fps or clocks else DEFAULT_FPS)

    def _warn(self, sizes: Counter[tuple[int, int]], assumed_fps: float | None) -> None:
        if assumed_fps:
            self.warnings.append(f"no timestamps, so {assumed_fps:g} fps was assumed; --fps sets the rate")
        if len(sizes) > 1:
            found = ", ".join(f"{count_frames(n)} of {h}x{w}" for (h, w), n in sizes.most_common(3))
            self.warnings.append(f"the frame size changes ({found}); all were scaled to one size")


@dataclass
class Timing:
    """What the catalogue keeps of each decoded frame."""

    times: list[float] = field(default_factory=list)
    files: list[str] = field(default_factory=list)
    colour_from: int | None = None

    def note(self, decoded: Decoded, source: Source) -> None:
        if self.colour_from is None and decoded.frame.chroma is not None:
            self.colour_from = len(self.times)
        self.times.append(round(decoded.time, 6))
        if decoded.file is not None:
            self.files.append(
                printable(decoded.file if source.name == "." else f"{source.name}/{decoded.file}")
            )

    def timing(self, source: Source) -> dict[str, Any]:
        return {"times": self.times, "files": self.files, "offered": source.stills}
