"""Registration and exposure normalisation, so that a frame meets the background on equal terms."""

from functools import partial
from itertools import pairwise
from typing import NamedTuple

import cv2
import numpy as np
from numpy.typing import NDArray

from dsde.compiling import kernel
from dsde.frames import NEUTRAL_CHROMA, Frame, Image, chroma_shape

Thumbnail = NDArray[np.float32]
"""(3, rows, columns): the mean Y, Cb and Cr of each cell of a coarse grid."""

Floats = NDArray[np.float32]
Integers = NDArray[np.int64]

Line = tuple[float, float]
"""Gain and offset."""

LARGE_FRAME = 250_000  # pixels, from which coarse tests look at every second row and column
NEGLIGIBLE = 0.75  # levels of chroma: a quarter of its kernel's width
GREY = 4  # levels of chroma between the cells of a frame that has no colour
GRID = (24, 32)
OVERVIEW = 128  # pixels along the longer side, in which large shifts are sought
GOOD_FIT, POOR_FIT = 1.5, 9.0  # mean misfit of the landmarks, in levels
WORTH_SHIFTING = 0.85
LANDMARK_GRID = 12
LANDMARK_CONTRAST = 12
FEWEST_LANDMARKS = 40
TAPS = 4  # a cell is summarised by TAPS × TAPS of its pixels
CLIPPED_BELOW, CLIPPED_ABOVE = 3, 250
CLEAR_MAJORITY = 0.7  # of the cells
GAIN_STEP, GAIN_STEPS = 0.04, 8  # in logarithms: how far a camera's exposure follows a large object
BENEFIT_OF_DOUBT = 1.0  # a cell that shows no change of light counts this much more
CLOSE_REACH = 8.0  # levels
LARGEST_MISS = 30  # a landmark that is hidden costs no more than this, in levels


class Pose(NamedTuple):
    """How a frame differs from the background: luma gain and offset, and the camera's shift in pixels."""

    gain: float
    offset: float
    down: int
    across: int


def thumbnail(frame: Frame) -> Thumbnail:
    cells = np.full((3, *GRID), NEUTRAL_CHROMA, np.float32)
    for plane, means in zip(planes(frame), cells, strict=False):
        sample_cells(plane, means)
    return cells


def planes(frame: Frame) -> list[Image]:
    return [frame.luma] if frame.chroma is None else [frame.luma, *frame.chroma]


def with_colour(frame: Frame, colour: bool) -> Frame:
    """The frame with chroma or without: an archive may mix grey and colour recordings."""
    if not colour:
        return Frame(frame.luma)
    if frame.chroma is None:
        return Frame(frame.luma, np.full(chroma_shape(*frame.luma.shape), NEUTRAL_CHROMA, np.uint8))
    return frame


class Reference:
    """A background, and the means to bring frames to its exposure and position."""

    def __init__(self, background: Frame) -> None:
        self.background = background
        self.cells = thumbnail(background)
        self.level = float(self.cells[0].mean())
        self._places = _landmarks(background.luma)
        self._colourful = _colour_range(self.cells) > 3 * GREY
        self._overview = _overview(background.luma)
        self._levels = background.luma[tuple(self._places.T)].astype(np.float32)

    def register(self, frame: Frame, cells: Thumbnail | None = None) -> tuple[Frame, Pose]:
        """The frame as the background's camera would have seen it. `cells` is its thumbnail, if at hand."""
        frame = with_colour(frame, self.background.chroma is not None)
        cells = thumbnail(frame) if cells is None else cells
        gain, offset = fit_line(self.cells[0].ravel(), cells[0].ravel(), 0.0)
        down, across = self._find_shift(frame.luma, gain, offset)
        if down or across:
            cells = thumbnail(self._undo(frame, [(1.0, 0.0)] * 3, down, across))
            gain, offset = fit_line(self.cells[0].ravel(), cells[0].ravel(), 0.0)
        lines = [(gain, offset)]
        if self._colourful and _colour_range(cells) < GREY:
            # The camera has dropped its colour, which is no evidence of an object.
            luma = self._undo(Frame(frame.luma), lines, down, across).luma
            return Frame(luma, self.background.chroma), Pose(gain, offset, down, across)
        if frame.chroma is not None:
            lines += [fit_line(self.cells[k].ravel(), cells[k].ravel(), 128.0) for k in (1, 2)]
        return self._undo(frame, lines, down, across), Pose(gain, offset, down, across)

    def _find_shift(self, luma: Image, gain: float, offset: float) -> tuple[int, int]:
        """Each search is tried only if the cheaper one before it leaves the landmarks out of place."""
        if len(self._places) < FEWEST_LANDMARKS:
            return 0, 0
        search = partial(best_shift, luma, self._places, self._levels, gain, offset)
        still, contrast = search(0, 0, 0)[0], min(gain, 1)
        if still < GOOD_FIT * contrast:
            return 0, 0
        best = search(0, 0, 1)
        if best[0] > POOR_FIT * contrast or best[1:] != (0, 0):
            # OpenCV may scale its arguments in place, and threads share the overview.
            rough, _ = cv2.phaseCorrelate(self._overview.copy(), _overview(luma))
            scale = np.divide(luma.shape, self._overview.shape)
            down, across = np.rint(np.nan_to_num(rough[::-1]) * scale).astype(int).tolist()
            best = min(search(*best[1:], 1), search(down, across, 2 + int(scale.max() / 4)))
        return best[1:] if best[0] < WORTH_SHIFTING * still - 0.5 else (0, 0)

    def _undo(self, frame: Frame, lines: list[Line], down: int, across: int) -> Frame:
        """Planes that would hardly change are passed on as they are."""
        luma, chroma = frame
        if down or across or _matters(lines[0], (0, 255), 2 * NEGLIGIBLE):
            luma = np.empty_like(luma)
            restore_plane(frame.luma, self.background.luma, *lines[0], down, across, luma)
        tinted = any(_matters(line, (96, 160), NEGLIGIBLE) for line in lines[1:])
        if chroma is not None and (down or across or tinted):
            chroma = np.empty_like(chroma)
            for k, (seen, known) in enumerate(
                zip(planes(frame)[1:], planes(self.background)[1:], strict=True)
            ):
                restore_plane(seen, known, *lines[k + 1], int(down / 2), int(across / 2), chroma[k])
        return Frame(luma, chroma)


