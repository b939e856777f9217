"""The size at which footage is worked on, and the limits on frame size."""

import math

from dsde.errors import InputError

USUAL_PIXELS = 540 * 960
SMALLEST_SIDE = 8
MAX_SOURCE_PIXELS = 8192 * 8192
MAX_WORKING_PIXELS = 2160 * 4096
TABLE_BYTES_PER_PIXEL = 1024

_SLACK = 0.25


def source_size_fault(height: int, width: int) -> str | None:
    """Why frames of this size cannot be taken, if they cannot."""
    if height * width > MAX_SOURCE_PIXELS:
        return f"frames of {height}x{width} are over the limit of {MAX_SOURCE_PIXELS // 10**6} megapixels"
    if min(height, width) < SMALLEST_SIDE:
        return f"frames of {height}x{width} are under the limit of {SMALLEST_SIDE} pixels a side"
    return None


def working_size(height: int, width: int, requested: str | None = None) -> tuple[int, int]:
    """The (height, width) for footage of this size. `requested` is "HEIGHTxWIDTH", "source" or None."""
    if requested is None:
        return _usual_size(height, width)
    rows, columns = (height, width) if requested == "source" else map(int, requested.split("x"))
    if min(rows, columns) < SMALLEST_SIDE:
        raise InputError(f"size {rows}x{columns} is under the limit of {SMALLEST_SIDE} pixels a side")
    if rows * columns > MAX_WORKING_PIXELS:
        raise InputError(
            f"size {rows}x{columns} needs a density table of "
            f"{rows * columns * TABLE_BYTES_PER_PIXEL // 10**9} GB in each worker; "
            "the limit is the pixels of 2160x4096, so choose a smaller --size"
        )
    if (rows - columns) * (height - width) < 0:
        raise InputError(
            f"size {requested} is HEIGHTxWIDTH and the footage is {height}x{width}; "
            f"did you mean {columns}x{rows}?"
        )
    return rows, columns


def _usual_size(height: int, width: int) -> tuple[int, int]:
    excess = height * width / USUAL_PIXELS
    if excess <= 1 + _SLACK:
        return height, width
    # Halving is the quickest and cleanest reduction, so it is preferred where it lands near enough.
    halvings = round(math.log(excess, 4))
    divisor = 2**halvings if abs(excess / 4**halvings - 1) <= _SLACK else math.sqrt(excess)
    rows, columns = (max(SMALLEST_SIDE, 2 * round(side / divisor / 2)) for side in (height, width))
    return rows, columns
