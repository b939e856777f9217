"""Which of a detector's boxes may be objects, and what the foreground says of each."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from dsde.boxes import areas, centres, hull, is_flat, overlaps, shared_areas
from dsde.frames import BOX
from dsde.tracking.contract import SAME_BOX, TURNED, Floats, Integers, Looks, Scene
from dsde.tracking.parameters import Parameters
from dsde.tracking.paths import interpolated

_PEOPLE = {"person", "people", "pedestrian", "human", "worker"}


@dataclass(frozen=True)
class Foreground:
    """The tracks of the foreground, in frame order."""

    rows: pd.DataFrame
    scene: Scene

    @cached_property
    def boxes(self) -> Floats:
        return self.rows[BOX].to_numpy(float)

    @cached_property
    def tracks(self) -> Integers:
        return self.rows.track.to_numpy(np.int64)

    @cached_property
    def _positions(self) -> Integers:
        return self.scene.positions(self.rows)

    @cached_property
    def _members(self) -> dict[int, Integers]:
        return dict(self.rows.groupby("track").indices)

    def at(self, position: int) -> slice:
        """The rows of a frame."""
        return slice(*np.searchsorted(self._positions, [position, position + 1]))

    def path(self, track: int, times: Floats) -> Floats:
        rows = self._members[track]
        return interpolated(times, self.scene.times[self._positions[rows]], self.boxes[rows])

    def backing(self, position: int, boxes: Floats) -> Floats:
        """The share of each box that lies in the frame's foreground."""
        shared = shared_areas(boxes[:, None], self.boxes[self.at(position)]).sum(axis=1)
        return np.asarray(np.minimum(shared / np.maximum(areas(boxes), 1), 1))


def plausible(
    answers: pd.DataFrame, foreground: Foreground, looks: Looks, parameters: Parameters
) -> pd.DataFrame:
    """The answers that may be objects, in frame order.

    They gain `position`, `time`, `person`, `sure`, `turned`, `backing`, whether they are `covered` by better
    answers, and the foreground's `track` that each alone fills, with its velocity.
    """
    answers = answers.assign(
        person=answers.object.astype(str).str.casefold().isin(_PEOPLE),
        sure=answers.score >= looks.confidence,
        turned=answers.origin == TURNED,
        position=foreground.scene.positions(answers),
    )
    # A turned picture is asked only for people who lie, and finds them in bedding too.
    lying = answers.person & is_flat(answers[BOX].to_numpy())
    least = looks.confidence * np.where(answers.turned, parameters.weakest_turned, parameters.weakest)
    answers = answers[(answers.score >= least) & (lying | ~answers.turned)]
    found = []
    for position, rows in answers.sort_values(["person", "score"], ascending=False).groupby("position"):
        rows = rows.iloc[_kept(rows, foreground, position, looks, parameters)]
        boxes, time = rows[BOX].to_numpy(float), foreground.scene.times[position]
        tracks = _filled_tracks(boxes, foreground, position, parameters)
        velocity, reach = np.full((len(rows), 2), np.nan), parameters.memory
        for row in np.flatnonzero(tracks >= 0):
            before, after = foreground.path(tracks[row], np.array([time - reach, time + reach]))
            if 0.5 < areas(after) / areas(before) < 2:  # it neither joined another nor left one
                velocity[row] = (centres(after) - centres(before)) / (2 * reach)
        covered = 2 * np.tril(shared_areas(boxes[:, None], boxes), -1).sum(axis=1) >= areas(boxes)
        facts = {"time": time, "backing": foreground.backing(position, boxes), "covered": covered}
        found.append(rows.assign(**facts, track=tracks, vx=velocity[:, 0], vy=velocity[:, 1]))
    if not found:
        return answers
    rows = pd.concat(found, ignore_index=True)
    # Someone who bends down is soon taken for a dog, which `--objects person` would then drop.
    people, things = rows[rows.person], rows[~rows.person]
    apart = np.abs(things.time.to_numpy()[:, None] - people.time.to_numpy())
    thing, person = np.nonzero((apart > 0) & (apart <= parameters.longest_carry))
    same = overlaps(things[BOX].to_numpy()[thing], people[BOX].to_numpy()[person]) >= parameters.backed
    return rows.drop(things.index[np.unique(thing[same])]).reset_index(drop=True)


def _kept(
    rows: pd.DataFrame, foreground: Foreground, position: int, looks: Looks, parameters: Parameters
) -> list[int]:
    """Which of a frame's answers to keep. They come people first, then best first.

    Furniture, and what people wear and carry, are left out: a thing counts only if its class was asked
    for, or if it is the foreground that no person accounts for.
    """
    boxes, regions = rows[BOX].to_numpy(float), foreground.boxes[foreground.at(position)]
    sure, person, names, turned = (rows[name].to_numpy() for name in ("sure", "person", "object", "turned"))
    inside = shared_areas(boxes[:, None], regions) / areas(boxes)[:, None] >= parameters.inside
    backing, kept = foreground.backing(position, boxes), list[int]()
    for row, box in enumerate(boxes):
        of_smaller = shared_areas(box, boxes[kept]) / np.minimum(areas(box), areas(boxes[kept]))
        if (overlaps(box, boxes[kept]) > SAME_BOX if sure[row] else of_smaller > parameters.inside).any():
            continue
        if turned[row]:
            wanted = backing[row] > 0
        elif person[row]:
            wanted = sure[row] or backing[row] >= parameters.backed
        elif names[row] in looks.wanted and sure[row]:
            wanted = True
        else:
            alike = (names == names[row]) & (sure | (np.arange(len(rows)) == row))
            people = boxes[[each for each in kept if person[each]]]
            wanted = any(
                overlaps(hull(boxes[alike & inside[:, at]]) if inside[row, at] else box, region) >= SAME_BOX
                and shared_areas(people, region).sum() < parameters.explained * areas(region)
                for at, region in enumerate(regions)
            )
        if wanted:
            kept.append(row)
    return kept


def _filled_tracks(boxes: Floats, foreground: Foreground, position: int, parameters: Parameters) -> Integers:
    """For each box, the track whose box is its own and no other's; or -1."""
    rows, own = foreground.at(position), np.arange(len(boxes))
    fits = overlaps(boxes[:, None], foreground.boxes[rows])
    if not fits.size:
        return np.full(len(boxes), -1)
    best = fits.argmax(axis=1)
    within = shared_areas(boxes[:, None], foreground.boxes[rows]) >= parameters.inside * areas(boxes)[:, None]
    alone = within.sum(axis=0)[best] == within[own, best]
    fills = (fits[own, best] >= parameters.backed) & (fits.argmax(axis=0)[best] == own) & alone
    return np.where(fills, foreground.tracks[rows][best], -1)
