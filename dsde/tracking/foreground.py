"""From regions of foreground to tracks, using the future as well as the past.

Regions are associated forwards and backwards in time. Where both passes agree, and no box is shared, they
form a tracklet. The stitcher joins tracklets, and each track is then judged as a whole.
"""

import numpy as np
import pandas as pd

from dsde.boxes import centres, shared_areas
from dsde.regions import COLOURS, NOVELTY, SURE
from dsde.tracking import paths
from dsde.tracking.association import associate
from dsde.tracking.contract import Floats, Integers, Scene
from dsde.tracking.objects import Judge
from dsde.tracking.parameters import Parameters
from dsde.tracking.paths import Paths, colour_difference
from dsde.tracking.pieces import group_pieces
from dsde.tracking.rejoining import with_hidden_joined, with_pieces_joined
from dsde.tracking.sightings import Sightings
from dsde.tracking.stitching import Ends, Memory, Tracklets, starting_within, stepped_out, stitch


def follow_foreground(regions: pd.DataFrame, scene: Scene, parameters: Parameters) -> pd.DataFrame:
    """Decide which regions are objects, and give each object a box in every frame of its life."""
    passes = _Passes(Sightings.of(regions, scene), scene, parameters)
    judge = Judge(passes.seen, scene, parameters)
    trimmed = (judge.trimmed(rows) for rows in passes.tracks())
    found = Paths.join([passes.path(rows) for rows in trimmed if len(rows) and judge.is_object(rows)])
    if len(found.track):
        found = with_hidden_joined(with_pieces_joined(found, scene, parameters), scene, parameters)
    return paths.as_table(paths.smoothed(found, scene, parameters.smoothing), scene)


