"""A small, quick model of one scene state, whose job is to keep objects out of the real histograms."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from dsde.density.counting import LEVELS, add_frames
from dsde.density.paper import paper_smoother
from dsde.density.smoothing import smooth_block
from dsde.density.weights import bin_values
from dsde.frames import Frame, Image, chroma_shape
from dsde.methods.robust.background import Mask, empty_scene, median_frame
from dsde.methods.robust.scene import Channel, Scene, background_of
from dsde.methods.robust.segmentation import Strictness, disc, find_blobs
from dsde.methods.robust.table_kernels import KNOTS, median_levels, surprise_table
from dsde.methods.robust.view import View, planes
from dsde.settings.estimator import EstimatorSettings

MOST_PIXELS = 140_000
NARROWEST_BANDWIDTH, WIDEST_BANDWIDTH = 2.5, 6.0  # levels
BRIGHT = 160  # a scene whose highlights reach this level gets the widest
CHROMA_BANDWIDTH = 0.5  # of luma's

# Leaving out some background costs little and counting an object costs much, so the pilot errs one way.
MARGIN = 5
REFIT_STRAYS, STRAYS = (0.3, 0.1), 0.03  # each refit trusts rare levels more than the last
EAGER = Strictness(gain=1.3, seeds=4, sway=0.65, tight=False)


@dataclass(frozen=True)
class Pilot:
    """`view` is at the working size and `scene` is smaller. `bandwidth` is luma's, on values in [0, 1]."""

    view: View
    scene: Scene
    bandwidth: float

    def clear_pixels(self, restored: Frame) -> Mask:
        """Where a restored frame shows no object, nor its rim or shadow."""
        small = _resized(restored, self.scene[0].background.shape)
        return _enlarged(_clear(small, self.scene), restored.luma.shape)


def fit_pilot(frames: Sequence[Frame], radius: int) -> Pilot:
    """Find the empty scene, then refit with the foreground left out."""
    shape = frames[0].luma.shape
    factor = math.ceil(math.sqrt(frames[0].luma.size / MOST_PIXELS))
    small = [_resized(frame, [math.ceil(side / factor) for side in shape]) for frame in frames]
    background, objects = empty_scene(small)
    view, bandwidth, keep = View(background), _bandwidth(background), ~objects
    small = [view.restore(frame)[0] for frame in small]
    for strays in REFIT_STRAYS:
        scene = _fit_scene(small, keep, bandwidth, radius, strays)
        keep = np.stack([_clear(frame, scene) for frame in small])
    scene = _fit_scene(small, keep, bandwidth, radius, STRAYS)
    view = View(_resized(background_of(scene), shape))
    if factor > 1:
        restored = [view.restore(frame)[0] for frame in frames[::2]]
        view = View(median_frame(restored, np.stack([_enlarged(each, shape) for each in keep[::2]])))
    return Pilot(view, scene, bandwidth)


def channel_bandwidth(luma_bandwidth: float, channel: int) -> float:
    return luma_bandwidth * (CHROMA_BANDWIDTH if channel else 1)


def _bandwidth(background: Frame) -> float:
    """Noise is in the histograms already. The kernel allows for changes of light, which grow with it."""
    levels = WIDEST_BANDWIDTH * float(np.percentile(background.luma, 90)) / BRIGHT
    return min(max(levels, NARROWEST_BANDWIDTH), WIDEST_BANDWIDTH) / 255


def _fit_scene(frames: Sequence[Frame], keep: Mask, bandwidth: float, radius: int, strays: float) -> Scene:
    scene = []
    keep = keep | ~keep.any(axis=0)
    for k, stack in enumerate(zip(*map(planes, frames), strict=True)):
        counts = np.zeros((*stack[0].shape, LEVELS), np.uint16)
        add_frames(counts, np.stack(stack), np.ascontiguousarray(keep[:, ::2, ::2]) if k else keep)
        settings = EstimatorSettings(estimator="ds", bandwidth=channel_bandwidth(bandwidth, k), radius=radius)
        smoother = paper_smoother(np.ones(LEVELS), counts.shape, settings, bin_values(KNOTS))
        scene.append(
            Channel.of(median_levels(counts), surprise_table(smooth_block(smoother, counts), strays))
        )
    return scene


def _clear(frame: Frame, scene: Scene) -> Mask:
    found = np.zeros(frame.luma.shape, np.uint8)
    for top, left, mask, _ in find_blobs(frame, scene, EAGER):
        found[top : top + mask.shape[0], left : left + mask.shape[1]] |= mask
    return np.asarray(cv2.dilate(found, disc(MARGIN)) == 0)


def _resized(frame: Frame, shape: Sequence[int]) -> Frame:
    if frame.luma.shape == tuple(shape):
        return frame

    def resize(plane: Image, size: Sequence[int]) -> Image:
        method = cv2.INTER_AREA if size[0] < plane.shape[0] else cv2.INTER_LINEAR
        return np.asarray(cv2.resize(plane, (size[1], size[0]), interpolation=method), np.uint8)

    chroma = [resize(plane, chroma_shape(*shape)[1:]) for plane in planes(frame)[1:]]
    return Frame(resize(frame.luma, shape), np.stack(chroma) if chroma else None)


def _enlarged(mask: Mask, shape: Sequence[int]) -> Mask:
    size = shape[1], shape[0]
    return np.asarray(cv2.resize(mask.view(np.uint8), size, interpolation=cv2.INTER_NEAREST)).view(np.bool_)
