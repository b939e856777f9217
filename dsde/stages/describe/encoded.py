"""What a classifier's encoder makes of a few crops a second. They are cached, and have no table."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from dsde.frames import BOX, Image
from dsde.networks.crops import crop, letterbox, resize
from dsde.networks.encoders import Encoder, fingerprint, restore_encoder
from dsde.runtime.cluster import once_per_worker
from dsde.settings.describe import DescribeSettings
from dsde.stages.describe.feature import Boxes, Feature, View
from dsde.store.features import weights_on_worker
from dsde.store.run_record import Facts
from dsde.store.runs import Run
from dsde.store.versions import digest
from dsde.store.workspace import Workspace

Features = NDArray[np.float16]

CROPS_PER_SECOND = 4

_LARGEST_FEATURE = float(np.finfo(np.float16).max)
_ABRUPT_CHANGE = 1.5  # of a box's width or height, from one detection to the next


class NextCrops(Facts):
    """What classify will want of new footage, so that describe can encode it while it has the frames."""

    KEY = "next_crops"
    encoder: dict[str, Any] | None = None
    pooled: bool = True
    stretched: bool = False


class EncodedCrops(Feature):
    table = "encoder"
    columns = ()
    dtype = "<f2"

    def __init__(self, encoder: Mapping[str, Any], *, pooled: bool, stretched: bool) -> None:
        self._encoder, self._pooled, self._stretched = dict(encoder), pooled, stretched

    @classmethod
    def wanted(cls, settings: DescribeSettings, run: Run) -> Self | None:
        crops = run.record.facts(NextCrops)
        if crops.encoder is None or run.record.classifier is None:
            return None
        return cls(crops.encoder, pooled=crops.pooled, stretched=crops.stretched)

    def ingredients(self) -> tuple[Any, ...]:
        return fingerprint(self._encoder), self._pooled, *([] if self._stretched else ["letterbox"])

    def choose(self, detections: pd.DataFrame) -> pd.DataFrame:
        recordings = (detections.frame - detections.source_frame).to_numpy()
        return detections.iloc[np.unique(representatives(detections, recordings))]

    def measure(self, view: View, boxes: Boxes, tracks: NDArray[np.int64]) -> list[Image]:
        return [self.fit(crop(view.rgb, box, (view.recording.height, view.recording.width))) for box in boxes]

    def fit(self, picture: Image) -> Image:
        """The padding has the crop's own mean colour, so that its edge does not outshine what is inside."""
        size = self._encoder["size"][0], self._encoder["size"][1]
        return resize(picture, size) if self._stretched else letterbox(picture, size, picture.mean((0, 1)))[0]

    def finish(self, workspace: Workspace, batch: list[Image]) -> NDArray[Any]:
        encoder = once_per_worker(
            ("encoder", digest(self._encoder)),
            lambda: restore_encoder(self._encoder, weights_on_worker(workspace, self._encoder)),
        )
        return encode(encoder, np.stack(batch), pooled=self._pooled)


def encode(encoder: Encoder, crops: Image, *, pooled: bool) -> Features:
    """A row of appearance features for each crop.

    Pooling makes a network's features blind to where in the box a thing is and to which way it faces,
    which a few events cannot teach. The root keeps a few strong channels from drowning the rest.
    """
    maps = encoder.feature_maps(crops)
    if pooled:
        maps = (maps + encoder.feature_maps(crops[:, :, ::-1])) / 2
    if pooled and encoder.pools:
        means = maps.mean(axis=(2, 3))
        maps = np.sign(means) * np.sqrt(np.abs(means))
    return maps.reshape(len(crops), -1).clip(-_LARGEST_FEATURE, _LARGEST_FEATURE).astype(np.float16)


def representatives(detections: pd.DataFrame, recordings: ArrayLike) -> NDArray[np.intp]:
    """For each detection, the position of the one whose crop stands for it.

    That is the middle one of its track in its fraction of a second, or of the part of that in which the
    box does not change abruptly. `recordings` has each row's.
    """
    rows = detections[["track", *BOX]].reset_index(drop=True).assign(recording=np.asarray(recordings))
    rows["slot"] = np.floor(detections.time.to_numpy() * CROPS_PER_SECOND + 1e-4)
    rows = rows.sort_values("track", kind="stable")
    sides = np.log(np.maximum(rows[BOX[2:]].to_numpy(float) - rows[BOX[:2]].to_numpy(float), 1))
    abrupt = (np.abs(np.diff(sides, axis=0, prepend=sides[:1])) > np.log(_ABRUPT_CHANGE)).any(axis=1)
    starts = np.flatnonzero(rows[["track", "recording", "slot"]].diff().ne(0).any(axis=1) | abrupt)
    lengths = np.diff(starts, append=len(rows))
    chosen = np.empty(len(rows), np.intp)
    chosen[rows.index] = np.repeat(rows.index.to_numpy()[starts + lengths // 2], lengths)
    return chosen
