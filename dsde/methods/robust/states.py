"""Scene states: which frames need tables of their own, and which changes are worth a report."""

from collections.abc import Sequence
from types import EllipsisType
from typing import NamedTuple

import cv2
import numpy as np
from numpy.typing import NDArray

from dsde.methods.robust.registration import GRID, Pose, Thumbnail, compare_cells

MOST_STATES = 4
FEWEST_FRAMES = 5
RAREST_STATE = 0.005  # share of the sample
LIGHT_RATIO = 0.45  # in logarithms: about 1.6 times brighter or darker
TINT = 14.0  # levels of Cb plus Cr
CHANGED_SHARE = 0.5  # of the cells, after allowing for exposure
ALIKE = 0.6  # the frames of a new state resemble each other; those of a passing lorry do not
SAME_EDGES = 0.7  # correlation
INTACT_SHARE = 0.15  # of the view, that a large object must leave
INTACT_DETAIL = 0.5  # of the view's mean detail
HIDDEN = 0.8  # the mismatch of a view that is partly hidden
FADE = 0.4  # a smaller mismatch across a change of state is gradual
EXPOSURE_STEP = 0.17  # in logarithms
POSITION_STEP = 3.5  # pixels
_CANDIDATES, _VOTERS = 16, 120


class Mismatch(NamedTuple):
    """How unlike a reference a frame is, in its light and in its layout; from 1 on it is another state."""

    light: float
    layout: float

    @property
    def worst(self) -> float:
        return max(self)


class Signature:
    """A 24×32 thumbnail, used to match a frame to a lighting state."""

    def __init__(self, cells: Thumbnail) -> None:
        self.cells = cells
        # A moved camera shows only where there is detail, so those cells count for more.
        detail = cv2.morphologyEx(cells[0], cv2.MORPH_GRADIENT, np.ones((3, 3), np.uint8))
        self._detail = np.minimum(detail, 20) + 1
        self._weights = (3 + self._detail).astype(np.float32).ravel()

    def mismatch(self, cells: Thumbnail) -> Mismatch:
        *apart, changed = compare_cells(self.cells.reshape(3, -1), cells.reshape(3, -1), self._weights)
        whole = Mismatch(max(apart[0] / LIGHT_RATIO, apart[1] / TINT), apart[2] / CHANGED_SHARE)
        if whole.worst > HIDDEN and self._is_partly_hidden(cells, changed.reshape(GRID)):
            return Mismatch(min(whole.light, HIDDEN), min(whole.layout, HIDDEN))
        return whole

    def shares_edges(self, cells: Thumbnail, where: NDArray[np.bool_] | EllipsisType = ...) -> bool:
        """Whether the same view is in both, however it is lit."""
        own, other = (
            cv2.Laplacian(np.log(each[0] + 10), cv2.CV_32F)[where].ravel() for each in (self.cells, cells)
        )
        return bool(own @ other > SAME_EDGES * np.linalg.norm(own) * np.linalg.norm(other))

    def _is_partly_hidden(self, cells: Thumbnail, changed: NDArray[np.bool_]) -> bool:
        """Whether something large stands before this very view.

        It leaves a whole part of the view as it was. A moved camera leaves only the plain parts, and a lamp
        leaves the edges that it lights.
        """
        light = np.abs(np.log((cells[0] + 10) / (self.cells[0] + 10)))
        tint = np.abs(cells[1:] - self.cells[1:]).sum(axis=0)
        same = ~changed & (light < HIDDEN * LIGHT_RATIO) & (tint < TINT / 2)
        intact = same & (cv2.blur(same.astype(np.float32), (5, 5)) > 0.7)
        return bool(
            intact.mean() > INTACT_SHARE
            and self._detail[intact].mean() > INTACT_DETAIL * self._detail.mean()
            and not self.shares_edges(cells, ~same)
        )


def assign_states(thumbnails: NDArray[np.float32], known: Sequence[Signature] = ()) -> NDArray[np.int64]:
    """The state of each sampled frame: one of the `known`, or a new one, commonest first; −1 for none."""
    signatures = list(known)
    fewest = max(FEWEST_FRAMES, RAREST_STATE * len(thumbnails))
    table = [_mismatches(signature, thumbnails) for signature in signatures]
    while len(signatures) < MOST_STATES:
        unplaced = np.min([each.max(axis=1) for each in table], axis=0) >= 1 if table else slice(None)
        left = thumbnails[unplaced]
        if signatures and len(left) < fewest:
            break
        signature = _commonest_signature(left)
        mismatches = _mismatches(signature, thumbnails)
        if signatures and (mismatches[unplaced].max(axis=1) < ALIKE).sum() < fewest:
            break
        signatures.append(signature)
        table.append(mismatches)
    nearest = np.max(table, axis=2).argmin(axis=0)
    recognised = np.array(table)[nearest, np.arange(len(nearest)), 1] < 1
    for k in np.flatnonzero(~recognised):
        recognised[k] = signatures[nearest[k]].shares_edges(thumbnails[k])
    states = np.where(recognised | (recognised.sum() < FEWEST_FRAMES and not known), nearest, -1)
    used = np.union1d(
        np.arange(len(known)), states[states >= 0]
    )  # a later signature may take all of an earlier's
    return np.where(states >= 0, np.searchsorted(used, states), -1)


