"""The describer's vector for about one crop a second of each track that is changing."""

from collections.abc import Mapping
from typing import Any, Self

import cv2
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsde.boxes import areas, shared_areas, sides
from dsde.frames import BOX, Image
from dsde.networks.crops import crop, square_crop
from dsde.settings.describe import DescribeSettings
from dsde.stages.describe.describers import image_side
from dsde.stages.describe.feature import Boxes, Feature, View, is_resting
from dsde.store.cube import Cube
from dsde.store.runs import Run
from dsde.store.workspace import Workspace

VECTORS = "vectors"

Rows = NDArray[np.intp]

# Seconds between a track's crops: as a rule, while its height is steady, after a sudden change, and at rest.
_SECONDS, _STEADY_SECONDS, _SUDDEN_SECONDS, _RESTING_SECONDS = 1.0, 2.0, 0.5, 300.0
_CHANGE, _SUDDEN_CHANGE = np.log(1.2), np.log(1.5)  # of the box's height, since the last crop
_CONTEXT = 1.15  # a crop's side, over the longer side of its box
_THUMBNAIL = 16  # cells a side
_CHANGED_LEVELS, _CHANGED_SHARE = 12, 0.06  # a crop has changed once this share of its cells differ this much


class Appearance(Feature):
    """A crop that is as it was repeats the vector before it, and costs nothing."""

    table = VECTORS
    columns = ("vector",)
    dtype = "<f2"

    def __init__(self, describer: Mapping[str, Any]) -> None:
        self._describer = dict(describer)
        self._side = int(describer["size"][0])
        self._shown: dict[int, tuple[Boxes, NDArray[np.int16]]] = {}  # each track's last box and thumbnail
        self._latest: dict[int, NDArray[np.float32]] = {}

    @classmethod
    def wanted(cls, settings: DescribeSettings, run: Run) -> Self | None:
        return cls(run.record.describer) if run.record.describer else None

    def ingredients(self) -> tuple[Any, ...]:
        return self.table, self.version, self._describer["sha256"]

    def choose(self, detections: pd.DataFrame) -> pd.DataFrame:
        time, boxes = detections.time.to_numpy(), detections[BOX].to_numpy(float)
        heights = np.log(np.maximum(boxes[:, 3] - boxes[:, 1], 1))
        resting = is_resting(detections)
        # Each recording by itself, so that footage that comes later changes no choice.
        tracks = detections.groupby(["track", "source"] if detections.source_frame.any() else "track")
        chosen = [
            rows[_moments(time[rows], heights[rows], resting[rows])] for rows in tracks.indices.values()
        ]
        return detections.iloc[np.sort(np.concatenate(chosen))]

    def wants_source(self, cube: Cube, boxes: Boxes) -> bool:
        shrunk = cube.height / cube.recordings[0].height
        smallest = (boxes[:, 2:] - boxes[:, :2]).max(axis=1).min() * _CONTEXT * shrunk
        return bool(shrunk < 0.9 and smallest < self._side)

    def measure(self, view: View, boxes: Boxes, tracks: NDArray[np.int64]) -> list[tuple[int, Image | None]]:
        """Each box's track, and its crop if that has changed."""
        size, found = (view.recording.height, view.recording.width), list[tuple[int, Image | None]]()
        for box, track in zip(boxes, tracks.tolist(), strict=True):
            if track in self._shown and self._is_as_it_was(view, box, *self._shown[track]):
                found.append((track, None))
            else:
                self._shown[track] = box, _thumbnail(view, box)
                found.append((track, square_crop(view.sharpest_rgb, box, size, self._side, _CONTEXT)))
        return found

    def finish(self, workspace: Workspace, batch: list[tuple[int, Image | None]]) -> NDArray[np.float32]:
        crops = [picture for _, picture in batch if picture is not None]
        fresh = iter(image_side(workspace, self._describer).vectors(np.stack(crops)) if crops else ())
        vectors = []
        for track, picture in batch:
            if picture is not None:
                self._latest[track] = next(fresh)
            vectors.append(self._latest[track])
        return np.stack(vectors)

    def as_columns(self, values: NDArray[Any]) -> dict[str, Any]:
        return {"vector": [each.tobytes() for each in values.astype(self.dtype)]}

    @staticmethod
    def _is_as_it_was(view: View, box: Boxes, last_box: Boxes, thumbnail: NDArray[np.int16]) -> bool:
        """The pixels are compared in the earlier box, so that a box that jitters is no change."""
        if np.abs(box - last_box).max() > 0.15 * (last_box[2:] - last_box[:2]).max():
            return False
        differences = np.abs(_thumbnail(view, last_box) - thumbnail).max(axis=2)
        return bool((differences > _CHANGED_LEVELS).mean() < _CHANGED_SHARE)


def also_shown(cropped: pd.DataFrame, others: pd.DataFrame, least_share: float) -> tuple[Rows, Rows]:
    """Pairs of positions: a row whose crop shows this share of another track's box, and that other row."""
    frames = [pd.DataFrame({"frame": each.frame.to_numpy()}).reset_index() for each in (cropped, others)]
    pairs = frames[0].merge(frames[1], on="frame")
    own, other = pairs.index_x.to_numpy(np.intp), pairs.index_y.to_numpy(np.intp)
    boxes, theirs = cropped[BOX].to_numpy(float)[own], others[BOX].to_numpy(float)[other]
    half = sides(boxes).max(axis=1, keepdims=True, initial=0) * _CONTEXT / 2
    squares = np.tile(boxes[:, :2] + boxes[:, 2:], 2) / 2 + half * np.array([-1, -1, 1, 1])
    shown = shared_areas(squares, theirs) > least_share * np.minimum(areas(theirs), areas(squares))
    shown &= cropped.track.to_numpy()[own] != others.track.to_numpy()[other]
    return own[shown], other[shown]


def _thumbnail(view: View, box: Boxes) -> NDArray[np.int16]:
    part = crop(view.rgb, box, (view.recording.height, view.recording.width))
    return np.asarray(cv2.resize(part, (_THUMBNAIL, _THUMBNAIL), interpolation=cv2.INTER_AREA), np.int16)


def _moments(time: NDArray[Any], log_heights: NDArray[Any], resting: NDArray[np.bool_]) -> list[int]:
    """The rows of one track to crop. The first waits a moment, since a figure comes into view by parts."""
    rows = [int(np.searchsorted(time, min(time[0] + _SUDDEN_SECONDS - 1e-3, time[len(time) // 2])))]
    while (last := rows[-1]) < len(time) - 1:
        moved = len(rows) == 1 or abs(log_heights[last] - log_heights[rows[-2]]) > _CHANGE
        falling = len(rows) > 1 and log_heights[rows[-2]] - log_heights[last] > _CHANGE
        longest = _RESTING_SECONDS if resting[last] else _SECONDS if moved else _STEADY_SECONDS
        ahead = slice(last + 1, int(np.searchsorted(time, time[last] + longest)) + 1)
        waited, change = time[ahead] - time[last] + 1e-3, np.abs(log_heights[ahead] - log_heights[last])
        due = (waited >= longest) | (resting[last] & ~resting[ahead])
        due |= (waited >= _SECONDS) & (change > _CHANGE) | (waited >= _SUDDEN_SECONDS) & (
            change > _SUDDEN_CHANGE
        )
        if not due.any():  # the track ends first, perhaps just after a fall
            return [*rows, len(time) - 1] if change[-1] > _CHANGE or (falling and waited[-1] > 0.2) else rows
        rows.append(last + 1 + int(due.argmax()))
    return rows