def _colour_range(cells: Thumbnail) -> float:
    return max(high - low for low, high, _, _ in map(cv2.minMaxLoc, cells[1:]))


def _matters(line: Line, levels: tuple[int, int], tolerance: float) -> bool:
    gain, offset = line
    return max(abs((gain - 1) * levels[0] + offset), abs((gain - 1) * levels[1] + offset)) > tolerance


def _overview(luma: Image) -> NDArray[np.float32]:
    """A small copy that fades towards its borders, for phase correlation."""
    shrink = max(max(luma.shape) / OVERVIEW, 1)
    height, width = (cv2.getOptimalDFTSize(max(round(side / shrink), 2)) for side in luma.shape)
    small = cv2.resize(cv2.resize(luma, (2 * width, 2 * height)), (width, height)).astype(np.float32)
    return (small - small.mean()) * cv2.createHanningWindow((width, height), cv2.CV_32F)


def _landmarks(luma: Image) -> NDArray[np.int64]:
    """(n, 2) places that show a shift: both sides of the sharpest edges in each part of the frame."""
    smooth = cv2.blur(luma, (3, 3)).astype(np.int16)
    height, width = luma.shape
    rows = np.linspace(2, height - 2, LANDMARK_GRID + 1).astype(int)
    columns = np.linspace(2, width - 2, LANDMARK_GRID + 1).astype(int)
    places = []
    for down, across in ((1, 0), (0, 1)):
        edges = np.abs(np.roll(smooth, (down, across), (0, 1)) - np.roll(smooth, (-down, -across), (0, 1)))
        for top, bottom in pairwise(rows):
            for left, right in pairwise(columns):
                part = edges[top:bottom, left:right]
                if part.size and part.max() >= LANDMARK_CONTRAST:
                    y, x = np.add(np.unravel_index(part.argmax(), part.shape), (top, left))
                    places += [(y - down, x - across), (y, x), (y + down, x + across)]
    return np.array(places, np.int64).reshape(-1, 2)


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
        scale = 1 / reach**2
        total = sum_x = sum_y = sum_xx = sum_xy = 0.0
        for k in range(len(seen)):
            if misses[k] < reach and CLIPPED_BELOW < seen[k] < CLIPPED_ABOVE and reference[k] < CLIPPED_ABOVE:
                weight = (1 - misses[k] ** 2 * scale) ** 2
                total += weight
                sum_x += weight * reference[k]
                sum_y += weight * seen[k]
                sum_xx += weight * reference[k] ** 2
                sum_xy += weight * reference[k] * seen[k]
        if total < 4:
            break
        mean_x, mean_y, ridge = sum_x / total, sum_y / total, reach**2 / 4
        before = gain, offset
        gain = (sum_xy / total - mean_x * mean_y + ridge * prior) / (sum_xx / total - mean_x**2 + ridge)
        gain = min(max(gain, 0.1), 10.0)
        offset = mean_y - gain * mean_x
        if (
            abs(gain - before[0]) * 100 + abs((gain - before[0]) * mean_x + offset - before[1]) < 0.2
        ):  # levels
            break
    return gain, offset


@kernel
def best_shift(
    luma: Image,
    places: Integers,
    levels: Floats,
    gain: float,
    offset: float,
    near_down: int,
    near_across: int,
    reach: int,
) -> tuple[float, int, int]:
    """Misfit, down and across of the nearby shift at which `luma` best shows `levels` at `places`."""
    height, width = luma.shape
    expected = np.empty(len(levels), np.int32)
    for k in range(len(levels)):
        expected[k] = min(max(levels[k] * gain + offset + 0.5, 0), 255)
    best, best_down, best_across = np.inf, 0, 0
    for down in range(near_down - reach, near_down + reach + 1):
        for across in range(near_across - reach, near_across + reach + 1):
            total = seen = 0
            for k in range(len(expected)):
                y, x = places[k, 0] + down, places[k, 1] + across
                if 0 <= y < height and 0 <= x < width:
                    total += min(abs(np.int64(luma[np.uint64(y), np.uint64(x)]) - expected[k]), LARGEST_MISS)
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
            for x in range(width):
                out[y, x] = background[y, x]
        if not 0 <= y + down < height:
            continue
        seen, known, restored = plane[y + down, first + across :], background[y, first:], out[y, first:]
        for x in range(stop - first):
            level = np.uint8(
                min(max(np.int32(np.float32(seen[x]) * scale + bias), np.int32(0)), np.int32(255))
            )
            # With no branch, so that the loop is vectorised.
            lowest = np.uint8(known[x] * (seen[x] >= CLIPPED_ABOVE))
            highest = np.uint8(known[x] | 255 * (seen[x] > CLIPPED_BELOW))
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
