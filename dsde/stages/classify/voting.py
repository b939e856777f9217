"""From single detections to tracks and events."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from dsde.labels.acts import VACANT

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


def roll_up(detections: pd.DataFrame, alert: Sequence[str], min_act: float, *, ranked: bool) -> pd.DataFrame:
    """Each event's label, confidence and label_detection, indexed by event.

    `detections` has event, track, time, seconds (that each stands for), detection, area, label and
    confidence. An act is an unbroken stretch of one label along a track. It counts if it lasts `min_act`,
    or half of a shorter event. An act in `alert` wins over others, in that order if `ranked`, and any
    act wins over `vacant`. Among equals, the class with the most time wins.
    """
    rows = detections[detections.event >= 0].sort_values(["event", "track", "time"], kind="stable")
    keys = rows[["event", "track", "label"]]
    rows = rows.assign(act=(keys != keys.shift()).any(axis=1).cumsum())
    acts = rows.groupby("act").agg(
        event=("event", "first"),
        label=("label", "first"),
        seconds=("seconds", "sum"),
        confidence=("confidence", "mean"),
    )
    in_view = rows[rows.area >= rows.groupby("act").area.transform("median")]  # not half behind a wall
    acts["label_detection"] = rows.detection[in_view.groupby("act").confidence.idxmax()].to_numpy()
    lengths = rows.drop_duplicates(["event", "time"]).groupby("event").seconds.sum()
    counts = acts.seconds + _TIME_SLACK >= np.minimum(min_act, acts.event.map(lengths) / 2)
    ranks = {VACANT: -1} | {name: len(alert) - place if ranked else 1 for place, name in enumerate(alert)}
    acts["rank"] = acts.label.map(ranks).fillna(0).where(counts, -2)
    acts["total"] = acts.groupby(["event", "label", "rank"]).seconds.transform("sum")
    best = acts.sort_values(["rank", "total", "seconds"], ascending=False, kind="stable")
    return best.drop_duplicates("event").set_index("event")[["label", "confidence", "label_detection"]]
