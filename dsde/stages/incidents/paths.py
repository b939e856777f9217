"""Tracks laid end to end as arrays, which every kind of rule tests."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from dsde.frames import BOX
from dsde.stages.incidents.subjects import Flags, Floats, Series


class Paths:
    def __init__(self, table: pd.DataFrame, ongoing: Collection[int]) -> None:
        self.table, self.ongoing = table, list(ongoing)
        self.time: Floats = table.time.to_numpy()
        self.boxes: Floats = table[BOX].to_numpy(np.float64)
        self.series = Series(table.subject.to_numpy(), self.time)
        self.width, self.height = (self.boxes[:, 2:] - self.boxes[:, :2]).T
        # The middle of the box's last row of pixels, which lies inside a zone drawn to the picture's edge.
        self.feet = np.column_stack([self.boxes[:, ::2].mean(axis=1), self.boxes[:, 3] - 0.5])

    def steady(self, values: Floats, seconds: float) -> Floats:
        return self.series.rolling(values, seconds, centred=True).median().to_numpy()

    def of_class(self, names: list[str]) -> Flags:
        if not names:
            return np.ones(len(self.table), bool)
        return np.asarray(self.table.object.str.lower().isin(names))
