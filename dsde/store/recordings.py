"""A recording in the catalogue, and the source and time of each of its frames."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    import pandas as pd

_CLOCK_SLACK_SECONDS = 2.0  # file names give whole seconds
_STEPS_IN_A_GAP = 3  # a pause is a gap if it is this many times the usual step between frames
_SLOWEST_IDLE_STEP = 60.0
_FURTHEST_AHEAD_SECONDS = 2 * 86_400


@dataclass(frozen=True)
class Recording:
    """A video file, or a run of stills from one folder. `height` and `width` are the source's.

    A file that has grown, or that overlaps another, is taken from `first_frame` on. `clock` is the local
    time of the first frame taken, and frame numbers and times "within the recording" count from there.
    """

    id: str
    content: str  # a fingerprint, by which it is known again after a move
    name: str
    path: str
    offset: int
    frames: int
    height: int
    width: int
    fps: float
    fps_setting: float | None  # the rate that the user gave
    fps_assumed: bool
    start_time: float
    duration: float
    stills: bool
    stored: bool
    colour_from: int | None  # its first frame that has colour; chroma is stored from there on
    clock: str | None
    size: int
    modified: float
    lost_frames: int = 0
    problems: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    first_frame: int = 0
    first_time: float = 0.0
    utc_offset: float | None = None  # of `clock`, in seconds
    clock_options: str = ""  # the settings by which `clock` was read
    after_gap: bool = False  # it has no clock, and its picture does not run on from the recording before
    pixel_aspect: float = 1.0  # a player shows each pixel this much wider than high
    rotate: int = 0  # degrees clockwise, by the setting; `height` and `width` are of the turned picture
    opening: str | None = None  # a fingerprint of its packets, which holds while the file grows
    # Of footage that was skimmed: the frames that were looked at, evenly spread, and [start, stop, reason]
    # for each stretch that was decoded in full. The cube holds no other frame of it.
    key_frames: list[int] | None = None
    decoded: list[list[Any]] = field(default_factory=list)

    @property
    def stop(self) -> int:
        return self.offset + self.frames

    @property
    def timing_key(self) -> str:
        return f"timing/{self.id}.json"

    @property
    def instant(self) -> float | None:
        """`clock` in seconds since 1970, which run on when summer time begins or ends."""
        if self.clock is None:
            return None
        local = datetime.fromisoformat(self.clock)
        if self.utc_offset is None:
            return local.timestamp()
        return local.replace(tzinfo=UTC).timestamp() - self.utc_offset

    @cached_property
    def began(self) -> float:
        """In seconds since 1970: by its clock if that can be right, or else by when its file was written."""
        instant = self.instant
        return instant if instant and is_plausible(instant, self.modified) else self.modified - self.duration

    @property
    def ended(self) -> float:
        return self.began + self.duration

    @cached_property
    def looked_at(self) -> NDArray[np.bool_]:
        """For each of its frames, whether ingest gave it to the cube: all, unless it was skimmed."""
        seen = np.full(self.frames, self.key_frames is None)
        seen[self.key_frames or []] = True
        for start, stop, _ in self.decoded:
            seen[start:stop] = True
        return seen

    @cached_property
    def skimmed(self) -> bool:
        """Whether skimming left any frame out."""
        return self.key_frames is not None and not self.looked_at.all()

    def holds_any(self, start: int, stop: int) -> bool:
        """Whether the cube keeps any of this recording's among the cube frames [start, stop)."""
        if self.key_frames is None:
            return self.stored and start < self.stop and stop > self.offset
        within = slice(max(start - self.offset, 0), max(stop - self.offset, 0))
        return self.stored and bool(self.looked_at[within].any())


def is_plausible(instant: float, modified: float) -> bool:
    """A clock that is days ahead both of now and of its file's own time is wrong."""
    return instant <= max(modified, time.time()) + _FURTHEST_AHEAD_SECONDS


def frame_index(recording: Recording, timing: dict[str, Any]) -> "pd.DataFrame":
    """A row for each frame of the recording."""
    import pandas as pd

    within = np.arange(recording.frames)
    times = np.array(timing["times"], np.float64)
    start = np.datetime64(recording.clock or "NaT", "us")
    colour_from = recording.frames if recording.colour_from is None else recording.colour_from
    return pd.DataFrame(
        {
            "frame": recording.offset + within,
            "source": timing["files"] if recording.stills else recording.name,
            "source_frame": 0 if recording.stills else recording.first_frame + within,
            "time": np.round(recording.start_time + times, 6),
            "source_time": np.round(recording.first_time + times, 6),
            "clock": start + np.round(times * 1e6).astype("timedelta64[us]"),
            "colour": within >= colour_from,
        }
    )


def frames_after_gaps(
    recordings: Sequence[Recording], index: "pd.DataFrame", merge_gap: float
) -> NDArray[np.int64]:
    """The cube frames before which the footage does not continue. No track or event crosses one.

    `index` has the rows of these consecutive recordings, or a stretch of those rows.
    """
    shortest = max(merge_gap, _CLOCK_SLACK_SECONDS)
    after_gaps = [
        later.offset for earlier, later in pairwise(recordings) if _breaks(earlier, later, shortest)
    ]
    frames, times = index.frame.to_numpy(), index.time.to_numpy()
    for recording in recordings:
        first, last = np.searchsorted(frames, [recording.offset, recording.stop])
        after_gaps += frames[first + 1 + pauses(times[first:last], recording.fps, shortest)].tolist()
    return np.array(sorted(after_gaps), np.int64)


def _breaks(earlier: Recording, later: Recording, shortest: float) -> bool:
    start, following = earlier.instant, later.instant
    if start is None or following is None:
        return later.after_gap
    return abs(following - start - earlier.duration) > max(shortest, (_STEPS_IN_A_GAP - 1) / earlier.fps)


def pauses(
    times: NDArray[np.float64], fps: float, shortest: float = _CLOCK_SLACK_SECONDS
) -> NDArray[np.intp]:
    """The positions of the frames after which recording stopped for a while."""
    steps = np.diff(times)
    is_long = steps > max(shortest + 1 / fps, _STEPS_IN_A_GAP / fps)
    if len(steps) >= 3 and is_long.any():
        # A recorder that idles at a steady, slow rate is still recording.
        threes = np.lib.stride_tricks.sliding_window_view(steps, 3)
        steady = threes.max(axis=1) <= np.minimum(1.25 * threes.min(axis=1), _SLOWEST_IDLE_STEP)
        idle_step = np.pad(steady * threes.max(axis=1), 3)
        is_long &= steps > 1.25 * np.lib.stride_tricks.sliding_window_view(idle_step, 5).max(axis=1)
    return np.flatnonzero(is_long)
