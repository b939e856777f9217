"""What is usual at each place in the picture, and the chance of what a detection does there.

This is the paper's doubly smoothed density, over what tracks do in place of pixel values: a histogram for
each place, smoothed over values and over nearby places. A track is left out of the density that judges it.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtr

from dsde.density.weights import kernel_matrix
from dsde.stages.incidents.observations import BINS, DIRECTION, FEATURES, LAYERS, PLACE, Observations, levels
from dsde.stages.incidents.perspective import Perspective
from dsde.stages.incidents.subjects import Floats, Rows, changes

VERSION = 2
FEWEST_TRACKS = 10  # to know what is usual

Counts = NDArray[np.float32]

_VISITS_AT_ONCE = 2048
_UPPER, _UPPER_SPREADS = 0.75, 0.674  # a quantile, and how many standard deviations above the median it lies
_SPEEDS = ("speed", "flow")
_SHRINKS_WITH_DISTANCE = (*_SPEEDS, "size")
_WHOLE_PICTURE = ("nearness",)  # which the place itself decides


class Weights(NamedTuple):
    """Each feature's share of the chance: how often, when it is rare, it shows something worth watching.

    `speed` counts only where there is no `flow`. Standing about is seldom a hazard, so `stay` has no share.
    """

    flow: float = 0.5
    speed: float = 0.25
    nearness: float = 0.35
    appearance: float = 0.2
    size: float = 0.1
    proportions: float = 0.1
    place: float = 0.15
    direction: float = 0.15
    stay: float = 0.0


class Spreads(NamedTuple):
    """The least that each feature's logarithm is taken to vary: the noise in measuring it."""

    flow: float = 0.12
    speed: float = 0.25
    nearness: float = 0.14
    appearance: float = 0.15
    size: float = 0.3
    proportions: float = 0.3
    stay: float = 0.65


class Scoring(NamedTuple):
    listed_from: float = 2.0  # a score is -log10 of a chance, so this is one in a hundred
    held_from: float = 1.4  # a listed act goes on while it scores so much
    rush: float = 0.6  # added to an act in which several are too fast at once
    prior_tracks: float = 8.0  # the weight at each place of the whole picture's density
    tail: float = 12.0  # the most degrees of freedom of Student's t; fewer tracks give fewer
    allowance: float = 2.0  # a value that fewer than this many times √n of n tracks share is still rare
    score_seconds: float = 1.0  # on each side: scores are averaged along the track


WEIGHTS, SPREADS, SCORING = Weights(), Spreads(), Scoring()


class Scores(NamedTuple):
    """For each detection: its score, the layer that adds most to it, and that layer's figure.

    A figure is the ratio to the usual value; for a place or direction, how many other tracks share it.
    """

    score: Floats
    layer: Rows
    figure: Floats


