"""Small three-channel pictures of frames, and where two of them differ."""

from collections.abc import Sequence

import cv2
import numpy as np
from numpy.typing import NDArray

from dsde.frames import NEUTRAL_CHROMA, Frame, Image
from dsde.methods.robust.registration import planes

Mask = NDArray[np.bool_]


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
