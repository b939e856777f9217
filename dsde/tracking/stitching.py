"""The offline stitcher: joins tracklets, end to start, by the assignment of least total cost.

A tracklet alone may be too short to show a speed or a colour. So the assignment is solved several times,
surest links first, and each time a tracklet is described together with those that it was last joined to.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from dsde.boxes import sides, spans_as_pairs
from dsde.tracking.contract import Flags, Floats, Integers

_ROUNDS = 0.5, 0.75, 1.0, 1.0  # shares of the highest cost
_BRIEF = 0.1  # seconds: sightings that spread over this long show half of a velocity


class Tracklets(NamedTuple):
    """Sightings, in order of tracklet and then time. Tracklets are numbered from 0 in order of start."""

    tracklet: Integers
    time: Floats
    boxes: Floats
    looks: Floats  # (rows, any), such as colours
    weight: Floats  # how well each shows the whole object

    @property
    def firsts(self) -> Integers:
        return np.flatnonzero(np.diff(self.tracklet, prepend=-1))

    @property
    def lasts(self) -> Integers:
        return np.flatnonzero(np.diff(self.tracklet, append=-1))


class Ends(NamedTuple):
    """What tracks are like at one end of a tracklet."""

    row: Integers
    velocity: Floats  # pixels a second
    sureness: Floats  # of the velocity, from 0 to 1
    sides: Floats  # the usual width and height
    looks: Floats
    sightings: Integers  # how many it was judged from

    def take(self, which: Integers) -> "Ends":
        return Ends._make(each[which] for each in self)


class Memory(NamedTuple):
    """The seconds of a track from which its velocity, and its size and looks, are taken."""

    motion: float
    looks: float


Cost = Callable[[Ends, Ends], Floats]  # of going on from each of the first ends to each of the second


def stepped_out(tails: Ends, heads: Ends, boxes: Floats, size: tuple[int, int]) -> Flags:
    """Whether each of the first was leaving the picture, or each of the second was entering it."""

    def heads_for_edge(ends: Ends, velocity: Floats) -> Flags:
        room = np.hstack([boxes[ends.row, :2], size[::-1] - boxes[ends.row, 2:]])
        ahead = np.take_along_axis(room, np.hstack([-velocity, velocity]).argmax(axis=1)[:, None], 1)[:, 0]
        return np.asarray(2 * ahead < ends.sides.min(axis=1))

    return heads_for_edge(tails, tails.velocity) | heads_for_edge(heads, -heads.velocity)


def starting_within(tracklets: Tracklets, latest: Floats) -> tuple[Integers, Integers]:
    """Each tracklet with each that starts after its end, and by its `latest` time."""
    starts, ends = tracklets.time[tracklets.firsts], tracklets.time[tracklets.lasts]
    return spans_as_pairs(np.searchsorted(starts, ends, "right"), np.searchsorted(starts, latest, "right"))


def stitch(
    tracklets: Tracklets, pairs: tuple[Integers, Integers], cost: Cost, highest: float, memory: Memory
) -> Integers:
    """The track of each tracklet, named by its first one. Only `pairs` that cost under `highest` can join."""
    (earlier, later), count = pairs, len(tracklets.firsts)
    track = np.arange(count)
    for share in _ROUNDS if len(earlier) else ():
        tails, heads = (_ends(tracklets, track, direction, memory) for direction in (-1, 1))
        costs = cost(tails.take(earlier), heads.take(later))
        cheap = costs < share * highest
        track = _assign(count, earlier[cheap], later[cheap], costs[cheap] - share * highest)
    return track


def _assign(count: int, earlier: Integers, later: Integers, gains: Floats) -> Integers:
    """Each tracklet goes on as a later one, or as none, which gains 0. `gains` are negative."""
    own = np.arange(count)
    places = np.r_[earlier, own].astype(np.int32), np.r_[later, own + count].astype(np.int32)
    weights = np.r_[gains, np.zeros(count)] + 1 - gains.min(initial=0)  # the solver takes 0 for no edge
    following = min_weight_full_bipartite_matching(coo_array((weights, places), (count, 2 * count)).tocsr())[
        1
    ]
    track = own.tolist()
    for tracklet, successor in enumerate(following.tolist()):
        if successor < count:
            track[successor] = track[tracklet]
    return np.array(track)


def _ends(tracklets: Tracklets, track: Integers, direction: int, memory: Memory) -> Ends:
    """At each tracklet's start, looking ahead along its track (1), or at its end, looking back (-1)."""
    rows = tracklets.firsts if direction > 0 else tracklets.lasts
    time, owner = tracklets.time, track[tracklets.tracklet]
    order = np.lexsort((direction * time, owner))
    keys = owner + 1j * direction * time  # complex numbers sort by their real part first
    here = np.searchsorted(keys[order], keys[rows])

    def recent(seconds: float) -> tuple[Integers, Integers, Callable[[Floats], Floats]]:
        """Each end with each of its sightings, and a function that averages over them."""
        stops = np.searchsorted(keys[order], keys[rows] + 1j * seconds, "right")
        end, place = spans_as_pairs(here, stops)
        weight, starts = tracklets.weight[order[place], None], np.flatnonzero(np.diff(end, prepend=-1))
        total = np.add.reduceat(weight, starts)
        return end, order[place], lambda values: np.add.reduceat(weight * values, starts) / total

    end, seen, mean = recent(memory.motion)
    elapsed = (time[seen] - time[rows][end])[:, None]
    elapsed -= mean(elapsed)[end]
    spread = mean(elapsed**2)
    centres = (tracklets.boxes[seen, :2] + tracklets.boxes[seen, 2:]) / 2
    velocity = mean(elapsed * centres) / (spread + _BRIEF**2)
    end, seen, mean = recent(memory.looks)
    usual, looks = mean(sides(tracklets.boxes[seen])), mean(tracklets.looks[seen])
    return Ends(rows, velocity, (spread / (spread + _BRIEF**2))[:, 0], usual, looks, np.bincount(end))
