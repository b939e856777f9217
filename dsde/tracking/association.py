"""The tracker's first pass: frame-to-frame association, in one direction of time.

Each track has a constant-velocity (alpha-beta) filter, and tracks and boxes are paired by optimal assignment.
A track whose object has merged with another's goes on inside the shared box.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment

from dsde.compiling import kernel
from dsde.regions import COLOURS, NOVELTY, SURE

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]

GATE = 1.25  # the highest cost of a pair; a cost of 1 is a miss by the box's own size
COLOUR_SCALE = 40.0  # levels of colour difference that cost as much
PATIENCE = 0.5  # seconds for which a track may go unseen; the second pass bridges longer gaps
QUICK = 0.15  # seconds in which an object may move by its own size
MATURE = 0.5  # seconds of sightings before a track may share a box
COVERED = 0.5  # share of a box that must lie in another to be part of it
SMALLEST_SHARE = 0.12  # of a shared box: anything smaller has been swallowed
MEMORY = 0.4  # seconds: the time constant of a track's velocity, size and colours
NEAR, FRAGMENT = 0.4, 0.25  # a piece's distance and area, over its object's root area and area
FIGURE, SOLID = 2.0, 0.7  # a whole figure's height over width; the share of its box that a vehicle fills

# The columns of a track's state. It starts with the box, as last estimated.
VX, VY, UPDATED, SEEN, HITS, WIDTH, HEIGHT, ID, LAST_ROW, SURE_HITS, COLOUR = range(4, 15)
_COLUMNS = COLOUR + 9


class Association(NamedTuple):
    """What one pass made of each box, and where it put the objects that shared one."""

    track: Integers
    leader: Integers  # the row of the main piece of the same object; for most, their own
    velocity: Floats  # (rows, 2), in pixels a second of this pass's time
    shares: Floats  # (n, 6): the shared row, the object's last row of its own, and its box


def frame_starts(frame: Integers) -> Integers:
    """The first row of each frame, and then the number of rows."""
    return np.flatnonzero(np.r_[True, frame[1:] != frame[:-1], True])


def associate(time: Floats, frame: Integers, boxes: Floats, cues: Floats, step: float) -> Association:
    """Follow boxes that are in order of `time`. `step` is the usual time between frames."""
    count = len(boxes)
    track, leader, velocity = np.full(count, -1), np.arange(count), np.zeros((count, 2))
    colours, sure = np.array(cues[:, COLOURS], order="C"), cues[:, NOVELTY] > SURE
    state, shares = np.empty((0, _COLUMNS)), [np.empty((0, 6))]
    for first, stop in pairwise(frame_starts(frame).tolist()):
        state, costs = _predict(state, time[first], step, boxes[first:stop], colours[first:stop])
        tracks, rows = linear_sum_assignment(costs)
        paired = costs[tracks, rows] < GATE
        state, shared = _update(
            state, tracks[paired], rows[paired], first, stop, time[first], step, boxes, colours, sure,
            track, leader, velocity,
        )  # fmt: skip
        if len(shared):
            shares.append(shared)
    return Association(track, leader, velocity, np.concatenate(shares))


@kernel
def _colour_distance(first: Floats, second: Floats) -> float:
    """The mean difference of the three bands, in levels. Chroma has a narrower range, so it counts double."""
    total = 0.0
    for k in range(9):
        total += abs(first[k] - second[k]) * (2 if k % 3 else 1)
    return total / 3


@kernel
def _inside(box: Floats, other: Floats) -> float:
    """The share of `box` that lies in `other`."""
    width = min(box[2], other[2]) - max(box[0], other[0])
    height = min(box[3], other[3]) - max(box[1], other[1])
    return max(width, 0.0) * max(height, 0.0) / ((box[2] - box[0]) * (box[3] - box[1]))


@kernel
def _side_by_side(box: Floats, other: Floats) -> bool:
    """Whether both are upright and of like height, which the pieces of one body are not."""
    height, other_height = box[3] - box[1], other[3] - other[1]
    common = min(box[3], other[3]) - max(box[1], other[1])
    upright = height > box[2] - box[0] and other_height > other[2] - other[0]
    return bool(upright and common > COVERED * max(height, other_height))


@kernel
def group_pieces(starts: Integers, boxes: Floats, area: Floats, usable: NDArray[np.bool_]) -> Integers:
    """For each box, the row of the largest piece of its object. `starts` are the first rows of the frames.

    Pieces of one body line up along its length and do not look whole; neighbours stand side by side.
    """
    leader = np.arange(len(boxes))
    for k in range(len(starts) - 1):
        for j in range(starts[k], starts[k + 1]):
            for i in range(starts[k], starts[k + 1]):
                larger = area[i] > area[leader[j]] or (area[i] == area[leader[j]] and i < leader[j])
                if larger and usable[i] and usable[j] and _is_piece(boxes[j], area[j], boxes[i], area[i]):
                    leader[j] = i
    for j in range(len(leader)):
        while leader[leader[j]] != leader[j]:
            leader[j] = leader[leader[j]]
    return leader


@kernel
def _is_piece(box: Floats, area: float, main: Floats, main_area: float) -> bool:
    width, height, main_width, main_height = (
        box[2] - box[0],
        box[3] - box[1],
        main[2] - main[0],
        main[3] - main[1],
    )
    across, down = max(box[0], main[0]) - min(box[2], main[2]), max(box[1], main[1]) - min(box[3], main[3])
    stacked = -across > COVERED * min(width, main_width)
    if max(across, down) > NEAR * np.sqrt(main_area):
        return False
    if area < FRAGMENT * main_area and not (height > FIGURE * width and height > COVERED * main_height):
        lying = main_width > main_height and -down > COVERED * min(height, main_height)
        return bool(stacked or lying or max(across, down) < 0)
    slender = height + main_height + down > 2 * FIGURE * (width + main_width + across)
    return bool(stacked and not slender and not (_looks_whole(box, area) and _looks_whole(main, main_area)))


@kernel
def _looks_whole(box: Floats, area: float) -> bool:
    """Like a standing figure or a vehicle, and not like half of a figure."""
    width, height = box[2] - box[0], box[3] - box[1]
    return bool(height > FIGURE * width or (area > SOLID * width * height and height <= width))


@kernel
def _grow(box: Floats, other: Floats) -> None:
    for edge in range(2):
        box[edge], box[edge + 2] = min(box[edge], other[edge]), max(box[edge + 2], other[edge + 2])


@kernel
def _predict(state: Floats, now: float, step: float, boxes: Floats, colours: Floats) -> tuple[Floats, Floats]:
    """The tracks that are still alive, moved on to `now`, and the cost of pairing each with each box."""
    alive = 0
    for i in range(len(state)):
        # A track earns its patience, so that specks do not join up across frames.
        if now - state[i, SEEN] <= min(state[i, HITS] * step, max(PATIENCE, 2 * step)) + 0.6 * step:
            for column in range(_COLUMNS):
                state[alive, column] = state[i, column]
            alive += 1
    costs = np.empty((alive, len(boxes)))
    for i in range(alive):
        own = state[i]
        for edge in range(4):
            own[edge] += own[VX + edge % 2] * (now - own[UPDATED])
        own[UPDATED] = now
        for j in range(len(boxes)):
            box, miss, growth = boxes[j], 0.0, 0.0
            for axis in range(2):
                side, own_side = box[axis + 2] - box[axis], own[axis + 2] - own[axis]
                shift = (box[axis] + box[axis + 2] - own[axis] - own[axis + 2]) / 2
                miss += (shift / max(side, own_side)) ** 2
                growth += abs(np.log(side / own_side))
            # With no velocity yet, and long between frames, an object may have gone further.
            cost = np.sqrt(miss) / (min(max(step / QUICK, 1), 3) if own[HITS] == 1 else 1) + 0.3 * growth
            if cost < GATE or _inside(own, box) > COVERED:
                cost += min(_colour_distance(own[COLOUR:], colours[j]) / COLOUR_SCALE, 1.0) / 2
                cost = GATE * cost / (cost + 1) + 0.1 / own[HITS]
                costs[i, j] = min(cost, 0.99 * GATE)
            else:
                costs[i, j] = GATE
    return state[:alive], costs


@kernel
def _update(
    state: Floats,
    tracks: Integers,
    rows: Integers,
    first: int,
    stop: int,
    now: float,
    step: float,
    boxes: Floats,
    colours: Floats,
    sure: NDArray[np.bool_],
    track: Integers,
    leader: Integers,
    velocity: Floats,
) -> tuple[Floats, Floats]:
    """Take in one frame's pairs, and fill in its rows of the last three. Returns the state and the shares."""
    count, known = stop - first, len(state)
    seen = boxes[first:stop].copy()
    owner, place = np.full(count, -1), np.full(known, -1)
    for k in range(len(rows)):
        owner[rows[k]], place[tracks[k]] = tracks[k], rows[k]

    # A track with no box of its own may be inside another's.
    members = np.ones(count, np.int64)
    for i in range(known):
        if place[i] < 0 and state[i, SURE_HITS] * step >= MATURE:
            best, most = -1, COVERED
            for j in range(count):
                if _inside(state[i], seen[j]) > most and _inside(seen[j], state[i]) > SMALLEST_SHARE:
                    best, most = j, _inside(state[i], seen[j])
            if best >= 0:
                place[i] = best
                if owner[best] >= 0 and state[owner[best], SURE_HITS] * step >= MATURE:
                    members[best] += 1
                else:
                    if owner[best] >= 0:
                        place[owner[best]] = -1
                    owner[best] = i

    # Tracks that are far too small to make up their box were pieces of one object.
    room = np.zeros(count)
    for i in range(known):
        if place[i] >= 0:
            room[place[i]] += state[i, WIDTH] * state[i, HEIGHT]
    for i in range(known):
        j = place[i]
        if (
            j >= 0
            and owner[j] != i
            and room[j] < COVERED * (seen[j, 2] - seen[j, 0]) * (seen[j, 3] - seen[j, 1])
        ):
            place[i], members[j], state[i, SURE_HITS] = -1, 1, 0

    # A box with no track may be a piece of an object that has one.
    for j in range(count):
        for i in range(known if owner[j] < 0 else 0):
            main = place[i]
            if main >= 0 and _inside(seen[j], state[i]) > COVERED and not _side_by_side(seen[j], seen[main]):
                leader[first + j] = first + main
                if sure[first + j]:
                    _grow(seen[main], seen[j])
                break

    after = np.zeros((known + count, _COLUMNS))
    shares, sharing = np.empty((known, 6)), 0
    for i in range(known):
        own, j = after[i], place[i]
        for column in range(_COLUMNS):
            own[column] = state[i, column]
        if j < 0:
            continue
        elapsed = max(now - own[SEEN], step / 2)
        rate = max(1 - np.exp(-elapsed / MEMORY), 1 / (own[HITS] + 1))
        own[SEEN] = now
        if members[j] > 1:
            _place_in_shared_box(state, place, i, seen[j], own)
            shares[sharing, 0], shares[sharing, 1] = first + j, own[LAST_ROW]
            for edge in range(4):
                shares[sharing, 2 + edge] = own[edge]
            sharing += 1
        else:
            for edge in range(4):
                own[edge] = seen[j, edge]
            for axis in range(2):
                own[WIDTH + axis] += rate * (own[axis + 2] - own[axis] - own[WIDTH + axis])
            for k in range(9):
                own[COLOUR + k] += rate / 2 * (colours[first + j, k] - own[COLOUR + k])
            own[HITS] += 1
            own[SURE_HITS] += sure[first + j]
            own[LAST_ROW] = first + j
        for axis in range(2):
            # An edge that jumps alone is a piece lost or gained, so only what both edges do is motion.
            low, high = own[axis] - state[i, axis], own[axis + 2] - state[i, axis + 2]
            moved = min(max((low + high) / 2, -2 * min(abs(low), abs(high))), 2 * min(abs(low), abs(high)))
            own[VX + axis] += (1.0 if own[HITS] == 2 else rate) * moved / elapsed
        if owner[j] == i:
            track[first + j] = own[ID]
            velocity[first + j, 0], velocity[first + j, 1] = own[VX], own[VY]

    for j in range(count):
        if owner[j] < 0 and leader[first + j] == first + j:
            own = after[known]
            known += 1
            for edge in range(4):
                own[edge] = seen[j, edge]
            for k in range(9):
                own[COLOUR + k] = colours[first + j, k]
            own[WIDTH], own[HEIGHT] = own[2] - own[0], own[3] - own[1]
            own[UPDATED], own[SEEN], own[HITS], own[SURE_HITS] = now, now, 1, sure[first + j]
            own[ID] = own[LAST_ROW] = track[first + j] = first + j
    return after[:known], shares[:sharing]


