"""Background initialisation: a picture of the empty scene, from frames that may all have someone in them.

It keeps objects out of the histograms, so that whoever arrives and stays is never learnt as background.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import cv2
import numpy as np
from numpy.typing import NDArray

from dsde.frames import Frame, Image, chroma_shape
from dsde.methods.robust.differences import Mask, as_picture, differing, enlarged, quantile, strength
from dsde.methods.robust.illumination import BLACK, SHADOW_TINT, STRONG_TEXTURE
from dsde.methods.robust.machines import find_machines
from dsde.methods.robust.objects import HARSH_EDGE
from dsde.methods.robust.registration import LARGE_FRAME, Reference, planes

Floats = NDArray[np.float32]

MOST_PIXELS = 60_000  # lingerers are sought in a copy of this size
PERIODS = 20
NARROWEST_BANDWIDTH, WIDEST_BANDWIDTH = 2.5, 6.0  # levels
BRIGHT = 160  # a scene whose highlights reach this level gets the widest
CHANGE = 2.4  # bandwidths: a smaller difference is no change
# What each cue's log ratio counts for, in telling a lingerer from the scene behind it.
OUTLINE, COLOUR, UNREST, DURATION, DOUBT = 1.0, 0.3, 0.5, 0.15, 3.0
_PART = (11, 11)
SMALLEST_LINGERER = 24  # pixels of the small copy
_SQUARE, _NEAR = np.ones((3, 3), np.uint8), np.ones((5, 5), np.uint8)
DRIFT = 2.0  # times the least change
RESTLESS = 0.06  # share of the frames in which a place starts or stops differing, with nothing foreign near
MOVING_COVER, STILL_COVER = 0.001, 0.01  # a frame in which objects cover these shares is not empty
COMMON_SHADOW, SHADOW_TEXTURE = 0.2, 0.3  # shares: of all changes, and of the background's texture
_BINS = 16**3  # of colour
_RATIOS = np.geomspace(0.2, 0.6, 12)


class EmptyScene:
    """A state's background at the working size, and a quick test of what does not belong in it.

    `bandwidth` is luma's, on values in [0, 1]. `shadow` is the range of ratios to the background that cast
    shadows have. `seen_empty` is false if nearly every frame has an object. `machines` is where something
    always moves.
    """

    def __init__(
        self, frames: Sequence[Frame], later: Mapping[int, Frame], known: Frame | None = None
    ) -> None:
        """From at most 255 frames in time order, registered to the background if one is `known`.

        For some of their positions, `later` has a frame from a moment afterwards.
        """
        height, width = shape = frames[0].luma.shape
        # Noise is in the histograms already. The kernel allows for changes of light, which grow with it.
        bright = float(np.percentile([frame.luma[::8, ::8] for frame in frames], 90))
        levels = min(max(WIDEST_BANDWIDTH * bright / BRIGHT, NARROWEST_BANDWIDTH), WIDEST_BANDWIDTH)
        self.bandwidth = levels / 255
        self.reference = Reference(_background(frames, CHANGE * levels, known))

        self._size = chroma_shape(*shape)[1:] if height * width >= LARGE_FRAME else shape
        stack = np.stack([as_picture(self.reference.register(frame)[0], self._size) for frame in frames])
        self._scene = as_picture(self.reference.background, self._size)
        self._range = cv2.erode(self._scene, _NEAR), cv2.dilate(self._scene, _NEAR)
        self._limit = _noise_limit(stack, CHANGE * levels)
        # A place that seldom looks the same after a long time, such as a rug or a curtain, is allowed more.
        # A busy path is not: it is judged when nothing foreign is on it.
        vacant = np.stack([self._compare(each)[1] == 0 for each in stack])
        drift = _noise_limit(stack, 0, len(stack) // 4, 0.4, vacant)
        self._limit = np.maximum(self._limit, np.minimum(drift, round(DRIFT * CHANGE * levels)))
        changed, foreign = (np.stack(each) for each in zip(*map(self._compare, stack), strict=True))
        stirring = changed > foreign
        toggles = (stirring[1:] != stirring[:-1]).sum(axis=0, dtype=np.uint8).astype(np.float32)
        self._still = (cv2.blur(toggles, _PART) < max(RESTLESS * len(stack), 3)).view(np.uint8)
        self.machines = enlarged(self._allow_for_machines(stack, later, round(CHANGE * levels)), shape)
        self.shadow = _shadow_ratios(stack[::3], self._scene, changed[::3] > 0)
        lag, covers = max(len(stack) // 10, 1), []
        for k in range(0, len(stack), 2):
            objects = cv2.morphologyEx(changed[k] & foreign[k] & self._still, cv2.MORPH_OPEN, _NEAR)
            other = stack[k + lag if 2 * k < len(stack) else k - lag]
            moving = objects & differing(stack[k], other, self._limit)
            covers.append(max(moving.mean() / MOVING_COVER, objects.mean() / STILL_COVER))
        self.seen_empty = bool(np.quantile(covers, 0.02) < 1)

    def _allow_for_machines(self, stack: Image, later: Mapping[int, Frame], least_change: int) -> Mask:
        seconds = [as_picture(self.reference.register(frame)[0], self._size) for frame in later.values()]
        if found := find_machines(stack[list(later)], np.array(seconds), self._scene, least_change):
            low, high = self._range
            low[found.place], high[found.place] = found.low[found.place], found.high[found.place]
            self._still[found.place] = 0
        return found.place if found else np.zeros(self._size, np.bool_)

    def clear_pixels(self, registered: Frame) -> Mask:
        """Where a registered frame shows no object, nor its rim or shadow."""
        changed, foreign = self._compare(as_picture(registered, self._size))
        objects = cv2.morphologyEx(changed & (foreign | self._still), cv2.MORPH_OPEN, _SQUARE)
        objects |= changed & self._still & cv2.dilate(objects, np.ones(_PART, np.uint8))  # their thin limbs
        return enlarged(cv2.dilate(objects, _NEAR) == 0, registered.luma.shape)

    def _compare(self, picture: Image) -> tuple[Image, Image]:
        """What has changed, and what is near a colour that no swaying of the scene would put there."""
        beyond = cv2.max(cv2.subtract(self._range[0], picture), cv2.subtract(picture, self._range[1]))
        foreign = cv2.erode((strength(beyond) > self._limit).view(np.uint8), _SQUARE)
        return differing(picture, self._scene, self._limit), cv2.dilate(foreign, np.ones(_PART, np.uint8))


def _background(frames: Sequence[Frame], least_change: float, known: Frame | None) -> Frame:
    shape = frames[0].luma.shape
    factor = math.ceil(math.sqrt(frames[0].luma.size / MOST_PIXELS))
    size = [math.ceil(side / factor) for side in shape]
    blend = _median_frame(frames[::4]).luma  # too blurred to align with, if the camera shakes or has moved
    reference = Reference(min(frames, key=lambda frame: cv2.norm(frame.luma, blend, cv2.NORM_L1)))
    reference = Reference(_median_frame([reference.register(frame)[0] for frame in frames[::4]]))
    frames = [reference.register(frame)[0] for frame in frames]
    stack = np.stack([as_picture(frame, size) for frame in frames])
    limit = _noise_limit(stack, least_change)
    earlier = None if known is None else as_picture(reference.register(known)[0], size)
    scene = _without_lingerers(stack, limit, earlier)
    changed = np.stack([differing(each, scene, limit) for each in stack])
    clear = np.stack([cv2.dilate(each, _SQUARE) == 0 for each in changed])
    clear |= (changed == 0) & ~clear.any(axis=0)
    if known is not None:  # it alone shows what has been hidden ever since
        frames, clear = [*frames, known], np.concatenate([clear, ~clear.any(axis=0, keepdims=True)])
    return _median_frame(frames, np.stack([enlarged(each, shape) for each in clear]))


def _shadow_ratios(stack: Image, scene: Image, changed: Mask) -> tuple[float, float]:
    """The band of ratios to the background that is common among changes, and that keeps its texture.

    One sun or lamp takes the same share of the light from every surface. A dark coat hides the texture.
    """
    usual = scene.astype(np.float32)
    known_slopes = np.stack(list(np.gradient(usual[..., 0])), axis=2)
    counts, kept, texture = np.zeros((3, len(_RATIOS) + 1))
    for picture, where in zip(stack, changed, strict=True):
        y, x = np.nonzero(where[1:-1, 1:-1])
        y, x, luma = y + 1, x + 1, picture[..., 0].astype(np.float32)
        ratio = (luma[y, x] + BLACK) / (usual[y, x, 0] + BLACK)
        tint = np.abs(picture[y, x, 1:] - 128.0 - ratio[:, None] * (usual[y, x, 1:] - 128)).max(axis=1)
        slopes = np.column_stack([luma[y + 1, x] - luma[y - 1, x], luma[y, x + 1] - luma[y, x - 1]]) / 2
        expected = ratio[:, None] * known_slopes[y, x]
        energy = (expected**2).sum(axis=1)
        weight = (tint < SHADOW_TINT) / (STRONG_TEXTURE / 4 + energy + (slopes**2).sum(axis=1))
        bins = np.searchsorted(_RATIOS, ratio)
        counts += np.bincount(bins, tint < SHADOW_TINT, len(counts))
        kept += np.bincount(bins, weight * (slopes * expected).sum(axis=1), len(counts))
        texture += np.bincount(bins, weight * energy, len(counts))
    counts, kept, texture = (np.convolve(each[1:-1], np.ones(3), "valid") for each in (counts, kept, texture))
    peak = int(counts.argmax())
    if counts[peak] <= COMMON_SHADOW * changed.sum() or kept[peak] <= SHADOW_TEXTURE * texture[peak]:
        return 1.0, 1.0
    step = _RATIOS[1] / _RATIOS[0]
    return float(_RATIOS[peak] / step), float(_RATIOS[peak + 3] * step)


def _median_frame(frames: Sequence[Frame], keep: Mask | None = None) -> Frame:
    """Each pixel's median over the frames; `keep` (n, y, x) chooses which count."""
    luma, *chroma = (
        quantile(np.stack(each), 0.5, keep[:, ::2, ::2] if k and keep is not None else keep)
        for k, each in enumerate(zip(*map(planes, frames), strict=True))
    )
    return Frame(luma, np.stack(chroma) if chroma else None)


