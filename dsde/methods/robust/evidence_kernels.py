"""Compiled scoring: an interval test of every pixel, then density look-ups near what fails it."""

import numpy as np
from numpy.typing import NDArray

from dsde.compiling import kernel
from dsde.frames import Image
from dsde.methods.robust.scene import CERTAIN_NATS, Channel
from dsde.methods.robust.table_kernels import surprise_at

BLOCK = 8
STEPS_PER_NAT = 20
CERTAIN = CERTAIN_NATS * STEPS_PER_NAT
CHROMA_WEIGHT = 1.5
LARGEST_EXCESS = 15

Window = tuple[int, int, NDArray[np.bool_]]
"""Top and left in pixels, and which of the blocks from there on belong to the window."""


@kernel
def add_excess(plane: Image, bounds: Image, side: int, weight: int, blocks: NDArray[np.int32]) -> None:
    """Add to each of `blocks` how far its `side` × `side` pixels lie outside their ordinary levels."""
    height, width = plane.shape
    sums = np.zeros(blocks.shape[1] * side, np.uint8)
    for row in range(blocks.shape[0]):
        sums[:] = 0
        for y in range(row * side, min(row * side + side, height)):
            levels, low, high = plane[y], bounds[0, y], bounds[1, y]
            for x in range(width):
                excess = np.uint8(max(levels[x], low[x]) - min(levels[x], high[x]))
                sums[x] += min(excess, np.uint8(LARGEST_EXCESS))
        for column in range(blocks.shape[1]):
            total = 0
            for x in range(np.uint64(column * side), np.uint64(column * side + side)):
                total += sums[x]
            blocks[row, column] += weight * total


@kernel
def weigh_chroma(
    plane: Image, channel: Channel, window: Window, gain: float, evidence: Image, contrast: Image
) -> None:
    """Add one chroma plane's surprise and contrast to arrays of half the window's size."""
    top, left, chosen = window
    known, bounds, table = channel
    weight = np.float32(CHROMA_WEIGHT * STEPS_PER_NAT * gain)
    for row in range(evidence.shape[0]):
        y, members = top // 2 + row, chosen[row // (BLOCK // 2)]
        levels, usual = plane[y, left // 2 :], known[y, left // 2 :]
        low, high = bounds[0, y, left // 2 :], bounds[1, y, left // 2 :]
        weights, distances = evidence[row], contrast[row]
        for x in range(len(weights)):
            excess = np.int32(max(levels[x], low[x])) - np.int32(min(levels[x], high[x]))
            distances[x] = min(distances[x] + excess + abs(np.int32(levels[x]) - np.int32(usual[x])), 255)
        for x in range(len(weights)):
            if not low[x] <= levels[x] <= high[x] and weights[x] < CERTAIN and members[x // (BLOCK // 2)]:
                surprise = surprise_at(table, y, left // 2 + x, levels[x])
                weights[x] = min(weights[x] + weight * surprise, CERTAIN)


@kernel
def weigh_luma(
    plane: Image, channel: Channel, window: Window, gain: float, evidence: Image, contrast: Image
) -> None:
    """Add luma's surprise, and its distance from the background in levels, to arrays of the window's size."""
    top, left, chosen = window
    known, bounds, table = channel
    weight = np.float32(STEPS_PER_NAT * gain)
    doubtful = np.empty(evidence.shape[1], np.uint8)
    places = np.empty(evidence.shape[1] + 1, np.uint32)
    members = np.empty(chosen.shape[1] * BLOCK, np.bool_)
    for row in range(evidence.shape[0]):
        if row % BLOCK == 0:
            for x in range(len(members)):
                members[x] = chosen[row // BLOCK, x // BLOCK]
        y = top + row
        levels, usual, weights, distances = plane[y, left:], known[y, left:], evidence[row], contrast[row]
        low, high, lowest, highest = (
            bounds[0, y, left:],
            bounds[1, y, left:],
            bounds[2, y, left:],
            bounds[3, y, left:],
        )
        for x in range(len(weights)):
            excess = np.int32(max(levels[x], low[x])) - np.int32(min(levels[x], high[x]))
            change = abs(np.int32(levels[x]) - np.int32(usual[x]))
            distances[x] = min(distances[x] + ((excess + change) >> 1), 255)
        for x in range(len(weights)):
            certain = (levels[x] < lowest[x]) | (levels[x] > highest[x])
            weights[x] = (CERTAIN if certain else weights[x]) if members[x] else 0
        for x in range(len(weights)):
            doubtful[x] = ((levels[x] < low[x]) | (levels[x] > high[x])) & (weights[x] < CERTAIN) & members[x]
        count = 0
        for x in range(len(weights)):  # gathered with no branch, so that the cache misses below overlap
            places[count] = x
            count += doubtful[x]
        for x in places[:count]:
            weights[x] = min(weights[x] + weight * surprise_at(table, y, left + x, levels[x]), CERTAIN)