@kernel
def _place_in_shared_box(state: Floats, place: Integers, i: int, shared: Floats, box: Floats) -> None:
    """Set `box` for track `i`: it keeps its size, and the outermost track on each side touches that edge."""
    for axis in range(2):
        low, high = shared[axis], shared[axis + 2]
        side = min(state[i, WIDTH + axis], high - low)
        lowest = highest = True
        total = side
        for other in range(len(state)):
            if other != i and place[other] == place[i]:
                total += state[other, WIDTH + axis]
                lowest &= state[i, axis] <= state[other, axis]
                highest &= state[i, axis + 2] >= state[other, axis + 2]
        side *= max((high - low) / total, 1)  # together they fill it
        start = (state[i, axis] + state[i, axis + 2] - side) / 2
        if lowest != highest:
            start = low if lowest else high - side
        box[axis] = min(max(start, low), high - side)
        box[axis + 2] = box[axis] + side


@kernel
def distance_to_share(shares: Floats, time: Floats, when: float, point: Floats) -> float:
    """From `point` to the share that is nearest in time."""
    box = shares[0]
    for each in shares:
        if abs(time[int(each[0])] - when) < abs(time[int(box[0])] - when):
            box = each
    return float(np.hypot((box[2] + box[4]) / 2 - point[0], (box[3] + box[5]) / 2 - point[1]))