def _noise_limit(
    stack: Image, least: float, lag: int = 1, share: float = 0.25, keep: Mask | None = None
) -> Image:
    """The difference from the background that each pixel's own noise or motion does not explain."""
    steps = np.stack([strength(cv2.absdiff(stack[k], stack[k - lag])) for k in range(len(stack))])
    both = None if keep is None else keep & np.roll(keep, lag, axis=0)
    return np.clip(4.0 * cv2.medianBlur(quantile(steps, share, both), 5), least, 255).astype(np.uint8)


class _Picture(NamedTuple):
    """A candidate for the empty scene, and what is known of it at each pixel."""

    pixels: Image
    edges: Image
    unrest: Image  # how much it changes from one frame to the next
    witnesses: Image  # how many periods show the same


def _without_lingerers(stack: Image, limit: Image, earlier: Image | None) -> Image:
    """The median picture, with whoever lingers in it replaced by the scene behind them.

    Where a short period differs from the median, one of the two shows an object. It is the one that has
    the outline of the difference, has the colours of what moves, keeps less still, and is seen less often.
    """
    length = max(3, len(stack) // PERIODS)
    starts = np.unique(np.linspace(0, max(len(stack) - length, 0), PERIODS).astype(int))
    medians = [quantile(stack[start : start + length], 0.5) for start in starts]
    median = quantile(stack, 0.5)
    alike = np.zeros((len(medians), len(medians), *limit.shape), np.bool_)
    for i, first in enumerate(medians):
        for j in range(i + 1):
            alike[i, j] = alike[j, i] = strength(cv2.absdiff(first, medians[j])) <= limit
    periods = []
    for k, start in enumerate(starts):
        ends = stack[start], stack[min(start + length, len(stack)) - 1]
        unrest = cv2.blur(np.minimum(strength(cv2.absdiff(*ends)), HARSH_EDGE), (3, 3))
        periods.append(_Picture(medians[k], _edges(medians[k]), unrest, alike[k].sum(axis=0, dtype=np.uint8)))
    usual = np.stack([strength(cv2.absdiff(each, median)) <= limit for each in medians])
    unrests = np.stack([each.unrest for each in periods])
    edges = quantile(np.stack([each.edges for each in periods]), 0.5, usual)
    scene = _Picture(median.copy(), edges, quantile(unrests, 0.5, usual), usual.sum(axis=0, dtype=np.uint8))
    periods = [each._replace(unrest=quantile(unrests, 0.5, alike[k])) for k, each in enumerate(periods)]
    if earlier is not None:
        periods.append(_Picture(earlier, _edges(earlier), scene.unrest.copy(), np.full_like(limit, PERIODS)))
    odds = _moving_colours(stack, median, limit, usual.mean(axis=0) ** 2)
    for period in periods + periods[::-1]:
        changed = cv2.morphologyEx(differing(period.pixels, scene.pixels, limit), cv2.MORPH_CLOSE, _SQUARE)
        if cv2.countNonZero(changed) < SMALLEST_LINGERER:
            continue
        inside, cues = changed > 0, np.zeros(changed.shape, np.float32)
        cues[inside] = (
            COLOUR * (odds[_colour_bins(scene.pixels[inside])] - odds[_colour_bins(period.pixels[inside])])
            + UNREST * np.log((scene.unrest[inside] + 3.0) / (period.unrest[inside] + 3.0))
            + DURATION * np.log((period.witnesses[inside] + 0.1) / (scene.witnesses[inside] + 0.1))
        )
        changed &= ~_replace(scene, period, changed, cues)
        # A blob may hold an object of each picture, so its likelier parts are tried on their own too.
        outline = changed > cv2.erode(changed, _SQUARE)
        local = cues + OUTLINE * outline * np.log(
            (scene.edges + np.float32(2)) / (period.edges + np.float32(2))
        )
        _replace(scene, period, changed & (cv2.blur(local * changed, _PART) > 0), cues)
    return scene.pixels


def _replace(scene: _Picture, period: _Picture, patches: Image, cues: Floats) -> Image:
    """Copy into `scene` those patches of `period` that the cues favour, and whose outline then fades."""
    count, labels = cv2.connectedComponents(patches)
    inside, outline = patches > 0, patches > cv2.erode(patches, _SQUARE)
    area = np.bincount(labels[inside], minlength=count).clip(1)
    if area.max() < SMALLEST_LINGERER:
        return np.zeros_like(patches)
    edges = _edges(cv2.copyTo(period.pixels, patches, scene.pixels.copy()))
    before, after = (
        np.bincount(labels[outline], each[outline] + 2.0, count) + 1 for each in (scene.edges, edges)
    )
    score = OUTLINE * np.log(before / after) + np.bincount(labels[inside], cues[inside], count) / area
    chosen = ((area >= SMALLEST_LINGERER) & (score > DOUBT / np.sqrt(area))).view(np.uint8)[labels]
    if chosen.any():
        with_rim = chosen | (cv2.dilate(chosen, _SQUARE) & ~patches)
        for own, other in zip(scene, period, strict=True):
            cv2.copyTo(other, with_rim, own)
        cv2.copyTo(_edges(scene.pixels), cv2.dilate(with_rim, _SQUARE), scene.edges)
    return chosen


def _moving_colours(stack: Image, median: Image, limit: Image, settled: NDArray) -> Floats:
    """For each bin of colour, the log odds of finding it in something that moves and not in the scene."""
    lag, moving = max(len(stack) // PERIODS, 1), np.zeros(_BINS)
    for k in range(0, len(stack), 2):
        passing = differing(stack[k], stack[k - lag], limit) & differing(
            stack[k], stack[(k + lag) % len(stack)], limit
        )
        passing &= differing(stack[k], median, limit)
        moving += np.bincount(_colour_bins(stack[k][passing > 0]), minlength=_BINS)
    still = np.bincount(_colour_bins(median).ravel(), settled.ravel(), _BINS)
    in_motion, in_scene = (each / max(each.sum(), 1) + 1e-3 for each in (moving, still))
    return np.asarray(np.log(in_motion / in_scene).clip(-2, 2), np.float32)


def _colour_bins(pixels: Image) -> NDArray[np.intp]:
    cb, cr = ((pixels[..., k].clip(80, 175).astype(np.intp) - 80) // 6 for k in (1, 2))
    return (pixels[..., 0].astype(np.intp) // 16 * 16 + cb) * 16 + cr


def _edges(picture: Image) -> Image:
    edges = strength(np.asarray(cv2.morphologyEx(picture, cv2.MORPH_GRADIENT, _SQUARE), np.uint8))
    grain = int(np.percentile(edges[::4, ::4], 20))  # noise gives every pixel this much
    return (np.clip(edges, grain, min(grain + HARSH_EDGE, 255)) - grain).astype(np.uint8)
