"""Changes that are not objects: light on the background, and background that has moved a little."""

import cv2
import numpy as np

from dsde.detection.robust.lookalike_kernels import keeps_tint, shade_votes, unexplained_by_shift
from dsde.frames import Image, chroma_shape

SHADE_WINDOW = 7
SHADE_VOTES = 300
SHADE_WEIGHT = 0.3
SWAY = 0.03  # how far branches, curtains and rugs move, as a share of the frame's longer side
SWAY_MARGIN = 0.8  # of that: the surroundings must have moved too


def discount_shade(evidence: Image, seen: list[Image], known: list[Image], top: int, left: int) -> None:
    """Weaken, in place, the evidence in shadows and glows. They scale the texture that an object hides."""
    possible = np.ones(chroma_shape(*evidence.shape)[1:], np.uint8)
    for plane, background in zip(seen[1:], known[1:], strict=True):
        keeps_tint(seen[0], known[0], plane, background, top, left, possible)
    votes = shade_votes(seen[0], known[0], top, left, doubled(possible, *evidence.shape), evidence)
    nearby = cv2.boxFilter(votes, -1, (SHADE_WINDOW, SHADE_WINDOW), normalize=False)
    shade = (nearby > SHADE_VOTES) & (votes != 0)
    cv2.copyTo(cv2.convertScaleAbs(evidence, alpha=SHADE_WEIGHT), shade.view(np.uint8), evidence)


def has_swayed(seen: list[Image], known: list[Image], box: tuple[int, int, int, int], misfit: float) -> bool:
    """Whether some shift of the background leaves less than `misfit` of the difference round `box`."""
    height, width = seen[0].shape
    reach = round(SWAY * max(height, width))
    margin = max(round(SWAY_MARGIN * reach), 2)
    x0, y0, x1, y1 = box
    around = max(x0 - margin, 0), max(y0 - margin, 0), min(x1 + margin, width), min(y1 + margin, height)
    # Grey repeats luma, so that one compiled kernel serves both.
    return (
        unexplained_by_shift(tuple(seen * 3)[:3], tuple(known * 3)[:3], len(seen) > 1, around, reach) < misfit
    )


def doubled(half: Image, height: int, width: int) -> Image:
    """From chroma's resolution to luma's."""
    whole = cv2.resize(half, None, fx=2, fy=2, interpolation=cv2.INTER_NEAREST)
    return np.ascontiguousarray(whole[:height, :width], np.uint8)
