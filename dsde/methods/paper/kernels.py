"""Compiled loops of the paper's extraction."""

import numpy as np
from numpy.typing import NDArray

from dsde.compiling import kernel
from dsde.frames import Image

Table = NDArray[np.float32]
Integers = NDArray[np.int64]
Mask = NDArray[np.bool_]
Box = tuple[int, int, int, int]  # xyxy, half-open

CELL = 8
# Rescaled densities are summed in fixed point, so a running sum does not depend on where it starts.
ONE = 2**32


@kernel
def background_intervals(
    table: Table, modes: Integers, highest: float, alpha1: float, low: Image, high: Image
) -> None:
    """For each pixel, the levels round its mode that are background in any frame; else low > high."""
    for y in range(table.shape[0]):
        for x in range(table.shape[1]):
            curve = table[y, x]
            first = last = modes[y, x]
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
def shortfall_sums(
    luma: Image, table: Table, low: Image, high: Image, highest: float, alpha1: float, box: Box
) -> Integers:
    """Over `box`, the summed-area table of 1 − (rescaled density, or 1 where that is above α₁)."""
    x0, y0, x1, y1 = box
    places = np.empty((y1 - y0) * (x1 - x0) + 1, np.uint64)  # of the suspects in the flat table
    ends = np.empty(y1 - y0, np.int64)
    count = np.uint64(0)
    for y in range(y0, y1):
        values, lows, highs = luma[y, x0:x1], low[y, x0:x1], high[y, x0:x1]
        first = y * luma.shape[1] + x0
        for x in range(x1 - x0):
            places[count] = (first + x) * 256 + values[x]
            count += np.uint64((values[x] < lows[x]) | (values[x] > highs[x]))
        ends[y - y0] = count
    flat, densities = table.reshape(-1), np.empty(count, np.float32)
    for i in range(len(densities)):  # nothing but loads, so that the cache misses overlap
        densities[i] = flat[places[i]]

    sums = np.zeros((y1 - y0 + 1, x1 - x0 + 1), np.int64)
    for y in range(y1 - y0):
        above, row = sums[y, 1:], sums[y + 1, 1:]
        first = (y0 + y) * luma.shape[1] + x0
        for i in range(ends[y - 1] if y else 0, ends[y]):
            rescaled = np.float64(densities[i]) / highest if highest > 0 else 0.0
            if rescaled <= alpha1:
                row[np.int64(places[i]) // 256 - first] = ONE - np.int64(rescaled * ONE + 0.5)
        total = 0
        for x in range(x1 - x0):
            total += row[x]
            row[x] = total + above[x]
    return sums


@kernel
def foreground_runs(
    sums: Integers, summed: Box, cells: Mask, box: Box, reach: int, alpha2: float, watched: Mask
) -> tuple[Integers, NDArray[np.float64]]:
    """The runs (y, start, stop) in `cells` where the window average is below α₂, and each one's total.

    `cells` covers `box`, and `sums` covers `summed`: the box and the window's reach inside the image.
    """
    left, top, right, bottom = box
    runs = np.empty(((bottom - top) * ((right - left) // 2 + 1), 3), np.int64)
    totals = np.empty(len(runs))
    count = 0
    centres = np.arange(left, right)
    starts = (np.maximum(centres - reach, summed[0]) - summed[0]).astype(np.uint32)
    stops = (np.minimum(centres + reach + 1, summed[2]) - summed[0]).astype(np.uint32)
    for y in range(top, bottom):
        first, last = max(y - reach, summed[1]) - summed[1], min(y + reach + 1, summed[3]) - summed[1]
        upper, lower, allowed, previous = sums[first], sums[last], watched[y, left:right], np.int64(-2)
        for cell in range(cells.shape[1]):
            if not cells[(y - top) // CELL, cell]:
                continue
            for x in range(np.uint32(cell * CELL), np.uint32(min((cell + 1) * CELL, right - left))):
                a, b = starts[x], stops[x]
                whole = (last - first) * np.int64(b - a) * ONE
                average = (whole - (lower[b] - lower[a] - upper[b] + upper[a])) / whole
                if average < alpha2 and allowed[x]:
                    if x != previous + 1:
                        runs[count, 0], runs[count, 1], totals[count] = y, left + x, 0
                        count += 1
                    runs[count - 1, 2] = left + x + 1
                    totals[count - 1] += average
                    previous = np.int64(x)
    return runs[:count], totals[:count]


@kernel
def _root(parents: Integers, run: int) -> int:
    while parents[run] != run:
        parents[run] = parents[parents[run]]
        run = parents[run]
    return run


@kernel
def _join_runs(runs: Integers) -> Integers:
    """For each run, the first run of its 8-connected region."""
    parents, above = np.arange(len(runs)), 0
    for run in range(len(runs)):
        y, start, stop = runs[run, 0], runs[run, 1], runs[run, 2]
        while runs[above, 0] < y - 1 or (runs[above, 0] == y - 1 and runs[above, 2] < start):
            above += 1
        other = above
        while runs[other, 0] == y - 1 and runs[other, 1] <= stop:
            a, b = _root(parents, run), _root(parents, other)
            parents[max(a, b)] = min(a, b)
            other += 1
    for run in range(len(runs)):
        parents[run] = parents[parents[run]]
    return parents


@kernel
def regions_of_runs(
    runs: Integers, totals: NDArray[np.float64], min_area: int
) -> list[tuple[int, int, int, int, int, float, Mask]]:
    """The fields of a Region, for each region that is large enough."""
    roots, areas = _join_runs(runs), np.zeros(len(runs), np.int64)
    for run in range(len(runs)):
        areas[roots[run]] += runs[run, 2] - runs[run, 1]
    regions = []
    for root in range(len(runs)):
        if areas[root] < min_area:
            continue
        x0, y0, x1, last, total = runs[root, 1], runs[root, 0], runs[root, 2], root, 0.0
        for run in range(root, len(runs)):
            if runs[run, 0] > runs[last, 0] + 1:
                break
            if roots[run] == root:
                x0, x1, last, total = min(x0, runs[run, 1]), max(x1, runs[run, 2]), run, total + totals[run]
        mask = np.zeros((runs[last, 0] + 1 - y0, x1 - x0), np.bool_)
        for run in range(root, last + 1):
            if roots[run] == root:
                mask[runs[run, 0] - y0, runs[run, 1] - x0 : runs[run, 2] - x0] = True
        regions.append((x0, y0, x1, runs[last, 0] + 1, areas[root], 1 - total / areas[root], mask))
    return regions
