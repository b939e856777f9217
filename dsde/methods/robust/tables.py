"""The compact tables that scoring reads: each pixel's surprise at each level, and bounds on it."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from dsde.compiling import kernel
from dsde.frames import Frame, Image

KNOTS = 64  # one cache line for each pixel
STEPS_PER_SIGMA = 32
ORDINARY = 1.5  # nats: levels no more surprising than this need no look-up
CERTAIN_NATS = 12  # evidence is capped, so that a few wild pixels cannot outvote their neighbours


class Channel(NamedTuple):
    """One plane's background (y, x), its `level_bounds` (4, y, x) and its surprise table.

    `fitted` is the background that the table was made for. Where a resting thing makes the two differ, the
    pixel's density is moved by the difference.
    """

    background: Image
    bounds: Image
    surprise: Image
    fitted: Image

    @classmethod
    def of(cls, background: Image, surprise: Image, gain: float = 1.0) -> Self:
        """`gain` is the least by which the surprise will be multiplied."""
        background, surprise = (
            np.require(background, None, ["C", "W"]),
            np.require(surprise, None, ["C", "W"]),
        )
        return cls(background, level_bounds(surprise, background, CERTAIN_NATS / gain), surprise, background)

    def centred_on(self, background: Image) -> Self:
        """The same densities, each moved to this background's level."""
        bounds, differs = self.bounds.copy(), background != self.background
        if len(rows := np.flatnonzero(differs.any(axis=1))):
            columns = np.flatnonzero(differs.any(axis=0))
            box = np.s_[..., rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
            own = bounds[box]
            moved = own + (background[box].astype(np.int16) - self.background[box])
            np.copyto(own, moved.clip(0, 255), "unsafe", (own[0] > 0) | (own[1] < 255))  # where it is watched
        return self._replace(background=background, bounds=bounds)


Scene = Sequence[Channel]
"""Luma alone, or luma, Cb and Cr."""


def background_of(scene: Scene) -> Frame:
    luma, *chroma = (channel.background for channel in scene)
    return Frame(luma, np.stack(chroma) if chroma else None)


def ignore_outside(scene: Scene, watched: NDArray[np.bool_]) -> None:
    """Make every level ordinary where nobody watches, so that no work is done there."""
    for k, channel in enumerate(scene):
        ignored = ~watched[::2, ::2] if k else ~watched
        channel.bounds[::2, ignored], channel.bounds[1::2, ignored] = 0, 255


@kernel
def surprise_table(density: NDArray[np.float32], outlier_floor: float) -> Image:
    """z = √(−2 log(density / peak)) at KNOTS even levels, from `density` (y, x, even levels).

    z is linear in the tails of a Gaussian kernel, so it can be interpolated between few knots. Density
    below the share `outlier_floor` of the peak is discounted: it is put down to objects that were counted.
    """
    height, width, levels = density.shape
    table = np.full((height, width, KNOTS), 255, np.uint8)
    places = np.arange(KNOTS) * (levels - 1) / (KNOTS - 1)
    below = np.minimum(places.astype(np.int64), levels - 2)
    heights = np.empty(KNOTS)
    for y in range(height):
        for x in range(width):
            peak = 0.0
            for k in range(KNOTS):
                low, high = density[y, x, below[k]], density[y, x, below[k] + 1]
                heights[k] = low + (high - low) * (places[k] - below[k])
                peak = max(peak, heights[k])
            for k in range(KNOTS):
                if heights[k] > 1e-7 * peak:
                    share = heights[k] / peak
                    z = np.sqrt(-2 * np.log(share**3 / (share**2 + outlier_floor**2)))
                    table[y, x, k] = min(z * STEPS_PER_SIGMA + 0.5, 255)
    return table


@kernel
def surprise_at(table: Image, y: int, x: int, level: int) -> np.float32:
    """−log(density / peak) of one pixel at one level, in nats."""
    # level × 63 / 255, in 256ths of a knot, less the quarter of `level` that is added below.
    place = np.uint32(level) * np.uint32(63)
    knot, rest = place >> np.uint32(8), np.float32(place & np.uint32(255))
    low, high = np.float32(table[y, x, knot]), np.float32(table[y, x, knot + np.uint32(1)])
    z = low + (high - low) * (rest + np.float32(level / 4)) * np.float32(1 / 256)
    return z * z * np.float32(0.5 / STEPS_PER_SIGMA**2)


@kernel
def level_bounds(table: Image, background: Image, certain: float) -> Image:
    """(4, y, x): the run of ordinary levels round the background, then the range of all levels in doubt.

    Outside the second pair the surprise is at least `certain`, so only between the pairs is it looked up.
    """
    height, width = background.shape
    bounds = np.empty((4, height, width), np.uint8)
    beyond = min(np.sqrt(2 * certain) * STEPS_PER_SIGMA, 255)
    for y in range(height):
        for x in range(width):
            low = high = int(np.int64(background[y, x]))
            limit = max(ORDINARY, min(float(surprise_at(table, y, x, low)) + 0.5, 2 * ORDINARY))
            while low > 0 and surprise_at(table, y, x, low - 1) < limit:
                low -= 1
            while high < 255 and surprise_at(table, y, x, high + 1) < limit:
                high += 1
            first, last = 0, KNOTS - 1
            while first < last and table[y, x, first + 1] >= beyond and table[y, x, first] >= beyond:
                first += 1
            while last > first and table[y, x, last - 1] >= beyond and table[y, x, last] >= beyond:
                last -= 1
            bounds[0, y, x], bounds[1, y, x] = low, high
            bounds[2, y, x] = min(first * 255 // (KNOTS - 1), low)
            bounds[3, y, x] = max(-(-last * 255 // (KNOTS - 1)), high)
    return bounds


@kernel
def median_levels(counts: NDArray) -> Image:
    """Each pixel's median, from `counts` (y, x, 256)."""
    height, width, levels = counts.shape
    medians = np.zeros((height, width), np.uint8)
    for y in range(height):
        for x in range(width):
            total = below = 0
            for level in range(levels):
                total += counts[y, x, level]
            for level in range(levels):
                below += counts[y, x, level]
                if 2 * below >= total:
                    medians[y, x] = level
                    break
    return medians
