"""Tracks laid end to end as arrays, which every kind of rule tests."""

from collections.abc import Collection
from functools import cached_property

import numpy as np
import pandas as pd

from dsde.frames import BOX
from dsde.stages.incidents.classes import members
from dsde.stages.incidents.subjects import Flags, Floats, Series, Window

Size = tuple[int, int]  # a picture's width and height

_ACROSS, _DOWN = ("x0", "x1", "foot_x"), ("y0", "y1", "foot_y", "body_height", "picture_height")


class Paths:
    """`table` is a window's `paths`. `ongoing` are rows at which the rule holds from earlier footage."""

    def __init__(self, table: pd.DataFrame, ongoing: Collection[int] = (), size: Size = (0, 0)) -> None:
        self.table, self.ongoing, self.size = table, list(ongoing), size
        self.ongoing_seconds: dict[int, float] = {}  # for how long it has held at each of those rows
        self.time: Floats = table.time.to_numpy()
        self.boxes: Floats = table[BOX].to_numpy(np.float64)
        self.series = Series(table.track.to_numpy(), self.time)
        self.width, self.height = (self.boxes[:, 2:] - self.boxes[:, :2]).T

    @classmethod
    def of(cls, window: Window, size: Size) -> "Paths":
        """In the pixels of a picture of this size, whatever the size of each recording."""
        table = window.paths
        scale = size / window.sizes[window.detections.frame.searchsorted(table.frame)]
        if (scale != 1).any():
            factors = dict.fromkeys(_ACROSS, scale[:, 0]) | dict.fromkeys(_DOWN, scale[:, 1])
            factors["area"] = scale.prod(axis=1)
            table = table.assign(**{name: table[name] * by for name, by in factors.items() if name in table})
        return cls(table, size=size)

    def _column(self, name: str, default: Floats | float) -> Floats:
        values = self.table[name].to_numpy(np.float64, na_value=np.nan) if name in self.table else np.nan
        return np.where(np.isnan(values), default, values) + np.zeros(len(self.time))

    @cached_property
    def feet(self) -> Floats:
        """The middle of the feet's pixel, which lies inside a zone drawn to the picture's edge."""
        x = self._column("foot_x", self.boxes[:, ::2].mean(axis=1))
        return np.column_stack([x, self._column("foot_y", self.boxes[:, 3]) - 0.5])

    @cached_property
    def body_height(self) -> Floats:
        """With what is hidden."""
        return self._column("body_height", self.height)

    @cached_property
    def cut(self) -> np.ndarray:
        """A bit for each side of the box that is hidden: 1 left, 2 top, 4 right, 8 bottom."""
        return self._column("cut", 0).astype(np.uint8)

    @cached_property
    def resting(self) -> Flags:
        return self._column("resting", 0) > 0

    def came_by_itself(self) -> Flags:
        """Whether the path has travelled further than its own size, up to each row."""
        start = self.series.latest(self.series.begins)
        moved = np.hypot(*(self.feet - self.feet[start]).T) > np.maximum(self.width, self.height)
        moved[self.ongoing] = True
        return self.series.latest(moved) >= 0

    def steady(self, values: Floats, seconds: float) -> Floats:
        return self.series.rolling(values, seconds, centred=True).median().to_numpy()

    def of_class(self, names: Collection[str]) -> Flags:
        """With no names, all. A name may be a group's, such as 'vehicle'."""
        if not names:
            return np.ones(len(self.table), bool)
        codes, found = self._classes
        wanted = members(names)
        return np.array([name.lower() in wanted for name in found] + [False])[codes]

    @cached_property
    def _classes(self) -> tuple[np.ndarray, pd.Index]:
        return pd.factorize(self.table.object)
