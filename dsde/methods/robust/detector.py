"""The robust detector: recognise the scene's state, restore the frame, and find what does not belong."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from dsde.frames import Frame
from dsde.methods.robust.lattice import find_blobs_on_lattice, thinned
from dsde.methods.robust.objects import find_objects
from dsde.methods.robust.scene import Scene, background_of, ignore_outside
from dsde.methods.robust.segmentation import Blob, Strictness, find_blobs
from dsde.methods.robust.states import MOST_STATES, Look, Steps, pose_summary
from dsde.methods.robust.view import Pose, View, thumbnail, with_colour
from dsde.regions import UNSEEN, FrameResult, Region

SMALLEST_OBJECT = 0.0004  # share of the frame, at the middle sensitivity
FEWEST_PIXELS = 12
SEEDS = 8
LATTICE_AREA = 100  # objects of this many pixels are seen well enough on every second row and column
UNSEEN_LIGHT = 1.25  # a little past the edge of a state, so that what was fitted on is never unseen
UNSEEN_LIGHT_COVER = 0.3  # in unseen light, more foreground than this is the light's doing


def evidence_gain(sensitivity: float) -> float:
    """From ¼ to 4: each end of the scale halves or doubles the contrast that an object needs."""
    return float(4 ** (2 * sensitivity - 1))


def _colours(frame: Frame, region: Region) -> list[float]:
    rows, columns = np.nonzero(region.mask[::2, ::2])
    band = rows * 6 // len(region.mask)
    y, x = 2 * rows + region.y0, 2 * columns + region.x0
    tints = np.full((2, len(y)), 128) if frame.chroma is None else frame.chroma[:, y // 2, x // 2]
    sums = np.array([np.bincount(band, levels, 3) for levels in (frame.luma[y, x], *tints)])
    return list((sums / np.bincount(band, minlength=3).clip(1)).T.ravel())


class State:
    """One state of the scene. `poses` (n, 3) are those of the frames that it was fitted on."""

    def __init__(self, scene: Scene, poses: NDArray[np.float32], label: int = 0) -> None:
        self.scene, self.label = scene, label
        self.view = View(background_of(scene))
        self.look = Look(self.view.cells)
        self.steps = Steps(poses)


class RobustDetector:
    """Scores each frame on its own, so results cannot depend on how the frames are divided."""

    context = 0

    def __init__(
        self,
        states: Sequence[State],
        sensitivity: float = 0.5,
        min_area: int | None = None,
        watched: NDArray[np.bool_] | None = None,
    ) -> None:
        self._states, self._watched = states, watched
        self._pixels = states[0].scene[0].background.size
        gain = evidence_gain(sensitivity)
        self._min_area = min_area or round(max(SMALLEST_OBJECT * self._pixels, FEWEST_PIXELS) / gain)
        self._strictness = Strictness(gain, seeds=max(1, min(round(SEEDS / gain), self._min_area // 4)))
        if watched is not None:
            for state in states:
                ignore_outside(state.scene, watched)
        self._thin = [thinned(state.scene) for state in states] if self._min_area >= LATTICE_AREA else []

    def scan(self, frames: Iterable[Frame]) -> Iterator[FrameResult]:
        return map(self._score, frames)

    def _score(self, frame: Frame) -> FrameResult:
        frame = with_colour(frame, len(self._states[0].scene) > 1)
        cells = thumbnail(frame)
        mismatches = [state.look.mismatch(cells) for state in self._states]
        number = min(range(len(mismatches)), key=lambda k: mismatches[k].worst)
        state, (light, layout) = self._states[number], mismatches[number]
        restored, pose = state.view.restore(frame, cells)
        if layout >= 1:  # perhaps only because the camera shook
            cells = thumbnail(restored)
            layout = state.look.mismatch(cells).layout
        if layout >= 1 and not state.look.shares_edges(cells):
            return FrameResult([], UNSEEN)
        if self._thin:
            blobs = find_blobs_on_lattice(restored, state.scene, self._thin[number], self._strictness)
        else:
            blobs = find_blobs(restored, state.scene, self._strictness)
        regions = find_objects(
            filter(None, (self._placed(blob, pose, frame) for blob in blobs)), self._min_area
        )
        regions = [region._replace(cues=(1.0, *_colours(frame, region))) for region in regions]
        if max(light, layout) >= UNSEEN_LIGHT:
            explained = sum(region.area for region in regions) < UNSEEN_LIGHT_COVER * self._pixels
            return FrameResult(regions if explained else [], UNSEEN)
        return FrameResult(
            regions, state.label + MOST_STATES * state.steps.side(pose_summary(pose, state.view.level))
        )

    def _placed(self, blob: Blob, pose: Pose, frame: Frame) -> Blob | None:
        """The blob where the frame shows it, less what is out of view or not watched."""
        if not (pose.down or pose.across) and self._watched is None:
            return blob
        top, left = blob.top + pose.down, blob.left + pose.across
        height, width = frame.luma.shape
        inside = slice(max(-top, 0), max(height - top, 0)), slice(max(-left, 0), max(width - left, 0))
        mask, top, left = blob.mask[inside], max(top, 0), max(left, 0)
        if self._watched is not None:
            mask = mask & self._watched[top : top + mask.shape[0], left : left + mask.shape[1]]
        return blob.cropped(mask, top, left) if mask.any() else None
