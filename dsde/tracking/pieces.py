"""Which regions of one frame are pieces of one body."""

import numpy as np

from dsde.compiling import kernel
from dsde.tracking.contract import Flags, Floats, Integers

FIGURE = 2.0  # the least height over width of a whole standing figure


@kernel
def group_pieces(
    starts: Integers, boxes: Floats, area: Floats, usable: Flags, near: float, solid: float
) -> Integers:
    """For each box, the row of the largest piece of its body. `starts` are the first rows of the frames.

    Pieces of one body line up along its length and do not look whole; neighbours stand side by side.
    """
    leader = np.arange(len(boxes))
    for k in range(len(starts) - 1):
        for j in range(starts[k], starts[k + 1]):
            for i in range(starts[k], starts[k + 1]):
                larger = area[i] > area[leader[j]] or (area[i] == area[leader[j]] and i < leader[j])
                if not (larger and usable[i] and usable[j]):
                    continue
                if _is_piece(boxes[j], area[j], boxes[i], area[i], near, solid):
                    leader[j] = i
    for j in range(len(leader)):
        while leader[leader[j]] != leader[j]:
            leader[j] = leader[leader[j]]
    return leader


@kernel
def _is_piece(box: Floats, area: float, main: Floats, main_area: float, near: float, solid: float) -> bool:
    width, height = box[2] - box[0], box[3] - box[1]
    main_width, main_height = main[2] - main[0], main[3] - main[1]
    across, down = max(box[0], main[0]) - min(box[2], main[2]), max(box[1], main[1]) - min(box[3], main[3])
    stacked = -2 * across > min(width, main_width)
    if max(across, down) > near * np.sqrt(main_area):
        return False
    slender = height + main_height + down > 2 * FIGURE * (width + main_width + across)
    both_whole = _looks_whole(box, area, solid) and _looks_whole(main, main_area, solid)
    return bool(stacked and not slender and not both_whole)


@kernel
def _looks_whole(box: Floats, area: float, solid: float) -> bool:
    """Like a standing figure or a vehicle, and not like half of a figure."""
    width, height = box[2] - box[0], box[3] - box[1]
    return bool(height > FIGURE * width or (area > solid * width * height and height <= width))
