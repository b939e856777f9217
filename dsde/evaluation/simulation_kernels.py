"""Compiled sampling for the simulation."""

import numpy as np
from numpy.typing import NDArray

from dsde.compiling import kernel


@kernel
def draw_counts(random: np.random.Generator, mean: NDArray, sigma: float, n: int, counts: NDArray) -> None:
    """Add to `counts` (y, x, bin) `n` normal values a pixel, truncated to [0, 1], by their nearest bin."""
    height, width, bins = counts.shape
    for y in range(height):
        for x in range(width):
            drawn = 0
            while drawn < n:
                value = mean[y, x] + sigma * random.standard_normal()
                if 0 <= value <= 1:
                    counts[y, x, int(value * (bins - 1) + 0.5)] += 1
                    drawn += 1
