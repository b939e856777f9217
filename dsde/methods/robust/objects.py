"""From a patch of foreground to proposals: part people who walk side by side, and describe each."""

import numpy as np
from numpy.typing import NDArray

from dsde.compiling import kernel
from dsde.frames import Image
from dsde.methods.robust.illumination import BLACK, Planes
from dsde.regions import NOVELTY

Floats = NDArray[np.float64]

UPRIGHT = 1.6  # a standing figure's least height over width
VALLEY, PEAK = 0.1, 0.65  # shares of a pair's height: the dip between their heads, and the lower head
SMALLEST_PART = 0.22  # of the pair's area

HARSH_EDGE = 60  # levels: a few harsher edges must not outvote the rest
SWAY = 0.03  # how far branches, curtains and rugs move, as a share of the frame's longer side
PROBES = 64
CLEAR_OUTLINE = 3.0  # times the background's edges: no shift would explain it
RESTLESS = 130  # levels that a pixel has been known to span
# Where each cue takes all of the novelty, and where it takes none.
GHOST, LIGHT, SHIFTED = (0.6, 1.2), (0.8, 0.4), (0.5, 0.8)


@kernel
def part_at(mask: Image) -> int:
    """The column at which the skyline dips between the heads of two upright figures, or 0."""
    height, width = mask.shape
    if not max(12, height / 2.2) <= width < 2 * height:
        return 0
    skyline, areas = np.zeros(width, np.int32), np.zeros(width, np.int32)
    for y in range(height):
        for x in range(width):
            skyline[x] = max(skyline[x], (height - y) * mask[y, x])
            areas[x] += mask[y, x]
    total, right_peaks = 0, np.zeros(width + 1, np.int64)
    for x in range(width - 1, -1, -1):
        total += areas[x]
        right_peaks[x] = max(right_peaks[x + 1], skyline[x])
    cut = left_peak = left_area = 0
    depth = VALLEY * height
    for x in range(width):
        left_peak, left_area = max(left_peak, skyline[x]), left_area + areas[x]
        lower = min(left_peak, right_peaks[x])
        alike = lower > PEAK * height and SMALLEST_PART < left_area / total < 1 - SMALLEST_PART
        upright = left_peak > UPRIGHT * x and right_peaks[x] > UPRIGHT * (width - x)
        if alike and upright and lower - skyline[x] > depth:
            cut, depth = x, lower - skyline[x]
    return cut


