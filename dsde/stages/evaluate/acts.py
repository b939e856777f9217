"""How well a run's ranking and incidents find labelled acts."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsde.errors import InputError
from dsde.labels.plain import is_act
from dsde.labels.truth import Labels
from dsde.store.runs import Run

MEASURES = ("frame_auc", "acts", "acts_found", "false_incidents", "false_incidents_per_hour")

_SLACK_SECONDS = 1.0  # people disagree by about this on when an act begins and ends
_LONGEST_UNLABELLED_SECONDS = 10.0  # inside one act


def labelled_acts(labels: Labels, index: pd.DataFrame, names: list[str], path: str) -> pd.DataFrame | None:
    """Each act's start_frame and end_frame (inclusive); None if the labels do not speak of acts."""
    claims = labels.boxes[~labels.boxes.ignore] if labels.frame_labels is None else labels.frame_labels
    words = claims.label.replace(labels.names).str.casefold()
    if names:
        chosen = words.isin([name.casefold() for name in names]).to_numpy()
        if not chosen.any():
            raise InputError(
                f"{path}: has no label {' or '.join(names)}; it has {', '.join(words.unique()[:20])}"
            )
    elif labels.frame_labels is not None:
        chosen = is_act(words)
    elif words.isin(["safe", "unsafe"]).any():  # other boxes name objects, not acts
        chosen = (words == "unsafe").to_numpy()
    else:
        return None
    acts = claims[chosen]
    if "row" in acts:
        return acts.groupby("row").frame.agg(start_frame="min", end_frame="max")
    # Labels of single frames: an act lasts until a frame is labelled otherwise, or the recording ends.
    frames = np.unique(acts.frame)
    places = index.iloc[frames]
    begins = np.diff(np.searchsorted(labels.frames, frames), prepend=-2) > 1
    begins |= (places.recording.diff().ne(0) | (places.time.diff() > _LONGEST_UNLABELLED_SECONDS)).to_numpy()
    return pd.Series(frames).groupby(begins.cumsum()).agg(start_frame="min", end_frame="max")


def act_measures(
    acts: pd.DataFrame | None, labelled: NDArray[np.int64], index: pd.DataFrame, run: Run
) -> dict[str, Any]:
    """The `MEASURES` over the `labelled` frames. `index` is the cube's."""
    if acts is None or not run.has_done("incidents"):
        return dict.fromkeys(MEASURES)
    count, incidents = len(index), run.incidents()
    known = np.isin(np.arange(count), labelled)
    widened = _widened(acts, index)
    false = _touch(incidents, known) & ~_touch(incidents, _covered(widened, count))
    hours = _durations(index)[labelled].sum() / 3600
    return {
        "frame_auc": _auc(_covered(acts, count)[labelled], _frame_scores(run, count)[labelled]),
        "acts": len(acts),
        "acts_found": float(_touch(widened, _covered(incidents, count)).mean()) if len(acts) else None,
        "false_incidents": int(false.sum()),
        "false_incidents_per_hour": float(false.sum() / hours) if hours else None,
    }


def _frame_scores(run: Run, count: int) -> NDArray[np.float64]:
    """Each frame's rarest detection, or less than any. A frame between strides is as the last scored."""
    detections = run.read("detections", columns=["frame", "unusual"]).reindex(columns=["frame", "unusual"])
    rarest = detections.groupby("frame").unusual.max()
    scores = rarest.reindex(run.scored_frames()).fillna(-np.inf).reindex(range(count))
    stride = run.record.stride
    return np.asarray((scores.ffill(limit=stride - 1) if stride > 1 else scores).fillna(-np.inf))


def _auc(positive: NDArray[np.bool_], scores: NDArray[np.float64]) -> float | None:
    from sklearn.metrics import roc_auc_score

    if positive.all() or not positive.any():
        return None
    return float(roc_auc_score(positive, pd.Series(scores).rank()))  # ranks, since it refuses infinities


def _widened(acts: pd.DataFrame, index: pd.DataFrame) -> pd.DataFrame:
    """With the slack on both sides, but not into another recording."""
    times, recordings = index.time.to_numpy(), index.recording.to_numpy()
    start, end = acts.start_frame.to_numpy(np.int64), acts.end_frame.to_numpy(np.int64)
    start = np.maximum(
        times.searchsorted(times[start] - _SLACK_SECONDS), recordings.searchsorted(recordings[start])
    )
    stop = np.minimum(
        times.searchsorted(times[end] + _SLACK_SECONDS, "right"),
        recordings.searchsorted(recordings[end], "right"),
    )
    return pd.DataFrame({"start_frame": start, "end_frame": stop - 1})


def _covered(spans: pd.DataFrame, count: int) -> NDArray[np.bool_]:
    covered = np.zeros(count, bool)
    for start, end in zip(spans.start_frame, spans.end_frame, strict=True):
        covered[start : end + 1] = True
    return covered


def _touch(spans: pd.DataFrame, frames: NDArray[np.bool_]) -> NDArray[np.bool_]:
    before = np.append(0, frames.cumsum())
    return np.asarray(
        before[spans.end_frame.to_numpy(np.int64) + 1] > before[spans.start_frame.to_numpy(np.int64)]
    )


def _durations(index: pd.DataFrame) -> NDArray[np.float64]:
    """The seconds that each frame stands for. A pause in recording is no footage."""
    steps = -index.groupby("recording").time.diff(-1)
    usual = steps.groupby(index.recording).transform("median")
    return np.asarray(
        steps.where(steps <= np.maximum(10 * usual, _LONGEST_UNLABELLED_SECONDS), usual).fillna(0)
    )
