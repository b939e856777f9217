"""Where paths are on the floor, in metres, and how fast they go."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from dsde.settings.floor import Floor
from dsde.stages.incidents.paths import Paths, Size
from dsde.stages.incidents.perspective import Perspective
from dsde.stages.incidents.subjects import Flags, Floats
from dsde.tracking.bodies import LEFT, RIGHT, TOP

LEAST_FPS = 2.0  # for a speed

_FARTHEST = 20.0  # times the distance of the picture's bottom edge; beyond it, one pixel is metres
_GRID_DEPTH, _MOST_LINES = 4.0, 80  # the grid reaches this many times that distance
_GRID_STEPS = [each * 10**power for power in range(9) for each in (1, 2, 5)]
_SMOOTHING = (0.4, 0.2)  # seconds on each side, of two means in turn
_SHALLOW, _DEPTH_SECONDS = 5.0, 3.0  # the first is a pixel's length in depth over its length across
_LEAST_SEEN = 0.4  # seconds of steady motion that give a speed
_STRIDE_SECONDS = 0.4
_LEAST_SHOWN, _WHOLE_SECONDS = 0.55, 3.0  # of the path's median height within this span
_MOST_GROWTH = 0.3  # of the height in one stride, in logarithms
_WOBBLE = 0.15  # heights a second by which a side of a walker's box may lag
_JUMP, _JUMP_A_SECOND = 0.1, 0.5  # of the box's height: a step this far from its neighbours' is a jump


@dataclass(frozen=True)
class Ground:
    """The floor's plane. `matrix` takes x, y as shares of the picture's sides to metres."""

    matrix: Floats
    estimated: bool

    @classmethod
    def measured(cls, floor: Floor, size: Size) -> Self:
        return cls(floor.homography() * [*size, 1], estimated=False)

    @classmethod
    def from_heights(cls, perspective: Perspective) -> Self:
        return cls(perspective.homography() * [perspective.aspect, 1, 1], estimated=True)

    @property
    def horizon(self) -> float:
        """The least third coordinate of a point that has a place."""
        corners = np.array([[0, 0, 1], [1, 0, 1], [0, 1, 1], [1, 1, 1]])
        return float((corners @ self.matrix[2]).max() / _FARTHEST)

    def places(self, points: Floats, size: Size) -> Floats:
        """In metres, of pixels in a picture of this size. NaN at and above the horizon."""
        mapped = points / size @ self.matrix[:, :2].T + self.matrix[:, 2]
        return np.asarray(mapped[..., :2] / np.where(mapped[..., 2:] > self.horizon, mapped[..., 2:], np.nan))

    def growth(self, points: Floats, size: Size) -> Floats:
        """By what share of its size a thing at each of these pixels grows, if it moves one row down."""
        nearness = points / size @ self.matrix[2, :2] + self.matrix[2, 2]
        return np.asarray(self.matrix[2, 1] / size[1] / nearness.clip(self.horizon))

    def grid(self, unit: float = 1.0) -> tuple[Floats, int]:
        """Lines as (line, end, xy) in shares of the picture, and how many units lie between them."""
        nearest = self.horizon * _FARTHEST  # the third coordinate falls with distance
        samples = np.array([(x, y, 1) for x in np.linspace(0, 1, 21) for y in np.linspace(0, 1, 21)])
        mapped = samples @ self.matrix.T
        mapped = mapped[mapped[:, 2] >= nearest / _GRID_DEPTH]
        places = mapped[:, :2] / mapped[:, 2:] / unit
        low, high = places.min(axis=0), places.max(axis=0)
        step = next(each for each in _GRID_STEPS if (high - low).max() <= _MOST_LINES * each)
        (x0, y0), (x1, y1) = np.floor(low / step).astype(int), np.ceil(high / step).astype(int)
        ends = [[(x, y0), (x, y1)] for x in range(x0, x1 + 1)]
        ends += [[(x0, y), (x1, y)] for y in range(y0, y1 + 1)]
        # Each line is cut to the part that is neither too far away, nor under or behind the camera.
        starts, stops = np.swapaxes(ends, 0, 1)
        along = np.linspace(starts, stops, 400, axis=1) * step * unit
        seen = np.dstack([along, np.ones(along.shape[:2])]) @ np.linalg.inv(self.matrix).T
        distance = seen[..., 2] * nearest
        shown = (distance > 1 / _GRID_DEPTH) & (distance <= _GRID_DEPTH)
        lines = np.array([each[part][[0, -1]] for each, part in zip(seen, shown, strict=True) if part.any()])
        return lines[..., :2] / lines[..., 2:], step

    def key(self) -> list[float]:
        return [float(f"{each:.6g}") for each in self.matrix.ravel()]


class Motion:
    """The places and speeds of paths. With no `ground` there are only speeds in pixels."""

    def __init__(self, paths: Paths, ground: Ground | None) -> None:
        self._paths, self._ground = paths, ground

    def on_floor(self, points: Floats) -> Floats:
        if self._ground is None:
            return np.full(points.shape, np.nan)
        return self._ground.places(points, self._paths.size)

    @cached_property
    def feet(self) -> Floats:
        """In pixels, where the body meets the floor."""
        return self._paths.feet + np.array([0, 0.5])

    @cached_property
    def places(self) -> Floats:
        return self.on_floor(self.feet)

    @cached_property
    def speed(self) -> Floats:
        """In metres a second, over about a second. NaN where it cannot be told."""
        places, paths = self.places, self._paths
        moves = places - self.on_floor(self.feet - self._steps)
        in_depth = places - self.on_floor(self.feet - self._steps * [0, 1])
        # Seen from low down, a pixel is a long way in depth, so that part is a median over longer.
        across, down = (np.hypot(*(self.on_floor(self.feet + pixel) - places).T) for pixel in np.eye(2))
        strides = (paths.series.mean(each / self._elapsed, *[_STRIDE_SECONDS / 2] * 2) for each in in_depth.T)
        steady = [paths.steady(each, _DEPTH_SECONDS) for each in strides]
        steadier = moves - in_depth + np.column_stack(steady) * self._elapsed[:, None]
        return self._speed(np.where((down > _SHALLOW * across)[:, None], steadier, moves))

    @cached_property
    def pace(self) -> Floats:
        """The speed in the picture, in the box's own heights a second."""
        return self._speed(self._steps / self._paths.body_height.clip(1)[:, None])

    @cached_property
    def _elapsed(self) -> Floats:
        paths = self._paths
        elapsed = np.diff(paths.time, prepend=np.nan)
        too_slow = paths.table.step.to_numpy() > 1.05 / LEAST_FPS
        return np.where(paths.series.begins | too_slow | ~(elapsed > 0), np.nan, elapsed)

    @cached_property
    def _steps(self) -> Floats:
        """The feet's move since the row before, in pixels. NaN where the box jumped."""
        paths, elapsed = self._paths, self._elapsed
        steps = np.diff(self.feet, axis=0, prepend=np.nan)
        # The middle of a box that is cut at one side moves at half the speed of its free side.
        cut, sides = paths.cut | np.roll(paths.cut, 1), np.diff(paths.boxes[:, ::2], axis=0, prepend=np.nan)
        free = np.where(cut & LEFT, sides[:, 1], sides[:, 0])
        steps[:, 0] = np.where(cut & (LEFT | RIGHT), free, steps[:, 0])
        seconds = max(1.0, 5 * float(np.median(paths.table.step)))
        usual = np.column_stack([paths.steady(each / elapsed, seconds) for each in steps.T])
        off = np.hypot(*(steps - usual * elapsed[:, None]).T)
        limit = np.maximum(paths.steady(paths.body_height, seconds) * (_JUMP + _JUMP_A_SECOND * elapsed), 2)
        steps[~((off <= limit) & self._is_whole & np.roll(self._is_whole, 1))] = np.nan
        across = np.minimum(*(self._confirmed(steps[:, 0], side, 1.0, _STRIDE_SECONDS) for side in sides.T))
        # The head of someone who comes closer moves less than their feet, as they also grow.
        growth = self._ground.growth(self.feet, paths.size) * paths.body_height if self._ground else 0.0
        head = np.diff(paths.boxes[:, 1], prepend=np.nan)
        down = self._confirmed(steps[:, 1], head, 1 - growth, _STRIDE_SECONDS / 2)
        shares = np.column_stack([np.where(cut & (LEFT | RIGHT), 1, across), np.where(cut & TOP, 1, down)])
        return np.asarray(steps * shares)

    @cached_property
    def _is_whole(self) -> Flags:
        """The bottom of someone who is mostly hidden, or is coming into view, is not their feet."""
        paths = self._paths
        height, usual = (paths.steady(paths.body_height, seconds) for seconds in (1.0, _WHOLE_SECONDS))
        first, last = paths.series.reach(_STRIDE_SECONDS / 2, _STRIDE_SECONDS / 2)
        growth = np.abs(np.log(height[last].clip(1) / height[first].clip(1)))
        head, feet = (np.abs(side[last] - side[first]) for side in (paths.boxes[:, 1], self.feet[:, 1]))
        return np.asarray((height >= _LEAST_SHOWN * usual) & ((growth <= _MOST_GROWTH) | (head > feet)))

    def _confirmed(self, steps: Floats, side: Floats, ratio: Floats | float, seconds: float) -> Floats:
        """The share of the feet's motion that a side of the box bears out, by moving `ratio` times as far.

        A box that takes in a neighbour, or lets one go, moves on one side only.
        """
        paths, known = self._paths, np.isfinite(steps)
        feet, side, elapsed = (
            paths.series.mean(np.where(known, each, np.nan), seconds, seconds)
            for each in (steps, side, self._elapsed)
        )
        expected = feet * ratio
        seen = (side * np.sign(expected)).clip(0) + _WOBBLE * paths.body_height * elapsed
        return np.where(np.abs(expected) > seen, seen / np.abs(expected).clip(1e-9), 1.0)

    def _speed(self, moves: Floats) -> Floats:
        paths, (wide, narrow) = self._paths, _SMOOTHING
        known = np.asarray(np.isfinite(moves).all(axis=1))
        steps = np.where(known[:, None], np.column_stack([moves, self._elapsed]), 0).T
        wide = max(wide, float(np.median(paths.table.step)))
        totals = [paths.series.mean(each, wide, wide) for each in steps]
        first, last = paths.series.reach(wide, wide)
        seen = totals[2] * (last - first + 1) >= _LEAST_SEEN - 1e-3
        x, y, elapsed = (paths.series.mean(each, narrow, narrow) for each in totals)
        speed = np.divide(np.hypot(x, y), elapsed, np.full(len(x), np.nan), where=seen & self._is_whole)
        return np.where(paths.resting & np.isfinite(self.places[:, 0]), 0.0, speed)
