"""Reading the describer's vectors from a run."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsde.errors import InputError
from dsde.networks.describer import EXAMPLE, Vectors, unit
from dsde.stages.describe.appearance import Appearance
from dsde.stages.describe.describers import cached_phrase_vectors
from dsde.stages.describe.tables import IDENTITY, PLACE, read_described
from dsde.store.runs import Run
from dsde.store.tables import DETECTIONS

_USUAL_CROPS, _USUAL_PERIODS, _MOST_PERIODS_READ = 2000, 16, 128
_GROWTH = 1.25


class Described(NamedTuple):
    """`rows` has frame, detection, track, the box, and `repeat`: the crop is as in the track's row before.

    They are in frame order, and `vectors` has a unit vector for each.
    """

    rows: pd.DataFrame
    vectors: Vectors

    def nearest(self, detections: pd.DataFrame) -> NDArray[np.intp]:
        """For each detection, the position of its track's crop that is nearest in time; -1 if it has none."""
        found = np.full(len(detections), -1, np.intp)
        frames, wanted = self.rows.frame.to_numpy(), detections.frame.to_numpy()
        crops = self.rows.groupby("track").indices
        for track, rows in detections.groupby("track").indices.items():
            if (own := crops.get(track)) is not None:
                found[rows] = own[np.searchsorted((frames[own][1:] + frames[own][:-1]) / 2, wanted[rows])]
        return found


def crop_places(run: Run, describer: dict[str, Any], detections: pd.DataFrame) -> NDArray[np.int64]:
    """For each detection, the frame and box of the nearest crop that a describer is shown of its track."""
    if detections.empty:
        return np.empty((0, len(PLACE)), np.int64)
    periods = run.periods_between(int(detections.frame.min()), int(detections.frame.max()) + 1)
    tables = (run.read(DETECTIONS, period.start, period.stop) for period in periods)
    crops = pd.concat([Appearance(describer).choose(each) for each in tables if len(each)], ignore_index=True)
    return crops[PLACE].to_numpy(np.int64)[Described(crops, np.empty(0, np.float32)).nearest(detections)]


def required_describer(run: Run) -> dict[str, Any]:
    if run.record.describer is None:
        raise InputError(
            f"{run.workspace.location}: a phrase needs a describer, and the run '{run.name}' has none; "
            f"run `dsde describe` with --describer {EXAMPLE}"
        )
    return run.record.describer


def phrase_vectors(run: Run, phrases: Sequence[str]) -> Vectors:
    """A unit vector for each phrase, exactly as it is written. Only a new phrase loads the model."""
    return cached_phrase_vectors(run.workspace, required_describer(run), phrases)


def phrase_logits(run: Run, vectors: Vectors, phrases: Sequence[str]) -> Vectors:
    """(crop, phrase). The difference between two phrases is the log odds of one against the other."""
    return np.asarray(vectors @ phrase_vectors(run, phrases).T * np.float32(required_describer(run)["scale"]))


def read_vectors(run: Run, start: int = 0, stop: int | None = None) -> Described:
    """The crops in the frames [start, stop); none if the run has no describer."""
    if not (describer := run.record.describer):
        rows = pd.DataFrame(columns=IDENTITY, dtype=np.int64).assign(repeat=False)
        return Described(rows, np.empty((0, 0), np.float32))
    return unpack(read_described(run, Appearance(describer), start, stop), describer["width"])


def unpack(rows: pd.DataFrame, width: int) -> Described:
    vectors = np.frombuffer(b"".join(rows.vector), Appearance.dtype).reshape(-1, width)
    repeat = rows.vector == rows.groupby("track").vector.shift()
    return Described(rows[IDENTITY].assign(repeat=repeat), unit(vectors.astype(np.float32)))


def usual_vectors(run: Run) -> Vectors:
    """A sample of the camera's distinct crops, from periods all over the run. Its cost has a bound.

    It changes only when the run has grown by a quarter, since what rests on it must then be done again.
    """
    stop = int(_GROWTH ** math.floor(math.log(max(run.record.frames, 1), _GROWTH)))
    periods, found = run.periods_between(0, stop) or run.periods[:1], [read_vectors(run, 0, 0).vectors]
    # By the golden ratio, so that any number of the first ones are spread evenly.
    for position in np.argsort(np.arange(len(periods)) * 0.6180339887 % 1)[:_MOST_PERIODS_READ].tolist():
        period = periods[position]
        rows, vectors = read_vectors(run, period.start, stop if stop in period[1:] else period.stop)
        if len(rows):
            found.append(_thinned(vectors[~rows.repeat.to_numpy()], _USUAL_CROPS))
        if len(found) > _USUAL_PERIODS and sum(map(len, found)) >= _USUAL_CROPS:
            break
    return _thinned(np.concatenate(found), _USUAL_CROPS)


def _thinned(vectors: Vectors, most: int) -> Vectors:
    return vectors if len(vectors) <= most else vectors[np.arange(most) * len(vectors) // most]
