"""What always moves in one place, such as a belt or a beacon. Its colours are counted as that place's usual.

It is told from someone who stays by pairs of frames a moment apart, and from traffic by never stopping or
by showing the very same picture again and again.
"""

from typing import NamedTuple

import cv2
import numpy as np

from dsde.frames import Image
from dsde.methods.robust.differences import Mask, differing, quantile
from dsde.methods.robust.objects import UPRIGHT

ALWAYS = 0.6  # the share of the pairs in which a pixel changes, or something repeats
RAREST_COLOUR = 0.04  # share of a pixel's passing colours that is left out at each end
REPEATS, PARTS = 2, 8  # a picture must show again in this many others of the parts of the footage
SAME_PICTURE = 0.9  # the share of its pixels that must agree
FEWEST_PAIRS, SMALLEST_PIXELS, PROBES = 16, 30, 96
_AROUND = np.ones((9, 9), np.uint8)


class Machines(NamedTuple):
    """Where they are, and the lowest and highest Y, Cb and Cr that they show there."""

    place: Mask
    low: Image
    high: Image


def find_machines(pictures: Image, later: Image, scene: Image, least_change: int) -> Machines | None:
    """`pictures` (n, y, x, 3) are spread over the footage, and each of `later` is a moment after its own."""
    if len(pictures) < FEWEST_PAIRS:
        return None
    limit = np.full(scene.shape[:2], least_change, np.uint8)
    moving = np.stack([differing(*pair, limit) for pair in zip(pictures, later, strict=True)]).view(np.bool_)
    share = moving.sum(axis=0, dtype=np.uint8) > ALWAYS * len(pictures)
    place = cv2.morphologyEx(share.view(np.uint8), cv2.MORPH_OPEN, np.ones((5, 5), np.uint8)).view(np.bool_)
    low, high = scene.copy(), scene.copy()
    if place.any():
        colours, passing = pictures[:, place], np.repeat(moving[:, place, None], 3, axis=2)
        low[place] = np.minimum(quantile(colours, RAREST_COLOUR, passing), scene[place])
        high[place] = np.maximum(quantile(colours, 1 - RAREST_COLOUR, passing), scene[place])
    stack = np.stack([pictures, later], axis=1).reshape(-1, *scene.shape)  # in order of time
    objects = np.stack([differing(each, scene, limit) for each in pictures])
    repeats = np.stack(
        [
            _repeating(*each, stack, scene, least_change)
            for each in zip(pictures, objects, moving, strict=True)
        ]
    )
    is_constant = repeats.any(axis=(1, 2)).mean() > ALWAYS
    if is_constant and repeats.sum() > ALWAYS * np.count_nonzero(objects & moving):
        for picture, own in zip(pictures, repeats, strict=True):
            place |= own
            low[own], high[own] = np.minimum(low[own], picture[own]), np.maximum(high[own], picture[own])
    if not place.any():
        return None
    place = cv2.dilate(place.view(np.uint8), _AROUND).view(np.bool_)
    return Machines(place, cv2.erode(low, _AROUND), cv2.dilate(high, _AROUND))


def _repeating(picture: Image, objects: Image, moving: Mask, stack: Image, scene: Image, limit: int) -> Mask:
    """Those of the picture's objects that move, are not upright, and show again at other times."""
    _, labels, stats, _ = cv2.connectedComponentsWithStats(objects)
    found = np.zeros(labels.shape, np.bool_)
    for label in np.flatnonzero(stats[1:, cv2.CC_STAT_AREA] >= SMALLEST_PIXELS) + 1:
        left, top, width, height, _ = stats[label].tolist()
        box = np.s_[max(top - 2, 0) : top + height + 2, max(left - 2, 0) : left + width + 2]
        own, step = labels[box] == label, max(round(np.sqrt(width * height / PROBES)), 1)
        if height < UPRIGHT * width and moving[box][own].mean() > 0.5:
            others = np.concatenate([scene[None, *box][:, ::step, ::step], stack[:, *box][:, ::step, ::step]])
            change = np.abs(others.astype(np.int16) - picture[box][::step, ::step]) * (1, 2, 2)
            is_same = (change.max(axis=3) <= 1.5 * limit).mean(axis=(1, 2)) > SAME_PICTURE
            parts = np.unique(np.flatnonzero(is_same[1:]) * PARTS // len(stack))
            found[box] |= own & (len(parts) > REPEATS and not is_same[0])
    return found
