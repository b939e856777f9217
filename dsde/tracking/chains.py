"""Links a detector's sightings, which lie most of a second apart, into chains that each follow one object.

The surest links are made first. They give each chain a speed and a colour, which decide the doubtful ones.
"""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsde.boxes import areas, overlaps, shared_areas
from dsde.frames import BOX

COLOURS = [f"colour{number}" for number in range(12)]  # L, a and b of four bands

Floats = NDArray[np.float64]

_LONGEST_GAP = 3.0  # seconds
_LONGEST_STILL_GAP = 20.0
_STILL_OVERLAP = 0.5
_ROUNDS = (
    (2.0, 2.0),
    (4.0, 2.0),
    (4.0, 1.0),
    (6.0, 1.0),
    (8.0, 0.5),
    (9.0, 0.0),
    (9.0, 0.0),
)  # most cost, margin
# Spreads. Lengths are in the object's own size.
_PLACE_SPREAD = 0.1
_SPEED_SPREAD = 0.2  # a second, where its speed is known
_UNKNOWN_SPEED_SPREAD = 0.7
_SIZE_SPREAD = 0.15  # of the logarithm
_COLOUR_SPREAD = 10.0  # CIELAB levels
_SAME_TRACK_BONUS = 3.0
_COST_PER_MISSED_SECOND = 1.0
_COST_OF_SKIPPING = 2.0
_NESTED = 0.8  # of the smaller box
_MOST_COLOUR_COST = 5.0
_MOST_MOTION_COST_ON_A_TRACK = 4.0


def link(sightings: pd.DataFrame) -> NDArray[np.intp]:
    """A chain's number for each sighting.

    They are in order of time, within one stretch, and have time, the box, COLOURS, `person`, the `track` of
    the densities that each alone fills (or -1), and that track's speed as vx and vy (or NaN).
    """
    time, boxes = sightings.time.to_numpy(), sightings[BOX].to_numpy(float)
    following, preceding = np.full(len(time), -1), np.full(len(time), -1)
    one, other = _candidates(time, boxes, sightings.person.to_numpy())
    for most, margin in _ROUNDS:
        free = (following[one] < 0) & (preceding[other] < 0)
        one, other = one[free], other[free]
        costs = _costs(sightings, one, other, preceding, following)
        chosen = (costs <= most) & _stands_out(costs, one, margin) & _stands_out(costs, other, margin)
        for first, second in zip(one[chosen], other[chosen], strict=True):
            if following[first] < 0 and preceding[second] < 0:
                following[first], preceding[second] = second, first
    return _chains(preceding)


def _chains(preceding: NDArray[np.intp]) -> NDArray[np.intp]:
    chain = np.arange(len(preceding))
    for row in np.flatnonzero(preceding >= 0):
        chain[row] = chain[preceding[row]]
    return chain


def _candidates(time: Floats, boxes: Floats, person: NDArray[np.bool_]) -> tuple[NDArray[np.intp], ...]:
    pairs = [np.empty((2, 0), np.intp)]
    firsts, stops = (np.searchsorted(time, time + gap, "right") for gap in (0, _LONGEST_STILL_GAP))
    for row, (first, stop) in enumerate(zip(firsts, stops, strict=True)):
        later = np.arange(first, stop)
        near = (time[later] - time[row] <= _LONGEST_GAP) | (
            overlaps(boxes[row], boxes[later]) > _STILL_OVERLAP
        )
        later = later[near & (person[later] == person[row])]
        pairs.append(np.stack([np.full(len(later), row), later]))
    return tuple(np.concatenate(pairs, axis=1))


def _stands_out(costs: Floats, of: NDArray[np.intp], margin: float) -> NDArray[np.bool_]:
    """Whether each is its sighting's cheapest, by this margin."""
    order = np.lexsort([costs, of])
    first = np.diff(of[order], prepend=-1) != 0
    runner_up = np.where(np.append(first[1:], True), np.inf, np.append(costs[order][1:], np.inf))
    best = np.zeros(len(costs), bool)
    best[order] = first & (runner_up - costs[order] >= margin)
    return best


def _costs(
    sightings: pd.DataFrame,
    one: NDArray[np.intp],
    other: NDArray[np.intp],
    preceding: NDArray[np.intp],
    following: NDArray[np.intp],
) -> Floats:
    """Roughly the negative log-likelihood that the chain ending at `one` goes on at `other`."""
    time, boxes, track = sightings.time.to_numpy(), sightings[BOX].to_numpy(float), sightings.track.to_numpy()
    centres, sizes = (boxes[:, :2] + boxes[:, 2:]) / 2, (boxes[:, 2:] - boxes[:, :2]).max(axis=1)
    gap, size = time[other] - time[one], (sizes[one] + sizes[other]) / 2
    moved = centres[other] - centres[one]

    motion = np.zeros(len(one))
    for rows, neighbour in ((one, preceding[one]), (other, following[other])):
        speed, linked = sightings[["vx", "vy"]].to_numpy()[rows], neighbour >= 0
        along = (centres[rows] - centres[neighbour])[linked] / (time[rows] - time[neighbour])[linked, None]
        speed[linked] = np.where(np.isnan(speed[linked]), along, (along + speed[linked]) / 2)
        spread = _PLACE_SPREAD + gap * np.where(np.isnan(speed[:, 0]), _UNKNOWN_SPEED_SPREAD, _SPEED_SPREAD)
        error = np.linalg.norm(moved - np.nan_to_num(speed) * gap[:, None], axis=1) / size / spread
        motion += (2.5 * np.log1p(error**2 / 3) + np.log(spread / _PLACE_SPREAD)) / 2  # Student's t
    motion += 2.5 * np.log1p((np.log(sizes[one] / sizes[other]) / _SIZE_SPREAD) ** 2 / 3)

    colours = sightings[COLOURS].to_numpy()
    usual = (colours + sightings[COLOURS].groupby(_chains(preceding)).transform("median").to_numpy()) / 2
    weights = np.tile([0.4, 1.5, 1.5], len(COLOURS) // 3)  # lightness changes with shade and pose
    unlike = np.sqrt((((usual[one] - usual[other]) * weights) ** 2).mean(axis=1)) / _COLOUR_SPREAD
    same_track = (track[one] == track[other]) & (track[one] >= 0)
    looks = np.unique(time, return_inverse=True)[1]
    skipped = looks[other] - looks[one] - 1
    # One look may box a whole person and the next only the torso.
    nested = shared_areas(boxes[one], boxes[other]) > _NESTED * np.minimum(
        areas(boxes[one]), areas(boxes[other])
    )
    motion = np.where(
        same_track | (nested & (skipped == 0)), np.minimum(motion, _MOST_MOTION_COST_ON_A_TRACK), motion
    )
    missed = (
        _COST_PER_MISSED_SECOND * np.minimum(gap, _LONGEST_GAP)
        + gap / _LONGEST_STILL_GAP
        + _COST_OF_SKIPPING * (skipped > 0)
    )
    return np.asarray(
        motion + np.minimum(unlike**2, _MOST_COLOUR_COST) + missed - _SAME_TRACK_BONUS * same_track
    )
