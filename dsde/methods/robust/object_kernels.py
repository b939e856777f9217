"""The compiled search for where to part two figures."""

import numpy as np

from dsde.compiling import kernel
from dsde.frames import Image


@kernel
def deepest_dip(mask: Image, smallest_part: float) -> tuple[int, int, int]:
    """Column, depth and lower rim of the deepest dip in the skyline that leaves enough area on each side."""
    height, width = mask.shape
    skyline, areas = np.zeros(width, np.int64), np.zeros(width, np.int64)
    for y in range(height):
        for x in range(width):
            skyline[x] = max(skyline[x], (height - y) * mask[y, x])
            areas[x] += mask[y, x]
    total, right_peaks = 0, np.zeros(width + 1, np.int64)
    for x in range(width - 1, -1, -1):
        total += areas[x]
        right_peaks[x] = max(right_peaks[x + 1], skyline[x])
    cut = depth = rim = left_peak = left_area = 0
    for x in range(width):
        left_peak, left_area = max(left_peak, skyline[x]), left_area + areas[x]
        lower = min(left_peak, right_peaks[x])
        if lower - skyline[x] > depth and smallest_part < left_area / total < 1 - smallest_part:
            cut, depth, rim = x, lower - skyline[x], lower
    return cut, depth, rim
