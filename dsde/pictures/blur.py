"""Hides the heads of detected people. Someone who was not detected is not hidden."""

import cv2
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from dsde.frames import BOX, Image

REACH_FRAMES = 64  # how far `boxes_to_hide` looks to either side of a frame

# Classes that are not blurred. Vehicles are, since a rider's head lies in the bicycle's box.
_NOT_PEOPLE = ("bird", "cat", "dog", "horse", "sheep", "cow", "bear", "backpack", "suitcase")
_MARGIN = 0.1  # of the box, since a mask often leaves out hair or a helmet
_HEAD_SHARE = 0.3  # of a standing person's height
_UPRIGHT = 1.5  # height over width
_CELLS = 3  # across a head


def boxes_to_hide(detections: pd.DataFrame, frame: int) -> NDArray[np.float64]:
    """Where people are in any frame, scored or not, from the detections around it, in frame order.

    A track that the frame lacks is placed between its nearest boxes, or held at the one that it has.
    """
    first, stop = np.searchsorted(detections.frame, [frame - REACH_FRAMES, frame + REACH_FRAMES + 1])
    near = detections.iloc[first:stop]
    if "object" in near:
        near = near[~near["object"].isin(_NOT_PEOPLE)]
    frames, tracks, corners = near.frame.to_numpy(), near.track.to_numpy(), near[BOX].to_numpy(np.float64)
    boxes = []
    for track in np.unique(tracks):
        own = tracks == track
        step = np.median(np.diff(frames[own])) if own.sum() > 1 else REACH_FRAMES
        if frames[own][0] - max(step, 5) <= frame <= frames[own][-1] + max(step, 5):
            boxes.append([np.interp(frame, frames[own], side) for side in corners[own].T])
    return np.reshape(boxes, (-1, 4))


def blur_heads(rgb: Image, boxes: ArrayLike) -> None:
    """In place. Where someone is not upright the head may be anywhere, so the whole box is hidden."""
    for x0, y0, x1, y1 in np.reshape(boxes, (-1, 4)).tolist():
        width, height = x1 - x0, y1 - y0
        upright = height >= _UPRIGHT * width
        bottom = y0 + max(_HEAD_SHARE * height, 0.8 * width) if upright else y1 + _MARGIN * height
        left, top = (max(0, int(each)) for each in (x0 - _MARGIN * width, y0 - _MARGIN * height))
        region = rgb[top : max(0, int(bottom) + 1), left : max(0, int(x1 + _MARGIN * width) + 1)]
        if region.size:
            cell = max(2, min(region.shape[:2]) / _CELLS)
            cells = [max(1, round(side / cell)) for side in region.shape[1::-1]]
            coarse = cv2.resize(region, cells, interpolation=cv2.INTER_AREA)
            region[:] = cv2.resize(coarse, region.shape[1::-1], interpolation=cv2.INTER_LINEAR)
