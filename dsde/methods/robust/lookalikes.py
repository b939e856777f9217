"""Changes that are not objects: light on the background, and background that has moved a little."""

import cv2
import numpy as np
from numpy.typing import NDArray

from dsde.frames import Image, chroma_shape
from dsde.methods.robust.evidence_kernels import STEPS_PER_NAT
from dsde.methods.robust.lookalike_kernels import ABSTAINS, keeps_tint, shade_votes, unexplained_by_shift

SHADE_WINDOW = 7
SHADE_VOTES = 300  # summed over that window
SHADE_WEIGHT = 0.3  # so that shade alone is just too weak to join a blob
FAIR_EVIDENCE = 4 * STEPS_PER_NAT
SMALLEST_SHADOW = 60  # pixels
PLAIN_SHADOW = 0.15  # of all that changed
SHADOW_SHARE = 0.4  # of a smooth area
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
    changed = evidence > FAIR_EVIDENCE
    if np.count_nonzero(shade & changed) > max(SMALLEST_SHADOW, PLAIN_SHADOW * np.count_nonzero(changed)):
        shade |= _whole_shadows(shade, votes, changed)
    cv2.copyTo(cv2.convertScaleAbs(evidence, alpha=SHADE_WEIGHT), shade.view(np.uint8), evidence)


def _whole_shadows(shade: NDArray[np.bool_], votes: NDArray[np.int16], changed: NDArray[np.bool_]) -> NDArray:
    """Compression wipes out patches of texture, so a smooth area that is largely shade is all shade."""
    smooth = changed & (votes != 0) & (votes != ABSTAINS)
    count, labels = cv2.connectedComponents(smooth.view(np.uint8), connectivity=4)
    members = labels[smooth]
    shaded = np.bincount(members, shade[smooth], count)
    chosen = (shaded > SHADOW_SHARE * np.bincount(members, minlength=count)) & (shaded > SMALLEST_SHADOW)
    whole = np.zeros(shade.shape, np.uint8)
    whole[smooth] = chosen[members]
    return (cv2.dilate(whole, np.ones((5, 5), np.uint8)) > 0) & (votes != 0)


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
    whole = cv2.merge([half, half]).reshape(len(half), -1).repeat(2, axis=0)
    return np.ascontiguousarray(whole[:height, :width], np.uint8)
