"""What is usual at each place in the picture, and how rare a detection is beside it.

This is the paper's doubly smoothed density, over what tracks do in place of pixel values: a histogram for
each place, smoothed over values and over nearby places. Three things keep a rare act from hiding itself.
A subject counts once at a place, however long it stays. It is left out of the density that judges it. And
a value that only a few others share is judged by its distance from the bulk.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import expit

from dsde.density.weights import kernel_matrix
from dsde.stages.incidents.subjects import Floats, Rows, Series, Window, changes

VERSION = 1
FEWEST_SUBJECTS = 10  # to know what is usual
LISTED_FROM = 2.0  # a score is -log10 of a chance, so this is one in a hundred
BINS = 64
TOO_LITTLE = "too little footage to know what is usual"

_GRID_ROWS = 24
_WHOLE_SECONDS = 2.0  # a briefer subject counts for less
_SCORE_SECONDS = 0.5  # on each side: scores are averaged along the track
_PRIOR_SUBJECTS = 2.0  # the weight at each place of the whole picture's density
_SLOWEST = 0.1  # of a box's side a second: less is jitter
_STAYS = 0.25 * np.sqrt(2) ** np.arange(13)  # seconds


class Feature(NamedTuple):
    """Values are binned by their logarithm. `spread` is the least, in it, that the usual is taken to vary."""

    low: float
    high: float
    spread: float
    units: str
    words: str


FEATURES = {
    "speed": Feature(0.002, 8, 0.3, "picture heights a second", "{times} faster than usual here"),
    "flow": Feature(0.002, 8, 0.12, "picture heights a second", "{times} faster than usual here"),
    "size": Feature(0.01, 2, 0.4, "picture heights", "{times} larger than usual here"),
    "proportions": Feature(0.1, 10, 0.4, "width over height", "{times} wider for its height than usual here"),
    "stay": Feature(0.1, 30, 0.65, "seconds", "stays {times} longer than usual here"),
    "appearance": Feature(0.005, 2, 0.25, "cosine distance", "looks unlike what is usually here"),
}
DIRECTION, PLACE = "direction", "place"
LAYERS = [*FEATURES, DIRECTION, PLACE]  # of the counts; all of `place` is in its first bin
_NUMBERS = ["two", "three", "four", "five", "six", "seven", "eight", "nine", "ten"]


def levels(name: str) -> Floats:
    """What each bin stands for. A direction is in degrees anticlockwise from the picture's right."""
    if name == DIRECTION:
        return np.arange(BINS) * 360 / BINS
    return np.geomspace(FEATURES[name].low, FEATURES[name].high, BINS)


def grid_shape(height: int, width: int) -> tuple[int, int]:
    cell = np.sqrt(height * width * 9 / 16) / _GRID_ROWS
    return max(1, round(height / cell)), max(1, round(width / cell))


