"""From a registered frame to proposals, in one compiled call that releases the GIL.

An interval test finds the blocks that have changed. Only in windows round those are the densities looked up.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dsde.compiling import kernel, kernel_of
from dsde.frames import Image
from dsde.methods.robust.illumination import CELL, Planes, find_shadows, remove_smooth_light
from dsde.methods.robust.morphology import (
    BLUR,
    LARGEST,
    SMALLEST,
    SUM,
    components,
    crop,
    doubled,
    measure,
    paint,
    square,
)
from dsde.methods.robust.objects import at_full_size, describe, part_at
from dsde.methods.robust.registration import LARGE_FRAME
from dsde.methods.robust.tables import CERTAIN_NATS, Channel, Scene, surprise_at
from dsde.regions import CUES, NOVELTY

STEPS_PER_NAT = 20
CERTAIN = CERTAIN_NATS * STEPS_PER_NAT
LARGEST_EXCESS, BUSY_EXCESS = 15, 200  # levels outside the ordinary: of one pixel, and summed over a block
CHROMA_WEIGHT = 1.5
SUPPORT, SEED = 3 * STEPS_PER_NAT, 9 * STEPS_PER_NAT  # the two thresholds of the hysteresis
SEED_SHARE = 0.1  # of a proposal: with fewer seeds it is faint, and less novel
SHADOW_WEIGHT = 0.15  # so that shadow alone is too weak to join a proposal
RIM_SHARE, RIM_CONTRAST = 0.2, 60  # of the strongest contrast nearby; levels that are always enough
THICK = 0.85  # share of a mask that an opening must leave
OPEN_HOLE = 0.15  # share of a hole's pixels that may be unusual
LARGE_OBJECT = 4  # wholly changed blocks, from which to subsample


class Criteria(NamedTuple):
    gain: float
    """Multiplies the evidence."""
    min_area: int
    colour: bool
    shadow: tuple[float, float]
    """The ratios to the background between which the scene's cast shadows lie."""


