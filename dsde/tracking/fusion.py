"""Joins a detector's boxes, from a few frames, with the densities' tracks, which have every frame.

The detector's boxes take the place of the foreground that they explain. All other foreground stays.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsde.boxes import areas, overlaps, shared_areas
from dsde.frames import BOX, UNKNOWN_OBJECT
from dsde.tracking.chains import COLOURS, Floats, link
from dsde.tracking.contract import TURNED, Scene
from dsde.tracking.parameters import Parameters

_PEOPLE = {"person", "people", "pedestrian", "human", "worker"}

# Shares of the detector's confidence.
_WEAKEST_SHARE = 1 / 3  # such a box counts only where the densities agree
_TURNED_SHARE = 0.75

# Intersections over unions.
_DUPLICATE = 0.55
_FILLS = 0.5  # a thing and the foreground's box
_DOUBLE = 0.2  # a guessed box and another chain's
_UNCHANGED = 0.8  # the foreground round a box that is held in place, then and now

# Shares of one box that lie in others.
_INSIDE = 0.6
_COVERED = 0.5  # by better answers
_EXPLAINED = 0.4  # the foreground's, by the detector's
_BACKED = 0.3  # the detector's, by the foreground's
_TOUCHES = 0.1

_SHADOW = 1.25  # the most pixels of foreground for each pixel of the boxes that it holds
_SPRAWL = 0.5  # a box over this share of the picture, and less full than this, is no one thing
_EDGE_PIXELS = 3
_SPEED_SECONDS = 0.3
_LONGEST_CARRY = 1.5  # seconds beyond a chain's ends, where no foreground backs it
_LONGEST_HOLD = 10.0  # the same, for someone who lies


@dataclass(frozen=True)
class Evidence:
    """What the densities found, and how far the detector is believed."""

    detections: pd.DataFrame
    timeline: pd.DataFrame
    size: tuple[int, int]
    confidence: float
    wanted: Sequence[str] = ()

    @cached_property
    def frames(self) -> NDArray[np.int64]:
        return self.timeline.frame.to_numpy(np.int64)

    @cached_property
    def times(self) -> Floats:
        return self.timeline.time.to_numpy(float)

    @cached_property
    def boxes(self) -> Floats:
        return self.detections[BOX].to_numpy(float)

    @cached_property
    def tracks(self) -> NDArray[np.int64]:
        return self.detections.track.to_numpy(np.int64)

    @cached_property
    def positions(self) -> NDArray[np.intp]:
        """Of each detection, on the timeline."""
        return np.searchsorted(self.frames, self.detections.frame)

    @cached_property
    def _starts(self) -> NDArray[np.intp]:
        return np.searchsorted(self.positions, np.arange(len(self.frames) + 1))

    @cached_property
    def _members(self) -> dict[int, NDArray[np.intp]]:
        return dict(self.detections.groupby("track").indices)

    def at(self, position: int) -> slice:
        """The rows of a frame's detections."""
        return slice(self._starts[position], self._starts[position + 1])

    def path(self, track: int, times: Floats) -> Floats:
        """A track's boxes at these times; NaN beyond its ends."""
        rows = self._members[track]
        known = self.times[self.positions[rows]]
        return np.stack(
            [np.interp(times, known, side, np.nan, np.nan) for side in self.boxes[rows].T], axis=1
        )

    def backing(self, position: int, boxes: Floats) -> Floats:
        """The share of each box that lies in the frame's detections."""
        shared = shared_areas(boxes[:, None], self.boxes[self.at(position)]).sum(axis=1)
        return np.asarray(np.minimum(shared / np.maximum(areas(boxes), 1), 1))


