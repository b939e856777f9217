"""From each frame's proposals to tracks, using the future as well as the past.

Proposals are associated forwards and backwards in time. Where both passes agree, and no box is shared, they
form a tracklet. Tracklets are joined by one optimal assignment; then each track is judged as a whole, and
its gaps are filled and its boxes smoothed.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsde.boxes import areas, overlaps, shared_areas
from dsde.frames import BOX
from dsde.regions import COLOURS, NOVELTY, SURE, WEAK
from dsde.tracking.contract import Scene
from dsde.tracking.parameters import Parameters

if TYPE_CHECKING:
    from dsde.tracking.association import Association

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]

ENDS = 1.5  # seconds at each end of a tracklet that give its size and colours
SHORTEST = 0.35  # seconds of steady sightings
SAME_BOX = 0.5  # intersection over union
OBVIOUS = 0.004  # share of the frame. Each tenfold less must travel once more its own size
DOUBT_TRAVEL = 16.0  # and so far must a track of no novelty
_APART = 1e6  # seconds added at each break in the footage, so that no track crosses it
_COLUMNS = ["frame", *BOX, "area", "score", "track"]


def follow_foreground(regions: pd.DataFrame, scene: Scene, parameters: Parameters) -> pd.DataFrame:
    """Decide which regions are objects, and give each object a track."""
    proposals = _Sightings(
        scene.positions(regions),
        regions[BOX].to_numpy(np.float64),
        regions.area.to_numpy(np.float64),
        regions.score.to_numpy(np.float64),
        np.array(regions.cues.tolist(), np.float64),
    )
    return _Tracker(proposals, scene.frames, scene.times, scene.size, scene.established, parameters).run()[0]


class _Sightings(NamedTuple):
    """Boxes in time order. `position` is on the timeline."""

    position: Integers
    boxes: Floats
    area: Floats
    score: Floats
    cues: Floats

    def joined(self, leader: Integers) -> tuple["_Sightings", Integers]:
        """With the pieces of each object made one, and the new row of each old one."""
        mains, row = np.unique(leader, return_inverse=True)
        boxes, area = self.boxes[mains], np.bincount(row, self.area).astype(np.float64)
        sure = self.cues[:, NOVELTY] > SURE  # a doubtful piece does not widen the box
        np.minimum.at(boxes[:, :2], row[sure], self.boxes[sure, :2])
        np.maximum.at(boxes[:, 2:], row[sure], self.boxes[sure, 2:])
        return _Sightings(self.position[mains], boxes, area, self.score[mains], self.cues[mains]), row


class _Tracker:
    def __init__(
        self,
        proposals: _Sightings,
        frames: Integers,
        times: Floats,
        size: tuple[int, int],
        established: pd.DataFrame | None,
        parameters: Parameters,
    ) -> None:
        from dsde.tracking.association import associate, frame_starts, group_pieces

        self.parameters = parameters
        self.frames, self.times, self.size = frames, times, size
        self.obvious = OBVIOUS * size[0] * size[1]
        steps = np.diff(times)
        steps = steps[(steps > 0) & (steps < _APART / 2)]
        self.step = float(np.median(steps)) if len(steps) else 1.0

        def one_pass(seen: _Sightings, direction: int) -> "Association":
            position, boxes = seen.position[::direction].copy(), seen.boxes[::direction].copy()
            return associate(direction * times[position], position, boxes, seen.cues[::direction], self.step)

        boxes, usable = np.ascontiguousarray(proposals.boxes), proposals.cues[:, NOVELTY] > SURE
        whole, row_of = proposals.joined(
            group_pieces(frame_starts(proposals.position), boxes, proposals.area, usable)
        )
        forward = one_pass(whole, 1)
        self.seen, joined_row = whole.joined(forward.leader)
        self.row_of = joined_row[row_of]
        backward = one_pass(self.seen, -1)
        last = len(self.seen.position) - 1
        mains = np.unique(forward.leader)
        self.time = times[self.seen.position]
        self.velocity_in, self.velocity_out = forward.velocity[mains], -backward.velocity[::-1]
        forward.shares[:, :2] = joined_row[forward.shares[:, :2].astype(int)]
        backward.shares[:, :2] = last - backward.shares[:, :2]
        self.after, self.before = _by_own_row(forward.shares), _by_own_row(backward.shares[::-1])
        shared = np.zeros(last + 1, bool)
        shared[np.r_[forward.shares[:, 0], backward.shares[:, 0]].astype(int)] = True
        self.shared = shared
        self.tracklets = self._cut(forward.track[mains], backward.track[::-1])
        self.known = self._established_rows(established)

    def _cut(self, forward: Integers, backward: Integers) -> list[Integers]:
        """The rows of each tracklet, in order of their starts."""
        order = np.argsort(forward, kind="stable")
        shares_next = np.isin(order, list(self.after)) | self.shared[order]
        shares_previous = np.isin(order, list(self.before)) | self.shared[order]
        cuts = (np.diff(forward[order]) != 0) | (np.diff(backward[order]) != 0)
        pieces = np.split(order, np.flatnonzero(cuts | shares_next[:-1] | shares_previous[1:]) + 1)
        return sorted((rows for rows in pieces if not self.shared[rows[0]]), key=lambda rows: rows[0])

    def run(self) -> tuple[pd.DataFrame, NDArray[np.bool_]]:
        kept, tables = np.zeros(len(self.time), bool), [np.empty((0, 8))]
        for rows in self._joined():
            rows = self._trimmed(rows)
            if len(rows) and self._is_object(rows):
                table, covered = self._path(rows)
                kept[covered] = True
                tables.append(np.column_stack([table, np.full(len(table), len(tables))]))
        found = pd.DataFrame(np.concatenate(tables), columns=_COLUMNS)
        found = found.astype({name: np.int64 for name in _COLUMNS if name != "score"})
        return found, (kept | self._within(found))[self.row_of]

    def _within(self, found: pd.DataFrame) -> NDArray[np.bool_]:
        """Which sightings lie mostly in an object's box: parts of it that came loose."""
        rows, boxes = self._paired(found)
        own = self.seen.boxes[rows]
        inside = shared_areas(own, boxes) > SAME_BOX * areas(own)
        return np.isin(np.arange(len(self.time)), rows[inside])

    def _paired(self, table: pd.DataFrame) -> tuple[Integers, Floats]:
        """Each sighting's row with each of the table's boxes in its frame."""
        own = pd.DataFrame({"frame": self.frames[self.seen.position], "row": range(len(self.time))})
        pairs = own.merge(table[["frame", *BOX]], on="frame")
        return pairs.row.to_numpy(), pairs[BOX].to_numpy(np.float64)

    def _joined(self) -> Iterator[Integers]:
        """The rows of each track: the tracklets, chained by the assignment of least total cost."""
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import min_weight_full_bipartite_matching

        count = len(self.tracklets)
        if not count:
            return
        earlier, later, costs = self._links()
        own = np.arange(count)  # a tracklet may also go unjoined, at the highest cost
        places = np.r_[earlier, own].astype(np.int32), np.r_[later, own + count].astype(np.int32)
        graph = coo_array(
            (1 + np.r_[costs, np.full(count, self.parameters.link_cost)], places), (count, 2 * count)
        )
        following = min_weight_full_bipartite_matching(graph.tocsr())[1].tolist()
        for first in sorted(set(range(count)) - set(following)):
            chain = [first]
            while following[chain[-1]] < count:
                chain.append(following[chain[-1]])
            yield np.concatenate([self.tracklets[k] for k in chain])

    def _links(self) -> tuple[Integers, Integers, Floats]:
        """Pairs of tracklets that may be one object, and the cost of each."""
        from dsde.tracking.association import distance_to_share

        seen, time = self.seen, self.time
        firsts, lasts = (np.array([rows[k] for rows in self.tracklets]) for k in (0, -1))
        lasted = np.array([len(rows) for rows in self.tracklets]) * self.step
        centres = (seen.boxes[:, :2] + seen.boxes[:, 2:]) / 2
        looks = np.column_stack([seen.boxes[:, 2:] - seen.boxes[:, :2], seen.cues])
        few = max(round(ENDS / self.step), 1)
        heads, tails = (
            np.array([looks[rows[part]].mean(axis=0) for rows in self.tracklets])
            for part in (slice(few), slice(-few, None))
        )
        # Where and when each was last known to be, which may be in a shared box.
        left_at, came_at = time[lasts], time[firsts]
        for k in range(len(firsts)):
            if lasts[k] in self.after:
                left_at[k] = time[int(self.after[lasts[k]][-1, 0])]
            if firsts[k] in self.before:
                came_at[k] = time[int(self.before[firsts[k]][0, 0])]
        longest = max(self.parameters.longest_gap, 2.5 * self.step)
        begin = np.searchsorted(time[firsts], time[lasts], "right")
        end = np.searchsorted(time[firsts], left_at + longest, "right")
        i = np.repeat(np.arange(len(firsts)), end - begin)
        j = np.arange(len(i)) - np.repeat(np.cumsum(end - begin) - end, end - begin)
        gap = time[firsts[j]] - time[lasts[i]]
        unseen = np.maximum(came_at[j] - left_at[i], 0)
        # A glimpse vouches for no more than a glimpse of absence.
        near = unseen <= 2 * np.minimum(lasted[i], lasted[j]) + 0.5 * np.maximum(lasted[i], lasted[j])
        i, j, gap, unseen = i[near], j[near], gap[near], unseen[near]

        side = np.sqrt(np.maximum(tails[i, :2], heads[j, :2]).prod(axis=1))
        shift = centres[firsts[j]] - centres[lasts[i]]
        misses = [
            np.hypot(*(shift - velocity * gap[:, None]).T)
            for velocity in (self.velocity_in[lasts[i]], self.velocity_out[firsts[j]])
        ]
        miss = np.minimum(np.mean(misses, axis=0), np.hypot(*shift.T) + side / 2) / side / (1 + gap / 2)
        for k in np.flatnonzero(unseen < gap - 1.5 * self.step).tolist():
            ways = [
                distance_to_share(shares, time, time[row], centres[row]) / side[k]
                for shares, row in (
                    (self.after.get(lasts[i[k]]), firsts[j[k]]),
                    (self.before.get(firsts[j[k]]), lasts[i[k]]),
                )
                if shares is not None
            ]
            miss[k] = (miss[k] + min([miss[k], *ways])) / 2
        colours = np.abs(tails[i, 2:] - heads[j, 2:])
        novelty, colours = colours[:, NOVELTY], colours[:, COLOURS] @ np.tile([1, 2, 2], 3) / 3
        growth = np.abs(np.log(tails[i, 1] / heads[j, 1]))
        costs = miss + colours / self.parameters.link_colour + novelty + growth + 0.5 * unseen / longest
        likely = costs < self.parameters.link_cost
        return i[likely], j[likely], costs[likely]

    def _established_rows(self, established: pd.DataFrame | None) -> NDArray[np.bool_]:
        """Which sightings are already published as objects."""
        known = np.zeros(len(self.time), bool)
        if established is not None and len(established):
            rows, boxes = self._paired(established)
            known[rows[overlaps(self.seen.boxes[rows], boxes) > SAME_BOX]] = True
        return known

    def _trimmed(self, rows: Integers) -> Integers:
        """Less what clings to a track's ends: specks, and the ghost that stays at the place that it left."""
        novel = np.flatnonzero(self.seen.cues[rows, NOVELTY] > WEAK / 2)
        if not len(novel):
            return rows[:0]
        first, stop, brief = novel[0], novel[-1] + 1, ENDS / self.step
        rows = rows[first * (first > brief) : stop if len(rows) - stop > brief else None]
        if self.step >= SHORTEST:
            return rows
        steady = self._steady(rows)
        sound = self.seen.area[rows] > self.obvious
        sound[1:-1] |= steady
        sound[:-2] |= steady
        sound[2:] |= steady
        return rows[sound.argmax() : len(rows) - sound[::-1].argmax()] if sound.any() else rows[:0]

    def _steady(self, rows: Integers) -> NDArray[np.bool_]:
        """For each but the first and the last, whether it lies where its close neighbours say it should."""
        boxes, time = self.seen.boxes[rows], self.time[rows]
        span = time[2:] - time[:-2]
        share = ((time[1:-1] - time[:-2]) / span.clip(1e-9))[:, None]
        expected = boxes[:-2] + share * (boxes[2:] - boxes[:-2])
        return (overlaps(boxes[1:-1], expected) > SAME_BOX) & (span < 3.5 * self.step)

    def _is_object(self, rows: Integers) -> bool:
        """An object keeps its shape from frame to frame. The smaller or less novel, the further it goes."""
        if self.known[rows].any():
            return True
        area, steady = np.median(self.seen.area[rows]), self._steady(rows)
        smallness = max(np.log10(self.obvious / area), 0)
        doubt = max(1 - self.seen.cues[rows, NOVELTY].mean() / SURE, 0)
        if self.step >= SHORTEST:  # in a time-lapse nothing is seen to move, so size alone must tell
            if smallness < 1 and not doubt:
                return True
        elif smallness:
            if (steady.sum() + 2) * self.step < SHORTEST or 2 * steady.sum() <= len(steady):
                return False
        elif len(rows) < 2 or len(rows) * self.step < SHORTEST / 2:
            return False
        # Both edges must move: one alone is growth.
        low, high = np.quantile(self.seen.boxes[rows], [0.02, 0.98], axis=0, method="nearest")
        travel = np.hypot(*np.minimum((high - low)[:2], (high - low)[2:])) / np.sqrt(area)
        return bool(travel >= smallness + DOUBT_TRAVEL * doubt)

    def _path(self, rows: Integers) -> tuple[Floats, Integers]:
        """A track's frame, box, area and score in every frame of its life, and the rows that it covers."""
        seen = self.seen
        first, last = seen.position[rows[[0, -1]]]
        shares = [each[row] for each in (self.after, self.before) for row in rows.tolist() if row in each]
        covered = np.concatenate([rows, *(each[:, 0].astype(int) for each in shares)])
        position, boxes = seen.position[rows], seen.boxes[rows]
        for ends, row in ((self.before, rows[0]), (self.after, rows[-1])):
            if row in ends:
                position = np.r_[position, seen.position[ends[row][:, 0].astype(int)]]
                boxes = np.r_[boxes, ends[row][:, 2:]]
        order = np.argsort(position)
        position, boxes = position[order], boxes[order]
        every = np.arange(position[0], position[-1] + 1)
        boxes = np.column_stack([np.interp(every, position, edge) for edge in boxes.T])
        is_hidden = np.zeros(len(self.frames), bool)
        is_hidden[first:last], is_hidden[position] = True, False
        for each in shares:
            at = seen.position[each[:, 0].astype(int)]
            hidden = is_hidden[at]
            at, within = at[hidden] - every[0], seen.boxes[each[hidden, 0].astype(int)]
            push = np.maximum(within[:, :2] - boxes[at, :2], 0) + np.minimum(within[:, 2:] - boxes[at, 2:], 0)
            boxes[at] += np.hstack([push, push])
        boxes = _smoothed(boxes, int(self.parameters.smoothing / self.step)).round()
        limits = np.array(self.size[::-1])
        boxes[:, :2] = boxes[:, :2].clip(0, limits - 1)
        boxes[:, 2:] = boxes[:, 2:].clip(boxes[:, :2] + 1, limits)
        area, score = (np.interp(every, seen.position[rows], each[rows]) for each in (seen.area, seen.score))
        area = np.minimum(area, (boxes[:, 2:] - boxes[:, :2]).prod(axis=1))
        return np.column_stack([self.frames[every], boxes, area.round(), score]), covered


def _by_own_row(shares: Floats) -> dict[int, Floats]:
    """Shares, in time order, by the nearest row that the object had to itself."""
    shares = shares[np.argsort(shares[:, 1], kind="stable")]
    rows, starts = np.unique(shares[:, 1].astype(int), return_index=True)
    return dict(zip(rows.tolist(), np.split(shares, starts[1:]), strict=False))


def _smoothed(boxes: Floats, reach: int) -> Floats:
    """A moving average that narrows towards the ends, so that steady motion is left as it is."""
    index = np.arange(len(boxes))
    reaches = np.minimum(reach, np.minimum(index, index[::-1]))
    sums = np.r_[np.zeros((1, 4)), boxes.cumsum(axis=0)]
    return np.asarray((sums[index + reaches + 1] - sums[index - reaches]) / (2 * reaches + 1)[:, None])
