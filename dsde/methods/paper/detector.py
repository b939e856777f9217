"""The paper's sub-image extraction, computed only where a region can be.

A pixel inside its background interval counts as 1 in every frame. A window's average can fall below α₂
only if more than 1 − α₂ of it is outside those intervals, and counting that by cells rules out most of a
frame without touching the table. The result is that of the plain computation.
"""

import math
from collections.abc import Iterable, Iterator

import cv2
import numpy as np
from numpy.typing import NDArray

from dsde.frames import Frame, Image
from dsde.methods.paper import kernels
from dsde.methods.paper.kernels import CELL
from dsde.regions import FrameResult, Region
from dsde.settings.detect import ScoringSettings

PAPER_MIN_AREA = 5500


class PaperDetector:
    """`table` is the density (y, x, 256). Pixels outside `watched` count as background."""

    context = 0

    def __init__(
        self, table: NDArray[np.float32], settings: ScoringSettings, watched: NDArray[np.bool_] | None = None
    ) -> None:
        self._table = np.ascontiguousarray(table, np.float32)
        self._alpha1, self._alpha2 = float(settings.alpha1), float(settings.alpha2)
        self._reach = settings.window // 2
        self._min_area = settings.min_area or PAPER_MIN_AREA
        self._watched = np.ones(table.shape[:2], bool) if watched is None else np.ascontiguousarray(watched)

        modes = self._table.argmax(axis=2)
        peaks = np.take_along_axis(self._table, modes[..., None], 2)[..., 0]
        peaks[~self._watched] = 0
        self._order = np.argsort(-peaks, axis=None).astype(np.int32)
        self._peaks = peaks.ravel()[self._order]
        self._low, self._high = np.empty((2, *peaks.shape), np.uint8)
        highest = float(self._peaks[0]) or math.inf
        kernels.background_intervals(self._table, modes, highest, self._alpha1, self._low, self._high)
        self._low[~self._watched], self._high[~self._watched] = 0, 255

        fewest_rows, fewest_columns = (_smallest_windows(size, self._reach) for size in peaks.shape)
        self._needed = np.floor((1 - self._alpha2) * np.outer(fewest_rows, fewest_columns)).astype(np.int32)
        np.maximum(self._needed, 1, out=self._needed)

    def scan(self, frames: Iterable[Frame]) -> Iterator[FrameResult]:
        for frame in frames:
            yield FrameResult(self.regions(frame.luma))

    def regions(self, luma: Image) -> list[Region]:
        """Every region that qualifies, from the top left."""
        if luma.shape != self._low.shape:
            raise ValueError(f"a frame of {luma.shape} does not fit a table of {self._low.shape}")
        possible = self._possible_cells(luma)
        if np.count_nonzero(possible) * CELL**2 < self._min_area:
            return []
        _, patches, stats, _ = cv2.connectedComponentsWithStats(possible.view(np.uint8), connectivity=8)
        large = np.flatnonzero(stats[1:, cv2.CC_STAT_AREA] * CELL**2 >= self._min_area) + 1
        if not len(large):
            return []
        highest = kernels.highest_density(luma, self._table, self._order, self._peaks)
        found = []
        for patch in large:
            left, top, width, height = stats[patch, :4].tolist()
            cells = patches[top : top + height, left : left + width] == patch
            found += self._regions_in(luma, highest, cells, top * CELL, left * CELL)
        return sorted(found, key=lambda region: (region.y0, region.x0))

    def _possible_cells(self, luma: Image) -> NDArray[np.bool_]:
        suspects = np.empty(self._needed.shape, np.int32)
        kernels.count_suspects(luma, self._low, self._high, suspects)
        side = 2 * math.ceil(self._reach / CELL) + 1
        nearby = cv2.boxFilter(suspects, -1, (side, side), normalize=False, borderType=cv2.BORDER_CONSTANT)
        return nearby >= self._needed

    def _regions_in(
        self, luma: Image, highest: float, cells: NDArray[np.bool_], top: int, left: int
    ) -> list[Region]:
        (height, width), reach = luma.shape, self._reach
        right, bottom = min(left + cells.shape[1] * CELL, width), min(top + cells.shape[0] * CELL, height)
        summed = (
            max(left - reach, 0),
            max(top - reach, 0),
            min(right + reach, width),
            min(bottom + reach, height),
        )
        sums = kernels.shortfall_sums(luma, self._table, self._low, self._high, highest, self._alpha1, summed)
        runs, totals = kernels.foreground_runs(
            sums, summed, cells, (left, top, right, bottom), reach, self._alpha2, self._watched
        )
        return [Region(*fields) for fields in kernels.regions_of_runs(runs, totals, self._min_area)]


def _smallest_windows(size: int, reach: int) -> NDArray[np.int64]:
    """For each cell along an axis, the fewest pixels that a window centred in it has inside the image."""
    centres = np.arange(size)
    spans = np.minimum(centres + reach + 1, size) - np.maximum(centres - reach, 0)
    return np.minimum.reduceat(spans, centres[::CELL])
