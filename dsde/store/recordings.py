"""A recording in the catalogue, and the source and time of each of its frames."""

from dataclasses import dataclass, field
from datetime import datetime
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    import pandas as pd

_CLOCK_SLACK_SECONDS = 2.0  # file names give whole seconds


@dataclass(frozen=True)
class Recording:
    """A video file, or a run of stills from one folder. `height` and `width` are the source's."""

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

    @property
    def stop(self) -> int:
        return self.offset + self.frames

    @property
    def timing_key(self) -> str:
        return f"timing/{self.id}.json"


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
            "source_frame": 0 if recording.stills else within,
            "time": np.round(recording.start_time + times, 6),
            "source_time": times,
            "clock": start + np.round(times * 1e6).astype("timedelta64[us]"),
            "colour": within >= colour_from,
        }
    )


def frames_after_gaps(
    recordings: "list[Recording]", index: "pd.DataFrame", merge_gap: float
) -> NDArray[np.int64]:
    """The cube frames before which the footage does not continue. No track or event crosses one.

    `index` has the rows of these consecutive recordings.
    """
    after_gaps = []
    for earlier, later in pairwise(recordings):
        if earlier.clock and later.clock:
            between = datetime.fromisoformat(later.clock) - datetime.fromisoformat(earlier.clock)
            if abs(between.total_seconds() - earlier.duration) > max(merge_gap, _CLOCK_SLACK_SECONDS):
                after_gaps.append(later.offset)
    return np.array(after_gaps, np.int64)
