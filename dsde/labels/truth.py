"""What every label format is read into."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from dsde.frames import BOX
from dsde.labels.matching import UNMATCHED, FrameMatcher

NO_TRACK = -1


@dataclass(frozen=True)
class Reading:
    """What a reader is given. With `detections`, the file is another tool's output and not the truth."""

    path: Path
    matcher: FrameMatcher
    encoding: str | None = None
    detections: bool = False


@dataclass(frozen=True)
class Labels:
    """`boxes` has frame, x0 y0 x1 y1 (half-open), score, label, ignore, track (or NO_TRACK), and the
    `height` and `width` of the picture that each was drawn on (NaN: the source's)."""

    format: str
    entries: NDArray[np.int64]  # the frame of each row, image or file; UNMATCHED if it has none
    frames: NDArray[np.int64]  # ascending: those whose content is known, empty ones too
    boxes: pd.DataFrame
    masks: dict[int, Path] = field(default_factory=dict)
    watched: NDArray[np.bool_] | None = None  # the part of each mask that counts
    occupied: NDArray[np.int64] | None = None  # where labels have no boxes: the frames with something in them
    notes: tuple[str, ...] = ()
    names: dict[str, str] = field(default_factory=dict)  # of classes that `boxes` gives by number
    # Where labels have no boxes: frame, label and, if they are intervals, the row that each came from.
    frame_labels: pd.DataFrame | None = None

    @property
    def matched(self) -> int:
        return int(np.count_nonzero(self.entries != UNMATCHED))


def listed(entries: NDArray[np.int64]) -> NDArray[np.int64]:
    return np.unique(entries[entries != UNMATCHED])


def box_table(frames: ArrayLike = (), corners: ArrayLike = (), **columns: object) -> pd.DataFrame:
    table = pd.DataFrame(np.asarray(corners, np.float64).reshape(-1, 4), columns=BOX)
    defaults = {"score": 1.0, "label": "", "ignore": False, "height": np.nan, "width": np.nan}
    table = table.assign(frame=np.asarray(frames, np.int64), **({"track": NO_TRACK} | defaults | columns))
    return table[table.frame != UNMATCHED].astype({"ignore": bool, "label": str, "track": np.int64})


def track_ids(names: Iterable[object]) -> NDArray[np.int64]:
    """Number the objects that the labels name, by number or by word."""
    texts = pd.Series([None if name in (None, "", "-1", -1) else str(name) for name in names], dtype=object)
    return np.asarray(pd.factorize(texts)[0], np.int64)


def from_corner_and_size(xywh: ArrayLike) -> NDArray[np.float64]:
    values = np.asarray(xywh, np.float64).reshape(-1, 4)
    return np.hstack([values[:, :2], values[:, :2] + values[:, 2:]])


def turned_bounds(corners: Sequence[float], degrees: float, pivot: Sequence[float]) -> list[float]:
    """The upright box round one that is turned clockwise about `pivot`."""
    x0, y0, x1, y1 = corners
    points = np.array([x0 + y0 * 1j, x1 + y0 * 1j, x1 + y1 * 1j, x0 + y1 * 1j]) - complex(*pivot)
    points = points * np.exp(1j * np.radians(degrees)) + complex(*pivot)
    return [points.real.min(), points.imag.min(), points.real.max(), points.imag.max()]


def joined(parts: Sequence[Labels]) -> Labels:
    """The files of one data set, such as its train and test splits, as one."""
    boxes = pd.concat([each.boxes.assign(part=place) for place, each in enumerate(parts)], ignore_index=True)
    own_ids = boxes.part.astype(str) + " " + boxes.track.astype(str)
    boxes = boxes.assign(track=track_ids(own_ids.where(boxes.track != NO_TRACK, ""))).drop(columns="part")
    entries = np.concatenate([each.entries for each in parts])
    frames = np.unique(np.concatenate([each.frames for each in parts]))
    notes = tuple(dict.fromkeys(note for each in parts for note in each.notes))
    return Labels(parts[0].format, entries, frames, boxes, notes=notes)


def without_gaps(entries: NDArray[np.int64]) -> NDArray[np.int64]:
    """For a format that cannot list an empty frame: all frames between, unless these are key frames."""
    known = listed(entries)
    return np.arange(known[0], known[-1] + 1) if (np.diff(known) == 1).any() else known