def fuse(rows: pd.DataFrame, answers: pd.DataFrame, scene: Scene, parameters: Parameters) -> pd.DataFrame:
    """The foreground's tracks `rows`, joined with the detector's observations."""
    assert scene.looks is not None
    looked, confidence, wanted = scene.looks
    evidence = Evidence(rows, scene.timeline, scene.size, confidence, wanted)
    answers = answers.assign(turned=answers.origin == TURNED)
    answers[COLOURS] = np.array(answers.cues.tolist(), float)
    parts, next_track = [], 0
    for _, timeline in evidence.timeline.groupby("stretch"):
        own = evidence.detections[evidence.detections.frame.isin(timeline.frame)].reset_index(drop=True)
        if len(own):
            part = replace(evidence, detections=own, timeline=timeline)
            rows = _fuse_stretch(
                part, answers[answers.frame.isin(timeline.frame)], np.isin(part.frames, looked)
            )
            rows["track"] = pd.factorize(rows.track)[0] + next_track
            parts.append(rows)
            next_track = rows.track.max() + 1
    return pd.concat(parts, ignore_index=True)


def _fuse_stretch(evidence: Evidence, answers: pd.DataFrame, looked: NDArray[np.bool_]) -> pd.DataFrame:
    alone = evidence.detections.assign(object=UNKNOWN_OBJECT, carried=False)
    sightings = _sightings(evidence, answers)
    if sightings.empty:
        return alone
    sightings["chain"] = link(sightings)
    believed = _believed(sightings, evidence.confidence)
    if not believed.any():
        return alone
    carried = pd.concat([_carry(evidence, rows, looked) for _, rows in sightings[believed].groupby("chain")])
    carried = _without_doubles(carried.sort_values("position", kind="stable", ignore_index=True))
    rest = _unexplained(evidence, carried)
    rows = pd.concat([carried.assign(frame=evidence.frames[carried.position], carried=True), rest])
    rows = rows.drop(columns=["position", "guessed"]).sort_values("frame", kind="stable", ignore_index=True)
    return rows.astype(dict.fromkeys(["frame", *BOX, "area", "track"], np.int64))


def _believed(sightings: pd.DataFrame, confidence: float) -> pd.Series:
    """A chain needs two witnesses, of its sure sightings and those that the densities agree with.

    One alone is more often a coat, or a second box on the same person, than someone new.
    """
    clear, fills = ~sightings.covered, sightings.track >= 0
    sure = sightings.score >= confidence
    agreed = fills | (sure & clear & (sightings.backing >= _INSIDE))
    weight = sure * np.where(clear, 1, 0.5) + agreed + 2 * sightings.turned
    enough = weight.groupby(sightings.chain).transform("sum") >= 2
    return enough & (sightings.person | sure.groupby(sightings.chain).transform("any"))


def _without_doubles(carried: pd.DataFrame) -> pd.DataFrame:
    """Less the boxes beyond a chain's ends that fall on another chain."""
    rows = carried.reset_index()
    pairs = rows[rows.guessed].merge(rows, on="position", suffixes=("", "_other"))
    pairs = pairs[~pairs.guessed_other | (pairs.index_other < pairs["index"])]
    fits = overlaps(pairs[BOX].to_numpy(), pairs[[f"{name}_other" for name in BOX]].to_numpy())
    return carried.drop(pairs["index"][fits > _DOUBLE].unique()).reset_index(drop=True)


