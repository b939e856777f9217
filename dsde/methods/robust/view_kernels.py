"""Compiled loops that bring a frame to the exposure and position of a reference."""

import numpy as np
from numpy.typing import NDArray

from dsde.compiling import kernel
from dsde.frames import Image

Floats = NDArray[np.float32]
Integers = NDArray[np.int64]

TAPS = 4  # a cell is summarised by TAPS × TAPS of its pixels
CLIPPED_BELOW, CLIPPED_ABOVE = 3, 250
CLEAR_MAJORITY = 0.7  # of the cells
GAIN_STEP, GAIN_STEPS = 0.04, 8  # in logarithms: how far a camera's exposure follows a large object
BENEFIT_OF_DOUBT = 1.0  # a cell that shows no change of light counts this much more
CLOSE_REACH = 8.0  # levels
LARGEST_MISS = 30.0  # a landmark that is hidden costs no more than this, in levels


@kernel
def sample_cells(plane: Image, means: Floats) -> None:
    """Fill `means` (rows, columns) with the approximate mean of each cell of a grid over `plane`."""
    rows, columns = means.shape
    across = (2 * np.arange(columns * TAPS) + 1) * plane.shape[1] // (2 * columns * TAPS)
    across = across.astype(np.uint32)
    means[:] = 0
    for tap in range(rows * TAPS):
        line = plane[(2 * tap + 1) * plane.shape[0] // (2 * rows * TAPS)]
        for column in range(columns):
            total = 0
            for k in range(TAPS):
                total += line[across[np.uint64(column * TAPS + k)]]
            means[tap // TAPS, column] += total * (1 / TAPS**2)


@kernel
def _typical(values: Floats) -> float:
    """The median of a spread of about 200 of the values, by bisection: `np.median` is slow to compile."""
    some = values[:: len(values) // 200 | 1].copy()
    low, high = -512.0, 512.0
    for _ in range(20):
        middle, below = np.float32((low + high) / 2), 0
        for k in range(len(some)):
            below += some[k] < middle
        low, high = (float(middle), high) if 2 * below <= len(some) else (low, float(middle))
    return low


@kernel
def fit_line(reference: Floats, seen: Floats, pivot: float) -> tuple[float, float]:
    """Gain and offset of `seen` ≈ gain × `reference` + offset, whatever objects are in view.

    Where the reference has too little contrast to tell, the line is a pure gain about `pivot`.
    """
    gain = _typical((seen + np.float32(4)) / (reference + np.float32(4))) if pivot == 0 else 1.0
    gain, offset = _refined(reference, seen, gain, _typical(seen - np.float32(gain) * reference), np.inf)
    # A flat line fits any plain object, so its support counts for less.
    support = _agreeing(reference, seen, gain, offset, pivot) * min(gain, 1)
    if support > CLEAR_MAJORITY * len(seen):
        return gain, offset
    # Most of the frame may be one object. Then the scene is the part that is lit much as before.
    best, steps = 0.0, GAIN_STEPS if pivot == 0 else 0
    support *= 1 + BENEFIT_OF_DOUBT * (abs(np.log(gain)) + abs(offset) / 100 < GAIN_STEP)
    for step in range(-steps, steps + 1):
        trial = np.exp(step * GAIN_STEP)
        votes = _agreeing(reference, seen, trial, 0.0, pivot) * (1 + BENEFIT_OF_DOUBT / (1 + abs(step)))
        if votes > support:
            best, support = trial, votes
    return _refined(reference, seen, best, 0.0, CLOSE_REACH) if best else (gain, offset)


@kernel
def _agreeing(reference: Floats, seen: Floats, gain: float, offset: float, pivot: float) -> float:
    count = 0
    for k in range(len(seen)):
        expected = min(gain * reference[k] + offset, 255)
        count += abs(seen[k] - expected) < 2 + GAIN_STEP * abs(expected - pivot)
    return count


@kernel
def _refined(
    reference: Floats, seen: Floats, gain: float, offset: float, widest: float
) -> tuple[float, float]:
    """The line by Tukey's biweight, starting from this one. No miss above `widest` has a say."""
    prior = gain
    for _ in range(4):
        misses = np.abs(seen - np.float32(gain) * reference - np.float32(offset))
        reach = min(5 * _typical(misses) + 1, widest)
        total = sum_x = sum_y = sum_xx = sum_xy = 0.0
        for k in range(len(seen)):
            if misses[k] < reach and CLIPPED_BELOW < seen[k] < CLIPPED_ABOVE and reference[k] < CLIPPED_ABOVE:
                weight = (1 - (misses[k] / reach) ** 2) ** 2
                total += weight
                sum_x += weight * reference[k]
                sum_y += weight * seen[k]
                sum_xx += weight * reference[k] ** 2
                sum_xy += weight * reference[k] * seen[k]
        if total < 4:
            break
        mean_x, mean_y, ridge = sum_x / total, sum_y / total, reach**2 / 4
        gain = (sum_xy / total - mean_x * mean_y + ridge * prior) / (sum_xx / total - mean_x**2 + ridge)
        gain = min(max(gain, 0.1), 10.0)
        offset = mean_y - gain * mean_x
    return gain, offset


@kernel
def best_shift(
    luma: Image, places: Integers, expected: Floats, near_down: int, near_across: int, reach: int
) -> tuple[float, int, int]:
    """Misfit, down and across of the nearby shift at which `luma` best shows `expected` at `places`."""
    height, width = luma.shape
    best, best_down, best_across = np.inf, 0, 0
    for down in range(near_down - reach, near_down + reach + 1):
        for across in range(near_across - reach, near_across + reach + 1):
            total, seen = 0.0, 0
            for k in range(len(expected)):
                y, x = places[k, 0] + down, places[k, 1] + across
                if 0 <= y < height and 0 <= x < width:
                    total += min(abs(luma[np.uint64(y), np.uint64(x)] - expected[k]), LARGEST_MISS)
                    seen += 1
            if 2 * seen > len(expected) and total / seen < best:
                best, best_down, best_across = total / seen, down, across
    return best, best_down, best_across


@kernel
def restore_plane(
    plane: Image, background: Image, gain: float, offset: float, down: int, across: int, out: Image
) -> None:
    """Undo a shift and an exposure. What is out of view, or clipped, is taken from the background."""
    height, width = plane.shape
    scale, bias = np.float32(1 / gain), np.float32(0.5 - offset / gain)
    first, stop = max(0, -across), min(width, width - across)
    for y in range(height):
        if across or not 0 <= y + down < height:
            out[y] = background[y]
        if not 0 <= y + down < height:
            continue
        seen, known, restored = plane[y + down, first + across :], background[y, first:], out[y, first:]
        for x in range(stop - first):
            level = np.uint8(min(max(np.float32(seen[x]) * scale + bias, np.float32(0)), np.float32(255)))
            lowest = known[x] if seen[x] >= CLIPPED_ABOVE else np.uint8(0)
            highest = known[x] if seen[x] <= CLIPPED_BELOW else np.uint8(255)
            restored[x] = min(max(level, lowest), highest)


@kernel
def compare_cells(
    reference: Floats, seen: Floats, weights: Floats
) -> tuple[float, float, float, NDArray[np.bool_]]:
    """How thumbnails (3, cells) differ: log brightness, tint, the share that changed, and which cells."""
    gain, offset = fit_line(reference[0], seen[0], 0.0)
    light = abs(np.log(_typical((seen[0] + np.float32(10)) / (reference[0] + np.float32(10)))))
    tint = _typical(np.abs(seen[1] - reference[1]) + np.abs(seen[2] - reference[2]))
    changed, share = np.empty(len(weights), np.bool_), 0.0
    for k in range(len(weights)):
        expected = min(max(gain * reference[0, k] + offset, 0), 255)
        changed[k] = abs(seen[0, k] - expected) > 3 + min(gain, 1) * (3 + 0.06 * reference[0, k])
        share += weights[k] * changed[k]
    return max(light, 0.6 * abs(np.log(gain))), tint, share / weights.sum(), changed
