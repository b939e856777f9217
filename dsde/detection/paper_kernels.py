"""Compiled loops of the paper's extraction."""

import numpy as np
from numpy.typing import NDArray

from dsde.compiling import kernel
from dsde.frames import Image

Table = NDArray[np.float32]

CELL = 8
# Rescaled densities are summed in fixed point, so a running sum does not depend on where it starts.
ONE = 2**32


@kernel
def background_intervals(table: Table, highest: float, alpha1: float, low: Image, high: Image) -> None:
    """For each pixel, the levels round its mode that are background in any frame; else low > high."""
    for y in range(table.shape[0]):
        for x in range(table.shape[1]):
            curve = table[y, x]
            first = last = np.argmax(curve)
            if not np.float64(curve[first]) / highest > alpha1:
                low[y, x], high[y, x] = 1, 0
                continue
            while first > 0 and np.float64(curve[first - 1]) / highest > alpha1:
                first -= 1
            while last < 255 and np.float64(curve[last + 1]) / highest > alpha1:
                last += 1
            low[y, x], high[y, x] = first, last


@kernel
def count_suspects(luma: Image, low: Image, high: Image, cells: NDArray[np.int32]) -> None:
    """How many pixels of each cell lie outside their background interval."""
    height, width = luma.shape
    columns = np.zeros(cells.shape[1] * CELL, np.uint8)
    for row in range(cells.shape[0]):
        columns[:] = 0
        for y in range(row * CELL, min((row + 1) * CELL, height)):
            values, lows, highs = luma[y], low[y], high[y]
            for x in range(width):
                columns[x] += np.uint8((values[x] < lows[x]) | (values[x] > highs[x]))
        for column in range(cells.shape[1]):
            total = 0
            for x in range(CELL):
                total += columns[column * CELL + x]
            cells[row, column] = total


@kernel
def highest_density(luma: Image, table: Table, order: NDArray[np.int32], peaks: Table) -> float:
    """The frame's highest density. `order` lists pixels by falling peak, so the search ends early."""
    values, curves = luma.reshape(-1), table.reshape(-1, 256)
    best = np.float32(0)
    for rank in range(len(order)):
        if peaks[rank] <= best:
            break
        best = max(best, curves[order[rank], values[order[rank]]])
    return float(best)


@kernel
def pooled_density(
    luma: Image,
    table: Table,
    low: Image,
    high: Image,
    highest: float,
    alpha1: float,
    reach: int,
    top: int,
    left: int,
    pooled: NDArray[np.float64],
) -> None:
    """Fill `pooled` with the window average of the background-removed map, from (top, left) on."""
    height, width = luma.shape
    rows, columns = pooled.shape
    y0, y1 = max(0, top - reach), min(height, top + rows + reach)
    x0, x1 = max(0, left - reach), min(width, left + columns + reach)
    shortfall = np.zeros((y1 - y0 + 1, x1 - x0 + 1), np.int64)  # summed-area table of 1 − value
    suspects = np.empty(x1 - x0, np.uint32)
    densities = np.empty(x1 - x0, np.float32)
    for y in range(y0, y1):
        values, lows, highs, curves = luma[y, x0:x1], low[y, x0:x1], high[y, x0:x1], table[y, x0:x1]
        count = 0
        for x in range(x1 - x0):
            suspects[count] = x
            count += (values[x] < lows[x]) | (values[x] > highs[x])
        for i in range(count):  # nothing but loads, so that the cache misses overlap
            densities[i] = curves[suspects[i], values[suspects[i]]]
        above, row = shortfall[y - y0, 1:], shortfall[y - y0 + 1, 1:]
        for i in range(count):
            rescaled = np.float64(densities[i]) / highest if highest > 0 else 0.0
            if rescaled <= alpha1:
                row[suspects[i]] = ONE - np.int64(rescaled * ONE + 0.5)
        total = 0
        for x in range(x1 - x0):
            total += row[x]
            row[x] = total + above[x]
    starts = (np.maximum(np.arange(left, left + columns) - reach, 0) - x0).astype(np.uint32)
    stops = (np.minimum(np.arange(left, left + columns) + reach + 1, width) - x0).astype(np.uint32)
    for y in range(rows):
        first, last = max(top + y - reach, 0) - y0, min(top + y + reach + 1, height) - y0
        upper, lower, out = shortfall[first], shortfall[last], pooled[y]
        for x in range(columns):
            a, b = starts[x], stops[x]
            whole = (last - first) * np.int64(b - a) * ONE
            out[x] = (whole - (lower[b] - lower[a] - upper[b] + upper[a])) / whole