@dataclass
class Usual:
    """`counts` is (y, x, layer, bin), from this many `tracks`. `smoothing` is in sizes of a typical box."""

    counts: Counts
    tracks: float
    smoothing: float
    perspective: Perspective

    @property
    def is_known(self) -> bool:
        return self.tracks >= FEWEST_TRACKS

    def passers(self) -> Floats:
        """How many tracks have passed each place (y, x)."""
        return self._pool(self.counts)[:, :, LAYERS.index(PLACE), 0].astype(np.float64)

    def densities(self) -> dict[str, Floats]:
        """The share (y, x, bin) of each feature's values, smoothed over places and values; NaN where none."""
        pooled, shares = self._pool(self.counts), {}
        for layer, name in enumerate(LAYERS[:-1]):
            smoothed = pooled[:, :, layer] @ _value_kernel(name)
            total = smoothed.sum(axis=-1, keepdims=True)
            shares[name] = smoothed / np.where(total >= 0.02, total, np.nan)
        return shares

    def score(self, seen: Observations) -> Scores:
        """In the order of the window's detections.

        The features' chances are combined by their weighted harmonic mean, which is itself a chance however
        they depend on each other. Weak evidence takes the score towards 0.
        """
        chances, figures = self.chances(seen)
        shares = np.tile([getattr(WEIGHTS, name) for name in LAYERS], (len(chances), 1))
        flow, speed, appearance = map(LAYERS.index, ("flow", "speed", "appearance"))
        shares[~np.isnan(seen.positions[:, flow]), speed] = 0
        shares[np.isnan(seen.positions[:, appearance]), appearance] = 0
        surprise = shares / chances.clip(1e-30, 1)
        score = seen.evidence * np.log10(surprise.sum(axis=1) / shares.sum(axis=1))

        def steady(values: Floats) -> Floats:
            return seen.series.mean(values, SCORING.score_seconds, SCORING.score_seconds)

        score = np.where(seen.evidence > 0, steady(np.where(seen.evidence > 0, score, np.nan)), 0).clip(0)
        layer = np.column_stack([*map(steady, surprise.T)]).argmax(axis=1)
        figure = np.column_stack([*map(steady, figures.T)])[np.arange(len(layer)), layer]
        back = np.argsort(seen.order)
        return Scores(score[back], layer[back], np.nan_to_num(figure)[back])

    def chances(self, seen: Observations) -> tuple[Floats, Floats]:
        """For each observation and layer, the chance of a value at least as extreme, and the figure."""
        chances, figures = np.ones_like(seen.positions), np.full_like(seen.positions, np.nan)
        # A box that is too tall for its place is nearer than its feet show, and so may move faster.
        depths = seen.depth[:, None] + seen.excess[:, None] * np.isin(LAYERS, _SPEEDS)
        positions = seen.positions - depths * self._bins_per_depth
        by_visit, firsts = np.argsort(seen.visit, kind="stable"), np.flatnonzero(changes(seen.visit_track))
        for start, stop in pairwise([*firsts[changes(firsts // _VISITS_AT_ONCE)], len(seen.visit_track)]):
            rows = by_visit[slice(*np.searchsorted(seen.visit[by_visit], [start, stop]))]
            visit = seen.visit[rows] - start
            own = seen.histograms(rows, visit, stop - start)
            nearby, whole = self._without(own, seen.visit_track[start:stop], seen.visit_cell[start:stop])
            for layer, name in enumerate(LAYERS):
                if (known := ~np.isnan(positions[rows, layer])).any() and getattr(WEIGHTS, name):
                    chances[rows[known], layer], figures[rows[known], layer] = self._chance(
                        name, nearby[:, layer], whole[:, layer], visit[known], positions[rows[known], layer]
                    )
        chances[~seen.is_low, LAYERS.index("proportions")] = 1  # people side by side are wide too
        return chances, figures

    # Perspective

    @cached_property
    def _depths(self) -> Floats:
        """Of each row of the grid, as in `Observations.depth`."""
        rows = (np.arange(len(self.counts)) + 0.5) / len(self.counts)
        feet = np.column_stack([np.full(len(rows), 0.5), rows])
        return np.log(self.perspective.height(feet) / self.perspective.size)

    @cached_property
    def _bins_per_depth(self) -> Floats:
        """How far each layer's values shift with a person's height in the picture.

        Speeds and sizes should be in proportion to it. They are allowed to grow less, as far as the counts
        show that, since merged boxes make the estimate of the perspective too steep. The power is the
        weighted median of the slopes between every two rows (Theil-Sen).
        """
        shifts = np.zeros(len(LAYERS))
        for name in _SHRINKS_WITH_DISTANCE:
            layer, width = LAYERS.index(name), FEATURES[name].bin_width
            below = self.counts[:, :, layer].sum(axis=1).cumsum(axis=1)
            weights, medians = below[:, -1], _quantile(below, 0.5) * width
            (upper, lower), power = np.triu_indices(len(below), 1), 1.0
            apart = self._depths[lower] - self._depths[upper]
            if (votes := np.minimum(weights[upper], weights[lower]) * apart).sum() > 1:
                slopes = (medians[lower] - medians[upper]) / apart.clip(1e-9)
                order = np.argsort(slopes)
                power = slopes[order][np.searchsorted(votes[order].cumsum(), votes.sum() / 2)]
            shifts[layer] = np.clip(power, 0, 1) / width
        return shifts

    @cached_property
    def _levellers(self) -> Counts:
        """(y, layer, bin, bin): moves a row's values to what they would be at a typical distance."""
        shifts = self._depths[:, None, None] * self._bins_per_depth[:, None]
        targets = (np.arange(BINS) - shifts).clip(0, BINS - 1)
        return (1 - np.abs(targets[..., None] - np.arange(BINS))).clip(0).astype(np.float32)

    @cached_property
    def _levelled(self) -> Counts:
        return np.asarray((self.counts.swapaxes(1, 2) @ self._levellers).swapaxes(1, 2))

    # Smoothing over places

    @cached_property
    def _bandwidth(self) -> float:
        """In cells."""
        sizes = self.counts[:, :, LAYERS.index("size")].sum(axis=(0, 1))
        typical = levels("size")[np.searchsorted(np.cumsum(sizes), sizes.sum() / 2)]
        return float(max(self.smoothing * typical * len(self.counts), 1e-3))

    @cached_property
    def _kernels(self) -> list[Counts]:
        """Over rows and over columns, with a peak of 1."""
        cells = [np.arange(size, dtype=float) for size in self.counts.shape[:2]]
        kernels = [kernel_matrix(each, each, self._bandwidth) for each in cells]
        return [
            np.where(each > 1e-6 * each[0, 0], each / each[0, 0], 0).astype(np.float32) for each in kernels
        ]

    @cached_property
    def _per_passer(self) -> np.float32:
        """Someone who passes a place crosses several of its cells, and counts once."""
        return np.float32(1 / max(1, np.sqrt(2 * np.pi) * self._bandwidth))

    def _pool(self, counts: Counts) -> Counts:
        return np.asarray(
            np.einsum("ay,bx,yxlv->ablv", *self._kernels, counts, optimize=True) * self._per_passer
        )

    @cached_property
    def _pooled(self) -> Counts:
        return self._pool(self._levelled)

    def _without(self, own: Counts, track: Rows, cell: Rows) -> tuple[Counts, Counts]:
        """For each visit, the other tracks' counts round that place, and in the whole picture."""
        y, x = np.divmod(cell, self.counts.shape[1])
        for row in np.unique(y):
            own[y == row] = (own[y == row].swapaxes(0, 1) @ self._levellers[row]).swapaxes(0, 1)
        nearby, whole, everyone = self._pooled[y, x], np.empty_like(own), self._levelled.sum(axis=(0, 1))
        for rows in np.split(np.arange(len(own)), np.flatnonzero(changes(track))[1:]):
            weights = self._kernels[0][np.ix_(y[rows], y[rows])] * self._kernels[1][np.ix_(x[rows], x[rows])]
            nearby[rows] -= np.tensordot(weights, own[rows], 1) * self._per_passer
            whole[rows] = everyone - own[rows].sum(axis=0)
        return nearby.clip(0), np.where(whole > 1e-4, whole, 0)

    # Chances

    def _chance(
        self, name: str, nearby: Counts, whole: Counts, visit: Rows, position: Floats
    ) -> tuple[Floats, Floats]:
        number = nearby.sum(axis=1)[visit]
        if name == PLACE:
            return (number + 0.5) / (self.tracks + 0.5) + self._share_as_remote(number), number
        if name == DIRECTION:
            alike = (nearby @ _value_kernel(name))[visit, position.astype(int)] / _value_kernel(name).max()
            return (alike + 0.5) / (number + 0.5), alike
        seen = whole.sum(axis=1, keepdims=True)
        if name in _WHOLE_PICTURE:
            counts = whole * np.minimum(1, self.tracks / seen.clip(1e-9))
        else:
            counts = nearby + whole * np.minimum(1, SCORING.prior_tracks / seen.clip(1e-9))
        return _chance_above(name, counts @ _value_kernel(name), visit, position)

    def _share_as_remote(self, number: Floats) -> Floats:
        """The share of other visits that are to places as seldom passed. Some sites have only such."""
        passing, visits = (each[:, :, LAYERS.index(PLACE), 0].ravel() for each in (self._pooled, self.counts))
        order = np.argsort(passing)
        shares = np.r_[0, np.cumsum(visits[order])] / max(float(visits.sum()), 1e-9)
        share = shares[np.searchsorted(passing[order], number + 1, "right")]
        return np.asarray((share - 1 / max(self.tracks, 1)).clip(0))


def _chance_above(name: str, counts: Counts, visit: Rows, position: Floats) -> tuple[Floats, Floats]:
    """The chance of a value so high, and its ratio to the median.

    The tail is Student's t about the median, which a few rare acts do not move. To it is added the share of
    tracks that were seen to reach the value, less an allowance for those acts.
    """
    width, below = FEATURES[name].bin_width, np.cumsum(counts, axis=1)
    total, least = below[visit, -1].astype(np.float64).clip(1e-9), getattr(SPREADS, name) / width
    lower, middle, upper = (_quantile(below, share)[visit] for share in (1 - _UPPER, 0.5, _UPPER))
    spread = np.maximum(np.minimum(upper - middle, middle - lower) / _UPPER_SPREADS, least)
    distance = (position - middle) / (spread * np.sqrt(1 + 1 / total))
    reached = total - below[visit, np.rint(position - least).clip(1, BINS - 1).astype(int) - 1]
    shared = (reached - SCORING.allowance * np.sqrt(total)).clip(0) / total
    chance = stdtr(total.clip(1, SCORING.tail), -distance)
    return np.maximum(chance, shared), np.exp((position - middle) * width)


def _value_kernel(name: str) -> Counts:
    """(bin, bin), with rows that sum to 1."""
    bins = np.arange(BINS, dtype=float)
    if name == DIRECTION:
        kernel = sum(kernel_matrix(bins, bins + turn, BINS / 12) for turn in (-BINS, 0, BINS))
    else:
        kernel = kernel_matrix(bins, bins, getattr(SPREADS, name) / 2 / FEATURES[name].bin_width)
    kernel = np.where(np.asarray(kernel) > 1e-9, kernel, 0)
    return np.asarray(kernel / kernel.sum(axis=1, keepdims=True), np.float32)


def _quantile(below: NDArray, share: float) -> Floats:
    """The fractional bin at which each row of cumulative counts reaches this share of its total."""
    wanted = share * below[:, -1]
    rows, bins = np.arange(len(below)), (below < wanted[:, None]).sum(axis=1).clip(0, BINS - 1)
    before = np.where(bins > 0, below[rows, bins - 1], 0)
    return np.asarray(bins - 0.5 + (wanted - before) / (below[rows, bins] - before).clip(1e-9))
