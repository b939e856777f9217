"""Small three-channel pictures of frames, where two of them differ, and quantiles of many."""

from collections.abc import Sequence

import cv2
import numpy as np
from numpy.typing import NDArray

from dsde.compiling import kernel
from dsde.frames import NEUTRAL_CHROMA, Frame, Image
from dsde.methods.robust.registration import planes

Mask = NDArray[np.bool_]

_CACHED_COLUMNS = 2048


def as_picture(frame: Frame, shape: Sequence[int]) -> Image:
    """(y, x, 3): Y, Cb and Cr, all of this shape."""
    channels = [
        cv2.resize(
            plane, shape[::-1], interpolation=cv2.INTER_AREA if len(plane) > shape[0] else cv2.INTER_LINEAR
        )
        for plane in planes(frame)
    ]
    return np.asarray(cv2.merge((channels + [np.full_like(channels[0], NEUTRAL_CHROMA)] * 2)[:3]), np.uint8)


def strength(change: Image) -> Image:
    """One figure for a change in Y, Cb and Cr. Chroma has a narrower range, so it counts double."""
    luma, cb, cr = cv2.split(change)
    return np.asarray(cv2.max(luma, cv2.addWeighted(cb, 2, cr, 2, 0)), np.uint8)


def differing(picture: Image, scene: Image, limit: Image) -> Image:
    return np.asarray(cv2.medianBlur((strength(cv2.absdiff(picture, scene)) > limit).view(np.uint8), 3))


def enlarged(mask: Mask, shape: Sequence[int]) -> Mask:
    enlarged = cv2.resize(mask.view(np.uint8), shape[::-1], interpolation=cv2.INTER_NEAREST_EXACT)
    return np.asarray(enlarged).view(np.bool_)


def quantile(stack: Image, share: float, keep: Mask | None = None) -> Image:
    """A quantile over the first axis, of the kept values, or else of all. It takes at most 255."""
    if keep is None:
        rank = np.uint8(len(stack) * share)
    else:
        keep = keep | ~keep.any(axis=0)
        rank = (keep.view(np.uint8).sum(axis=0, dtype=np.uint8) * share).astype(np.uint8)
        stack = stack | (keep.view(np.uint8) - np.uint8(1))  # what is not kept counts as the highest
    values = np.ascontiguousarray(stack).reshape(len(stack), -1)
    ranks = np.broadcast_to(rank, stack.shape[1:]).flatten()
    return _order_statistics(values, ranks).reshape(stack.shape[1:])


@kernel
def _order_statistics(values: Image, ranks: Image) -> Image:
    """Of each column. Bisection is many times faster than sorting, on a run of columns that stays cached."""
    levels = np.zeros(len(ranks), np.uint8)
    for start in range(0, len(ranks), _CACHED_COLUMNS):
        level, rank = levels[start : start + _CACHED_COLUMNS], ranks[start : start + _CACHED_COLUMNS]
        for power in range(7, -1, -1):
            bit, below = np.uint8(1 << power), np.zeros(len(level), np.uint8)
            for row in range(len(values)):
                line = values[row, start : start + _CACHED_COLUMNS]
                for k in range(len(level)):
                    below[k] += line[k] < np.uint8(level[k] | bit)
            for k in range(len(level)):
                level[k] |= bit if below[k] <= rank[k] else np.uint8(0)
    return levels
