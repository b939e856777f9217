"""Compiled smoothing over values and over space.

Each output is summed in a fixed order, so it is the same to the bit however the image is cut up,
which a BLAS product does not promise.
"""

import numpy as np
from numpy.typing import NDArray

from dsde.compiling import kernel

GROUP = 8  # bins that are added to a curve in one pass over it


@kernel
def smooth_values(
    counts: NDArray, matrix: NDArray, starts: NDArray, stops: NDArray, divide: bool
) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    """Each pixel's histogram times `matrix` (bin, query), over its N if `divide`; and each pixel's N.

    The matrix comes padded, as (group, GROUP, query). Group g is zero outside starts[g]:stops[g], which
    are unsigned so that the loop vectorises.
    """
    height, width, bins = counts.shape
    density = np.zeros((height, width, matrix.shape[2]), np.float32)
    sizes = np.zeros((height, width), np.float32)
    histogram = np.zeros(len(matrix) * GROUP, np.float32)
    grouped = histogram.reshape(len(matrix), GROUP)
    for y in range(height):
        for x in range(width):
            for b in range(bins):
                histogram[b] = counts[y, x, b]
            size = np.float64(0)
            for g in range(len(matrix)):
                c0, c1, c2, c3 = grouped[g, 0], grouped[g, 1], grouped[g, 2], grouped[g, 3]
                c4, c5, c6, c7 = grouped[g, 4], grouped[g, 5], grouped[g, 6], grouped[g, 7]
                total = ((c0 + c1) + (c2 + c3)) + ((c4 + c5) + (c6 + c7))
                if total == 0:
                    continue
                size += total
                for q in range(starts[g], stops[g]):
                    density[y, x, q] += (
                        (c0 * matrix[g, 0, q] + c1 * matrix[g, 1, q])
                        + (c2 * matrix[g, 2, q] + c3 * matrix[g, 3, q])
                        + (c4 * matrix[g, 4, q] + c5 * matrix[g, 5, q])
                        + (c6 * matrix[g, 6, q] + c7 * matrix[g, 7, q])
                    )
            sizes[y, x] = size
            if divide and size > 0:
                share = np.float32(1 / size)
                for q in range(matrix.shape[2]):
                    density[y, x, q] *= share
    return density, sizes


@kernel
def smooth_space(
    layers: NDArray,
    row_taps: NDArray,
    column_taps: NDArray,
    core: tuple[int, int, int, int],
    scales: NDArray | None,
) -> NDArray[np.float32]:
    """Convolve `layers` (y, x, query) with zeros all round; give the part (top, bottom, left, right).

    `scales`, of that part's size, multiplies each pixel.
    """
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
                if scales is not None:
                    tap *= scales[y - top, x - left]
                for q in range(depth):
                    smooth[y - top, x - left, q] += tap * line[column, q]
    return smooth