def _sightings(evidence: Evidence, answers: pd.DataFrame) -> pd.DataFrame:
    """The answers that may be objects, each with what the densities say of it."""
    answers = answers[answers.score >= evidence.confidence * _WEAKEST_SHARE]
    answers["person"] = answers.object.astype(str).str.casefold().isin(_PEOPLE)
    # A turned picture is asked only for people who lie, and finds them in bedding too.
    lying = (
        answers.person
        & _is_flat(answers[BOX].to_numpy())
        & (answers.score >= evidence.confidence * _TURNED_SHARE)
    )
    answers = answers[lying | ~answers.turned]
    found = []
    for frame, rows in answers.sort_values(["person", "score"], ascending=False).groupby("frame"):
        position = int(np.searchsorted(evidence.frames, frame))
        rows = rows.iloc[_plausible(evidence, position, rows)]
        boxes, time = rows[BOX].to_numpy(), evidence.times[position]
        tracks, speeds = _filled_tracks(evidence, position, boxes), np.full((len(rows), 2), np.nan)
        for row in np.flatnonzero(tracks >= 0):
            before, after = evidence.path(tracks[row], time + np.array([-1, 1]) * _SPEED_SECONDS)
            if abs(np.log(areas(after) / areas(before))) < 0.5:  # it neither joined another nor left one
                speeds[row] = (after - before).reshape(2, 2).mean(axis=0) / (2 * _SPEED_SECONDS)
        facts = {"position": position, "time": time, "backing": evidence.backing(position, boxes)}
        better = np.tril(shared_areas(boxes[:, None], boxes), -1)
        facts["covered"] = better.sum(axis=1) >= _COVERED * areas(boxes)
        found.append(rows.assign(**facts, track=tracks, vx=speeds[:, 0], vy=speeds[:, 1]))
    if not found:
        return answers
    rows = pd.concat(found, ignore_index=True)
    # Someone who bends down is soon taken for a dog, which `--objects person` would then drop.
    people, things = rows[rows.person], rows[~rows.person]
    soon = np.abs(things.time.to_numpy()[:, None] - people.time.to_numpy()) <= _LONGEST_CARRY
    thing, person = np.nonzero(soon & (things.frame.to_numpy()[:, None] != people.frame.to_numpy()))
    same = overlaps(things[BOX].to_numpy()[thing], people[BOX].to_numpy()[person]) >= _BACKED
    return rows.drop(things.index[np.unique(thing[same])]).reset_index(drop=True)


def _plausible(evidence: Evidence, position: int, rows: pd.DataFrame) -> list[int]:
    """Which of a frame's answers to keep. They come people first, then best first.

    Furniture, and what people wear and carry, are left out: a thing counts only if its class was asked
    for, or if it is the foreground that no person accounts for.
    """
    boxes, foreground = rows[BOX].to_numpy(), evidence.boxes[evidence.at(position)]
    sure, person, names = (
        rows.score.to_numpy() >= evidence.confidence,
        rows.person.to_numpy(),
        rows.object.to_numpy(),
    )
    inside = shared_areas(boxes[:, None], foreground) / areas(boxes)[:, None] >= _INSIDE
    backing, kept = evidence.backing(position, boxes), list[int]()
    for row, box in enumerate(boxes):
        of_smaller = shared_areas(box, boxes[kept]) / np.minimum(areas(box), areas(boxes[kept]))
        if (overlaps(box, boxes[kept]) > _DUPLICATE).any() or (
            not sure[row] and (of_smaller > _INSIDE).any()
        ):
            continue
        if rows.turned.iloc[row]:
            wanted = backing[row] >= _TOUCHES
        elif person[row]:
            wanted = sure[row] or backing[row] >= _BACKED
        elif names[row] in evidence.wanted and sure[row]:
            wanted = True
        else:
            alike, people = (
                (names == names[row]) & (sure | (np.arange(len(rows)) == row)),
                [k for k in kept if person[k]],
            )
            wanted = any(
                overlaps(_hull(boxes[alike & inside[:, at]] if inside[row, at] else box[None]), each)
                >= _FILLS
                and shared_areas(boxes[people], each).sum() < _EXPLAINED * areas(each)
                for at, each in enumerate(foreground)
            )
        if wanted:
            kept.append(row)
    return kept


def _is_flat(boxes: Floats) -> NDArray[np.bool_]:
    return np.asarray(boxes[..., 2] - boxes[..., 0] > boxes[..., 3] - boxes[..., 1])


def _hull(boxes: Floats) -> Floats:
    return np.asarray(np.r_[boxes[:, :2].min(axis=0), boxes[:, 2:].max(axis=0)])


def _filled_tracks(evidence: Evidence, position: int, boxes: Floats) -> NDArray[np.int64]:
    """For each box, the track whose box is its own and no other's; or -1."""
    rows, tracks = evidence.at(position), np.full(len(boxes), -1)
    fits = overlaps(boxes[:, None], evidence.boxes[rows])
    if fits.size:
        best = fits.argmax(axis=1)
        within = shared_areas(boxes[:, None], evidence.boxes[rows]) >= _INSIDE * areas(boxes)[:, None]
        others = within.sum(axis=0)[best] - within[np.arange(len(boxes)), best]
        own = (
            (fits.max(axis=1) >= _BACKED)
            & (fits.argmax(axis=0)[best] == np.arange(len(boxes)))
            & (others == 0)
        )
        tracks[own] = evidence.tracks[rows][best[own]]
    return tracks