@kernel
def segment(seen: Planes, scene: tuple[Channel, Channel, Channel], busy: Image, criteria: Criteria) -> list:
    """Each proposal's mask, and a row of its left, top, area, contrast and cues. Grey has neutral chroma.

    `busy` are the frame's `changed_blocks`.
    """
    known = scene[0].background, scene[1].background, scene[2].background
    height, width = known[0].shape
    runs, count = components(near_blocks(busy), 1)
    windows, found = measure(runs, count, busy, 1), []
    for k in range(count):
        x0, y0, x1, y1, _, solid = windows[k]
        step = 2 if height * width >= LARGE_FRAME and solid >= LARGE_OBJECT else 1
        rows, columns = -((y0 - y1) // step), -((x0 - x1) // step)
        members = np.zeros((rows * step, columns * step), np.uint8)
        paint(runs, _only(k, count), members, y0, x0)
        top, left = (y0 - 1) * CELL, (x0 - 1) * CELL
        evidence, contrast = _weigh_window(
            seen, known, scene, busy[y0:, x0:], members, top, left, step, criteria
        )
        mask, smooth = _threshold(evidence, contrast, step)
        pieces, number = components(mask, 1)
        stats = measure(pieces, number, smooth, SEED)
        for label in range(number):
            u0, v0, u1, v1, area, seeds = stats[label]
            if seeds == 0 or area * step**2 < criteria.min_area:
                continue
            own = np.zeros((v1 - v0 + 2, u1 - u0 + 2), np.uint8)
            paint(pieces, _only(label, number), own, v0 - 1, u0 - 1)
            y, x = top + step * (v0 - 1), left + step * (u0 - 1)
            if step > 1:
                own = at_full_size(own, seen, known, y, x, RIM_SHARE)
            own, y, x, area = _trimmed(_without_whiskers(own), y, x, 0, width, height)
            cut = part_at(own)
            for first, stop in ((x, x + cut), (x + cut, width)):
                part, v, u, area = _trimmed(own, y, x, first, stop, height)
                if area >= criteria.min_area:
                    row = np.zeros(4 + CUES)
                    row[0], row[1], row[2] = u, v, area
                    row[3] = describe(part, v, u, seen, known, scene[0].bounds, row[4:])
                    row[4 + NOVELTY] *= min(seeds / stats[label, 4] / SEED_SHARE, 1)
                    found.append((part, row))
    return found


def surprise_map(seen: Sequence[Image], scene: Scene, gain: float) -> NDArray[np.float64]:
    """The evidence at every pixel of a registered frame, in nats, before light is discounted."""
    height, width = seen[0].shape
    total = np.zeros((height, width))
    for plane, channel in enumerate(scene):
        evidence, contrast, everywhere = (np.full_like(seen[plane], value) for value in (0, 0, 1))
        weight, side = STEPS_PER_NAT * gain * (CHROMA_WEIGHT if plane else 1), 2 if plane else 1
        _weigh(seen[plane], channel.background, channel, (0, 0, 1), weight, 1, everywhere, evidence, contrast)
        total += evidence.repeat(side, 0).repeat(side, 1)[:height, :width]
    return np.minimum(total, CERTAIN) / STEPS_PER_NAT


def evidence_maps(
    seen: Planes, scene: tuple[Channel, Channel, Channel], criteria: Criteria
) -> list[NDArray[np.float64]]:
    """A registered frame's evidence, in nats: as looked up, with light discounted, and then smoothed."""
    known = scene[0].background, scene[1].background, scene[2].background
    frame = tuple(slice(CELL, CELL + side) for side in seen[0].shape)
    busy = changed_blocks(seen, scene, criteria)
    evidence, contrast = _weigh_window(seen, known, scene, busy, near_blocks(busy), -CELL, -CELL, 1, criteria)
    smooth = _threshold(evidence, contrast, 1)[1]
    looked_up = surprise_map(seen, scene[: 3 if criteria.colour else 1], criteria.gain)
    return [looked_up, evidence[frame] / STEPS_PER_NAT, smooth[frame] / STEPS_PER_NAT]


@kernel
def changed_blocks(seen: Planes, scene: tuple[Channel, Channel, Channel], criteria: Criteria) -> Image:
    """As `_grade`. A border of blocks lies outside the frame, so that every window has a margin."""
    height, width = seen[0].shape
    excess = np.zeros((-(-height // CELL) + 3, (width // CELL + 11) // 8 * 8), np.int32)
    for plane in range(3 if criteria.colour else 1):
        _add_excess(seen[plane], scene[plane].bounds, plane > 0, excess)
    return _grade(excess, BUSY_EXCESS / max(criteria.gain, 1))


@kernel
def _only(index: int, count: int) -> NDArray[np.bool_]:
    chosen = np.zeros(count, np.bool_)
    chosen[index] = True
    return chosen


@kernel
def _add_excess(plane: Image, bounds: Image, is_chroma: bool, blocks: NDArray[np.int32]) -> None:
    """Add to each block how far its pixels lie outside their ordinary levels."""
    side, weight = (CELL // 2, int(4 * CHROMA_WEIGHT)) if is_chroma else (CELL, 1)
    height, width = plane.shape
    sums = np.zeros((blocks.shape[1] - 3) * side, np.uint8)
    for row in range(len(blocks) - 3):
        sums.fill(0)
        for y in range(row * side, min(row * side + side, height)):
            levels, low, high = plane[y], bounds[0, y], bounds[1, y]
            for x in range(width):
                excess = np.uint8(max(levels[x], low[x]) - min(levels[x], high[x]))
                sums[x] += min(excess, np.uint8(LARGEST_EXCESS))
        quads, line = sums.view(np.uint32), blocks[row + 1, 1:]
        for k in range(len(quads)):
            pairs = (quads[k] & 0xFF00FF) + (quads[k] >> 8 & 0xFF00FF)
            line[np.uint64(k if is_chroma else k >> 1)] += weight * ((pairs & 0xFFFF) + (pairs >> 16))


@kernel
def _grade(excess: NDArray[np.int32], least: float) -> Image:
    """1 for a block that has changed, and 2 for one that has changed all over."""
    busy = np.empty(excess.shape, np.uint8)
    for y in range(len(excess)):
        for x in range(excess.shape[1]):
            busy[y, x] = (excess[y, x] >= least) + (excess[y, x] >= 0.9 * LARGEST_EXCESS * CELL**2)
    return busy


@kernel
def near_blocks(busy: Image) -> Image:
    near = np.zeros(busy.shape, np.uint8)
    for y in range(1, len(busy) - 1):
        for x in range(1, busy.shape[1] - 1):
            if busy[y, x]:
                for k in range(9):
                    near[y - 1 + k // 3, x - 1 + k % 3] = 1
    return near


@kernel
def _window(planes: Planes, top: int, left: int, height: int, width: int, step: int) -> Planes:
    return (
        crop(planes[0], top, left, height, width, step),
        crop(planes[1], top // 2, left // 2, height // 2, width // 2, step),
        crop(planes[2], top // 2, left // 2, height // 2, width // 2, step),
    )


@kernel
def _weigh_window(
    seen: Planes,
    known: Planes,
    scene: tuple[Channel, Channel, Channel],
    busy: Image,
    members: Image,
    top: int,
    left: int,
    step: int,
    criteria: Criteria,
) -> tuple[Image, Image]:
    """Each pixel's surprise, summed over the channels, and its contrast, with changes of light discounted."""
    cells = np.zeros((len(members) // step, members.shape[1] // step), np.uint8)
    height, width = CELL * len(cells), CELL * cells.shape[1]
    now, usual = _window(seen, top, left, height, width, step), _window(known, top, left, height, width, step)
    for y in range(min(len(members), len(busy))):
        for x in range(min(members.shape[1], busy.shape[1])):
            cells[y // step, x // step] |= busy[y, x] > 0
    # Beyond the frame nothing is known to be unchanged, so no light is followed in from there.
    for y in range(len(cells)):
        for x in range(cells.shape[1]):
            v, u = top + y * CELL * step, left + x * CELL * step
            cells[y, x] |= not (0 <= v < len(seen[0]) and 0 <= u < seen[0].shape[1])
    low = crop(scene[0].bounds[0], top, left, height, width, step)
    high = crop(scene[0].bounds[1], top, left, height, width, step)
    remove_smooth_light(now, usual, low, high, cells)

    wanted = np.zeros((height // 2, width // 2), np.uint8)
    for y in range(len(wanted)):
        if y % 2:
            for x in range(wanted.shape[1]):
                wanted[y, x] = wanted[y - 1, x]
        else:
            for x in range(members.shape[1]):
                if members[2 * step * y // CELL, x]:
                    for k in range(CELL // 2 // step):
                        wanted[y, x * (CELL // 2 // step) + k] = 1
        wanted[y, 0] = wanted[y, -1] = 0  # the filters wrap round
    evidence, contrast = np.zeros(wanted.shape, np.uint8), np.zeros(wanted.shape, np.uint8)
    for plane in range(2 if criteria.colour else 0, -1, -1):
        if plane == 0:
            wanted, evidence, contrast = doubled(wanted), doubled(evidence), doubled(contrast)
        half = min(plane, 1)
        weight = STEPS_PER_NAT * criteria.gain * (CHROMA_WEIGHT if half else 1)
        place = top >> half, left >> half, step
        _weigh(now[plane], usual[plane], scene[plane], place, weight, 1 - half, wanted, evidence, contrast)
    shadows, flat = find_shadows(now, usual, evidence, SUPPORT, criteria.shadow).ravel(), evidence.ravel()
    shade = np.uint16(256 * SHADOW_WEIGHT)
    for k in range(len(flat)):
        flat[k] = np.uint8(np.uint16(flat[k] * shade) >> np.uint16(8)) if shadows[k] else flat[k]
    return evidence, contrast


@kernel
def _weigh(
    window: Image,
    background: Image,
    channel: Channel,
    place: tuple[int, int, int],
    weight: float,
    halve: int,
    wanted: Image,
    evidence: Image,
    contrast: Image,
) -> None:
    """Add one plane's surprise and contrast in a window, whose top, left and step are `place`."""
    top, left, step = place
    height, width = window.shape
    low, high, lowest, highest = [
        crop(channel.bounds[k], top, left, height, width, step).ravel() for k in range(4)
    ]
    levels, usual, members = window.ravel(), background.ravel(), wanted.ravel()
    weights, distances, doubtful = evidence.ravel(), contrast.ravel(), np.empty(window.size, np.uint8)
    for k in range(len(levels)):
        excess = np.int32(max(levels[k], low[k])) - np.int32(min(levels[k], high[k]))
        change = abs(np.int32(levels[k]) - np.int32(usual[k]))
        distances[k] = min(distances[k] + (np.int32(excess + change) >> np.int32(halve)), 255)
    for k in range(len(levels)):
        certain = (levels[k] < lowest[k]) | (levels[k] > highest[k])
        weights[k] = (CERTAIN if certain else weights[k]) if members[k] else 0
    for k in range(len(levels)):
        doubtful[k] = ((levels[k] < low[k]) | (levels[k] > high[k])) & (weights[k] < CERTAIN) & members[k]
    table, fitted, places = channel.surprise, channel.fitted, np.empty(width + 1, np.uint32)
    for row in range(height):
        count, line = 0, doubtful[row * width :]
        for x in range(width):  # gathered with no branch, so that the cache misses below overlap
            places[np.uint64(count)] = x
            count += line[x]
        y = min(max(top + step * row, 0), len(table) - 1)
        for k in range(count):
            x = places[k]
            u = min(max(left + step * x, 0), table.shape[1] - 1)
            level = np.int32(window[row, x]) + np.int32(fitted[y, u]) - np.int32(background[row, x])
            surprise = surprise_at(table, y, u, np.uint8(min(max(level, 0), 255)))  # type: ignore[arg-type]
            evidence[row, x] = min(evidence[row, x] + weight * surprise, CERTAIN)


@kernel
def _threshold(evidence: Image, contrast: Image, step: int) -> tuple[Image, Image]:
    """The mask of fair evidence, with gaps closed and holes filled, and the smoothed evidence."""
    smooth = square(square(evidence, 1, BLUR), 1, BLUR)
    # Blur and chroma bleed spread a strong object over its neighbours, so cut at a share of its contrast.
    strongest = square(contrast, 1, BLUR)
    for reach in (1, 3, 1):
        strongest = square(strongest, reach, LARGEST)
    mask = np.empty(evidence.shape, np.uint8)
    flat, fair, own, most = mask.ravel(), smooth.ravel(), contrast.ravel(), strongest.ravel()
    support, rim, enough = np.uint8(SUPPORT), np.float32(RIM_SHARE), np.float32(RIM_CONTRAST)
    for k in range(len(flat)):
        flat[k] = (fair[k] > support) & (own[k] >= min(rim * most[k], enough))
    for kind in (LARGEST, SMALLEST):
        for _ in range(2 // step):
            mask = square(mask, 1, kind)
    mask = square(mask, 1, SUM)
    flat = mask.ravel()
    for k in range(len(flat)):
        flat[k] = flat[k] > 4  # the median of 3×3
    # A hole stays open only if it is large and shows plain background, as between arm and body.
    runs, count = components(mask, 0)
    holes, filled = measure(runs, count, evidence, 0), np.empty(count, np.bool_)
    for k in range(count):
        x0, y0, x1, y1, area, unusual = holes[k]
        enclosed = x0 > 0 and y0 > 0 and x1 < evidence.shape[1] and y1 < len(evidence)
        filled[k] = enclosed and (area <= CELL**2 or unusual > OPEN_HOLE * area)
    paint(runs, filled, mask, 0, 0)
    return mask, smooth


@kernel
def _without_whiskers(mask: Image) -> Image:
    """Compression trails thin lines from a strong object. A distant figure is thin all over, and stays."""
    opened = square(square(mask, 1, SMALLEST), 1, LARGEST)
    whole, kept, before, after = mask.ravel(), opened.ravel(), 0, 0
    for k in range(len(whole)):
        before += whole[k]
        after += kept[k]
    return opened if after > THICK * before else mask


@kernel_of("(u1[:, ::1], i8, i8, i8, i8, i8)")
def _trimmed(
    mask: Image, top: int, left: int, first: int, stop: int, height: int
) -> tuple[Image, int, int, int]:
    """What a mask at (`top`, `left`) has in the frame's columns [first, stop): its top, left and area too."""
    x0, y0, x1, y1, area = mask.shape[1], len(mask), 0, 0, 0
    first, stop = max(first - left, 0), max(stop - left, 0)
    for y in range(max(-top, 0), min(height - top, len(mask))):
        line, inside = mask[y, first:stop], 0
        for x in range(len(line)):
            inside += line[x]
        if inside:
            begin, end = 0, len(line)
            while not line[begin]:
                begin += 1
            while not line[end - 1]:
                end -= 1
            x0, x1, y0, y1, area = (
                min(x0, first + begin),
                max(x1, first + end),
                min(y0, y),
                y + 1,
                area + inside,
            )
    return crop(mask, y0, x0, max(y1 - y0, 0), max(x1 - x0, 0), 1), top + y0, left + x0, area
