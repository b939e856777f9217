"""A first picture of the empty scene, from frames that may all have someone in them."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import cv2
import numpy as np
from numpy.typing import NDArray

from dsde.frames import Frame, Image
from dsde.methods.robust.view import View, planes

Mask = NDArray[np.bool_]

PERIODS = 10
GHOST_ROUNDS = 2
FEWEST_WITNESSES = 0.18  # share of the frames that must show the scene behind a lingerer
SMALLEST_BLOB = 0.0004  # share of the frame
LEAST_CONTRAST = 14  # levels
CLEAR_OUTLINE = 1.35  # one picture's outline must be this much sharper than the other's
FOREIGN_SHARE = 0.05  # of a blob, in colours that the scene has nowhere near
HARSH_EDGE = 60  # levels: a few harsher edges must not outvote the rest
_SQUARE = np.ones((3, 3), np.uint8)
_DISC = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (5, 5))


class _Picture(NamedTuple):
    """A median of frames, and the median of their edges: the median's own are blurred where things sway."""

    frame: Frame
    edges: Image


def quantile(stack: Image, share: float, keep: Mask | None = None) -> Image:
    """A quantile over the first axis, of the kept values; of all values where none is kept."""
    if keep is None:
        keep = np.ones(stack.shape, np.bool_)
    keep = keep | ~keep.any(axis=0)
    rank = (keep.sum(axis=0, dtype=np.uint16) * share).astype(np.uint16)
    level = np.zeros(stack.shape[1:], np.uint8)
    for bit in range(7, -1, -1):  # bisection is many times faster than sorting each pixel's values
        trial = level | np.uint8(1 << bit)
        level = np.where(((stack < trial) & keep).sum(axis=0, dtype=np.uint16) <= rank, trial, level)
    return level


def median_frame(frames: Sequence[Frame], keep: Mask | None = None) -> Frame:
    """Each pixel's median over the frames; `keep` (n, y, x) chooses which count."""
    luma = quantile(np.stack([frame.luma for frame in frames]), 0.5, keep)
    if frames[0].chroma is None:
        return Frame(luma)
    half = None if keep is None else keep[:, ::2, ::2]
    return Frame(
        luma, np.stack([quantile(np.stack([planes(f)[k] for f in frames]), 0.5, half) for k in (1, 2)])
    )


def empty_scene(frames: Sequence[Frame]) -> tuple[Frame, Mask]:
    """The background, and (n, y, x) where each frame, once restored to it, clearly shows an object."""
    blend = median_frame(frames).luma  # too blurred to align with, if the camera shakes or has moved
    background = min(frames, key=lambda frame: cv2.norm(frame.luma, blend, cv2.NORM_L1))
    for _ in range(2):
        view = View(background)
        restored = [view.restore(frame)[0] for frame in frames]
        background = median_frame(restored)
    limit = _noise_limit(restored)
    edges = np.stack([_edges(frame) for frame in restored])
    scene = _typical(restored, edges)
    _remove_ghosts(scene, restored, edges, limit)
    for _ in range(2):
        objects = _objects(restored, edges, scene, limit)
        scene = _typical(restored, edges, ~objects)
    return scene.frame, objects


def _objects(frames: Sequence[Frame], edges: Image, scene: _Picture, limit: NDArray[np.int16]) -> Mask:
    """Blobs that have an outline of their own, or a colour that the scene has nowhere near them."""
    near = np.ones((5, 5), np.uint8)
    ranges = [(cv2.erode(plane, near), cv2.dilate(plane, near)) for plane in planes(scene.frame)]
    objects = np.zeros(edges.shape, np.bool_)
    for frame, own_edges, found in zip(frames, edges, objects, strict=True):
        nearest = [np.clip(plane, *bounds) for plane, bounds in zip(planes(frame), ranges, strict=True)]
        novelty = _difference(frame, Frame(nearest[0], np.stack(nearest[1:]) if nearest[1:] else None))
        foreign = cv2.morphologyEx((novelty > 1.5 * limit).view(np.uint8), cv2.MORPH_OPEN, _SQUARE)
        found |= _outlined(_difference(frame, scene.frame) > limit, own_edges, scene.edges, foreign > 0) > 0
    return objects


def _typical(frames: Sequence[Frame], edges: Image, keep: Mask | None = None) -> _Picture:
    return _Picture(median_frame(frames, keep), quantile(edges, 0.5, keep))