class _Passes:
    """What the two passes found.

    `after` and `before` hold an object's places in shared boxes, by the last row that it had to itself
    before them and by the first after them. Each is the shared row, its own row and its box, in time order.
    """

    def __init__(self, regions: Sightings, scene: Scene, parameters: Parameters) -> None:
        self._scene, self._parameters = scene, parameters
        usable = (regions.cues[:, NOVELTY] > SURE) & ~regions.still
        limits = parameters.piece_distance, parameters.solid
        whole, _ = regions.joined(
            group_pieces(regions.frame_starts, regions.boxes, regions.area, usable, *limits)
        )
        forward = associate(whole, 1, parameters)
        self.seen, joined_row = whole.joined(forward.leader)
        forward.shares[:, :2] = joined_row[forward.shares[:, :2].astype(int)]
        backward = associate(self.seen, -1, parameters)
        self.after, self.before = _by_own_row(forward.shares), _by_own_row(backward.shares)
        shared = np.r_[forward.shares[:, 0], backward.shares[:, 0]].astype(int)
        self._rows, tracklet = self._cut(forward.track[np.unique(forward.leader)], backward.track, shared)
        own = self.seen.take(self._rows)
        self._tracklets = Tracklets(tracklet, own.time, own.boxes, own.cues, own.area)
        # When the object of each row was last, and first, known to be anywhere: maybe in a shared box.
        self._left_at, self._came_at = self.seen.time.copy(), self.seen.time.copy()
        for known, shares, end in ((self._left_at, self.after, -1), (self._came_at, self.before, 0)):
            for row, places in shares.items():
                known[row] = self.seen.time[int(places[end, 0])]

    def _cut(self, forward: Integers, backward: Integers, shared: Integers) -> tuple[Integers, Integers]:
        """The rows that are not shared, in order of tracklet, and their tracklets."""
        rows = np.argsort(forward, kind="stable")
        is_shared = np.isin(rows, shared)
        ends = np.isin(rows, list(self.after)) | is_shared
        starts = np.isin(rows, list(self.before)) | is_shared
        starts |= np.r_[True, (np.diff(forward[rows]) != 0) | (np.diff(backward[rows]) != 0) | ends[:-1]]
        first_row = rows[starts][np.cumsum(starts) - 1][~is_shared]
        order = np.argsort(first_row, kind="stable")
        return rows[~is_shared][order], np.unique(first_row[order], return_inverse=True)[1]

    def tracks(self) -> list[Integers]:
        """The rows of each track, in order of time."""
        if not len(self._rows):
            return []
        parameters, lasts = self._parameters, self._rows[self._tracklets.lasts]
        pairs = starting_within(self._tracklets, self._left_at[lasts] + self._longest_gap(lasts))
        memory = Memory(parameters.motion_seconds, parameters.looks_seconds)
        track = stitch(self._tracklets, pairs, self._cost, parameters.link_cost, memory)
        track = track[self._tracklets.tracklet]
        order = np.argsort(track, kind="stable")
        return np.split(self._rows[order], np.flatnonzero(np.diff(track[order])) + 1)

    def _longest_gap(self, rows: Integers) -> Floats:
        return np.maximum(self._parameters.longest_gap, 2.5 * self.seen.step[rows])

    def _cost(self, tails: Ends, heads: Ends) -> Floats:
        """In object sizes: how far it strayed from its course, plus how much it changed."""
        seen, parameters = self.seen, self._parameters
        last, first = self._rows[tails.row], self._rows[heads.row]
        gap, step = seen.time[first] - seen.time[last], seen.step[last]
        unseen = np.maximum(self._came_at[first] - self._left_at[last], 0)
        side = np.sqrt(np.maximum(tails.sides, heads.sides).prod(axis=1))
        shift = centres(seen.boxes[first]) - centres(seen.boxes[last])
        strayed = np.mean([np.hypot(*(shift - each.velocity * gap[:, None]).T) for each in (tails, heads)], 0)
        miss = np.minimum(strayed, np.hypot(*shift.T) + side / 2) / side / (1 + gap / 2)
        for pair in np.flatnonzero(unseen < gap - 1.5 * step).tolist():
            by_share = self._distance_by_shares(last[pair], first[pair]) / side[pair]
            miss[pair] = (miss[pair] + min(miss[pair], by_share)) / 2
        colours = colour_difference(tails.looks[:, COLOURS], heads.looks[:, COLOURS]) / parameters.link_colour
        novelty = parameters.link_novelty * np.abs(tails.looks - heads.looks)[:, NOVELTY]
        growth = parameters.link_growth * np.abs(np.log(tails.sides.max(axis=1) / heads.sides.max(axis=1)))
        costs = miss + colours + novelty + growth + parameters.link_wait * unseen / self._longest_gap(last)
        # Short tracklets may bridge only short gaps.
        shorter, longer = np.sort([tails.sightings, heads.sightings], axis=0) * step
        back_in = unseen <= np.maximum(parameters.longest_outside, 1.5 * step)
        back_in &= (shared_areas(seen.boxes[last], seen.boxes[first]) > 0) | (unseen < gap - 1.5 * step)
        gone = stepped_out(tails, heads, self._tracklets.boxes, self._scene.size) & ~back_in
        return np.where((unseen <= 2 * shorter + longer / 2) & ~gone, costs, np.inf)

    def _distance_by_shares(self, last: int, first: int) -> float:
        """From either row to where a pass had put the other's object, in a shared box, nearest that time."""
        seen, nearest = self.seen, np.inf
        for places, row in ((self.after.get(last), first), (self.before.get(first), last)):
            if places is not None:
                place = places[np.abs(seen.time[places[:, 0].astype(int)] - seen.time[row]).argmin(), 2:]
                nearest = min(nearest, np.hypot(*(centres(place) - centres(seen.boxes[row]))))
        return nearest

    def path(self, rows: Integers) -> Paths:
        """A track in every frame of its life. Between its own boxes it stays inside those that it shares."""
        seen, own = self.seen, self.seen.take(rows)
        ends = [each[row] for each, row in ((self.before, rows[0]), (self.after, rows[-1])) if row in each]
        position = np.concatenate([own.position, *(seen.position[each[:, 0].astype(int)] for each in ends)])
        boxes, order = np.concatenate([own.boxes, *(each[:, 2:] for each in ends)]), np.argsort(position)
        every = np.arange(position.min(), position.max() + 1)
        boxes = paths.interpolated(every, position[order], boxes[order])
        unplaced = ~np.isin(every, position)
        hidden = unplaced.copy()
        for places in (
            each[row] for each in (self.after, self.before) for row in rows.tolist() if row in each
        ):
            shared = places[:, 0].astype(int)
            shared = shared[(seen.position[shared] >= every[0]) & (seen.position[shared] <= every[-1])]
            shared = shared[unplaced[seen.position[shared] - every[0]]]
            at, within = seen.position[shared] - every[0], seen.boxes[shared]
            push = np.maximum(within[:, :2] - boxes[at, :2], 0) + np.minimum(within[:, 2:] - boxes[at, 2:], 0)
            boxes[at] += np.hstack([push, push])
            hidden[at] = False
        rest = paths.interpolated(
            every, own.position, np.column_stack([own.area, own.score, own.cues[:, COLOURS]])
        )
        return Paths(np.full(len(every), rows[0]), every, boxes, rest[:, 0], rest[:, 1], rest[:, 2:], hidden)


def _by_own_row(shares: Floats) -> dict[int, Floats]:
    shares = shares[np.argsort(shares[:, 1], kind="stable")]
    rows, starts = np.unique(shares[:, 1].astype(int), return_index=True)
    return dict(zip(rows.tolist(), np.split(shares, starts[1:]), strict=False))
