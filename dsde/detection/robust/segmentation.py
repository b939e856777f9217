"""From a restored frame to blobs of foreground."""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import cv2
import numpy as np
from numpy.typing import NDArray

from dsde.detection.robust.evidence_kernels import BLOCK, STEPS_PER_NAT, add_excess, weigh_pixels
from dsde.detection.robust.scene import Scene
from dsde.detection.robust.view import planes
from dsde.frames import Frame, Image

ACTIVE_EXCESS = 100
CHROMA_EXCESS_WEIGHT = 6  # a chroma sample stands for four pixels, and its levels are closer together
SUPPORT = 5 * STEPS_PER_NAT
SEED = 11 * STEPS_PER_NAT
BLUR = 1.2
SHADE_WINDOW = 7
SHADE_VOTES = 300
SHADE_WEIGHT = 0.3
HOLE_EVIDENCE = 2 * STEPS_PER_NAT
RIM_WINDOW = 11
RIM_SHARE = 0.3
RIM_CONTRAST = 60
CLOSING = 3
SMALL_HOLE = 20


class Strictness(NamedTuple):
    """`gain` multiplies the evidence; a blob needs `seeds` pixels that are beyond doubt."""

    gain: float
    seeds: int
    tight: bool = True
    """Whether to leave out shadows and the blurred rim."""


class Blob(NamedTuple):
    """A connected patch of foreground; `mask` and `contrast` cover its box, at (`top`, `left`)."""

    top: int
    left: int
    mask: Image
    contrast: Image


def find_blobs(frame: Frame, scene: Scene, strictness: Strictness) -> Iterator[Blob]:
    """The foreground of a frame that has been restored to the scene's exposure and position."""
    seen = planes(frame)
    for top, left, chosen in _busy_windows(seen, scene, strictness.gain):
        shape = frame.luma[top : top + BLOCK * chosen.shape[0], left : left + BLOCK * chosen.shape[1]].shape
        evidence, contrast = np.zeros((2, *shape), np.uint8)
        votes = np.zeros(shape, np.int16)
        three = tuple(seen * 3)[:3], tuple(list(scene) * 3)[:3]  # one compiled kernel serves grey and colour
        weigh_pixels(*three, len(scene) > 1, chosen, top, left, strictness.gain, evidence, contrast, votes)
        if np.count_nonzero(evidence > SEED) < strictness.seeds:
            continue
        if strictness.tight:
            _discount_shade(evidence, votes)
        for y, x, mask in _segment(evidence, contrast, strictness):
            yield Blob(top + y, left + x, mask, contrast[y : y + mask.shape[0], x : x + mask.shape[1]])


def _busy_windows(seen: list[Image], scene: Scene, gain: float) -> Iterator[tuple[int, int, NDArray]]:
    """Top, left and member blocks of each group of blocks that fail the interval test, with a margin."""
    excess = np.zeros([-(-side // BLOCK) for side in seen[0].shape], np.int32)
    for k, (plane, channel) in enumerate(zip(seen, scene, strict=True)):
        add_excess(plane, channel.bounds, *((BLOCK // 2, CHROMA_EXCESS_WEIGHT) if k else (BLOCK, 1)), excess)
    busy = (excess >= ACTIVE_EXCESS / max(gain, 1)).view(np.uint8)
    if not busy.any():
        return
    count, labels, stats, _ = cv2.connectedComponentsWithStats(cv2.dilate(busy, np.ones((3, 3), np.uint8)))
    for label, (x, y, width, height, _) in zip(range(1, count), stats[1:].tolist(), strict=True):
        yield y * BLOCK, x * BLOCK, labels[y : y + height, x : x + width] == label


def _discount_shade(evidence: Image, votes: NDArray[np.int16]) -> None:
    """A shadow or a glow scales the background's texture; an object hides it."""
    nearby = cv2.boxFilter(votes, -1, (SHADE_WINDOW, SHADE_WINDOW), normalize=False)
    shade = (nearby > SHADE_VOTES) & (votes != 0)
    cv2.copyTo(cv2.convertScaleAbs(evidence, alpha=SHADE_WEIGHT), shade.view(np.uint8), evidence)


def _segment(evidence: Image, contrast: Image, strictness: Strictness) -> Iterator[tuple[int, int, Image]]:
    """Hysteresis: top, left and mask of each patch of fair evidence that holds enough seeds."""
    smooth = cv2.GaussianBlur(evidence, (5, 5), BLUR)
    seeds = (smooth > SEED).view(np.uint8)
    if cv2.countNonZero(seeds) < strictness.seeds:
        return
    support = smooth > SUPPORT
    if strictness.tight:
        # Blur and chroma bleed spread a strong object over its neighbours, so cut at a share of its contrast.
        strongest = cv2.dilate(cv2.blur(contrast, (3, 3)), np.ones((RIM_WINDOW, RIM_WINDOW), np.uint8))
        support &= (contrast >= cv2.convertScaleAbs(strongest, alpha=RIM_SHARE)) | (contrast >= RIM_CONTRAST)
    mask = cv2.morphologyEx(support.view(np.uint8), cv2.MORPH_CLOSE, disc(CLOSING))
    _fill_holes(mask, evidence)
    mask = cv2.medianBlur(mask, 3)
    for outline in cv2.findContours(mask, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)[0]:
        box, inside = _filled(outline)
        inside &= mask[box]
        if cv2.countNonZero(inside & seeds[box]) >= strictness.seeds:
            yield box[0].start, box[1].start, inside


def _fill_holes(mask: Image, evidence: Image) -> None:
    """Fill, in place, all but the large holes that show plain background, as between arm and body."""
    outlines, family = cv2.findContours(mask, cv2.RETR_CCOMP, cv2.CHAIN_APPROX_SIMPLE)
    for k in np.flatnonzero(family[0, :, 3] >= 0) if outlines else ():
        box, inside = _filled(outlines[k])
        hole = (inside > mask[box]).view(np.uint8)
        if cv2.countNonZero(hole) <= SMALL_HOLE or cv2.mean(evidence[box], hole)[0] > HOLE_EVIDENCE:
            mask[box] |= hole


def _filled(outline: NDArray) -> tuple[tuple[slice, slice], Image]:
    x, y, width, height = cv2.boundingRect(outline)
    inside = np.zeros((height, width), np.uint8)
    cv2.drawContours(inside, [outline], 0, 1, cv2.FILLED, offset=(-x, -y))
    return (slice(y, y + height), slice(x, x + width)), inside


@cache
def disc(diameter: int) -> Image:
    return np.asarray(cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (diameter, diameter)), np.uint8)
