"""What each detection does, as the features of `unusual`, and how much it can prove."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsde.stages.incidents.classes import NOTHING
from dsde.stages.incidents.perspective import Perspective
from dsde.stages.incidents.subjects import Floats, Rows, Series, Window
from dsde.tracking.bodies import UNSEEN

BINS = 64

_GRID_ROWS = 24
_STAYS = 0.25 * np.sqrt(2) ** np.arange(13)  # seconds
_COUNTED_SECONDS = 10.0  # a visit that began this long before the window has been counted


class Feature(NamedTuple):
    """Values are binned by their logarithm, from `low` to `high`."""

    low: float
    high: float
    units: str

    @property
    def bin_width(self) -> float:
        return float(np.log(self.high / self.low) / (BINS - 1))


FEATURES = {
    "speed": Feature(0.002, 8, "picture heights a second"),
    "flow": Feature(0.002, 8, "picture heights a second"),
    "size": Feature(0.01, 2, "picture heights"),
    "proportions": Feature(0.1, 10, "width over height"),
    "nearness": Feature(0.02, 3, "picture heights"),
    "stay": Feature(0.1, 30, "seconds"),
    "appearance": Feature(0.005, 2, "cosine distance"),
}
DIRECTION, PLACE = "direction", "place"
LAYERS = [*FEATURES, DIRECTION, PLACE]  # of the counts; all of `place` is in its first bin


class Evidence(NamedTuple):
    """What a detection must be to count in full. Sizes are in heights of a typical person."""

    speck: float = 0.12  # the root of a foreground area that proves nothing
    body: float = 0.33  # and of one that counts in full
    track_seconds: float = 1.0
    cut: float = 0.9  # the weight of a box that is partly hidden
    nothing: float = 0.2  # and of one in which the describer sees nothing
    visit_seconds: float = 0.25  # in one cell: a briefer visit teaches less, and a longer one no more
    steady_seconds: float = 0.5  # on each side: features are averaged along the track
    slowest: float = 0.08  # heights a second: less is standing, and has no speed
    low: float = 0.7  # of the height of a person at its place
    taller: float = 4.0  # a box is as near as its feet, but no nearer than this many times its height shows


EVIDENCE = Evidence()


def levels(name: str) -> Floats:
    """What each bin stands for. A direction is in degrees anticlockwise from the picture's right."""
    if name in FEATURES:
        return np.geomspace(FEATURES[name].low, FEATURES[name].high, BINS)
    return np.arange(BINS) * 360 / BINS * (name == DIRECTION)


def grid_shape(height: int, width: int) -> tuple[int, int]:
    cell = np.sqrt(height * width * 9 / 16) / _GRID_ROWS
    return max(1, round(height / cell)), max(1, round(width / cell))


