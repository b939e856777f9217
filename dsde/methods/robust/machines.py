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

ALWAYS = 0.55  # the share of the pairs in which a pixel changes, or something repeats
RAREST_COLOUR = 0.04  # share of a pixel's passing colours that is left out at each end
REPEATS, SAME_PICTURE = 2, 0.9  # other frames that show the same; and the share of pixels that must agree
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
    stack = np.concatenate([pictures, later])
    repeats = [_repeating(*pair, stack, scene, limit) for pair in zip(pictures, moving, strict=True)]
    if sum(each.any() for each in repeats) > ALWAYS * len(pictures):
        for picture, own in zip(pictures, repeats, strict=True):
            place |= own
            low[own], high[own] = np.minimum(low[own], picture[own]), np.maximum(high[own], picture[own])
    if not place.any():
        return None
    place = cv2.dilate(place.view(np.uint8), _AROUND).view(np.bool_)
    return Machines(place, cv2.erode(low, _AROUND), cv2.dilate(high, _AROUND))


def _repeating(picture: Image, moving: Mask, stack: Image, scene: Image, limit: Image) -> Mask:
    """The objects in the picture that are moving, are not upright, and that `stack` shows again."""
    _, labels, stats, _ = cv2.connectedComponentsWithStats(differing(picture, scene, limit))
    found = np.zeros(labels.shape, np.bool_)
    for label in np.flatnonzero(stats[1:, cv2.CC_STAT_AREA] >= SMALLEST_PIXELS) + 1:
        left, top, width, height, _ = stats[label].tolist()
        box = np.s_[max(top - 2, 0) : top + height + 2, max(left - 2, 0) : left + width + 2]
        own, step = labels[box] == label, max(round(np.sqrt(width * height / PROBES)), 1)
        if height < UPRIGHT * width and moving[box][own].mean() > 0.5:
            probes = stack[:, *box][:, ::step, ::step].astype(np.int16) - picture[box][::step, ::step]
            agreeing = (np.abs(probes) * (1, 2, 2)).max(axis=3) <= 1.5 * limit[0, 0]
            found[box] |= own & ((agreeing.mean(axis=(1, 2)) > SAME_PICTURE).sum() > REPEATS)
    return found
