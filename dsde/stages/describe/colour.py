"""The colours of what is in a box, by name. It needs no network."""

from functools import cache

import cv2
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsde.frames import Frame, Image
from dsde.settings.find import COLOURS
from dsde.stages.describe.feature import Boxes, Feature, View, is_resting
from dsde.stages.describe.tables import read_described
from dsde.store.runs import Run

_SECONDS, _RESTING_SECONDS = 2.0, 60.0  # between a track's samples
_GRID, _BORDER = 24, 4  # points a side, and how many of them lie outside the box at each end
_LEAST_WEIGHT = 0.02  # of a colour that is as common round the box as in it
_LEAST_CHROMA, _LEAST_SATURATION = 0.09, 0.22  # below either, a pixel has no hue
_HUES = {
    14: "red",
    42: "orange",
    72: "yellow",
    170: "green",
    258: "blue",
    305: "purple",
    338: "pink",
}  # up to


class Colour(Feature):
    """Each colour's share of the thing in the box. Colours that also surround the box count for little."""

    table = "colours"
    columns = COLOURS

    def choose(self, detections: pd.DataFrame) -> pd.DataFrame:
        """Each track's row that is nearest the middle of each slot of time, so that tracks share frames."""
        slots = detections.time / np.where(is_resting(detections), _RESTING_SECONDS, _SECONDS)
        off_centre = (slots % 1 - 0.5).abs()
        return detections.loc[off_centre.groupby([detections.track, slots // 1]).idxmin()]

    def measure(self, view: View, boxes: Boxes, tracks: NDArray[np.int64]) -> list[NDArray[np.float64]]:
        cube, recording = view.cube, view.recording
        working = boxes * np.array([cube.width / recording.width, cube.height / recording.height] * 2)
        return [colour_shares(view.frames[view.number], box) for box in working]


def read_colours(run: Run, start: int = 0, stop: int | None = None) -> pd.DataFrame:
    """frame, detection, track, the box and a share for each of COLOURS, every two seconds of each track."""
    return read_described(run, Colour(), start, stop)


def colour_shares(frame: Frame, box: NDArray[np.float64]) -> NDArray[np.float64]:
    along = (np.arange(_GRID) - _BORDER + 0.5) / (_GRID - 2 * _BORDER)
    x, y = ((box[axis] + along * (box[axis + 2] - box[axis])).astype(int) for axis in (0, 1))
    x, y = x.clip(0, frame.luma.shape[1] - 1)[None], y.clip(0, frame.luma.shape[0] - 1)[:, None]
    luma = frame.luma[y, x]
    cb, cr = (np.full_like(luma, 128),) * 2 if frame.chroma is None else frame.chroma[:, y // 2, x // 2]
    rgb: Image = cv2.cvtColor(cv2.merge([luma, cr, cb]), cv2.COLOR_YCrCb2RGB)
    coarse = (rgb >> 5) @ np.array([64, 8, 1])
    within = (along > 0) & (along < 1)
    inside = within[:, None] & within
    own, around = (np.bincount(coarse[part], minlength=512) / part.sum() for part in (inside, ~inside))
    weights = np.maximum(1 - around[coarse[inside]] / own[coarse[inside]], _LEAST_WEIGHT)
    names = _names()[tuple((rgb[inside] >> 3).T)]
    return np.asarray(np.bincount(names, weights, len(COLOURS)) / weights.sum())


@cache
def _names() -> NDArray[np.intp]:
    """The position in COLOURS of each red, green and blue of five bits."""
    rgb = ((np.indices((32, 32, 32)).reshape(3, 1, -1).T + 0.5) / 32).astype(np.float32)
    hue, saturation, value = cv2.cvtColor(np.ascontiguousarray(rgb), cv2.COLOR_RGB2HSV)[:, 0].T
    by_hue = np.array([*_HUES.values(), "red"])[np.searchsorted([*_HUES], hue)]
    plain = (saturation < _LEAST_SATURATION) | (saturation * value < _LEAST_CHROMA)
    cases = [
        (plain & (value < 0.27), "black"),
        (plain & (value > 0.75), "white"),
        (plain, "grey"),
        ((by_hue == "orange") & ((value < 0.6) | (saturation < 0.45)), "brown"),
        ((by_hue == "red") & (value > 0.7) & (saturation < 0.45), "pink"),
        ((by_hue == "pink") & (value < 0.55), "purple"),
    ]
    names = np.select([case for case, _ in cases], [name for _, name in cases], by_hue)
    return pd.Index(COLOURS).get_indexer(names).reshape(32, 32, 32)
