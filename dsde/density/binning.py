"""Histograms of data of any numeric type, over a stated range."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import DTypeLike, NDArray

from dsde.density.counting import LEVELS, add_frames, add_positions
from dsde.errors import InputError

_BATCH_VALUES = 2**21
_ROUNDING = 1e-6  # of the range: a float32 copy of a limit may lie this far outside it


@dataclass(frozen=True)
class Binning:
    """`bins` even points from `low` to `high`. Values equal to one of `missing`, and NaNs, are left out."""

    low: float
    high: float
    bins: int
    missing: tuple[float, ...] = ()
    nearest: bool = False  # whole counts, which cross-validation can split; otherwise linear binning

    @classmethod
    def for_data(
        cls, dtype: DTypeLike, low: float, high: float, bins: int, missing: tuple[float, ...], nearest: bool
    ) -> Self:
        """With a bin for each whole number if the data has no more than `bins` of them, which is exact."""
        if np.dtype(dtype).kind in "biu" and low % 1 == high % 1 == 0 and high - low < bins:
            return cls(low, high, int(high - low) + 1, missing, nearest=True)
        return cls(low, high, bins, missing, nearest)

    def count(self, frames: NDArray) -> NDArray[np.float32]:
        """The histograms (y, x, bin) of `frames` (n, y, x)."""
        counts = np.zeros((*frames.shape[1:], self.bins), np.float32)
        plain = frames.dtype == np.uint8 and not self.missing and not np.ma.isMaskedArray(frames)
        if plain and (self.low, self.high, self.bins) == (0, LEVELS - 1, LEVELS):
            add_frames(counts, frames)
            return counts
        rows = max(1, _BATCH_VALUES // max(1, len(frames) * frames.shape[2]))
        for top in range(0, len(counts), rows):
            add_positions(counts[top : top + rows], self._positions(frames[:, top : top + rows]))
        return counts

    def _positions(self, frames: NDArray) -> NDArray[np.float64]:
        values = np.ma.filled(frames.astype(np.float64, order="C"), np.nan)
        values[np.isin(values, self.missing)] = np.nan
        shares = (values - self.low) / (self.high - self.low)
        outside = np.abs(shares - 0.5) > 0.5 + _ROUNDING
        if outside.any():
            raise InputError(
                f"data: the value {values[outside][0]:g} lies outside {self.low:g} to {self.high:g}; "
                "give value_range=(low, high), or set such values to NaN"
            )
        positions = shares.clip(0, 1) * (self.bins - 1)
        return np.rint(positions) if self.nearest else positions
