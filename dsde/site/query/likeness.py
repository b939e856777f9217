"""Tracks by how like a phrase or an example they look.

The sketches of all crops give an estimate, and only the best few hundred are read whole.
"""

import threading
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from dsde.errors import InputError
from dsde.networks.describer import EXAMPLE, Vectors, unit
from dsde.site.query.cameras import Cameras, StoredCamera
from dsde.site.query.filters import described_frames
from dsde.site.query.sql import kept_columns, select
from dsde.stages.describe.appearance import VECTORS, Appearance
from dsde.stages.describe.sketches import SKETCHES, estimated_likeness
from dsde.stages.describe.vectors import phrase_vectors
from dsde.stages.describe.vocabulary import caption
from dsde.store.dated_frames import meet_spans
from dsde.store.tables import TRACKS

_SHORT_LIST, _CROPS_PER_RESULT, _CROPS_PER_TRACK = 400, 10, 4
_OUTDATED = "its vectors are of an earlier describer; let `dsde describe` finish"
_SLACK_SECONDS = 1.0  # a track may pass through a zone between two of its crops

Target = Callable[[StoredCamera], Vectors]  # the unit vector to look for, in that camera's describer


class Example(NamedTuple):
    """A track, or the part of it in `frames`."""

    camera: StoredCamera
    track: int
    frames: range | None = None


def target_of_phrase(phrase: str) -> Target:
    by_model, reading = dict[str, Vectors](), threading.Lock()

    def target(camera: StoredCamera) -> Vectors:
        with reading:
            if (model := _describer(camera)["text"]) not in by_model:
                by_model[model] = phrase_vectors(camera.run, [caption(phrase)])[0]
        return by_model[model]

    return target


def target_of_example(example: Example) -> Target:
    source, track, frames = example
    describer = _describer(source, f"{source.name}: ")
    if frames is None:
        query = "SELECT start_frame, end_frame FROM rows WHERE track = $track"
        found = select(source.run, TRACKS, [range(source.cube.frames)], query, {"track": track})
        if not found:
            raise InputError(f"like: {source.name} has no track {track}")
        frames = range(found["start_frame"][0].as_py(), found["end_frame"][0].as_py() + 1)
    crops = select(
        source.run, VECTORS, [frames], "SELECT vector FROM rows WHERE track = $track", {"track": track}
    )
    if not crops:
        raise InputError(f"like: track {track} of {source.name} has not been described; run `dsde describe`")
    vector = unit(_unpacked(crops).mean(axis=0))

    def target(camera: StoredCamera) -> Vectors:
        if _describer(camera)["sha256"] != describer["sha256"]:
            raise InputError(f"its describer is not that of {source.name}")
        return vector

    return target


def best_looking(
    cameras: Cameras, target: Target, allowed: Callable[[StoredCamera], pd.DataFrame | None], limit: int
) -> dict[str, pd.DataFrame]:
    """For each camera, the `frame` and `score` of its best tracks.

    `allowed` gives the tracks to choose from, each between its `first` and `last` frame; None allows all.
    """
    most, vectors = max(_SHORT_LIST, _CROPS_PER_RESULT * limit), {}

    def estimate(camera: StoredCamera) -> pd.DataFrame:
        vectors[camera.name] = target(camera)
        return _estimates(camera, vectors[camera.name], allowed(camera), most)

    estimates = cameras.each(estimate)
    scores = np.sort(np.concatenate([each.score for each in estimates.values()]))
    least = scores[-most:][0] if len(scores) else 0
    short_lists = {name: rows[rows.score >= least] for name, rows in estimates.items()}
    return cameras.each(lambda camera: _exact(camera, vectors[camera.name], short_lists[camera.name]))


def _describer(camera: StoredCamera, origin: str = "") -> Mapping[str, Any]:
    if camera.run.record.describer is None:
        raise InputError(
            f"{origin}a search by a phrase or an example needs a describer; "
            f"run `dsde describe` with --describer {EXAMPLE}, or set `describer` in dsde.toml"
        )
    return camera.run.record.describer


def _estimates(
    camera: StoredCamera, vector: Vectors, allowed: pd.DataFrame | None, most: int
) -> pd.DataFrame:
    spans = described_frames(camera)
    kept = kept_columns(camera.run, SKETCHES, spans, ("frame", "track", "signs", "scale", "centre"))
    if not kept or not spans:
        return pd.DataFrame(columns=["frame", "track", "score"], dtype=np.int64)
    if len(kept["centre"][0].as_py()) != vector.astype(Appearance.dtype).nbytes:
        raise InputError(_OUTDATED)
    # Whole periods, since the first row of each has the centre of its sketches.
    periods = kept["period"].to_numpy()
    first = periods.searchsorted(periods[max(periods.searchsorted(spans[0].start, "right") - 1, 0)])
    kept = kept[first : max(periods.searchsorted(spans[-1].stop), first + 1)]
    frame, track = kept["frame"].to_numpy(), kept["track"].to_numpy()
    score, chosen = estimated_likeness(kept, vector), meet_spans(spans, frame, frame)
    if allowed is not None:
        slack = _SLACK_SECONDS * camera.cube.recordings[-1].fps
        limits = allowed.set_index("track")[["first", "last"]].reindex(track).to_numpy(float)
        chosen &= (frame >= limits[:, 0] - slack) & (frame <= limits[:, 1] + slack)
    order = np.flatnonzero(chosen)
    for count in (4 * most, len(order)):  # a few long tracks may hold all of the best crops
        best = order[np.argpartition(-score[order], count)[:count]] if count < len(order) else order
        crops = pd.DataFrame({"frame": frame[best], "track": track[best], "score": score[best]})
        crops = (
            crops.sort_values("score", ascending=False).groupby("track", sort=False).head(_CROPS_PER_TRACK)
        )
        if len(crops) >= most:
            break
    return crops[:most]


def _exact(camera: StoredCamera, vector: Vectors, crops: pd.DataFrame) -> pd.DataFrame:
    frames = [range(each, each + 1) for each in crops.frame.tolist()]
    if not (found := select(camera.run, VECTORS, frames, "SELECT frame, track, vector, key FROM rows")):
        return crops[:0]
    if found["key"].unique().to_pylist() != [Appearance(_describer(camera)).key]:
        raise InputError(_OUTDATED)
    rows = found.select(["frame", "track"]).to_pandas().assign(score=_unpacked(found) @ vector)
    rows = rows.merge(crops[["frame", "track"]]).sort_values("score", ascending=False)
    return rows.drop_duplicates("track")


def _unpacked(crops: pa.Table) -> Vectors:
    packed = np.frombuffer(b"".join(crops["vector"].to_pylist()), Appearance.dtype)
    return unit(packed.reshape(len(crops), -1).astype(np.float32))
