"""Compiled scoring: an interval test of every pixel, then density look-ups near what fails it."""

import numpy as np
from numpy.typing import NDArray

from dsde.compiling import kernel
from dsde.detection.robust.scene import Channel
from dsde.detection.robust.table_kernels import surprise_at
from dsde.frames import Image

BLOCK = 8
STEPS_PER_NAT = 20
CERTAIN = 12 * STEPS_PER_NAT  # evidence is capped, so that a few wild pixels cannot outvote their neighbours
CHROMA_WEIGHT = 1.5
LARGEST_EXCESS = 15

# What a change of light alone can do to a pixel.
DARKEST_SHADE, BRIGHTEST_GLOW = 0.4, 1.5
FAINT_SHADE = 0.8
SHADE_TINT = 10.0
NEW_EDGE = 14.0
TEXTURE_KEPT = 0.5
FAINT_SHADE_VOTE = 10.0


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
def _excess(level: int, bounds: Image, y: int, x: int) -> int:
    return np.int32(max(level, bounds[0, y, x])) - np.int32(min(level, bounds[1, y, x]))


@kernel
def _shade_vote(luma: Image, known: Image, y: int, x: int, ratio: float) -> int:
    """Above 0 if the background's texture shows here, scaled by `ratio`; 0 only on an edge of its own."""
    up, down = max(y - 1, 0), min(y + 1, luma.shape[0] - 1)
    left, right = max(x - 1, 0), min(x + 1, luma.shape[1] - 1)
    seen_y, seen_x = np.float32(luma[down, x]) - luma[up, x], np.float32(luma[y, right]) - luma[y, left]
    known_y = ratio * (np.float32(known[down, x]) - known[up, x])
    known_x = ratio * (np.float32(known[y, right]) - known[y, left])
    if abs(seen_y - known_y) + abs(seen_x - known_x) > NEW_EDGE + 0.5 * (abs(known_y) + abs(known_x)):
        return 0
    energy = known_y * known_y + known_x * known_x
    vote = (seen_y * known_y + seen_x * known_x - TEXTURE_KEPT * energy) * 100 / (100 + energy)
    if FAINT_SHADE < ratio < 1 / FAINT_SHADE:
        vote += FAINT_SHADE_VOTE
    return np.int32(2 * vote) | 1


@kernel
def weigh_pixels(
    planes: tuple[Image, Image, Image],
    channels: tuple[Channel, Channel, Channel],
    colour: bool,
    chosen: NDArray[np.bool_],
    top: int,
    left: int,
    gain: float,
    evidence: Image,
    contrast: Image,
    votes: NDArray[np.int16],
) -> None:
    """Score the `chosen` blocks of the window at (`top`, `left`) into three zeroed arrays of its size.

    `evidence` is the surprise summed over the channels, times `gain`; `contrast` is the distance from the
    background in levels; `votes` is non-zero where a change of light could explain the pixel.
    """
    luma, cb, cr = planes
    known, bounds, table = channels[0]
    known_cb, bounds_cb, table_cb = channels[1]
    known_cr, bounds_cr, table_cr = channels[2]
    height, width = evidence.shape
    for row in range(0, height, 2):
        for column in range(0, width, 2):
            if not chosen[row // BLOCK, column // BLOCK]:
                continue
            v, u = np.uint64(top + row) >> np.uint64(1), np.uint64(left + column) >> np.uint64(1)
            tint_excess = tint_contrast = 0
            tint_surprise = blue = red = known_blue = known_red = 0.0
            if colour:
                tint_excess = _excess(cb[v, u], bounds_cb, v, u) + _excess(cr[v, u], bounds_cr, v, u)
                blue, known_blue = cb[v, u] - 128.0, known_cb[v, u] - 128.0
                red, known_red = cr[v, u] - 128.0, known_cr[v, u] - 128.0
                tint_contrast = tint_excess + int(abs(blue - known_blue) + abs(red - known_red))
            if tint_excess:
                tint_surprise = surprise_at(table_cb, v, u, cb[v, u]) + surprise_at(table_cr, v, u, cr[v, u])
            for i in range(np.uint64(row), np.uint64(min(row + 2, height))):
                for j in range(np.uint64(column), np.uint64(min(column + 2, width))):
                    y, x = np.uint64(top) + i, np.uint64(left) + j
                    level = luma[y, x]
                    excess = _excess(level, bounds, y, x)
                    if excess == 0 and tint_excess == 0:
                        continue
                    surprise = CHROMA_WEIGHT * tint_surprise
                    if surprise * gain * STEPS_PER_NAT < CERTAIN:  # the look-up misses the cache
                        surprise += surprise_at(table, y, x, level)
                    evidence[i, j] = min(surprise * gain * STEPS_PER_NAT, CERTAIN)
                    change = abs(np.int32(level) - np.int32(known[y, x]))
                    contrast[i, j] = min((excess + change) // 2 + tint_contrast, 255)
                    ratio = (level + np.float32(4)) / (known[y, x] + np.float32(4))
                    tint = (blue - ratio * known_blue) ** 2 + (red - ratio * known_red) ** 2
                    if DARKEST_SHADE < ratio < BRIGHTEST_GLOW and tint < SHADE_TINT**2:
                        votes[i, j] = _shade_vote(luma, known, np.int64(y), np.int64(x), ratio)
