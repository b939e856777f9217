"""What every label format is read into."""

from collections.abc import Iterable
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
