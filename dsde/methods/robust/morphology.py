"""Compiled filters and connected components, for kernels that cannot call OpenCV.

The filters run over an image as one long row, which vectorises however narrow the image is. So what is
near the left and right borders wraps round, and callers leave a margin there.
"""

import numpy as np
from numpy.typing import NDArray

from dsde.compiling import kernel, kernel_of
from dsde.frames import Image

Runs = NDArray[np.int32]
"""(n, 4): the row, first column, end column and component of each run of pixels, in reading order."""

LARGEST, SMALLEST, BLUR, SUM = range(4)
_ONES = 0x0101010101010101
_IMAGE, _RUNS = "u1[:, ::1]", "i4[:, ::1]"


@kernel_of(f"({_IMAGE}, i8, i8, i8, i8, i8)")
def crop(plane: Image, top: int, left: int, height: int, width: int, step: int) -> Image:
    """Every `step`-th pixel (1 or 2) from (`top`, `left`). Beyond the plane, its border is repeated."""
    out = np.empty((height, width), np.uint8)
    first = min(max(-(left // step), 0), width)
    stop = max(min((plane.shape[1] - left + step - 1) // step, width), first)
    for row in range(height):
        line, target = plane[min(max(top + step * row, 0), len(plane) - 1)], out[row]
        source, inside = line[left + step * first :], target[first:stop]
        if step == 1:
            for x in range(len(inside)):
                inside[x] = source[x]
        else:
            for x in range(len(inside)):
                inside[x] = source[np.uint64(2 * x)]
        for x in range(first):
            target[x] = line[0]
        for x in range(stop, width):
            target[x] = line[-1]
    return out


@kernel
def doubled(half: Image) -> Image:
    """From chroma's resolution to luma's."""
    out = np.empty((2 * half.shape[0], half.shape[1]), np.uint16)
    for row in range(len(out)):
        source, target = half[row // 2], out[row]
        for x in range(len(target)):
            target[x] = source[x] * np.uint16(257)
    return out.view(np.uint8)


@kernel_of(f"({_IMAGE}, i8, i8)")
def along(image: Image, reach: int, kind: int) -> Image:
    """Combine each pixel with the two that are `reach` before and after it in memory."""
    out = np.empty(image.shape, np.uint8)
    flat, target = image.ravel(), out.ravel()
    for k in range(min(reach, len(flat))):
        target[k], target[-1 - k] = flat[k], flat[-1 - k]
    target = target[reach:]
    here, after = flat[reach:], flat[2 * reach :]
    if kind == LARGEST:
        for k in range(len(after)):
            target[k] = max(flat[k], here[k], after[k])
    elif kind == SMALLEST:
        for k in range(len(after)):
            target[k] = min(flat[k], here[k], after[k])
    elif kind == BLUR:
        for k in range(len(after)):
            target[k] = np.uint16(flat[k] + 2 * here[k] + after[k] + 2) >> np.uint16(2)
    else:
        for k in range(len(after)):
            target[k] = flat[k] + here[k] + after[k]
    return out


@kernel_of(f"({_IMAGE}, i8, i8)")
def square(image: Image, reach: int, kind: int) -> Image:
    """A 3×3 filter whose taps are `reach` apart."""
    return along(along(image, reach, kind), reach * image.shape[1], kind)


@kernel_of(f"({_IMAGE}, i8)")
def components(mask: Image, value: int) -> tuple[Runs, int]:
    """The runs of pixels that equal `value`, and how many components they form.

    Ones are 8-connected and zeros 4-connected, so that an outline encloses its holes. The mask holds
    only zeros and ones, and its width is a multiple of 8.
    """
    height, width = mask.shape
    runs = np.empty((height * (width // 2 + 1), 4), np.int32)
    edges = np.empty(width + 2, np.int32)
    words, count, above = mask.view(np.int64), 0, 0
    for y in range(height):
        line, found, inside = mask[y], 0, False
        for word in range(width // 8):
            if words[y, word] != (_ONES if inside == value else 0):  # most words hold no edge
                for x in range(np.uint64(8 * word), np.uint64(8 * word + 8)):
                    edges[np.uint64(found)] = x
                    found += (line[x] == value) != inside
                    inside = line[x] == value
        edges[found] = width
        row_start = count
        for k in range(0, found, 2):
            first, stop = edges[k], edges[k + 1]
            runs[count, 0], runs[count, 1], runs[count, 2], runs[count, 3] = y, first, stop, count
            while above < row_start and runs[above, 2] + value <= first:
                above += 1
            other, own = above, count
            while other < row_start and runs[other, 1] < stop + value:
                root = other
                while runs[root, 3] != root:
                    root = runs[root, 3]
                runs[max(root, own), 3] = runs[other, 3] = own = min(root, own)
                other += 1
            count += 1
        above = row_start
    labels = 0
    for k in range(count):  # a run's parent comes before it, so it has its label already
        if runs[k, 3] == k:
            runs[k, 3] = labels
            labels += 1
        else:
            runs[k, 3] = runs[runs[k, 3], 3]
    return runs[:count], labels


@kernel_of(f"({_RUNS}, i8, {_IMAGE}, i8)")
def measure(runs: Runs, count: int, values: Image, above: int) -> NDArray[np.int64]:
    """For each component: its box (x0, y0, x1, y1), its area, and how many of its `values` are `above`."""
    stats = np.zeros((count, 6), np.int64)
    for k in range(len(runs)):
        y, first, stop, own = runs[k, 0], runs[k, 1], runs[k, 2], stats[runs[k, 3]]
        if not own[4]:
            own[0], own[1] = first, y
        own[0], own[2], own[3] = min(own[0], first), max(own[2], stop), y + 1
        line, high = values[y, first:stop], 0
        for x in range(len(line)):
            high += line[x] > above
        own[4] += stop - first
        own[5] += high
    return stats


@kernel_of(f"({_RUNS}, b1[::1], {_IMAGE}, i8, i8)")
def paint(runs: Runs, chosen: NDArray[np.bool_], image: Image, top: int, left: int) -> None:
    """Set the `chosen` components to 1 in an image whose corner is at (`top`, `left`)."""
    for k in range(len(runs)):
        if chosen[runs[k, 3]]:
            line = image[runs[k, 0] - top, runs[k, 1] - left : runs[k, 2] - left]
            for x in range(len(line)):
                line[x] = 1
