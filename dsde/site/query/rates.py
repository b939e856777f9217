"""Rates of incidents and their changes, with 95% intervals.

Counts are taken to be Poisson. Incidents come in bursts, so where days differ by more than that allows,
each counts for less and the intervals widen.
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple, TypedDict

import numpy as np
from numpy.typing import NDArray
from scipy import special

_TAIL = 0.025
_FEWEST_DEGREES = 4  # of freedom, to estimate how much days differ

Trend = Literal["fewer", "more", "no clear change"]


class Interval(TypedDict):
    value: float | None  # None stands for no limit
    low: float
    high: float | None


class Daily(NamedTuple):
    """Each day's incidents, and what they are counted against: hours, or hundreds of passages."""

    counts: NDArray[np.float64]
    exposures: NDArray[np.float64]


def dispersion(periods: Sequence[Daily]) -> float:
    """Pearson's estimate of the days' variance over their mean, about each period's own rate; at least 1."""
    squares = degrees = 0.0
    for counts, exposures in periods:
        if counts.sum() and exposures.sum():
            expected = exposures * counts.sum() / exposures.sum()
            fair = exposures >= 0.1 * exposures.max()  # an incident in a sliver of a day would outweigh all
            squares += float(((counts - expected)[fair] ** 2 / expected[fair]).sum())
            degrees += int(fair.sum()) - 1
    return max(1.0, squares / degrees) if degrees >= _FEWEST_DEGREES else 1.0


def rate(days: Daily, spread: float = 1.0) -> Interval | None:
    """With Garwood's exact interval. None with nothing to count against."""
    count, exposure = days.counts.sum() / spread, days.exposures.sum() / spread
    if not exposure:
        return None
    low, high = special.gammaincinv(count, _TAIL) if count else 0, special.gammaincinv(count + 1, 1 - _TAIL)
    return _interval(count / exposure, low / exposure, high / exposure)


def ratio(now: Daily, before: Daily, spread: float = 1.0) -> Interval | None:
    """One rate over the other, from the Clopper-Pearson interval of the first's share of all incidents."""
    own, other = now.counts.sum() / spread, before.counts.sum() / spread
    if not (now.exposures.sum() and before.exposures.sum() and own + other):
        return None
    low = special.betaincinv(own, other + 1, _TAIL) if own else 0
    high = special.betaincinv(own + 1, other, 1 - _TAIL) if other else 1
    shares = np.array([own / (own + other), low, high])
    with np.errstate(divide="ignore"):
        return _interval(*shares / (1 - shares) * before.exposures.sum() / now.exposures.sum())


def trend(change: Interval | None) -> Trend:
    if change and change["low"] > 1:
        return "more"
    return "fewer" if change and change["high"] is not None and change["high"] < 1 else "no clear change"


def _interval(value: float, low: float, high: float) -> Interval:
    value_shown, high_shown = (float(f"{each:.6g}") if np.isfinite(each) else None for each in (value, high))
    return {"value": value_shown, "low": float(f"{low:.6g}"), "high": high_shown}