class Observations:
    """What the detections of a window do, in order of track and time.

    `flow` and `appearance` are given for each detection, and are NaN where they were not measured.
    """

    def __init__(self, window: Window, flow: Floats, appearance: Floats) -> None:
        rows = window.detections
        self.order = order = np.lexsort((rows.frame, rows.track))
        self.shape = grid_shape(window.cube.height, window.cube.width)
        time, frame = rows.time.to_numpy()[order], rows.frame.to_numpy()[order]
        self.series = series = Series(rows.track.to_numpy()[order], time)
        sizes, cut = window.sizes[order], window.at_edge[order].any(axis=1)
        boxes = window.boxes[order] / sizes[:, 1:]
        width, height = (boxes[:, 2:] - boxes[:, :2]).clip(1e-4).T
        side = np.sqrt(width * height)
        velocity = _velocity(series, time, boxes, float(np.median(window.steps)))
        flow = np.exp(series.mean(np.log(np.maximum(flow[order], _SLOWEST * side)), 0.3, 0.3))
        # A box that outruns its pixels has slipped from one person to another.
        speed = np.hypot(*velocity.T)
        speed = np.where(flow < speed, flow, speed)
        values = {
            "speed": np.maximum(speed, _SLOWEST * side),
            "flow": flow,
            "size": np.where(cut, np.nan, side),
            "proportions": np.where(cut, np.nan, width / height),
            "stay": _stay(series, time, boxes, side),
            "appearance": series.mean(appearance[order].clip(1e-4), 0.3, 0.3),
        }
        # Fractional bins, which may lie beyond the last.
        positions = [np.log(values[name] / each.low) / _bin_width(each) for name, each in FEATURES.items()]
        heading = np.arctan2(-velocity[:, 1], velocity[:, 0]) / (2 * np.pi) * BINS
        heading = np.where(speed > 3 * _SLOWEST * side, np.rint(heading) % BINS, np.nan)
        place = np.where(window.at_edge[order, 3], np.nan, 0)  # unknown, if the feet are out of view
        self.positions = np.column_stack([*positions, heading, place])

        feet = np.column_stack([boxes[:, 3], boxes[:, ::2].mean(axis=1) * sizes[:, 1] / sizes[:, 0]])
        cells = (feet * self.shape).astype(int).clip(0, np.subtract(self.shape, 1))
        cell = np.ravel_multi_index(tuple(cells.T), self.shape)
        subject = np.unique(window.subject[order], return_inverse=True)[1]
        # A visit is one subject at one place.
        visits, self.visit = np.unique(subject * np.prod(self.shape) + cell, return_inverse=True)
        self.visit_subject, self.visit_cell = np.divmod(visits, np.prod(self.shape))
        seconds = np.bincount(subject, window.steps[order])
        self.weight = np.minimum(1, seconds / _WHOLE_SECONDS)[subject] / np.bincount(self.visit)[self.visit]
        self._inside = (frame >= window.start) & (frame < window.stop)
        began = time[self._inside].min(initial=np.inf)
        self._counted = self._inside & ~np.isin(self.visit, self.visit[time < began - 10])
        is_new = self._inside & ~np.isin(subject, subject[frame < window.start])
        self.subjects = float(np.minimum(1, seconds[np.unique(subject[is_new])] / _WHOLE_SECONDS).sum())

    def histograms(self, rows: Rows, owner: Rows, owners: int) -> NDArray[np.float32]:
        """The counts (owner, layer, bin) of these rows."""
        positions = self.positions[rows]
        row, layer = np.nonzero(~np.isnan(positions))
        bins = np.rint(positions[row, layer]).clip(0, BINS - 1).astype(int)
        places = (owner[row] * len(LAYERS) + layer) * BINS + bins
        counts = np.bincount(places, self.weight[rows][row], owners * len(LAYERS) * BINS)
        return counts.reshape(owners, len(LAYERS), BINS).astype(np.float32)

    def counts(self) -> NDArray[np.float32]:
        """What the window's periods add to the counts (y, x, layer, bin)."""
        rows = np.flatnonzero(self._counted)
        counts = self.histograms(rows, self.visit_cell[self.visit[rows]], int(np.prod(self.shape)))
        return counts.reshape(*self.shape, len(LAYERS), BINS)


def _bin_width(feature: Feature) -> float:
    return float(np.log(feature.high / feature.low) / (BINS - 1))


def _velocity(series: Series, time: Floats, boxes: Floats, step: float) -> Floats:
    """Of the slower of two opposite edges, since a box that grows or merges moves only one."""
    first, last = series.reach(max(0.4, 1.5 * step), max(0.4, 1.5 * step))
    with np.errstate(invalid="ignore", divide="ignore"):
        edges = (boxes[last] - boxes[first]) / (time[last] - time[first])[:, None]
    near, far = edges[:, :2], edges[:, 2:]
    velocity = np.where(np.abs(near) < np.abs(far), near, far) * (near * far > 0)
    return np.where((time[last] - time[first] >= 0.3)[:, None], velocity, np.nan)


def _stay(series: Series, time: Floats, boxes: Floats, side: Floats) -> Floats:
    """For how long, before and after, the box's centre is within half its side of where it is now."""
    centre = (boxes[:, :2] + boxes[:, 2:]) / 2
    stay, here = np.zeros((2, len(time))), np.ones((2, len(time)), bool)
    for seconds in _STAYS[:-1]:
        for way, other in enumerate(series.reach(seconds, seconds)):
            here[way] &= np.hypot(*(centre[other] - centre).T) <= side / 2
            stay[way] = np.where(here[way], np.abs(time[other] - time), stay[way])
    return np.asarray(stay.sum(axis=0).clip(_STAYS[0]))