def _carry(evidence: Evidence, chain: pd.DataFrame, looked: NDArray[np.bool_]) -> pd.DataFrame:
    """A chain's box in every frame from a little before its first sighting to a little after its last."""
    positions, boxes, tracks = chain.position.to_numpy(), chain[BOX].to_numpy(), chain.track.to_numpy()
    pieces = [_beyond(evidence, chain.iloc[::-1], looked, -1)[::-1], boxes[:1]]
    for one, other in pairwise(range(len(chain))):
        times = evidence.times[positions[one] : positions[other] + 1]
        share = ((times - times[0]) / (times[-1] - times[0]))[:, None]
        between = boxes[one] + share * (boxes[other] - boxes[one])
        if tracks[one] == tracks[other] >= 0:  # the foreground shows how it strayed from a straight line
            path = evidence.path(tracks[one], times)
            strayed = path - (path[0] + share * (path[-1] - path[0]))
            between += np.tile(_common_shift(strayed), 2)
        pieces.append(between[1:])
    path = np.concatenate([*pieces, _beyond(evidence, chain, looked, 1)])
    where = positions[0] - len(pieces[0]) + np.arange(len(path))
    height, width = evidence.size
    corners = np.rint(path).clip(0, [width - 1, height - 1, width, height])
    corners[:, 2:] = np.maximum(corners[:, 2:], corners[:, :2] + 1)
    rows = pd.DataFrame(corners, columns=BOX).assign(
        position=where,
        guessed=(where < positions[0]) | (where > positions[-1]),
        area=areas(corners),
        score=np.interp(where, positions, chain.score),
        track=-1 - chain.chain.iloc[0],
        object=chain.groupby("object").score.sum().idxmax(),
    )
    missed = 1 + np.flatnonzero(np.diff(np.cumsum(looked)[positions]) > 1)
    # Someone who is missed at the picture's edge, where there is no foreground now, has stepped out.
    at_edge = (
        (corners[:, :2] <= _EDGE_PIXELS) | (corners[:, 2:] >= np.array([width, height]) - _EDGE_PIXELS)
    ).any(axis=1)
    doubtful = np.flatnonzero(
        at_edge
        & (np.interp(where, positions, chain.backing) >= _BACKED)
        & np.isin(np.searchsorted(positions, where), missed)
    )
    return rows.drop(
        [row for row in doubtful if evidence.backing(where[row], corners[row : row + 1])[0] < _BACKED]
    )


def _common_shift(moves: Floats) -> Floats:
    """How far both of a box's opposite sides moved. One side moves alone when it meets or loses a part."""
    low, high = moves[:, :2], moves[:, 2:]
    return np.where(low * high > 0, np.where(np.abs(low) < np.abs(high), low, high), 0)


def _beyond(evidence: Evidence, chain: pd.DataFrame, looked: NDArray[np.bool_], direction: int) -> Floats:
    """Boxes going away from the chain's last row, until the foreground ends or a look failed to find it."""
    last, before = chain.iloc[-1], chain.iloc[max(len(chain) - 2, 0)]
    box, speed = last[BOX].to_numpy(float), last[["vx", "vy"]].to_numpy(float)
    if np.isnan(speed).any():
        moved = (box - before[BOX].to_numpy(float)).reshape(2, 2).mean(axis=0)
        speed = moved / (last.time - before.time) if len(chain) > 1 else np.zeros(2)
    whole, boxes = np.array([0, 0, *evidence.size[::-1]]), []
    position = last.position + direction
    if last.person and _is_flat(box):  # looks miss those who lie, so the foreground alone decides
        while 0 <= position < len(looked) and _holds_still(evidence, last, position):
            boxes.append(box)
            position += direction
    if boxes:
        return np.array(boxes)
    while 0 <= position < len(looked) and not looked[position]:
        elapsed = evidence.times[position] - last.time
        moved = box + np.tile(speed * np.clip(elapsed, -_LONGEST_CARRY, _LONGEST_CARRY), 2)
        if shared_areas(moved, whole) < areas(moved) / 2:
            break
        if last.backing >= _BACKED:
            if evidence.backing(position, moved[None])[0] < _BACKED:
                break
        elif abs(elapsed) > _LONGEST_CARRY:
            break
        boxes.append(moved)
        position += direction
    return np.reshape(boxes, (-1, 4))


