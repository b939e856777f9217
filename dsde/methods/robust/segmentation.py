"""From a restored frame to blobs of foreground."""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import cv2
import numpy as np
from numpy.typing import NDArray

from dsde.frames import Frame, Image, chroma_shape
from dsde.methods.robust.evidence_kernels import (
    BLOCK,
    STEPS_PER_NAT,
    Window,
    add_excess,
    weigh_chroma,
    weigh_luma,
)
from dsde.methods.robust.lookalikes import discount_shade, doubled, has_swayed
from dsde.methods.robust.scene import Scene
from dsde.methods.robust.view import planes

ACTIVE_EXCESS = 200  # levels, summed over a block
CHROMA_EXCESS_WEIGHT = 6  # a chroma sample stands for four pixels, and its levels are closer together
HOLE_EVIDENCE, SUPPORT, SEED = (nats * STEPS_PER_NAT for nats in (2, 4, 11))
BLUR = 1.2  # pixels
RIM_WINDOW = 11  # pixels
RIM_SHARE = 0.3  # of the strongest contrast in that window
RIM_CONTRAST = 60  # levels that are always enough
PINHOLE = 20  # pixels
SMALL_HOLE = 0.02  # of the blob's area

Box = tuple[slice, slice]


class Strictness(NamedTuple):
    gain: float
    """Multiplies the evidence."""
    seeds: int
    """How many pixels beyond doubt a blob needs."""
    sway: float = 0.6
    """A blob is dropped if a shift of the background leaves less than this share of it unexplained."""
    closing: int = 5
    """Gaps narrower than this many pixels are closed."""
    tight: bool = True
    """Whether to leave out shadows and the blurred rim."""


class Blob(NamedTuple):
    """A connected patch of foreground; `mask` covers its box, and `contrast` is its mean, in levels."""

    top: int
    left: int
    mask: Image
    contrast: float

    @property
    def box(self) -> tuple[int, int, int, int]:
        """x0, y0, x1, y1; half-open."""
        return self.left, self.top, self.left + self.mask.shape[1], self.top + self.mask.shape[0]

    def cropped(self, mask: Image, top: int, left: int) -> "Blob":
        """A blob of this contrast from the box of a `mask` at (`top`, `left`), which must not be empty."""
        x, y, width, height = cv2.boundingRect(mask)
        return Blob(top + y, left + x, mask[y : y + height, x : x + width].copy(), self.contrast)


def find_blobs(frame: Frame, scene: Scene, strictness: Strictness) -> Iterator[Blob]:
    """The foreground of a frame that has been restored to the scene's exposure and position."""
    seen, known = planes(frame), [channel.background for channel in scene]
    for window in _busy_windows(seen, scene, strictness.gain):
        evidence, contrast = _weigh(seen, scene, window, strictness.gain)
        if np.count_nonzero(evidence > SEED) < strictness.seeds:
            continue
        rows, columns = _around(evidence > SUPPORT)
        evidence, contrast = evidence[rows, columns].copy(), contrast[rows, columns]
        top, left = window[0] + rows.start, window[1] + columns.start
        if strictness.tight:
            discount_shade(evidence, seen, known, top, left)
        for y, x, mask in _segment(evidence, contrast, strictness):
            mean = cv2.mean(contrast[y : y + mask.shape[0], x : x + mask.shape[1]], mask)[0]
            blob = Blob(top + y, left + x, mask, mean)
            if not has_swayed(seen, known, blob.box, strictness.sway):
                yield blob


def _around(mask: NDArray[np.bool_]) -> Box:
    """The mask's box with room for the filters, starting on a chroma sample."""
    x, y, width, height = cv2.boundingRect(mask.view(np.uint8))
    return slice(max(y - 3, 0) & ~1, y + height + 3), slice(max(x - 3, 0) & ~1, x + width + 3)


def _weigh(seen: list[Image], scene: Scene, window: Window, gain: float) -> tuple[Image, Image]:
    """Each pixel's surprise, summed over the channels, and its distance from the background in levels."""
    top, left, chosen = window
    height, width = seen[0][top : top + BLOCK * chosen.shape[0], left : left + BLOCK * chosen.shape[1]].shape
    halves = np.zeros(chroma_shape(height, width), np.uint8)
    for plane, channel in zip(seen[1:], scene[1:], strict=True):
        weigh_chroma(plane, channel, window, gain, *halves)
    evidence, contrast = (doubled(half, height, width) for half in halves)
    weigh_luma(seen[0], scene[0], window, gain, evidence, contrast)
    return evidence, contrast


def _busy_windows(seen: list[Image], scene: Scene, gain: float) -> Iterator[Window]:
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
    mask = cv2.morphologyEx(support.view(np.uint8), cv2.MORPH_CLOSE, disc(strictness.closing))
    mask = (cv2.boxFilter(mask, -1, (3, 3), normalize=False) > 4).view(np.uint8)  # a quick median
    outlines, family = cv2.findContours(mask, cv2.RETR_CCOMP, cv2.CHAIN_APPROX_SIMPLE)
    if not outlines:
        return
    outer = []
    for outline, parent in zip(outlines, family[0, :, 3].tolist(), strict=True):
        if parent < 0:
            outer.append(outline)
        else:
            _fill_hole(mask, outline, evidence, SMALL_HOLE * cv2.contourArea(outlines[parent]))
    for outline in sorted(outer, key=cv2.contourArea, reverse=True):
        box, inside = _filled(outline)
        inside &= mask[box]
        mask[box] ^= inside  # so that an island in a filled hole is not found twice
        if cv2.countNonZero(inside & seeds[box]) >= strictness.seeds:
            yield box[0].start, box[1].start, inside


def _fill_hole(mask: Image, outline: NDArray, evidence: Image, small: float) -> None:
    """Fill it, in place, unless it is large and shows plain background, as between arm and body."""
    box, inside = _filled(outline)
    hole = (inside > mask[box]).view(np.uint8)
    if cv2.countNonZero(hole) <= max(small, PINHOLE) or cv2.mean(evidence[box], hole)[0] > HOLE_EVIDENCE:
        mask[box] |= hole


def _filled(outline: NDArray) -> tuple[Box, Image]:
    x, y, width, height = cv2.boundingRect(outline)
    inside = np.zeros((height, width), np.uint8)
    cv2.drawContours(inside, [outline], 0, 1, cv2.FILLED, offset=(-x, -y))
    return (slice(y, y + height), slice(x, x + width)), inside


@cache
def disc(diameter: int) -> Image:
    return np.asarray(cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (diameter, diameter)), np.uint8)
