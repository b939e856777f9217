"""Compiled edge-respecting averages over neighbouring pixels."""

import numpy as np
from numpy.typing import NDArray

from dsde.compiling import kernel


@kernel
def slice_means(counts: NDArray, cuts: NDArray) -> NDArray[np.float32]:
    """The mean, in bins, of each pixel's observations between successive quantiles `cuts`."""
    height, width, bins = counts.shape
    slices = len(cuts) - 1
    means = np.zeros((height, width, slices), np.float32)
    for y in range(height):
        for x in range(width):
            size = 0
            for b in range(bins):
                size += counts[y, x, b]
            if size == 0:
                continue
            b, seen, moment, previous = 0, 0, 0, 0.0
            for cut in range(slices + 1):
                rank = cuts[cut] * size
                while b < bins - 1 and seen + counts[y, x, b] < rank:
                    seen += counts[y, x, b]
                    moment += b * counts[y, x, b]
                    b += 1
                below = moment + b * (rank - seen)
                if cut > 0:
                    means[y, x, cut - 1] = (below - previous) / (rank - cuts[cut - 1] * size)
                previous = below
    return means


@kernel
def neighbour_weights(guide: NDArray, sizes: NDArray, step: int, tolerance: float) -> NDArray[np.float32]:
    """Weights (y, x, 3, 3) of each pixel and its eight neighbours `step` away; they sum to 1, or to 0.

    `guide` (y, x, 2) holds the means of the lower and upper half of each pixel's observations, and
    `sizes` (y, x) their number. A neighbour counts by its size and its likeness. A pixel with no
    observations is like all of its next neighbours, as in DS, and keeps what they gave it at longer steps.
    """
    height, width = sizes.shape
    weights = np.zeros((height, width, 3, 3), np.float32)
    for y in range(height):
        for x in range(width):
            if sizes[y, x] == 0 and step > 1:
                weights[y, x, 1, 1] = 1
                continue
            low, high = guide[y, x, 0], guide[y, x, 1]
            scale = 1 / (high - low + 1)  # one bin is added so that constant pixels can be compared
            total = weights[y, x, 1, 1] = sizes[y, x]
            for down, across in ((0, 1), (1, -1), (1, 0), (1, 1)):
                y1, x1, y2, x2 = y + down * step, x + across * step, y - down * step, x - across * step
                size1 = sizes[y1, x1] if y1 < height and 0 <= x1 < width else np.float32(0)
                size2 = sizes[y2, x2] if y2 >= 0 and 0 <= x2 < width else np.float32(0)
                low1 = (guide[y1, x1, 0] - low) * scale if size1 else np.inf
                high1 = (guide[y1, x1, 1] - high) * scale if size1 else np.inf
                low2 = (guide[y2, x2, 0] - low) * scale if size2 else np.inf
                high2 = (guide[y2, x2, 1] - high) * scale if size2 else np.inf
                gap1, gap2 = (low1**2 + high1**2) / 2, (low2**2 + high2**2) / 2
                # On an even slope the errors of two opposite neighbours cancel, but for the second order.
                pair_gap = ((low1 + low2) ** 2 + (high1 + high2) ** 2) / 8 + ((gap1 + gap2) / 2) ** 2
                if sizes[y, x] > 0:
                    shared = min(size1, size2) * _biweight(pair_gap, tolerance)
                    size1 = max(size1 * _biweight(gap1, tolerance), shared)
                    size2 = max(size2 * _biweight(gap2, tolerance), shared)
                weights[y, x, 1 + down, 1 + across] = size1
                weights[y, x, 1 - down, 1 - across] = size2
                total += size1 + size2
            if total > 0:
                for row in range(3):
                    for column in range(3):
                        weights[y, x, row, column] /= total
    return weights


@kernel
def _biweight(square: float, tolerance: float) -> float:
    return max(1 - square / tolerance**2, 0.0) ** 2


@kernel
def weighted_average(layers: NDArray, weights: NDArray, step: int) -> NDArray[np.float32]:
    """Average `layers` (y, x, any) with the weights of `neighbour_weights`."""
    height, width, depth = layers.shape
    average = np.zeros_like(layers)
    for y in range(height):
        for x in range(width):
            for down in range(3):
                for across in range(3):
                    weight = weights[y, x, down, across]
                    if weight > 0:
                        row, column = y + (down - 1) * step, x + (across - 1) * step
                        for q in range(depth):
                            average[y, x, q] += weight * layers[row, column, q]
    return average
