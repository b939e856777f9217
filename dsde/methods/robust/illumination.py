"""Changes of light that are no objects: smooth ones of any strength, and shadows with an edge."""

import numpy as np
from numpy.typing import NDArray

from dsde.compiling import kernel
from dsde.frames import Image
from dsde.methods.robust.morphology import BLUR, LARGEST, components, doubled, measure, paint, square

Floats = NDArray[np.float32]
Planes = tuple[Image, Image, Image]

CELL = 8  # pixels
BLACK = np.float32(4)  # levels added before a ratio is taken
CLIPPED = 250
# How far a cell may depart from evenly lit background: shares of the noise, the texture and the level.
NOISE_SHARE, TEXTURE_SHARE, LEVEL_SHARE = 0.3, 0.25, 0.04
TINT_STEP, TINT_SHARE = 3.0, 0.3  # from one cell to the next: levels of chroma, and a share of luma's step
# The columns of a cell's fit. The tints are shares of the level, and the slopes are in levels a cell.
_GAIN, _CB, _CR, _DOWN, _ACROSS, _LEVEL, _NOISE, _FITS = range(8)

# Single precision keeps the loops vectorised.
DARKEST_SHADOW, BRIGHTEST_GLOW = np.float32(0.4), np.float32(1.5)
FAINT = np.float32(0.8)  # so slight a change is taken for light unless the texture says otherwise
SHADOW_TINT = np.float32(8)  # levels
NEW_EDGE = np.float32(14)  # levels
STRONG_TEXTURE = np.float32(100)  # squared levels: no single edge gets a larger say than this
PRIOR_VOTE, SHADOW_VOTE = np.float32(10), 3
SHADOW_SHARE, SMALLEST_SHADOW = 0.4, 60  # of a smooth area; pixels
_NEUTRAL, _HALF = np.float32(128), np.float32(0.5)


@kernel
def remove_smooth_light(seen: Planes, known: Planes, low: Image, high: Image, busy: Image) -> None:
    """Undo, in place, light that varies smoothly over a window. `busy` marks its cells that have changed.

    The light is followed outwards from the unchanged cells, through every cell that shows the background
    times a gain and continues its neighbour's. An object's outline stops it; inside, the gain is filled in.
    """
    fits = _fit_cells(seen, known, low, high)
    rows, columns = busy.shape
    reached, queue = np.zeros((rows, columns), np.uint8), np.empty(rows * columns, np.int64)
    count = 0
    for cell in range(rows * columns):
        y, x = cell // columns, cell % columns
        if not busy[y, x] and fits[y, x, _FITS]:
            reached[y, x], queue[count] = 1, cell
            count += 1
    unchanged = count
    for filling in range(2):
        position = 0
        while position < count:
            y, x = queue[position] // columns, queue[position] % columns
            position += 1
            for side in range(4):
                axis, sign = side // 2, 2 * (side % 2) - 1
                v, u = y + sign * (1 - axis), x + sign * axis
                if not (0 <= v < rows and 0 <= u < columns) or reached[v, u]:
                    continue
                if filling:
                    _fill_in(fits, reached, v, u)
                elif not _continues(fits[y, x], fits[v, u], axis, sign):
                    continue
                reached[v, u], queue[count] = 1, v * columns + u
                count += 1
        if count == unchanged:
            return
    _undo(seen, known, fits)


