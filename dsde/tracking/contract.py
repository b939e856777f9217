"""What a tracker is given, and what it returns.

Observations are one table in frame order, in working pixels:

    frame, x0, y0, x1, y1   where and when
    area, score             pixels of foreground, or the whole of a detector's box; from 0 to 1
    origin                  FOREGROUND, DETECTOR, or TURNED for the detector's box in a turned picture
    object                  its class, or UNKNOWN_OBJECT
    cues                    its appearance (`Region.cues`, or the detector's colours), or None
    still                   whether it had come to rest

Tracks are one table too, with TRACKED as its columns and at most one row for a track in a frame.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsde.frames import BOX, UNKNOWN_OBJECT
from dsde.settings.base import Settings

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Flags = NDArray[np.bool_]

FOREGROUND, DETECTOR, TURNED = range(3)
SAME_BOX = 0.5  # the intersection over union at which two boxes show one thing
TRACKED = ["frame", *BOX, "area", "score", "track"]  # a tracker may add `object` and `cut`


class Looks(NamedTuple):
    """How a detector was used."""

    frames: Integers  # those in which it was shown all the foreground
    confidence: float  # the score at which a box is believed by itself
    wanted: tuple[str, ...] = ()  # the classes that were asked for by name


def _no_rows() -> pd.DataFrame:
    return pd.DataFrame(columns=["frame", *BOX, "track"], dtype=np.int64).assign(resting=False)


@dataclass(frozen=True)
class Scene:
    """The footage in which the observations were made.

    Attributes:
        timeline: `frame`, `time` in seconds and `stretch` of each scored frame. No track may go on from one
            stretch to the next, since the footage breaks there.
        size: The working height and width.
        established: `frame`, box, `track` and `resting` of the detections that are already stored.
        looks: None if there is no detector.
    """

    timeline: pd.DataFrame
    size: tuple[int, int]
    established: pd.DataFrame = field(default_factory=_no_rows)
    looks: Looks | None = None

    @cached_property
    def frames(self) -> Integers:
        return self.timeline.frame.to_numpy(np.int64)

    @cached_property
    def times(self) -> Floats:
        """Seconds, with a long pause added at each break in the footage."""
        return self.timeline.time.to_numpy(np.float64) + _BREAK * self.timeline.stretch.to_numpy(np.int64)

    @cached_property
    def steps(self) -> Floats:
        """The usual seconds from one frame to the next, around each frame."""
        between = pd.Series(np.diff(self.times, append=np.inf))
        between = between.where((between > 0) & (between < _BREAK / 2))
        return between.rolling(5, center=True, min_periods=1).median().fillna(1.0).to_numpy()

    def positions(self, rows: pd.DataFrame) -> Integers:
        """The place of each row's frame on the timeline."""
        return np.searchsorted(self.frames, rows.frame.to_numpy())


_BREAK = 1e6


@dataclass(frozen=True)
class Tracker:
    """A row of the table of trackers.

    Attributes:
        follow: From observations, their scene and the parameters to tracks, in any order and with any ids.
            It leaves out what is no object, and may fill in frames in which an object was not observed.
        parameters: Its tuned numbers, each with a default.
        version: Raise it when the same input gives other tracks.
    """

    follow: Callable[[pd.DataFrame, Scene, Any], pd.DataFrame]
    parameters: type[Settings] = Settings
    version: int = 1


def as_observations(regions: pd.DataFrame) -> pd.DataFrame:
    """A method's regions, with the columns that they lack."""
    defaults = {"origin": FOREGROUND, "object": UNKNOWN_OBJECT, "cues": None, "still": False}
    return regions.assign(**{name: value for name, value in defaults.items() if name not in regions})
