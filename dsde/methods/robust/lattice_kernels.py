"""Compiled steps from a frame to its lattice of even pixels, and back."""

import numpy as np

from dsde.compiling import kernel
from dsde.frames import Image


@kernel
def every_second(plane: Image) -> Image:
    thin = np.empty(((plane.shape[0] + 1) // 2, (plane.shape[1] + 1) // 2), np.uint8)
    for y in range(thin.shape[0]):
        line, out = plane[2 * y], thin[y]
        for x in range(len(out)):
            out[x] = line[np.uint64(2 * x)]
    return thin


@kernel
def settle_outline(
    samples: Image,
    seen: tuple[Image, ...],
    known: tuple[Image, ...],
    colour: bool,
    top: int,
    left: int,
    share: float,
    enough: int,
) -> Image:
    """The full mask at (`top`, `left`), from `samples`: its even pixels, with a border of zeros.

    Between samples that disagree, a pixel is foreground if its contrast is `enough`, or `share` of theirs.
    """
    (luma, cb, cr), (known_luma, known_cb, known_cr) = seen, known

    def contrast(row: int, column: int) -> int:
        y, x = top + row, left + column
        if not (0 <= y < luma.shape[0] and 0 <= x < luma.shape[1]):
            return -1
        v, u = y // 2, x // 2
        tint = abs(np.int64(cb[v, u]) - known_cb[v, u]) + abs(np.int64(cr[v, u]) - known_cr[v, u])
        return abs(np.int64(luma[y, x]) - known_luma[y, x]) + colour * tint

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
                for k in range(4):
                    down, across = k // 2, k % 2
                    near = (
                        samples[i, j]
                        | samples[i + down, j]
                        | samples[i, j + across]
                        | samples[i + down, j + across]
                    )
                    mask[y + down, x + across] = near and contrast(y + down, x + across) >= min(
                        share * strongest, enough
                    )
                mask[y, x] = samples[i, j]
    return mask
