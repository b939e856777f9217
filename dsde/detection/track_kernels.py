"""The compiled loop behind `link_tracks`."""

import numpy as np
from numpy.typing import NDArray

from dsde.compiling import kernel

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]

REACH = 1.25  # in box sizes: how far from its predicted place a box may turn up
SIZE_WEIGHT = 0.25


@kernel
def _mismatch(last: Floats, shift_x: float, shift_y: float, box: Floats) -> float:
    """Distance between a track's predicted box and a new one, in box sizes, plus their change in area."""
    last_width, last_height = max(last[2] - last[0], 1.0), max(last[3] - last[1], 1.0)
    width, height = max(box[2] - box[0], 1.0), max(box[3] - box[1], 1.0)
    across = ((box[0] + box[2] - last[0] - last[2]) / 2 - shift_x) / max(width, last_width)
    down = ((box[1] + box[3] - last[1] - last[3]) / 2 - shift_y) / max(height, last_height)
    return np.hypot(across, down) + SIZE_WEIGHT * abs(np.log(width * height / (last_width * last_height)))


@kernel
def follow_boxes(starts: Integers, times: Floats, boxes: Floats, patience: float) -> Integers:
    """Greedy matching, frame by frame. Rows `starts[k]:starts[k + 1]` are one frame's boxes."""
    ids = np.full(len(times), -1, np.int64)
    velocity = np.zeros((len(times), 2))
    continued = np.zeros(len(times), np.bool_)
    live = np.empty(0, np.int64)  # the latest row of each open track
    tracks = 0
    for k in range(len(starts) - 1):
        first, stop = starts[k], starts[k + 1]
        live = live[~continued[live] & (times[first] - times[live] <= patience)]
        pairs = []
        for last in live:
            elapsed = times[first] - times[last]
            for row in range(first, stop):
                shift_x, shift_y = velocity[last, 0] * elapsed, velocity[last, 1] * elapsed
                cost = _mismatch(boxes[last], shift_x, shift_y, boxes[row])
                if cost < REACH:
                    pairs.append((cost + 0.5 * elapsed / patience, last, row))
        pairs.sort()
        for _, last, row in pairs:
            if continued[last] or ids[row] >= 0:
                continue
            continued[last], ids[row] = True, ids[last]
            elapsed = max(times[row] - times[last], 1e-3)
            for axis in range(2):
                moved = boxes[row, axis] + boxes[row, axis + 2] - boxes[last, axis] - boxes[last, axis + 2]
                velocity[row, axis] = 0.7 * velocity[last, axis] + 0.3 * moved / 2 / elapsed
        for row in range(first, stop):
            if ids[row] < 0:
                ids[row] = tracks
                tracks += 1
        live = np.concatenate((live, np.arange(first, stop)))
    return ids