@dataclass
class Usual:
    """`counts` is (y, x, layer, bin), from this many `subjects`. `smoothing` is in sizes of a typical box."""

    counts: NDArray[np.float32]
    subjects: float
    smoothing: float

    @property
    def is_known(self) -> bool:
        return self.subjects >= FEWEST_SUBJECTS

    @cached_property
    def _whole(self) -> NDArray[np.float32]:
        return np.asarray(self.counts.sum(axis=(0, 1)))

    @cached_property
    def _kernels(self) -> list[NDArray[np.float32]]:
        """Over rows and over columns, scaled so that a subject who passes a place counts as one there."""
        sizes = self._whole[LAYERS.index("size")]
        typical = levels("size")[np.searchsorted(np.cumsum(sizes), sizes.sum() / 2)]
        bandwidth = max(self.smoothing * typical * len(self.counts), 1e-3)
        cells = [np.arange(size, dtype=float) for size in self.counts.shape[:2]]
        kernels = [kernel_matrix(each, each, bandwidth) for each in cells]
        peak, along = kernels[0][0, 0], max(1, np.sqrt(2 * np.pi) * bandwidth)
        return [np.where(k > 1e-6 * peak, k / peak / np.sqrt(along), 0).astype(np.float32) for k in kernels]

    @cached_property
    def pooled(self) -> NDArray[np.float32]:
        """The counts, smoothed over nearby places."""
        return np.asarray(np.einsum("ay,bx,yxlv->ablv", *self._kernels, self.counts, optimize=True))

    def density(self, name: str) -> Floats:
        """The share (y, x, bin) of a feature's values, smoothed over places and values; NaN where none."""
        smoothed = self.pooled[:, :, LAYERS.index(name)] @ _value_kernel(name)
        total = smoothed.sum(axis=-1, keepdims=True)
        return np.asarray(smoothed / np.where(total >= 0.05, total, np.nan))

    def score(self, seen: Observations) -> pd.DataFrame:
        """Each detection's `unusual` and `unusual_reason`, in the window's order."""
        chances, ratios = np.ones((2, len(seen.visit), len(LAYERS)))
        by_visit = np.argsort(seen.visit, kind="stable")
        firsts = np.flatnonzero(changes(seen.visit_subject))
        # Some subjects at a time, since each visit has a table of its own.
        edges = [*firsts[changes(firsts // 2048)], len(seen.visit_subject)]
        for start, stop in pairwise(edges):
            rows = by_visit[slice(*np.searchsorted(seen.visit[by_visit], [start, stop]))]
            visit = seen.visit[rows] - start
            own = seen.histograms(rows, visit, stop - start)
            others, prior = self._without(own, seen.visit_subject[start:stop], seen.visit_cell[start:stop])
            for layer, name in enumerate(LAYERS):
                known = ~np.isnan(seen.positions[rows, layer])
                chances[rows[known], layer], ratios[rows[known], layer] = self._chances(
                    name, others[:, layer], prior[:, layer], visit[known], seen.positions[rows[known], layer]
                )
        scores = -np.log10(chances.clip(1e-30, 1))
        scores = np.column_stack(
            [seen.series.mean(each, _SCORE_SECONDS, _SCORE_SECONDS) for each in scores.T]
        )
        layer, every = scores.argmax(axis=1), np.arange(len(scores))
        best = scores[every, layer]
        reasons = _reasons(layer, ratios[every, layer], best) if self.is_known else TOO_LITTLE
        scored = pd.DataFrame({"unusual": best.clip(0).round(4), "unusual_reason": reasons}, seen.order)
        return scored.sort_index().astype({"unusual_reason": str})

    def _without(self, own: NDArray, subject: Rows, cell: Rows) -> tuple[NDArray, NDArray]:
        """For each visit, the other subjects' counts round that place, and in the whole picture."""
        y, x = np.divmod(cell, self.counts.shape[1])
        others, whole = self.pooled[y, x], np.empty_like(own)
        for rows in np.split(np.arange(len(own)), np.flatnonzero(changes(subject))[1:]):
            weights = self._kernels[0][np.ix_(y[rows], y[rows])] * self._kernels[1][np.ix_(x[rows], x[rows])]
            others[rows] -= np.tensordot(weights, own[rows], 1)
            whole[rows] = self._whole - own[rows].sum(axis=0)
        return others.clip(0), np.where(whole > 1e-4, whole, 0)

    def _share_as_remote(self, number: NDArray) -> Floats:
        """The share of other visits that are to places as seldom passed. Some sites have only such."""
        passing, visits = (each[:, :, LAYERS.index(PLACE), 0].ravel() for each in (self.pooled, self.counts))
        order = np.argsort(passing)
        shares = np.r_[0, np.cumsum(visits[order])] / max(float(visits.sum()), 1e-9)
        share = shares[np.searchsorted(passing[order], number + 1, "right")]
        return np.asarray((share - 1 / max(self.subjects, 1)).clip(0))

    def _chances(
        self, name: str, nearby: NDArray, whole: NDArray, visit: Rows, position: Floats
    ) -> tuple[Floats, Floats]:
        """How likely a value as extreme as each one is, and its ratio to the usual value."""
        number = nearby.sum(axis=1)[visit]
        if name == PLACE:
            return (number + 0.3) / (self.subjects + 0.3) + self._share_as_remote(number), number
        if name == DIRECTION:
            alike = (nearby @ _value_kernel(name))[visit, position.astype(int)] / _value_kernel(name).max()
            return (alike + 0.5) / (number + 0.5), alike
        prior = whole / whole.sum(axis=1, keepdims=True).clip(1e-9) * _PRIOR_SUBJECTS
        below = np.cumsum((nearby + prior) @ _value_kernel(name), axis=1)
        total = below[:, -1].clip(1e-9)
        lower, middle, upper = (_quantile(below, share * total)[visit] for share in (0.25, 0.5, 0.75))
        width = _bin_width(FEATURES[name])
        # The narrower side, as a standard deviation: the rare values themselves widen the other.
        spread = np.minimum(upper - middle, middle - lower) / 0.674
        distance = (position - middle) / np.maximum(spread, FEATURES[name].spread / width)
        about = np.rint(position - FEATURES[name].spread / width).clip(1, BINS - 1).astype(int)
        beyond = total[visit] - below[visit, about - 1]  # those about as extreme, or more
        shared = (beyond - 2 * np.sqrt(total[visit])).clip(0) / total[visit]
        chance = np.where(total[visit] > 1e-6, shared + expit(-1.7 * distance), 1)
        return chance, np.exp((position - middle) * width)


def _value_kernel(name: str) -> NDArray[np.float32]:
    """(bin, bin), with rows that sum to 1."""
    bins = np.arange(BINS, dtype=float)
    if name == DIRECTION:
        kernel = sum(kernel_matrix(bins, bins + turn, BINS / 12) for turn in (-BINS, 0, BINS))
    else:
        kernel = kernel_matrix(bins, bins, FEATURES[name].spread / 2 / _bin_width(FEATURES[name]))
    kernel = np.where(np.asarray(kernel) > 1e-9, kernel, 0)
    return np.asarray(kernel / kernel.sum(axis=1, keepdims=True), np.float32)


def _quantile(below: NDArray, wanted: NDArray) -> Floats:
    """The fractional bin at which each row of cumulative counts reaches its `wanted`."""
    rows, bins = np.arange(len(below)), (below < wanted[:, None]).sum(axis=1).clip(0, BINS - 1)
    before = np.where(bins > 0, below[rows, bins - 1], 0)
    return np.asarray(bins - 0.5 + (wanted - before) / (below[rows, bins] - before).clip(1e-9))


def _reasons(layer: Rows, ratio: Floats, score: Floats) -> NDArray:
    is_count = layer >= len(FEATURES)
    rounded = np.where(ratio < 1.95, ratio.round(1).clip(1.1), ratio.round().clip(0, 11))
    cases = np.column_stack([np.where(score >= 1, layer, -1), np.where(is_count, ratio >= 0.3, rounded)])
    distinct, which = np.unique(cases[:, 0] + 1j * cases[:, 1], return_inverse=True)
    return np.array([_words(int(each.real), each.imag) for each in distinct], object)[which]


def _words(layer: int, ratio: float) -> str:
    if layer < 0:
        return "as usual here"
    if LAYERS[layer] == PLACE:
        return "few have walked here before" if ratio else "nobody has walked here before"
    if LAYERS[layer] == DIRECTION:
        return "few have gone this way here before" if ratio else "nobody has gone this way here before"
    times = f"{ratio:g}" if ratio < 2 else [*_NUMBERS, "over ten"][int(ratio) - 2]
    return FEATURES[LAYERS[layer]].words.format(times=f"{times} times")
