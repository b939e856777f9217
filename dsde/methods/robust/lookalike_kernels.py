"""The compiled tests for shade and for sway."""

import numpy as np
from numpy.typing import NDArray

from dsde.compiling import kernel
from dsde.frames import Image

# What a change of light alone can do to a pixel. Single precision keeps the loops vectorised.
DARKEST_SHADE, BRIGHTEST_GLOW = np.float32(0.4), np.float32(1.5)
FAINT_SHADE, FAINT_GLOW = np.float32(0.8), np.float32(1.25)
SHADE_TINT = np.float32(8)
NEW_EDGE = np.float32(14)
TEXTURE_KEPT = np.float32(0.5)
STRONG_TEXTURE = np.float32(100)  # squared levels: no single edge gets a larger say than this
FAINT_VOTE = np.float32(10)
ABSTAINS = 1  # the vote on an edge that the background lacks, which may be the shadow's own
_BLACK, _NEUTRAL, _HALF = np.float32(4), np.float32(128), np.float32(0.5)

PROBES = 64
COARSE_STEPS = 4
TINT_WEIGHT = 2


@kernel
def keeps_tint(
    luma: Image, known_luma: Image, chroma: Image, known_chroma: Image, top: int, left: int, kept: Image
) -> None:
    """Clear `kept`, which covers a window of chroma, where the colour has not just scaled with the light."""
    for row in range(kept.shape[0]):
        lit, unlit = luma[top + 2 * row, left:], known_luma[top + 2 * row, left:]
        tint, known = chroma[top // 2 + row, left // 2 :], known_chroma[top // 2 + row, left // 2 :]
        line = kept[row]
        for x in range(len(line)):
            ratio = (lit[np.uint64(2 * x)] + _BLACK) / (unlit[np.uint64(2 * x)] + _BLACK)
            line[x] &= abs(tint[x] - _NEUTRAL - ratio * (known[x] - _NEUTRAL)) < SHADE_TINT


@kernel
def shade_votes(
    luma: Image, known: Image, top: int, left: int, possible: Image, evidence: Image
) -> NDArray[np.int16]:
    """Above 0 where a window shows the background's texture, scaled; 0 where light cannot be the cause."""
    votes = np.zeros(evidence.shape, np.int16)
    for row in range(1, len(votes) - 1):
        y = top + row
        above, here, below = luma[y - 1, left:], luma[y, left:], luma[y + 1, left:]
        known_above, known_here, known_below = known[y - 1, left:], known[y, left:], known[y + 1, left:]
        allowed, changed, line = possible[row], evidence[row], votes[row]
        for before in range(len(line) - 2):
            x, after = before + 1, before + 2
            ratio = (here[x] + _BLACK) / (known_here[x] + _BLACK)
            down, across = np.float32(below[x]) - above[x], np.float32(here[after]) - here[before]
            known_down = ratio * (np.float32(known_below[x]) - known_above[x])
            known_across = ratio * (np.float32(known_here[after]) - known_here[before])
            new_edge = abs(down - known_down) + abs(across - known_across)
            smooth = new_edge <= NEW_EDGE + _HALF * (abs(known_down) + abs(known_across))
            light = (ratio > DARKEST_SHADE) & (ratio < BRIGHTEST_GLOW) & (allowed[x] > 0) & (changed[x] > 0)
            energy = known_down * known_down + known_across * known_across
            vote = down * known_down + across * known_across - TEXTURE_KEPT * energy
            vote *= STRONG_TEXTURE / (STRONG_TEXTURE + energy)
            vote += FAINT_VOTE * np.float32((ratio > FAINT_SHADE) & (ratio < FAINT_GLOW))
            line[x] = (np.int32(vote) * 2 | 3 if smooth else ABSTAINS) * light
    return votes


@kernel
def unexplained_by_shift(
    seen: tuple[Image, ...],
    known: tuple[Image, ...],
    colour: bool,
    box: tuple[int, int, int, int],
    reach: int,
) -> float:
    """The share of the difference in `box` (x0, y0, x1, y1) that no shift within `reach` removes."""
    x0, y0, x1, y1 = box
    luma, cb, cr = known
    probes = np.zeros((PROBES, 5), np.int64)
    for k in range(PROBES):
        # A low-discrepancy sequence, so that every few probes cover the whole box.
        y, x = y0 + int((y1 - y0) * (k * 0.7548777 % 1)), x0 + int((x1 - x0) * (k * 0.5698403 % 1))
        probes[k, 0], probes[k, 1], probes[k, 2] = y, x, seen[0][y, x]
        probes[k, 3], probes[k, 4] = seen[1][y // 2, x // 2], seen[2][y // 2, x // 2]
    still = best = 1 << 30
    found_down = found_across = 0
    coarse = max(reach // COARSE_STEPS, 1)
    for step, steps in ((1, 0), (coarse, reach // coarse), (max(coarse // 3, 1), 2)):
        first_down, first_across = found_down - step * steps, found_across - step * steps
        for down in range(first_down, first_down + 2 * step * steps + 1, step):
            for across in range(first_across, first_across + 2 * step * steps + 1, step):
                misfit = 0
                for k in range(PROBES):
                    v = np.uint64(min(max(probes[k, 0] + down, 0), luma.shape[0] - 1))
                    u = np.uint64(min(max(probes[k, 1] + across, 0), luma.shape[1] - 1))
                    misfit += abs(probes[k, 2] - luma[v, u])
                    if colour:
                        v, u = v >> np.uint64(1), u >> np.uint64(1)
                        misfit += TINT_WEIGHT * (abs(probes[k, 3] - cb[v, u]) + abs(probes[k, 4] - cr[v, u]))
                    if misfit * PROBES > best * min(k + PROBES // 4, PROBES):  # well behind the best
                        break
                else:
                    best, found_down, found_across = misfit, down, across
        still = best if steps == 0 and still == 1 << 30 else still
    return best / max(still, 1)
