"""The robust detector: recognise the scene's state, register the frame, and propose what does not belong."""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dsde.frames import NEUTRAL_CHROMA, Frame, Image, chroma_shape
from dsde.methods.contract import Stage
from dsde.methods.robust.history import Observed, with_history
from dsde.methods.robust.illumination import Planes
from dsde.methods.robust.layers import Proposal, RestParameters
from dsde.methods.robust.patches import cut_patches
from dsde.methods.robust.registration import Pose, Reference, Thumbnail, planes, thumbnail, with_colour
from dsde.methods.robust.segmentation import Criteria, changed_blocks, evidence_maps, segment
from dsde.methods.robust.states import INTACT_SHARE, MOST_STATES, Mismatch, Signature, Steps, pose_summary
from dsde.methods.robust.tables import Channel, Scene, background_of, ignore_outside
from dsde.regions import NOVELTY, UNSEEN, WEAK, FrameResult, Region

FEWEST_PIXELS = 16  # of a proposal, at the middle sensitivity
TELLING_CONTRAST, TELLING_AREA = 40, 50  # levels and pixels
NOISE_LIMIT = 0.65  # of the width of a pixel's ordinary levels
UNSEEN_LIGHT = 1.25  # a little past the edge of a state, so that what was fitted on is never unseen
UNSEEN_LIGHT_COVER = 0.3  # in unseen light, more foreground than this is the light's doing


def evidence_gain(sensitivity: float) -> float:
    """From ¼ to 4: each end of the scale halves or doubles the contrast that an object needs."""
    return float(4 ** (2 * sensitivity - 1))


class State:
    """One state of the scene. `poses` (n, 3) are those of the frames that it was fitted on."""

    def __init__(
        self, scene: Scene, poses: NDArray[np.float32], label: int = 0, shadow: Sequence[float] = (1, 1)
    ) -> None:
        self.scene, self.label, self.shadow = scene, label, (float(shadow[0]), float(shadow[1]))
        self.reference = Reference(background_of(scene))
        self.signature = Signature(self.reference.cells)
        self.steps = Steps(poses)
        # Grey gets neutral chroma, so that one compiled kernel serves both.
        self._neutral = np.full(chroma_shape(*scene[0].background.shape)[1:], NEUTRAL_CHROMA, np.uint8)
        bounds = np.stack([self._neutral] * 4)
        cb, cr = scene[1:] or [Channel(self._neutral, bounds, scene[0].surprise, self._neutral)] * 2
        self.channels = scene[0], cb, cr
        self.background: Planes = scene[0].background, cb.background, cr.background

    @cached_property
    def noise(self) -> Image:
        """The change in each pixel that its density does not explain."""
        low, high = self.channels[0].bounds[:2]
        return np.asarray(NOISE_LIMIT * (high - low), np.uint8)

    def planes(self, frame: Frame) -> Planes:
        own = [plane if plane.flags.writeable else plane.copy() for plane in planes(frame)]
        cb, cr = own[1:] or [self._neutral] * 2
        return own[0], cb, cr


class View(NamedTuple):
    """Which state a frame shows, how it differs from it, and the label that marks scene changes."""

    state: State
    pose: Pose
    label: int