def _remove_ghosts(scene: _Picture, frames: Sequence[Frame], edges: Image, limit: NDArray[np.int16]) -> None:
    """Replace, in place, what lingers in the median with the scene behind it.

    The median holds anyone who stays for half of the clip. The median of a period without them differs from
    it in a blob whose outline is in the long median and not in the short one, which then supplies that blob.
    """
    length = max(3, len(frames) // PERIODS)
    starts = np.unique(np.linspace(0, max(len(frames) - length, 0), 2 * PERIODS - 1).astype(int))
    periods = [_typical(frames[start : start + length], edges[start : start + length]) for start in starts]
    for period in periods * GHOST_ROUNDS:
        ghosts = _outlined(_difference(period.frame, scene.frame) > limit, scene.edges, period.edges)
        inside = ghosts > 0
        if not inside.any():
            continue
        labels, levels, allowed = ghosts[inside], period.frame.luma[inside].astype(np.int16), limit[inside]
        alike = [np.bincount(labels, np.abs(frame.luma[inside] - levels) <= allowed) for frame in frames]
        witnesses = np.mean(alike > 0.7 * np.bincount(labels), axis=0)
        behind = inside & (witnesses >= FEWEST_WITNESSES)[ghosts]
        np.copyto(scene.edges, period.edges, where=behind)
        for k, (plane, patch) in enumerate(zip(planes(scene.frame), planes(period.frame), strict=True)):
            np.copyto(plane, patch, where=behind[::2, ::2] if k else behind)


def _noise_limit(frames: Sequence[Frame]) -> NDArray[np.int16]:
    """The difference from the background that each pixel's own noise or motion does not explain."""
    usual = quantile(np.stack([_difference(a, b) for a, b in pairwise([*frames, frames[0]])]), 0.25)
    return np.maximum(LEAST_CONTRAST, 4 * cv2.medianBlur(usual, 5).astype(np.int16))


def _outlined(
    changed: Mask, edges: Image, other_edges: Image, foreign: Mask | None = None
) -> NDArray[np.uint16]:
    """Labels of the large blobs of change, with a margin, whose outline is in `edges`, not `other_edges`.

    Blobs with enough `foreign` pixels count too, whatever their outline.
    """
    mask = cv2.morphologyEx(cv2.medianBlur(changed.view(np.uint8), 3), cv2.MORPH_CLOSE, _DISC)
    cv2.drawContours(mask, cv2.findContours(mask, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)[0], -1, 1, -1)
    count, labels, stats, _ = cv2.connectedComponentsWithStats(mask)
    outline = mask > cv2.erode(mask, _SQUARE)
    own, other = (np.bincount(labels[outline], each[outline], count) for each in (edges, other_edges))
    chosen = (stats[:, cv2.CC_STAT_AREA] >= max(SMALLEST_BLOB * mask.size, 12)) & (
        own > CLEAR_OUTLINE * other
    )
    if foreign is not None:
        chosen |= np.bincount(labels[foreign], minlength=count) > FOREIGN_SHARE * stats[:, cv2.CC_STAT_AREA]
        chosen[0] = False
    return np.asarray(
        cv2.dilate(np.take((chosen * np.cumsum(chosen)).astype(np.uint16), labels.astype(np.intp)), _DISC),
        np.uint16,
    )


def _difference(frame: Frame, background: Frame) -> Image:
    change = cv2.absdiff(frame.luma, background.luma)
    if frame.chroma is None or background.chroma is None:
        return np.asarray(change, np.uint8)
    tint = cv2.add(*(cv2.absdiff(a, b) for a, b in zip(frame.chroma, background.chroma, strict=True)))
    return np.asarray(cv2.max(change, cv2.resize(cv2.add(tint, tint), change.shape[::-1])), np.uint8)


def _edges(frame: Frame) -> Image:
    edges = [cv2.morphologyEx(plane, cv2.MORPH_GRADIENT, _SQUARE) for plane in planes(frame)]
    for tint in edges[1:]:
        edges[0] = cv2.add(edges[0], cv2.resize(tint, frame.luma.shape[::-1]))
    grain = int(np.percentile(edges[0][::4, ::4], 20))  # noise gives every pixel this much
    return (np.clip(edges[0], grain, min(grain + HARSH_EDGE, 255)) - grain).astype(np.uint8)
