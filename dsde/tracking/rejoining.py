"""One body is one track: joins tracks that are pieces of one body, or one body before and after it hid."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from dsde.boxes import areas, centres, is_flat, same_frame, shared_areas, shared_sides, sides
from dsde.tracking.bodies import UPRIGHT, cut_by_picture
from dsde.tracking.contract import Flags, Floats, Integers, Scene
from dsde.tracking.parameters import Parameters
from dsde.tracking.paths import Paths, colour_difference, interpolated
from dsde.tracking.stitching import Ends, Memory, Tracklets, starting_within, stepped_out, stitch


def with_pieces_joined(paths: Paths, scene: Scene, parameters: Parameters) -> Paths:
    """Two tracks are one body if they are together whenever both exist, and at some time in one box.

    People who walk together are not: they are seen side by side.
    """
    by_frame = np.argsort(paths.position, kind="stable")
    a, b = (by_frame[each] for each in same_frame(paths.position[by_frame], paths.position[by_frame]))
    a, b = a[paths.track[a] < paths.track[b]], b[paths.track[a] < paths.track[b]]
    one, other, (firsts, lasts) = paths.boxes[a], paths.boxes[b], paths.bounds
    side = np.maximum(sides(one), sides(other)).max(axis=1)
    at_edge = cut_by_picture(paths.boxes, np.array(scene.size[::-1])) > 0
    # Legs under a table, or the far half of someone who falls, appear in line with the rest of the body.
    appears = (b == firsts[paths.track[b]]) & (a > firsts[paths.track[a]]) & ~at_edge[b]
    stacked = 2 * shared_sides(one, other)[:, 0] > np.minimum(sides(one), sides(other))[:, 0]
    nested = _are_nested(one, other) | (appears & (stacked | is_flat(one) & is_flat(other)))
    for own, rest in ((a, b), (b, a)):  # a piece comes out of the other's box, or goes back into it
        moment = np.ceil(parameters.mature / scene.steps[paths.position[own]]).astype(int)
        track = paths.track[rest]
        for end, direction in ((firsts, -1), (lasts, 1)):
            then = (rest + direction * moment).clip(firsts[track], lasts[track])
            nested |= (own == end[paths.track[own]]) & _are_nested(paths.boxes[own], paths.boxes[then])
    seen = ~paths.hidden[a] & ~paths.hidden[b]
    pairs = pd.DataFrame(
        {
            "a": paths.track[a],
            "b": paths.track[b],
            "near": -shared_sides(one, other).min(axis=1) <= parameters.piece_distance * side,
            "nested": nested,
            "abreast": scene.steps[paths.position[a]] * (seen & _are_abreast(one, other)),
            # One goes out where the other comes in.
            "passing": (a == lasts[paths.track[a]]) & (b < lasts[paths.track[b]]) & at_edge[a],
        }
    )
    measures = {"near": "mean", "nested": "any", "abreast": "sum", "passing": "any", "a": "size"}
    facts = pairs.groupby(["a", "b"]).agg(measures).rename(columns={"a": "frames"})
    facts = facts.sort_values("frames", ascending=False, kind="stable")
    together = (facts.near >= parameters.together) & (facts.abreast < parameters.mature) & ~facts.passing
    body = _bodies(len(firsts), facts.index[together & facts.nested], facts.index[~together])
    return _merged(paths._replace(track=body[paths.track]))


def _bodies(count: int, same: Iterable[tuple[int, int]], distinct: Iterable[tuple[int, int]]) -> Integers:
    """A body for each track. A piece that lies between two people joins the first that it is paired with."""
    body, others = np.arange(count), [set[int]() for _ in range(count)]
    for one, other in distinct:
        others[one].add(other)
        others[other].add(one)
    for one, other in same:
        kept, joined = body[one], body[other]
        if kept != joined and not (body[list(others[kept])] == joined).any():
            body[body == joined] = kept
            others[kept] |= others[joined]
    return body


def _are_nested(one: Floats, other: Floats) -> Flags:
    return 2 * shared_areas(one, other) >= np.minimum(areas(one), areas(other))


def _are_abreast(one: Floats, other: Floats) -> Flags:
    """Both upright, and level with each other."""
    (width, height), (other_width, other_height) = sides(one).T, sides(other).T
    level = 2 * shared_sides(one, other)[:, 1] > np.maximum(height, other_height)
    upright = (height > UPRIGHT * width) & (other_height > UPRIGHT * other_width)
    return np.asarray(level & upright & ~_are_nested(one, other))


def _merged(paths: Paths) -> Paths:
    """A track's rows in one frame become one, whose box holds those that were seen."""
    paths = paths.take(np.lexsort((-paths.area, paths.hidden, paths.position, paths.track)))
    is_main = (np.diff(paths.track, prepend=-1) != 0) | (np.diff(paths.position, prepend=-1) != 0)
    whole, into = paths.take(np.flatnonzero(is_main)), np.cumsum(is_main) - 1
    piece = ~is_main & ~paths.hidden
    np.minimum.at(whole.boxes[:, :2], into[piece], paths.boxes[piece, :2])
    np.maximum.at(whole.boxes[:, 2:], into[piece], paths.boxes[piece, 2:])
    np.add.at(whole.area, into[piece], paths.area[piece])
    return Paths.join([whole])


