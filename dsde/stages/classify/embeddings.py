"""Short vectors that say what a run's detections look like, for finding the like and the unusual."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from dsde.locations import Location
from dsde.networks.encoders import load_encoder
from dsde.settings.classify import EncoderSettings
from dsde.stages.classify.context import PLACE, SAMPLE
from dsde.stages.classify.encode import Encoding
from dsde.stages.classify.recipes import EMBEDDING_SIZE, RECIPES, embed
from dsde.stages.describe.vectors import read_vectors
from dsde.store.cube import Cube
from dsde.store.runs import Run
from dsde.store.workspace import Workspace

EMBEDDINGS = "embeddings"  # of a few detections a second
HIGHLIGHTS = "highlights"  # of a few detections of each track

_HIGHLIGHT_SECONDS = 2.0
_MOST_HIGHLIGHTS = 8  # of a track in a period, besides its longest alert


class TrackEmbeddings(NamedTuple):
    """A few rows for each track. `vectors` have unit length, so a dot product is a likeness."""

    track: NDArray[np.int64]
    frame: NDArray[np.int64]
    vectors: NDArray[np.float32]
    chances: NDArray[np.float32] | None  # a column for each of `classes`; None with no classifier
    classes: list[str]


def write_embeddings(
    run: Run,
    period: range,
    detections: pd.DataFrame,
    embeddings: NDArray[np.float32],
    chances: NDArray[np.float64],
    acts: pd.DataFrame,
    alert: Sequence[str],
) -> None:
    """`embeddings` and `chances` have a row for each of the period's detections."""
    known = detections.reset_index(drop=True)[~np.isnan(embeddings).any(axis=1)]
    sampled = known[known.frame == known[SAMPLE[0]]]
    alerts = acts[acts.label.isin(alert)].sort_values("seconds").drop_duplicates("track", keep="last")
    shown = known.index.isin(_highlights(sampled).index) | known.detection.isin(alerts.label_detection)
    for table, rows in ((EMBEDDINGS, sampled), (HIGHLIGHTS, known[shown])):
        packed = {
            "vector": embeddings[rows.index].astype("<f2"),
            "chances": chances[rows.index].astype("<f4"),
        }
        ids = {name: rows[name].to_numpy(np.int64) for name in ("frame", "detection", "track")}
        columns = {name: pa.array(map(bytes, values), pa.binary()) for name, values in packed.items()}
        run.write_arrow(table, period, pa.table(ids | columns))


def detection_embeddings(
    run: Run, start: int = 0, stop: int | None = None
) -> tuple[NDArray[np.int64], NDArray[np.float32]] | None:
    """The ids and unit vectors of a few detections a second in [start, stop); None if unclassified."""
    if not run.has_done("classify"):
        return None
    rows = run.read(EMBEDDINGS, start, stop, ["detection", "vector"])
    return rows.detection.to_numpy(np.int64), _unpack(rows.vector, "<f2", EMBEDDING_SIZE)


def track_embeddings(
    work: Location,
    run: str = "default",
    start: int = 0,
    stop: int | None = None,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
) -> TrackEmbeddings:
    """About one row for every two seconds of each track, in the frames [start, stop). It takes no lock.

    They are read from a run that is classified or has a describer. Otherwise the default encoder makes them.
    """
    workspace = Workspace(work)
    opened = Run.open(workspace, run)
    if opened.has_done("classify"):
        classes = opened.record.classes
        rows = opened.read(HIGHLIGHTS, start, stop, ["track", "frame", "vector", "chances"])
        vectors, chances = (
            _unpack(rows.vector, "<f2", EMBEDDING_SIZE),
            _unpack(rows.chances, "<f4", len(classes)),
        )
        return TrackEmbeddings(
            rows.track.to_numpy(np.int64), rows.frame.to_numpy(np.int64), vectors, chances, classes
        )

    if opened.record.describer:
        crops, vectors = read_vectors(opened, start, stop)
        own = ~crops.repeat.to_numpy(bool)
        track, frame = crops[["track", "frame"]].to_numpy(np.int64)[own].T
        return TrackEmbeddings(track, frame, vectors[own], None, [])

    cube, encoder = Cube.open(workspace), load_encoder(EncoderSettings())
    stop = opened.record.frames if stop is None else stop
    ids, parts = [np.empty((0, 2), np.int64)], [np.empty((0, EMBEDDING_SIZE), np.float32)]
    with Encoding(workspace, encoder.identity, lambda: encoder.weights, workers, scheduler) as encoding:
        for period in opened.periods_between(start, stop):
            rows = _highlights(
                opened.read("detections", period.start, period.stop, ["track", "time", *PLACE])
            )
            rows = rows[rows.frame.between(start, stop - 1)]
            features = encoding.features(cube, rows[PLACE].to_numpy(np.int64), RECIPES["tuned"]).vectors
            if features.size:
                seen = ~np.isnan(features).any(axis=1)
                ids.append(rows[["track", "frame"]].to_numpy(np.int64)[seen])
                parts.append(embed(features[seen]))
    track, frame = np.concatenate(ids).T
    return TrackEmbeddings(track, frame, np.concatenate(parts), None, [])


def _highlights(detections: pd.DataFrame) -> pd.DataFrame:
    """The middle rows of equal parts of each track."""
    tracks = detections.groupby("track").time
    rank, size = tracks.cumcount(), tracks.transform("size")
    seconds = tracks.transform("max") - tracks.transform("min")
    parts = np.minimum(np.ceil(seconds / _HIGHLIGHT_SECONDS).clip(1, _MOST_HIGHLIGHTS), size)
    within = rank.groupby([detections.track, rank * parts // size])
    return detections[within.cumcount() == within.transform("size") // 2]


def _unpack(column: pd.Series, dtype: str, width: int) -> NDArray[np.float32]:
    return np.frombuffer(b"".join(column), dtype).reshape(-1, width).astype(np.float32)