def label_states(
    thumbnails: NDArray[np.float32], states: NDArray[np.int64], known: Sequence[int]
) -> list[int]:
    """A label for each state, after the `known` ones. States that only fade into each other share one.

    So dusk is no scene change, though it needs several tables. The frames are in time order.
    """
    gradual: set[frozenset[int]] = set()
    sudden: set[frozenset[int]] = set()
    for k in np.flatnonzero(np.diff(states)).tolist():
        before, after = max(k - 2, 0), min(k + 3, len(states) - 1)  # a switch may take a few frames
        jump = Signature(thumbnails[before]).mismatch(thumbnails[after]).worst
        (gradual if jump < FADE else sudden).add(frozenset(states[k : k + 2].tolist()))
    labels = list(range(max(states.max(initial=0) + 1, len(known))))
    labels[: len(known)] = known
    for first, second in sorted(sorted(pair) for pair in gradual if min(pair) >= 0):
        low, high = sorted((labels[first], labels[second]))
        merged = [low if label == high else label for label in labels]
        apart = all(merged[min(pair)] != merged[max(pair)] for pair in sudden if min(pair) >= 0)
        if apart and high >= len(known):
            labels = merged
    return labels


def spread(values: NDArray, most: int) -> NDArray:
    """At most `most` of the values, evenly spaced."""
    return values[np.linspace(0, len(values) - 1, min(most, len(values))).round().astype(int)]


def _mismatches(signature: Signature, thumbnails: NDArray[np.float32]) -> NDArray[np.float64]:
    return np.array([signature.mismatch(cells) for cells in thumbnails])


def _commonest_signature(thumbnails: NDArray[np.float32]) -> Signature:
    """The median, which is free of passers-by, of the frames round the most central one."""
    voters = spread(thumbnails, _VOTERS)
    votes = [_mismatches(Signature(cells), voters).max(axis=1) for cells in spread(voters, _CANDIDATES)]
    best = min(votes, key=lambda distances: np.minimum(distances, 1).sum())
    return Signature(np.median(voters[best <= max(best.min(), 1)], axis=0))


class Steps:
    """Sudden changes of exposure or position within one state, which its tables absorb.

    Drift and shake pass through every value on their way. A step leaves a gap among the sampled poses.
    """

    def __init__(self, poses: NDArray[np.float32]) -> None:
        least_gaps = EXPOSURE_STEP, POSITION_STEP, POSITION_STEP
        self._borders = [_gaps(*pair) for pair in zip(poses.T, least_gaps, strict=True)]

    def side(self, pose: Sequence[float]) -> int:
        """A number that is the same for poses with no gap between them."""
        number = 0
        for borders, value in zip(self._borders, pose, strict=True):
            number = number * (len(borders) + 1) + sum(value > border for border in borders)
        return number


def pose_summary(pose: Pose, level: float) -> tuple[float, float, float]:
    """Log brightness, down and across, for a background whose mean is `level`."""
    return (
        float(np.log((max(pose.gain * level + pose.offset, 0) + 10) / (level + 10))),
        pose.down,
        pose.across,
    )


def _gaps(values: NDArray[np.float32], least: float) -> list[float]:
    """The middles of the gaps that the values, which are in time order, cross seldom and quickly."""
    ranked = np.sort(values)
    near = np.searchsorted(ranked, ranked + least / 8, "right") - np.searchsorted(ranked, ranked - least / 8)
    held = ranked[near >= FEWEST_FRAMES]
    borders = []
    for k in np.flatnonzero(np.diff(held) > least):
        low, high = held[k : k + 2]
        below, above = np.sum(values <= low), np.sum(values >= high)
        crossings = np.count_nonzero(np.diff(values > (low + high) / 2))
        if min(below, above) >= FEWEST_FRAMES * max(crossings, len(values) - below - above):
            borders.append(float(low + high) / 2)
    return borders