def _holds_still(evidence: Evidence, sighting: pd.Series, position: int) -> bool:
    """Whether the foreground in and round a sighting's box is as it was then."""
    box = sighting[BOX].to_numpy(float)
    then, now = (
        each[shared_areas(each, box) > 0]
        for each in (evidence.boxes[evidence.at(at)] for at in (sighting.position, position))
    )
    if not len(then) or not len(now):
        return len(then) == len(now) and abs(evidence.times[position] - sighting.time) <= _LONGEST_HOLD
    before, after = (_hull(np.vstack([each, box])) for each in (then, now))
    return bool(
        overlaps(before, after) >= _UNCHANGED
        and evidence.backing(position, box[None])[0] >= sighting.backing / 2
    )


def _unexplained(evidence: Evidence, carried: pd.DataFrame) -> pd.DataFrame:
    """The densities' detections that no carried box accounts for.

    Where the detector loses someone whom the densities still follow, they go on as that track.
    """
    boxes, chains = carried[BOX].to_numpy(), carried.track.to_numpy()
    starts = np.searchsorted(carried.position, np.arange(len(evidence.frames) + 1))
    pixels = evidence.detections.area.to_numpy()
    # A camera that was knocked leaves a web of foreground over the picture. Only those in it are objects.
    sizes = areas(evidence.boxes)
    sprawls = (sizes > _SPRAWL * evidence.size[0] * evidence.size[1]) & (pixels < _SPRAWL * sizes)
    explained, owner = np.zeros(len(evidence.boxes), bool), np.full(len(evidence.boxes), np.nan)
    for position in np.unique(evidence.positions):
        rows, own = evidence.at(position), slice(starts[position], starts[position + 1])
        shared = shared_areas(evidence.boxes[rows, None], boxes[own])
        if shared.size:
            explained[rows] = shared.sum(axis=1) >= _EXPLAINED * areas(evidence.boxes[rows])
            # A thin shadow makes a box large, but adds too few pixels to be someone else.
            held = (shared * (shared >= _INSIDE * areas(boxes[own]))).sum(axis=1)
            explained[rows] |= held * _SHADOW >= pixels[rows]
            explained[rows] |= sprawls[rows] & (held > 0)
            owner[rows] = np.where(explained[rows], chains[own][shared.argmax(axis=1)], np.nan)
    rest: Any = evidence.detections.assign(position=evidence.positions, carried=False, owner=owner)
    lives = carried.groupby("track").agg(
        first=("position", "min"), last=("position", "max"), object=("object", "first")
    )
    owners = rest.groupby("track").owner
    earlier, later = owners.ffill(), owners.bfill()
    rest["owner"] = earlier.where(rest.position > earlier.map(lives["last"]))
    rest["owner"] = rest.owner.fillna(later.where(rest.position < later.map(lives["first"])))
    rest = rest[~explained]
    # A track has one box in a frame, so of its pieces the largest in all goes on.
    weight = rest.groupby(["track", "owner"]).area.transform("sum")
    rest["owner"] = rest.owner.mask(
        rest.loc[weight.sort_values(ascending=False).index].duplicated(["position", "owner"])
    )
    rest["object"] = rest.owner.map(lives.object).fillna(UNKNOWN_OBJECT)
    return rest.assign(track=rest.owner.fillna(rest.track)).drop(columns="owner")
