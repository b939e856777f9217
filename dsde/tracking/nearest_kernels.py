"""The compiled loop behind the `nearest` tracker."""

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
def follow_boxes(starts: Integers, times: Floats, boxes: Floats, patience: Floats) -> Integers:
    """Greedy matching, frame by frame. Rows `starts[k]:starts[k + 1]` are one frame's boxes."""
    ids = np.full(len(times), -1, np.int64)
    velocity = np.zeros((len(times), 2))
    continued = np.zeros(len(times), np.bool_)
    live = np.empty(len(times), np.int64)  # its first `open_tracks` entries are the tracks' latest rows
    tracks = open_tracks = 0
    for k in range(len(starts) - 1):
        first, stop = starts[k], starts[k + 1]
        candidates, open_tracks = live[:open_tracks], 0
        for last in candidates:
            if not continued[last] and times[first] - times[last] <= patience[first]:
                live[open_tracks] = last
                open_tracks += 1
        costs = np.empty((open_tracks, stop - first))
        for i in range(open_tracks):
            last = live[i]
            elapsed = times[first] - times[last]
            shift_x, shift_y = velocity[last, 0] * elapsed, velocity[last, 1] * elapsed
            for row in range(first, stop):
                cost = _mismatch(boxes[last], shift_x, shift_y, boxes[row])
                costs[i, row - first] = cost + 0.5 * elapsed / patience[first] if cost < REACH else np.inf
        partners = _match(costs)
        for row in range(first, stop):
            if partners[row - first] < 0:
                ids[row] = tracks
                tracks += 1
            else:
                last = live[partners[row - first]]
                continued[last], ids[row] = True, ids[last]
                elapsed = max(times[row] - times[last], 1e-3)
                for axis in range(2):
                    moved = (
                        boxes[row, axis] + boxes[row, axis + 2] - boxes[last, axis] - boxes[last, axis + 2]
                    )
                    velocity[row, axis] = 0.7 * velocity[last, axis] + 0.3 * moved / 2 / elapsed
            live[open_tracks + row - first] = row
        open_tracks += stop - first
    return ids


@kernel
def _match(costs: Floats) -> Integers:
    """For each column its row, or −1, cheapest pairs first. Spoils `costs`.

    Taking mutual favourites until none is left gives what a sort would, and compiles seconds sooner.
    """
    partners = np.full(costs.shape[1], -1, np.int64)
    progress = len(costs) > 0
    while progress:
        progress = False
        for column in range(costs.shape[1]):
            row = 0
            for other in range(len(costs)):
                row = other if costs[other, column] < costs[row, column] else row
            mutual = costs[row, column] < np.inf
            for other in range(costs.shape[1]):
                mutual &= costs[row, other] >= costs[row, column]
            if mutual:
                partners[column], progress = row, True
                costs[row, :] = np.inf
                costs[:, column] = np.inf
    return partners