class Observations:
    """The detections of a window, in order of track and time.

    `flow` and `appearance` are given for each detection, and are NaN where they were not measured.

    Attributes:
        positions: For each of `LAYERS`, the fractional bin, which may lie beyond the last; NaN if unknown.
        evidence: From 0 for a speck or a resting thing to 1 for a whole body that was followed for a while.
        depth: The logarithm of a person's height at its feet, over that of a typical person.
        excess: The logarithm of how much taller than such a person it is, up to a typical person; else 0.
        is_low: Whether it is much lower than such a person, as someone who lies or crawls is.
        visit: Its visit, which is one track in one cell of the grid.
    """

    def __init__(self, window: Window, perspective: Perspective, flow: Floats, appearance: Floats) -> None:
        self.order = order = np.lexsort((window.detections.frame, window.detections.track))
        self.shape = grid_shape(window.cube.height, window.cube.width)
        rows, sizes, steps = window.detections.iloc[order], window.sizes[order], window.steps[order]
        time, track = rows.time.to_numpy(), np.unique(rows.track, return_inverse=True)[1]
        self.series = Series(track, time)
        boxes, feet = window.boxes[order] / sizes[:, 1:], rows[["foot_x", "foot_y"]].to_numpy() / sizes
        person = perspective.height(feet)
        self.depth = np.log(person / perspective.size)
        height = (boxes[:, 3] - boxes[:, 1]).clip(1e-4)
        self.excess = np.log(self._steady(np.maximum(np.minimum(height, perspective.size) / person, 1)))
        self.is_low = self._steady(height / person) < EVIDENCE.low
        seconds = np.bincount(track, steps)[track]
        self.evidence = _evidence(rows, sizes[:, 1] * perspective.size)
        self.evidence *= np.minimum(1, seconds / EVIDENCE.track_seconds)
        values = self._measure(rows, boxes, person, flow[order], float(np.median(steps)))
        values["appearance"] = self._steady(appearance[order].clip(1e-4), 2)
        positions = [np.log(values[name] / each.low) / each.bin_width for name, each in FEATURES.items()]
        self.positions = np.column_stack([*positions, values[DIRECTION], np.zeros(len(rows))])

        cells = (feet[:, ::-1] * self.shape).astype(int).clip(0, np.subtract(self.shape, 1))
        cell = np.ravel_multi_index(tuple(cells.T), self.shape)
        visits, self.visit = np.unique(track * np.prod(self.shape) + cell, return_inverse=True)
        self.visit_track, self.visit_cell = np.divmod(visits, np.prod(self.shape))
        # A few who rush through many cells must not set the usual values. For places, each passer counts.
        stayed = np.bincount(self.visit, steps)[self.visit]
        by_time, by_visit = steps / np.maximum(stayed, EVIDENCE.visit_seconds), steps / stayed
        is_value = np.arange(len(LAYERS)) < len(FEATURES)
        self._weights = self.evidence[:, None] * np.where(is_value, by_time[:, None], by_visit[:, None])
        frame = rows.frame.to_numpy()
        inside = (frame >= window.start) & (frame < window.stop)
        earlier = time < time[inside].min(initial=np.inf) - _COUNTED_SECONDS
        self._counted = inside & ~np.isin(self.visit, self.visit[earlier])
        new = np.setdiff1d(track[inside], track[frame < window.start])
        self.tracks = float((np.bincount(track, self.evidence) / np.bincount(track))[new].sum())

    def histograms(self, rows: Rows, owner: Rows, owners: int) -> NDArray[np.float32]:
        """The counts (owner, layer, bin) of these rows."""
        positions = self.positions[rows]
        row, layer = np.nonzero(~np.isnan(positions))
        bins = np.rint(positions[row, layer]).clip(0, BINS - 1).astype(int)
        places = (owner[row] * len(LAYERS) + layer) * BINS + bins
        counts = np.bincount(places, self._weights[rows[row], layer], owners * len(LAYERS) * BINS)
        return counts.reshape(owners, len(LAYERS), BINS).astype(np.float32)

    def counts(self) -> NDArray[np.float32]:
        """What the window's periods add to the counts (y, x, layer, bin)."""
        rows = np.flatnonzero(self._counted)
        counts = self.histograms(rows, self.visit_cell[self.visit[rows]], int(np.prod(self.shape)))
        return counts.reshape(*self.shape, len(LAYERS), BINS)

    def _measure(
        self, rows: pd.DataFrame, boxes: Floats, person: Floats, flow: Floats, step: float
    ) -> dict[str, Floats]:
        time, is_cut = rows.time.to_numpy(), rows.cut.to_numpy() > 0
        width, height = (boxes[:, 2:] - boxes[:, :2]).clip(1e-4).T
        side, slowest = np.sqrt(width * height), EVIDENCE.slowest * np.minimum(person, height)
        velocity = _velocity(self.series, time, boxes, step)
        flow = self._steady(np.maximum(flow, slowest / 2))
        speed = np.hypot(*velocity.T)
        speed = np.where(
            flow < speed, flow, speed
        )  # a box that outruns its pixels has jumped to someone else
        heading = np.rint(np.arctan2(-velocity[:, 1], velocity[:, 0]) / (2 * np.pi) * BINS) % BINS
        return {
            "speed": np.where(speed > slowest, speed, np.nan),
            "flow": np.where(flow > slowest, flow, np.nan),
            "size": np.where(is_cut, np.nan, self._steady(side)),
            "proportions": np.where(is_cut, np.nan, self._steady(width / height)),
            "nearness": self._steady(np.minimum(person, EVIDENCE.taller * height)),
            "stay": _stay(self.series, time, boxes, side),
            DIRECTION: np.where(speed > 2 * slowest, heading, np.nan),
        }

    def _steady(self, values: Floats, times: float = 1) -> Floats:
        seconds = times * EVIDENCE.steady_seconds
        return np.asarray(np.exp(self.series.mean(np.log(values), seconds, seconds)))


def _evidence(rows: pd.DataFrame, person_pixels: Floats) -> Floats:
    bulk, cut = np.sqrt(rows.area.to_numpy()) / person_pixels, rows.cut.to_numpy()
    weight = np.interp(bulk, [EVIDENCE.speck, EVIDENCE.body], [0, 1]) * np.where(cut > 0, EVIDENCE.cut, 1)
    weight *= np.where(rows.object == NOTHING, EVIDENCE.nothing, 1)
    return np.asarray(weight * ~rows.resting.to_numpy() * (cut != UNSEEN))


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
