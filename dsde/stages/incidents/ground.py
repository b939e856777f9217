"""Where paths are on the floor, in metres, and how fast they go."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from dsde.settings.floor import Floor
from dsde.stages.incidents.paths import Paths, Size
from dsde.stages.incidents.perspective import Perspective
from dsde.stages.incidents.subjects import Floats
from dsde.tracking.bodies import LEFT, RIGHT

LEAST_FPS = 2.0  # for a speed

_FARTHEST = 20.0  # times the distance of the picture's bottom edge; beyond it, one pixel is metres
_SMOOTHING = (0.4, 0.2)  # seconds on each side, of two means in turn
_LEAST_SEEN = 0.4  # seconds of steady motion that give a speed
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
        return self._speed(self.places - self.on_floor(self.feet - self._steps))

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
        return np.where((off <= limit)[:, None], steps, np.nan)

    def _speed(self, moves: Floats) -> Floats:
        paths, (wide, narrow) = self._paths, _SMOOTHING
        known = np.isfinite(moves).all(axis=1)
        totals = np.where(known[:, None], np.column_stack([moves, self._elapsed]), 0).T
        wide = max(wide, float(np.median(paths.table.step)))
        totals = [paths.series.mean(each, wide, wide) for each in totals]
        first, last = paths.series.reach(wide, wide)
        seen = totals[2] * (last - first + 1) >= _LEAST_SEEN - 1e-3
        x, y, elapsed = (paths.series.mean(each, narrow, narrow) for each in totals)
        speed = np.divide(np.hypot(x, y), elapsed, np.full(len(x), np.nan), where=seen)
        return np.where(paths.resting & np.isfinite(self.places[:, 0]), 0.0, speed)