class RobustDetector:
    """Scores each frame on its own against the fitted background. `resolve` then allows for what rests."""

    context = 0

    def __init__(
        self,
        states: Sequence[State],
        sensitivity: float = 0.5,
        min_area: int | None = None,
        watched: NDArray[np.bool_] | None = None,
    ) -> None:
        self._states, self._watched = states, watched
        self._gain = evidence_gain(sensitivity)
        self._min_area = min_area or round(FEWEST_PIXELS / self._gain)
        self._colour = len(states[0].scene) > 1
        if watched is not None:
            for state in states:
                ignore_outside(state.scene, watched)

    def scan(self, frames: Iterable[Frame]) -> Iterator[FrameResult]:
        return map(self._score, frames)

    def explain(self, frame: Frame) -> dict[str, Stage]:
        """The steps from a frame to its proposals. Which of them are objects is for the tracker to say."""
        frame = with_colour(frame, self._colour)
        state, _ = self._nearest_state(thumbnail(frame))
        seen = state.planes(state.reference.register(frame)[0])
        novelty, largest = np.zeros(frame.luma.shape), np.zeros(frame.luma.shape, np.bool_)
        for region in sorted(self._score(frame).regions, key=lambda region: region.area):
            box = slice(region.y0, region.y1), slice(region.x0, region.x1)
            novelty[box][region.mask] = region.cues[NOVELTY]
            if region.cues[NOVELTY] > WEAK:
                largest[:], largest[box] = False, region.mask
        # As in the paper's stages, these are densities over their peaks: 1 is background.
        rescaled, removed, blurred = np.exp(
            -np.array(evidence_maps(seen, state.channels, self._criteria(state)))
        )
        return {
            "background": Stage("Background of this lighting state", state.reference.background.luma, 255),
            "rescaled": Stage("Density, over each pixel's peak", rescaled),
            "removed": Stage("Background, light and shadow removed", removed),
            "blurred": Stage("Smoothed", blurred),
            "novelty": Stage("Proposals, by novelty", novelty),
            "largest": Stage("The largest novel one", largest),
            "binary": Stage("All that are novel enough to track", novelty > WEAK),
        }

    def _criteria(self, state: State) -> Criteria:
        return Criteria(self._gain, self._min_area, self._colour, state.shadow)

    def _nearest_state(self, cells: Thumbnail) -> tuple[State, Mismatch]:
        pairs = ((state, state.signature.mismatch(cells)) for state in self._states)
        return min(pairs, key=lambda pair: pair[1].worst)

    def observe(self, frame: Frame) -> Observed:
        view, seen = self.register(frame)
        if seen is None:
            return Observed(view, None)
        busy = changed_blocks(seen, view.state.channels, self._criteria(view.state))
        return Observed(view, cut_patches(seen, busy) if busy.any() else None)

    def resolve(self, span: Sequence[tuple[int, Observed]], fps: float) -> list[FrameResult]:
        return with_history(self, span, fps, RestParameters())

    def _score(self, frame: Frame) -> FrameResult:
        view, seen = self.register(frame)
        return self.result(view, [] if seen is None else self.segment(seen, view.state.channels, view.state))

    def register(self, frame: Frame) -> tuple[View, Planes | None]:
        """The frame as its state's camera would have seen it; None for a view that the model never saw."""
        frame = with_colour(frame, self._colour)
        cells = thumbnail(frame)
        state, (light, layout) = self._nearest_state(cells)
        registered, pose = state.reference.register(frame, cells)
        # What a shift leaves out of view is filled from the background, and must not pass for the view.
        filled = abs(pose.down) / frame.luma.shape[0] + abs(pose.across) / frame.luma.shape[1]
        if layout >= 1 and filled < INTACT_SHARE:  # perhaps only because the camera shook
            cells = thumbnail(registered)
            layout = state.signature.mismatch(cells).layout
        if layout >= 1 and not state.signature.shares_edges(cells):
            return View(state, pose, UNSEEN), None
        label = state.label + MOST_STATES * state.steps.side(pose_summary(pose, state.reference.level))
        return View(state, pose, UNSEEN if max(light, layout) >= UNSEEN_LIGHT else label), state.planes(
            registered
        )

    def segment(
        self, seen: Planes, scene: tuple[Channel, Channel, Channel], state: State, busy: Image | None = None
    ) -> list[Proposal]:
        """`busy` are the blocks that differ from this scene, if they are known already."""
        criteria = self._criteria(state)
        busy = changed_blocks(seen, scene, criteria) if busy is None else busy
        return [Proposal(mask, row.tolist()) for mask, row in segment(seen, scene, busy, criteria)]

    def result(self, view: View, moving: Sequence[Proposal], still: Sequence[Proposal] = ()) -> FrameResult:
        shape = view.state.background[0].shape
        placed = [self._placed(*each, view.pose, shape) for each in moving]
        if view.label == UNSEEN and sum(each.area for each in placed if each) >= UNSEEN_LIGHT_COVER * np.prod(
            shape
        ):
            return FrameResult([], UNSEEN)
        for each in filter(None, (self._placed(*each, view.pose, shape) for each in still)):
            if view.label != UNSEEN or each.area < UNSEEN_LIGHT_COVER * np.prod(shape):
                placed.append(each._replace(still=True))
        return FrameResult(
            sorted(filter(None, placed), key=lambda region: (region.y0, region.x0)), view.label
        )

    def _placed(self, mask: Image, row: list[float], pose: Pose, shape: Sequence[int]) -> Region | None:
        """A proposal where the frame shows it, less what is out of view or not watched."""
        left, top, area = int(row[0]) + pose.across, int(row[1]) + pose.down, int(row[2])
        if pose.down or pose.across or self._watched is not None:
            height, width = shape
            inside = slice(max(-top, 0), max(height - top, 0)), slice(max(-left, 0), max(width - left, 0))
            mask, top, left = mask[inside], max(top, 0), max(left, 0)
            if self._watched is not None:
                mask = mask & self._watched[top : top + mask.shape[0], left : left + mask.shape[1]]
            if (area := int(np.count_nonzero(mask))) < self._min_area:
                return None
            rows, columns = (
                np.flatnonzero(mask.any(axis=1)).tolist(),
                np.flatnonzero(mask.any(axis=0)).tolist(),
            )
            mask = mask[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
            top, left = top + rows[0], left + columns[0]
        score = (1 - math.exp(-row[3] / TELLING_CONTRAST)) * area / (area + TELLING_AREA)
        box = left, top, left + mask.shape[1], top + len(mask)
        return Region(*box, area, score, mask.view(np.bool_), tuple(row[4:]))
