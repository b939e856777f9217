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

from dsde.detection import paper_kernels
from dsde.detection.paper_kernels import CELL
from dsde.detection.results import FrameResult, Region
from dsde.frames import Frame, Image
from dsde.settings.stages import ScoringSettings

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
        self._watched = watched

        peaks = self._table.max(axis=2)
        if watched is not None:
            peaks[~watched] = 0
        self._order = np.argsort(-peaks, axis=None).astype(np.int32)
        self._peaks = peaks.ravel()[self._order]
        self._low, self._high = np.empty((2, *peaks.shape), np.uint8)
        highest = float(self._peaks[0]) or math.inf
        paper_kernels.background_intervals(self._table, highest, self._alpha1, self._low, self._high)
        if watched is not None:
            self._low[~watched], self._high[~watched] = 0, 255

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
        highest = paper_kernels.highest_density(luma, self._table, self._order, self._peaks)
        found = []
        for patch in large:
            left, top, width, height = stats[patch, :4].tolist()
            cells = patches[top : top + height, left : left + width] == patch
            found += self._regions_in(luma, highest, cells, top * CELL, left * CELL)
        return sorted(found, key=lambda region: (region.y0, region.x0))

    def _possible_cells(self, luma: Image) -> NDArray[np.bool_]:
        suspects = np.empty(self._needed.shape, np.int32)
        paper_kernels.count_suspects(luma, self._low, self._high, suspects)
        side = 2 * math.ceil(self._reach / CELL) + 1
        nearby = cv2.boxFilter(suspects, -1, (side, side), normalize=False, borderType=cv2.BORDER_CONSTANT)
        return nearby >= self._needed

    def _regions_in(
        self, luma: Image, highest: float, cells: NDArray[np.bool_], top: int, left: int
    ) -> Iterator[Region]:
        inside = cells.repeat(CELL, 0).repeat(CELL, 1)[: luma.shape[0] - top, : luma.shape[1] - left]
        pooled = np.empty(inside.shape)
        paper_kernels.pooled_density(
            luma, self._table, self._low, self._high, highest, self._alpha1, self._reach, top, left, pooled
        )
        foreground = (pooled < self._alpha2) & inside
        if self._watched is not None:
            foreground &= self._watched[top : top + inside.shape[0], left : left + inside.shape[1]]
        if np.count_nonzero(foreground) < self._min_area:
            return
        _, labels, stats, _ = cv2.connectedComponentsWithStats(foreground.view(np.uint8), connectivity=8)
        for label in np.flatnonzero(stats[1:, cv2.CC_STAT_AREA] >= self._min_area) + 1:
            x, y, width, height, area = stats[label].tolist()
            box = slice(y, y + height), slice(x, x + width)
            mask = labels[box] == int(label)
            score = 1 - float(pooled[box][mask].mean())
            yield Region(left + x, top + y, left + x + width, top + y + height, area, score, mask)


def _smallest_windows(size: int, reach: int) -> NDArray[np.int64]:
    """For each cell along an axis, the fewest pixels that a window centred in it has inside the image."""
    centres = np.arange(size)
    spans = np.minimum(centres + reach + 1, size) - np.maximum(centres - reach, 0)
    return np.minimum.reduceat(spans, centres[::CELL])
