"""The tracker's first pass: frame-to-frame association, in one direction of time.

Each track has a constant-velocity (alpha-beta) filter, and tracks and boxes are paired by optimal assignment.
A track whose object has merged with another's goes on inside the shared box.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from dsde.compiling import kernel
from dsde.regions import COLOURS, NOVELTY, SURE
from dsde.tracking.bodies import UPRIGHT
from dsde.tracking.contract import Flags, Floats, Integers
from dsde.tracking.parameters import Parameters
from dsde.tracking.pieces import FIGURE
from dsde.tracking.sightings import Sightings

MOSTLY = 0.5  # the share of a box that lies in another of which it is part

# The columns of a track's state. It starts with the box, as last estimated.
VX, VY, UPDATED, SEEN, HITS, WIDTH, HEIGHT, ID, LAST_ROW, SURE_HITS, COLOUR = range(4, 15)
_COLUMNS = COLOUR + 9


class _Limits(NamedTuple):
    """The fields of `Parameters` that the kernels need, in a form that numba takes."""

    gate: float
    growth_weight: float
    colour_scale: float
    patience: float
    quick: float
    mature: float
    smallest_share: float
    memory: float
    least_room: float


class Association(NamedTuple):
    """What one pass made of each box, and where it put the objects that shared one."""

    track: Integers
    leader: Integers  # the row of the main piece of the same object; for most, their own
    shares: Floats  # (n, 6): the shared row, the object's last row of its own, and its box


def associate(seen: Sightings, direction: int, parameters: Parameters) -> Association:
    """Follow the sightings forwards (1) or backwards (-1). Rows are numbered as in `seen` either way."""
    limits = _Limits(*(float(getattr(parameters, name)) for name in _Limits._fields))
    row = np.arange(len(seen.time))[::direction]
    seen = seen.take(row)
    time, boxes, still = direction * seen.time, np.ascontiguousarray(seen.boxes), seen.still
    colours, sure = np.array(seen.cues[:, COLOURS], order="C"), seen.cues[:, NOVELTY] > SURE
    track, leader = np.full(len(row), -1), np.arange(len(row))
    state, shares = np.empty((0, _COLUMNS)), [np.empty((0, 6))]
    for first, stop in pairwise(seen.frame_starts.tolist()):
        now, step = time[first], seen.step[first]
        state, costs = _predict(state, now, step, boxes[first:stop], colours[first:stop], limits)
        tracks, rows = linear_sum_assignment(costs)
        paired = costs[tracks, rows] < limits.gate
        state, shared = _update(
            state, tracks[paired], rows[paired], first, stop, now, step, boxes, colours, sure, still,
            track, leader, limits,
        )  # fmt: skip
        if len(shared):
            shares.append(shared)
    placed = np.concatenate(shares)[::direction]
    placed[:, :2] = row[placed[:, :2].astype(int)]
    return Association(track[row], row[leader][row], placed)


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
def _are_neighbours(box: Floats, other: Floats) -> bool:
    """Whether they are like vehicles in a lane, or like two people, and so no pieces of one body."""
    width, height = box[2] - box[0], box[3] - box[1]
    other_width, other_height = other[2] - other[0], other[3] - other[1]
    level = min(box[3], other[3]) - max(box[1], other[1])
    if level <= 0 and height < UPRIGHT * width and other_height < UPRIGHT * other_width:
        return bool(min(width, other_width) > MOSTLY * max(width, other_width))
    whole = height > FIGURE * width and other_height > FIGURE * other_width
    if whole or min(box[2], other[2]) <= max(box[0], other[0]):
        level = min(height, other_height)
    return bool(height > width and other_height > other_width and level > MOSTLY * max(height, other_height))


@kernel
def _grow(box: Floats, other: Floats) -> None:
    for edge in range(2):
        box[edge], box[edge + 2] = min(box[edge], other[edge]), max(box[edge + 2], other[edge + 2])


@kernel
def _predict(
    state: Floats, now: float, step: float, boxes: Floats, colours: Floats, limits: _Limits
) -> tuple[Floats, Floats]:
    """The tracks that are still alive, moved on to `now`, and the cost of pairing each with each box."""
    alive = 0
    for i in range(len(state)):
        # The allowed gap grows with the number of hits, so that specks do not join up across frames.
        if now - state[i, SEEN] <= min(state[i, HITS] * step, max(limits.patience, 2 * step)) + 0.6 * step:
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
            cost = (
                np.sqrt(miss) / (min(max(step / limits.quick, 1), 3) if own[HITS] == 1 else 1)
                + limits.growth_weight * growth
            )
            if cost < limits.gate or _inside(own, box) > MOSTLY:
                cost += min(_colour_distance(own[COLOUR:], colours[j]) / limits.colour_scale, 1.0) / 2
                costs[i, j] = limits.gate * cost / (cost + 1)
            else:
                costs[i, j] = limits.gate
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
    sure: Flags,
    still: Flags,
    track: Integers,
    leader: Integers,
    limits: _Limits,
) -> tuple[Floats, Floats]:
    """Take in one frame's pairs. Writes `track` and `leader` in place; returns the state and the shares."""
    count, known = stop - first, len(state)
    seen = boxes[first:stop].copy()
    owner, place = np.full(count, -1), np.full(known, -1)
    for k in range(len(rows)):
        owner[rows[k]], place[tracks[k]] = tracks[k], rows[k]

    # A track with no box of its own may be inside another's. A still box holds only one body.
    members = np.ones(count, np.int64)
    for i in range(known):
        if place[i] < 0 and state[i, SURE_HITS] * step >= limits.mature:
            best, most = -1, MOSTLY
            for j in range(count):
                fits = not still[first + j] and _inside(seen[j], state[i]) > limits.smallest_share
                if fits and _inside(state[i], seen[j]) > most:
                    best, most = j, _inside(state[i], seen[j])
            if best >= 0:
                place[i] = best
                if owner[best] >= 0 and state[owner[best], SURE_HITS] * step >= limits.mature:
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
            and room[j] < limits.least_room * (seen[j, 2] - seen[j, 0]) * (seen[j, 3] - seen[j, 1])
        ):
            place[i], members[j], state[i, SURE_HITS] = -1, 1, 0

    # A box with no track may be a piece of an object that has one.
    for j in range(count):
        for i in range(known if owner[j] < 0 and not still[first + j] else 0):
            main = place[i]
            if main < 0 or still[first + main]:
                continue
            if _inside(seen[j], state[i]) > MOSTLY and not _are_neighbours(seen[j], seen[main]):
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
        rate = max(1 - np.exp(-elapsed / limits.memory), 1 / (own[HITS] + 1))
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