@kernel
def describe(
    mask: Image, top: int, left: int, seen: Planes, known: Planes, bounds: Image, cues: Floats
) -> float:
    """Fill in the `Region.cues` of a mask at (`top`, `left`), and return its mean contrast in levels.

    Novelty is high if the outline is the frame's and not the background's (else it is a ghost), the inside
    hides the background's texture (else it is light), and it is no branch. `bounds` are luma's.
    """
    height, width = mask.shape
    luma, usual, colours = seen[0], known[0], cues[NOVELTY + 1 :]
    step = max(int(np.sqrt(height * width) / 16), 1)
    counts = np.zeros(4)
    contrast = both = own = other = 0.0
    for row in range(step // 2, height, step):
        y, band = min(max(top + row, 1), len(luma) - 2), 3 * row // height
        for column in range(step // 2, width, step):
            if mask[row, column]:
                x = min(max(left + column, 1), luma.shape[1] - 2)
                counts[band] += 1
                for plane in range(3):
                    v, u = (y // 2, x // 2) if plane else (y, x)
                    colours[3 * band + plane] += seen[plane][v, u]
                    contrast += abs(float(seen[plane][v, u]) - known[plane][v, u])
                down, across = float(luma[y + 1, x]) - luma[y - 1, x], float(luma[y, x + 1]) - luma[y, x - 1]
                known_down = float(usual[y + 1, x]) - usual[y - 1, x]
                known_across = float(usual[y, x + 1]) - usual[y, x - 1]
                both += down * known_down + across * known_across
                own += down**2 + across**2
                other += known_down**2 + known_across**2
    total = max(counts[0] + counts[1] + counts[2], 1)
    for plane in range(3):
        mean = (colours[plane] + colours[3 + plane] + colours[6 + plane]) / total
        for band in range(3):
            colours[3 * band + plane] = colours[3 * band + plane] / counts[band] if counts[band] else mean

    outline, reach = _outline_ratio(mask, top, left, seen, known, step), int(SWAY * max(luma.shape) + 1)
    novelty = _ramp(outline, *GHOST) * _ramp(both / np.sqrt((own + total) * (other + total)), *LIGHT)
    if outline < CLEAR_OUTLINE:
        novelty *= _ramp(
            _unexplained_by_shift(seen, known, left, top, left + width, top + height, reach), *SHIFTED
        )
    # Where the scene is restless, what is no thicker than a sway may be a branch at the end of its swing.
    restless = 0
    for k in range(25):
        y = min(max(top - reach + (height + 2 * reach) * (k // 5) // 4, 0), len(luma) - 1)
        x = min(max(left - reach + (width + 2 * reach) * (k % 5) // 4, 0), luma.shape[1] - 1)
        restless += bounds[3, y, x] - bounds[2, y, x] > RESTLESS
    cues[NOVELTY] = novelty * min(max(1 - restless / 10, total * (step / reach / 3) ** 2, 0.25), 1)
    return contrast / total


@kernel
def _ramp(value: float, zero: float, one: float) -> float:
    return min(max((value - zero) / (one - zero), 0.0), 1.0)


@kernel
def _outline_ratio(mask: Image, top: int, left: int, seen: Planes, known: Planes, step: int) -> float:
    """The mean step across the outline in the frame, over that in the background, from all four sides."""
    edge = known_edge = 1.0
    height, width = seen[0].shape
    for side in range(4):
        axis, sign = side // 2, 2 * (side % 2) - 1
        length, dy, dx = mask.shape[axis], sign * (1 - axis), sign * axis
        for line in range(step // 2, mask.shape[1 - axis], step):
            for depth in range(length):
                along = depth if sign > 0 else length - 1 - depth
                row, column = (line, along) if axis else (along, line)
                if mask[row, column]:
                    y, x, v, u = (
                        top + row + dy,
                        left + column + dx,
                        top + row - 2 * dy,
                        left + column - 2 * dx,
                    )
                    if min(y, x, v, u) >= 0 and max(y, v) < height and max(x, u) < width:
                        now = before = 0.0
                        for plane in range(3):
                            k = min(plane, 1)
                            now += abs(float(seen[plane][y >> k, x >> k]) - seen[plane][v >> k, u >> k])
                            before += abs(float(known[plane][y >> k, x >> k]) - known[plane][v >> k, u >> k])
                        edge += min(now, HARSH_EDGE) + float(BLACK)
                        known_edge += min(before, HARSH_EDGE) + float(BLACK)
                    break
    return edge / known_edge


@kernel
def _unexplained_by_shift(
    seen: Planes, known: Planes, x0: int, y0: int, x1: int, y1: int, reach: int
) -> float:
    """The share of the difference round a box that no shift of the background within `reach` removes."""
    luma, cb, cr = known
    margin = max(min(reach, (x1 - x0 + y1 - y0) // 4), 2)  # the surroundings must have moved too
    x0, y0 = max(x0 - margin, 0), max(y0 - margin, 0)
    x1, y1 = min(x1 + margin, luma.shape[1]), min(y1 + margin, len(luma))
    probes = np.zeros((PROBES, 5), np.int64)
    for k in range(PROBES):
        # A low-discrepancy sequence, so that every few probes cover the whole box.
        y, x = y0 + int((y1 - y0) * (k * 0.7548777 % 1)), x0 + int((x1 - x0) * (k * 0.5698403 % 1))
        probes[k, 0], probes[k, 1], probes[k, 2] = y, x, seen[0][y, x]
        probes[k, 3], probes[k, 4] = seen[1][y // 2, x // 2], seen[2][y // 2, x // 2]
    still = best = 1 << 30
    found_down = found_across = 0
    coarse = max(reach // 4, 1)
    for step, steps in ((1, 0), (coarse, reach // coarse), (max(coarse // 3, 1), 2)):
        first_down, first_across = found_down - step * steps, found_across - step * steps
        for down in range(first_down, first_down + 2 * step * steps + 1, step):
            for across in range(first_across, first_across + 2 * step * steps + 1, step):
                misfit = 0
                for k in range(PROBES):
                    v = np.uint64(min(max(probes[k, 0] + down, 0), luma.shape[0] - 1))
                    u = np.uint64(min(max(probes[k, 1] + across, 0), luma.shape[1] - 1))
                    misfit += abs(probes[k, 2] - luma[v, u])
                    v, u = v >> np.uint64(1), u >> np.uint64(1)
                    misfit += 2 * (abs(probes[k, 3] - cb[v, u]) + abs(probes[k, 4] - cr[v, u]))
                    if misfit * PROBES > best * min(k + PROBES // 4, PROBES):  # well behind the best
                        break
                else:
                    best, found_down, found_across = misfit, down, across
        still = best if still == 1 << 30 else still
    return best / max(still, 1)


@kernel
def at_full_size(samples: Image, seen: Planes, known: Planes, top: int, left: int, share: float) -> Image:
    """The mask at (`top`, `left`) whose even pixels are `samples`, which have a border of zeros.

    Between samples that disagree, a pixel is foreground if it has `share` of their contrast.
    """
    (luma, cb, cr), (known_luma, known_cb, known_cr) = seen, known

    def contrast(row: int, column: int) -> int:
        y, x = top + row, left + column
        if not (0 <= y < luma.shape[0] and 0 <= x < luma.shape[1]):
            return -1
        v, u = y // 2, x // 2
        tint = abs(np.int64(cb[v, u]) - known_cb[v, u]) + abs(np.int64(cr[v, u]) - known_cr[v, u])
        return abs(np.int64(luma[y, x]) - known_luma[y, x]) + tint

    mask = np.zeros((2 * samples.shape[0] - 2, 2 * samples.shape[1] - 2), np.uint8)
    for i in range(samples.shape[0] - 1):
        for j in range(samples.shape[1] - 1):
            inside = samples[i, j] + samples[i, j + 1] + samples[i + 1, j] + samples[i + 1, j + 1]
            y, x = 2 * i, 2 * j
            if inside == 4:
                mask[y, x] = mask[y, x + 1] = mask[y + 1, x] = mask[y + 1, x + 1] = 1
            elif inside:
                strongest = 0
                for k in range(4):
                    if samples[i + k // 2, j + k % 2]:
                        strongest = max(strongest, contrast(y + 2 * (k // 2), x + 2 * (k % 2)))
                for k in range(1, 4):
                    down, across = k // 2, k % 2
                    near = samples[i, j] | samples[i + down, j] | samples[i, j + across]
                    if near | samples[i + down, j + across]:
                        mask[y + down, x + across] = contrast(y + down, x + across) >= share * strongest
                mask[y, x] = samples[i, j]
    return mask
