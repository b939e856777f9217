"""Compiled smoothing over values and over space.

Each output is summed in a fixed order, so it is the same to the bit however the image is cut up,
which a BLAS product does not promise.
"""

import numpy as np
from numpy.typing import NDArray

from dsde.compiling import kernel


@kernel
def smooth_values(
    counts: NDArray, matrix: NDArray, starts: NDArray, stops: NDArray, divide: bool
) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    """Each pixel's histogram times `matrix` (bin, query), over its N if `divide`; and each pixel's N.

    Row b of `matrix` is zero outside starts[b]:stops[b], which are unsigned so that the loop vectorises.
    """
    height, width, bins = counts.shape
    density = np.zeros((height, width, matrix.shape[1]), np.float32)
    sizes = np.zeros((height, width), np.float32)
    for y in range(height):
        for x in range(width):
            size = 0.0
            for b in range(bins):
                if counts[y, x, b] != 0:
                    count = np.float32(counts[y, x, b])
                    size += count
                    for q in range(starts[b], stops[b]):
                        density[y, x, q] += count * matrix[b, q]
            sizes[y, x] = size
            if divide and size > 0:
                share = np.float32(1 / size)
                for q in range(matrix.shape[1]):
                    density[y, x, q] *= share
    return density, sizes


@kernel
def smooth_space(
    layers: NDArray, row_taps: NDArray, column_taps: NDArray, core: tuple[int, int, int, int]
) -> NDArray[np.float32]:
    """Convolve `layers` (y, x, query) with zeros all round; give the part (top, bottom, left, right)."""
    top, bottom, left, right = core
    height, width, depth = layers.shape
    down, across = len(row_taps) // 2, len(column_taps) // 2
    smooth = np.zeros((bottom - top, right - left, depth), np.float32)
    line = np.empty((width, depth), np.float32)
    for y in range(top, bottom):
        for x in range(max(left - across, 0), min(right + across, width)):
            for q in range(depth):
                line[x, q] = 0
            for row in range(max(y - down, 0), min(y + down + 1, height)):
                tap = row_taps[row - y + down]
                for q in range(depth):
                    line[x, q] += tap * layers[row, x, q]
        for x in range(left, right):
            for column in range(max(x - across, 0), min(x + across + 1, width)):
                tap = column_taps[column - x + across]
                for q in range(depth):
                    smooth[y - top, x - left, q] += tap * line[column, q]
    return smooth
