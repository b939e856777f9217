"""From single detections to acts, and from acts to the labels of tracks and events."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from dsde.labels.acts import VACANT

OUTCOME = ["label", "confidence", "label_detection"]

_SAME_ACT = ["event", "track", "label"]
_TIME_SLACK = 1e-4  # times are rounded, and a window's edge often falls just on a frame


def vote(
    probabilities: NDArray[np.float64], track: ArrayLike, time: ArrayLike, seconds: float
) -> NDArray[np.float64]:
    """Each row's mean with the rows of its track that lie in a centred window of `seconds`."""
    if not seconds or not len(probabilities):
        return probabilities
    # Complex numbers sort by their real part and then by their imaginary part.
    places = np.asarray(track, np.float64) + 1j * np.asarray(time, np.float64)
    order = np.argsort(places, kind="stable")
    reach = 1j * (seconds / 2 + _TIME_SLACK)
    first = np.searchsorted(places[order], places - reach, "left")
    stop = np.searchsorted(places[order], places + reach, "right")
    sums = np.cumsum(np.pad(probabilities[order], ((1, 0), (0, 0))), axis=0)
    return np.clip((sums[stop] - sums[first]) / (stop - first)[:, None], 0, 1)


def find_acts(detections: pd.DataFrame) -> pd.DataFrame:
    """A row for each act: an unbroken stretch of one label along a track, within an event.

    `detections` is in frame order, with frame, event, track, seconds (that each stands for), detection,
    area, label and confidence. An event's acts' `occupied` add up to the time that anything is in view.
    """
    first_in_frame = ~detections.duplicated(["event", "frame"])
    rows = detections.assign(occupied=detections.seconds * first_in_frame).sort_values("track", kind="stable")
    rows["act"] = _act_numbers(rows)
    acts = rows.groupby("act").agg(
        **{name: (name, "first") for name in _SAME_ACT},
        end_frame=("frame", "last"),
        seconds=("seconds", "sum"),
        occupied=("occupied", "sum"),
        confidence=("confidence", "mean"),
    )
    in_view = rows[rows.area >= rows.groupby("act").area.transform("median")]  # not half behind a wall
    shown = in_view.loc[in_view.groupby("act").confidence.idxmax()]
    return acts.assign(label_detection=shown.detection.to_numpy()).reset_index(drop=True)


def roll_up(
    acts: pd.DataFrame, unit: str, alert: Sequence[str], min_act: float, *, ranked: bool
) -> pd.DataFrame:
    """The label, confidence and label_detection of each event or track, indexed by that `unit`.

    An act counts if it lasts `min_act`, or half of a shorter unit. An act in `alert` wins over others, in
    that order if `ranked`, and any act wins over `vacant`. Among equals, the class with the most time wins.
    """
    acts = _rejoin(acts[acts[unit] >= 0])
    lengths = acts.groupby(unit)["occupied" if unit == "event" else "seconds"].transform("sum")
    counts = acts.seconds + _TIME_SLACK >= np.minimum(min_act, lengths / 2)
    ranks = {VACANT: -1} | {name: len(alert) - place if ranked else 1 for place, name in enumerate(alert)}
    acts["rank"] = acts.label.map(ranks).astype(float).fillna(0).where(counts, -2)
    acts["total"] = acts.groupby([unit, "label", "rank"]).seconds.transform("sum").round(6)
    best = acts.sort_values(["rank", "total", "seconds"], ascending=False, kind="stable")
    return best.drop_duplicates(unit).set_index(unit)[OUTCOME]


def _rejoin(acts: pd.DataFrame) -> pd.DataFrame:
    """Join the pieces of acts that were found period by period."""
    acts = acts.sort_values(["track", "end_frame"], ignore_index=True)
    number = _act_numbers(acts)
    totals = acts.assign(confidence=acts.confidence * acts.seconds).groupby(number)
    sums = totals[["seconds", "occupied", "confidence"]].sum().reset_index(drop=True)
    longest = acts.loc[totals.seconds.idxmax()].reset_index(drop=True)
    return longest.assign(**sums.assign(confidence=sums.confidence / sums.seconds).round(6))


def _act_numbers(rows: pd.DataFrame) -> pd.Series:
    return (rows[_SAME_ACT] != rows[_SAME_ACT].shift()).any(axis=1).cumsum()