def with_hidden_joined(paths: Paths, scene: Scene, parameters: Parameters) -> Paths:
    """Nobody vanishes in the middle of the picture, so a track that ends there goes on as one nearby.

    A long gap needs a like shape, and a sign of something to hide behind: they came out further along their
    way, or their box was partly covered. One who comes back may have used a door, and is waited for less.
    """
    time, boxes, lasts = scene.times[paths.position], paths.boxes, paths.bounds[1]

    def cost(tails: Ends, heads: Ends) -> Floats:
        last, first = tails.row, heads.row
        gap, shift = time[first] - time[last], centres(boxes[first]) - centres(boxes[last])
        lengths = tails.sides.max(axis=1), heads.sides.max(axis=1)
        apart = np.hypot(*np.minimum(shared_sides(boxes[last], boxes[first]), 0).T) / np.maximum(*lengths)
        change = colour_difference(tails.looks, heads.looks) / parameters.link_colour
        change += parameters.link_growth * np.abs(np.log(lengths[0] / lengths[1]))
        through = (apart > 0) & np.all(
            [(each.velocity * shift).sum(axis=1) > 0 for each in (tails, heads)], 0
        )
        longest = np.where(through, parameters.longest_hidden, parameters.longest_hidden / 2)
        alike = np.abs(np.log2(tails.sides / heads.sides)).max(axis=1) < 1
        shown = (areas(boxes[each.row]) / each.sides.prod(axis=1) for each in (tails, heads))
        hid = alike & (through | (np.minimum(*shown) < parameters.covered))
        longest = np.where(hid, longest, np.minimum(longest, parameters.longest_gap))
        outside = stepped_out(tails, heads, boxes, scene.size)
        longest = np.where(outside, parameters.longest_outside * (apart == 0), longest)
        # A body that falls changes its looks at once, so they count for less the shorter the gap is.
        change = np.minimum(change, 2 * parameters.hidden_cost)
        costs = apart * np.where(through, 1, 2 * parameters.hidden_cost) + change * np.minimum(
            gap / max(parameters.longest_gap, 1e-9), 1
        )
        seen_for = np.minimum(tails.sightings, heads.sightings) * scene.steps[paths.position[last]]
        brief = seen_for < np.minimum(gap, parameters.looks_seconds) / 2
        return np.where((gap <= longest) & ~brief, costs, np.inf)

    tracklets = Tracklets(paths.track, time, boxes, paths.colours, paths.area)
    pairs = starting_within(tracklets, time[lasts] + parameters.longest_hidden)
    memory = Memory(parameters.motion_seconds, parameters.looks_seconds)
    track = stitch(tracklets, pairs, cost, parameters.hidden_cost, memory)
    paths = Paths.join([paths._replace(track=track[paths.track])])
    gaps = np.flatnonzero((np.diff(paths.track) == 0) & (np.diff(paths.position) > 1))
    return Paths.join([paths, *(_between(paths.take(slice(row, row + 2))) for row in gaps)])


def _between(ends: Paths) -> Paths:
    """The hidden rows between two."""
    position = np.arange(ends.position[0] + 1, ends.position[1])
    rows = ends.take(np.zeros(len(position), np.int64))
    boxes = interpolated(position, ends.position, ends.boxes)
    return rows._replace(position=position, boxes=boxes, hidden=np.ones(len(position), bool))