@kernel
def _fit_cells(seen: Planes, known: Planes, low: Image, high: Image) -> Floats:
    """Fit each cell, in means of 2×2 pixels, as the background times a gain, plus a slope."""
    fits = np.zeros((len(low) // CELL, low.shape[1] // CELL, 8), np.float32)
    sums = np.empty((11, low.shape[1] // 2), np.float32)
    for row in range(len(fits)):
        sums.fill(0)
        for k in range(CELL // 2):
            y = row * CELL // 2 + k
            a, b, c, d = seen[0][2 * y], seen[0][2 * y + 1], known[0][2 * y], known[0][2 * y + 1]
            for x in range(sums.shape[1]):
                u, v = np.uint64(2 * x), np.uint64(2 * x + 1)
                now = np.float32(a[u] + a[v] + b[u] + b[v]) * np.float32(0.25) + BLACK
                usual = np.float32(c[u] + c[v] + d[u] + d[v]) * np.float32(0.25) + BLACK
                sums[0, x] += now
                sums[1, x] += usual
                sums[2, x] += now * now
                sums[3, x] += now * usual
                sums[4, x] += usual * usual
                sums[5, x] += np.float32(k - 1.5) * now
                sums[6, x] += np.float32(k - 1.5) * usual
            for plane in range(1, 3):
                a, c, total, known_total = seen[plane][y], known[plane][y], sums[6 + plane], sums[8 + plane]
                for x in range(len(total)):
                    total[x] += a[x] - _NEUTRAL
                    known_total[x] += c[x] - _NEUTRAL
        for column in range(fits.shape[1]):
            first, fit = np.uint64(4 * column), fits[row, column]
            one, two, three = first + np.uint64(1), first + np.uint64(2), first + np.uint64(3)
            right = 1.5 * (sums[0, three] - sums[0, first]) + 0.5 * (sums[0, two] - sums[0, one])
            known_right = 1.5 * (sums[1, three] - sums[1, first]) + 0.5 * (sums[1, two] - sums[1, one])
            for k in range(11):
                sums[k, first] = (sums[k, first] + sums[k, one] + sums[k, two] + sums[k, three]) / 16
            gain = sums[0, first] / sums[1, first]
            down, across = (sums[5, first] - gain * sums[6, first]) / 1.25, (right - gain * known_right) / 20
            misfit = (
                sums[2, first]
                - 2 * gain * sums[3, first]
                + gain**2 * sums[4, first]
                - 1.25 * (down**2 + across**2)
            )
            texture = gain * np.sqrt(max(sums[4, first] - sums[1, first] ** 2, 0))
            centre = row * CELL + CELL // 2, column * CELL + CELL // 2
            noise = NOISE_SHARE * min(high[centre] - low[centre], 24) / 2 * np.sqrt(max(gain, 1))
            fit[_GAIN], fit[_LEVEL], fit[_NOISE] = gain, sums[1, first], noise + TEXTURE_SHARE * texture
            fit[_CB] = (sums[7, first] - gain * sums[9, first]) / fit[_LEVEL]
            fit[_CR] = (sums[8, first] - gain * sums[10, first]) / fit[_LEVEL]
            fit[_DOWN], fit[_ACROSS], fit[_FITS] = 4 * down, 4 * across, misfit < fit[_NOISE] ** 2
    return fits


@kernel
def _continues(cell: Floats, other: Floats, axis: int, sign: int) -> bool:
    """Whether the light in `other` goes on from that in `cell`: each one's slope must foretell the step."""
    step = sign * (other[_GAIN] - cell[_GAIN])
    tint = abs(other[_CB] - cell[_CB]) + abs(other[_CR] - cell[_CR])
    fits = other[_FITS] > 0 and (tint - TINT_SHARE * abs(step)) * other[_LEVEL] < TINT_STEP
    for each in (cell, other):
        allowed = each[_NOISE] + LEVEL_SHARE * each[_GAIN] * each[_LEVEL]
        fits &= abs(step * each[_LEVEL] - each[_DOWN + axis]) < allowed
    return bool(fits)


@kernel
def _fill_in(fits: Floats, reached: Image, y: int, x: int) -> None:
    for column in range(_CR + 1):
        total, count = 0.0, 0
        for v in range(max(y - 1, 0), min(y + 2, len(reached))):
            for u in range(max(x - 1, 0), min(x + 2, reached.shape[1])):
                total += reached[v, u] * fits[v, u, column]
                count += reached[v, u]
        fits[y, x, column] = total / count


@kernel
def _undo(seen: Planes, known: Planes, fits: Floats) -> None:
    """Divide by the interpolated gain wherever that brings a pixel nearer to the background."""
    rows, columns = fits.shape[:2]
    for plane in range(3):
        side = CELL // 2 if plane else CELL
        wide = np.empty((2, rows, columns * side), np.float32)
        for x in range(columns * side):
            place = min(max((x + 0.5) / side - 0.5, 0), columns - 1)
            left, right, share = int(place), min(int(place) + 1, columns - 1), np.float32(place % 1)
            for row in range(rows):
                for k in range(2):
                    first = fits[row, left, k * plane]
                    wide[k, row, x] = first + share * (fits[row, right, k * plane] - first)
        zero = _NEUTRAL if plane else -BLACK
        tint, gain = np.zeros(columns * side, np.float32), np.empty(columns * side, np.float32)
        for y in range(rows * side):
            place = min(max((y + 0.5) / side - 0.5, 0), rows - 1)
            above, below, share = int(place), min(int(place) + 1, rows - 1), np.float32(place % 1)
            _blend(wide[0, above], wide[0, below], share, gain)
            if plane:
                _blend(wide[1, above], wide[1, below], share, tint)
                luma = known[0][2 * y]
                for x in range(len(tint)):
                    tint[x] *= np.float32(luma[np.uint64(2 * x)]) + BLACK
            _undo_row(seen[plane][y], known[plane][y], gain, tint, zero)


@kernel
def _blend(first: Floats, second: Floats, share: np.float32, out: Floats) -> None:
    for x in range(len(out)):
        out[x] = first[x] + share * (second[x] - first[x])


@kernel
def _undo_row(levels: Image, usual: Image, gain: Floats, tint: Floats, zero: np.float32) -> None:
    """In integers after the division, which keeps the loop vectorised."""
    for x in range(len(levels)):
        now, before = np.int32(levels[x]), np.int32(usual[x])
        level = np.int32((np.float32(now) - zero - tint[x]) / gain[x] + zero + _HALF)
        level = min(max(level, np.int32(before * (now >= CLIPPED))), np.int32(255))
        levels[x] = level if abs(level - before) < abs(now - before) else now


@kernel
def find_shadows(
    seen: Planes, known: Planes, evidence: Image, fair: int, shadow: tuple[float, float]
) -> Image:
    """Where a window shows the background's texture and tint, scaled. An object would hide them.

    `shadow` is the range of ratios to the background that this scene's cast shadows were seen to have.
    """
    width = evidence.shape[1]
    tinted = doubled(_keeps_tint(seen, known)).ravel()[width:]
    votes, smooth = np.full(evidence.shape, 128, np.uint8), np.zeros(evidence.shape, np.uint8)
    now, usual, changed = seen[0].ravel(), known[0].ravel(), evidence.ravel()[width:]
    before, here, after, below = now[width - 1 :], now[width:], now[width + 1 :], now[2 * width :]
    known_before, known_here = usual[width - 1 :], usual[width:]
    known_after, known_below = usual[width + 1 :], usual[2 * width :]
    darkest, lightest = np.float32(shadow[0]), np.float32(shadow[1])
    ballot, kinds = votes.ravel()[width:], smooth.ravel()[width:]
    for k in range(len(below)):
        ratio = (here[k] + BLACK) / (known_here[k] + BLACK)
        down, across = np.float32(below[k]) - now[k], np.float32(after[k]) - before[k]
        known_down = ratio * (np.float32(known_below[k]) - usual[k])
        known_across = ratio * (np.float32(known_after[k]) - known_before[k])
        new_edge = abs(down - known_down) + abs(across - known_across)
        plain = new_edge <= NEW_EDGE + _HALF * (abs(known_down) + abs(known_across))
        light = (ratio > min(DARKEST_SHADOW, darkest)) & (ratio < BRIGHTEST_GLOW)
        light &= (tinted[k] > 0) & (changed[k] > 0)
        energy = known_down * known_down + known_across * known_across
        vote = down * known_down + across * known_across - _HALF * energy
        vote *= STRONG_TEXTURE / (STRONG_TEXTURE + energy)
        likely = ((ratio > FAINT) & (ratio * FAINT < 1)) | ((ratio > darkest) & (ratio < lightest))
        vote = (vote + PRIOR_VOTE * np.float32(likely)) * np.float32(light & plain)
        ballot[k] = min(max(np.int32(vote + np.float32(128.5)), np.int32(0)), np.int32(255))
        # 1: light may be the cause. 2: it has no edge of its own either. 3: and it would count as foreground.
        kinds[k] = light * (1 + plain * (1 + (changed[k] > fair)))
    votes = square(square(votes, 1, BLUR), 2, BLUR)
    areas, kinds, ballot = np.empty(evidence.shape, np.uint8), smooth.ravel(), votes.ravel()
    flat = areas.ravel()
    for k in range(len(flat)):
        flat[k] = kinds[k] == 3
    # Compression wipes out patches of texture, so a smooth area that is largely shadow is all shadow.
    runs, count = components(areas, 1)
    stats, chosen = measure(runs, count, votes, 128 + SHADOW_VOTE), np.empty(count, np.bool_)
    for k in range(count):
        chosen[k] = stats[k, 5] > max(SHADOW_SHARE * stats[k, 4], SMALLEST_SHADOW)
    areas.fill(0)
    paint(runs, chosen, areas, 0, 0)
    shadows = square(square(areas, 1, LARGEST), 1, LARGEST)
    flat = shadows.ravel()
    for k in range(len(flat)):
        flat[k] = (kinds[k] > 0) & ((flat[k] > 0) | (ballot[k] > 128 + SHADOW_VOTE))
    return shadows


@kernel
def _keeps_tint(seen: Planes, known: Planes) -> Image:
    """Where, at chroma's resolution, the colour has only scaled with the light."""
    kept = np.ones(seen[1].shape, np.uint8)
    for plane in range(1, 3):
        for y in range(len(kept)):
            lit, unlit, tint, usual, line = (
                seen[0][2 * y],
                known[0][2 * y],
                seen[plane][y],
                known[plane][y],
                kept[y],
            )
            for x in range(len(line)):
                ratio = (lit[np.uint64(2 * x)] + BLACK) / (unlit[np.uint64(2 * x)] + BLACK)
                line[x] &= abs(tint[x] - _NEUTRAL - ratio * (usual[x] - _NEUTRAL)) < SHADOW_TINT
    return kept
