"""The scene's history: each frame is scored against a scene that includes whatever has come to rest.

Only the changed patches of each frame are kept until its span is complete. A few frames a second are scored
against the fitted background, to find the layers. Then every frame is scored against the layers of its time.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dsde.frames import Image
from dsde.methods.robust.illumination import Planes
from dsde.methods.robust.layers import Layer, LayerFinder, Proposal, RestParameters, painted, present, touches
from dsde.methods.robust.patches import Patches, copy_patches, restore_layers
from dsde.regions import FrameResult

if TYPE_CHECKING:
    from dsde.methods.robust.detector import RobustDetector, State, View

SAMPLES_PER_SECOND = 3


class Observed(NamedTuple):
    """A frame has no patches if it is as the fitted background, or shows a view that the model never saw."""

    view: "View"
    patches: Patches | None

    @property
    def nbytes(self) -> int:
        return sum(each.nbytes for each in self.patches or ())


def with_history(
    detector: "RobustDetector", span: Sequence[tuple[int, Observed]], fps: float, parameters: RestParameters
) -> list[FrameResult]:
    scenes = {}
    for state in {observed.view.state for _, observed in span if observed.patches}:
        own = {number: observed.patches for number, observed in span if observed.view.state is state}
        scenes[state] = _LayeredScene(detector, state, own, fps, parameters)
    return [
        detector.result(view, *scenes[view.state].proposals(number))
        if patches
        else FrameResult([], view.label)
        for number, (view, patches) in span
    ]


class _LayeredScene:
    """One lighting state's frames of a span, and their layers. It serves as the `Samples` too."""

    def __init__(
        self,
        detector: "RobustDetector",
        state: "State",
        frames: dict[int, Patches | None],
        fps: float,
        parameters: RestParameters,
    ) -> None:
        self._detector, self._state, self._frames = detector, state, frames
        self.background = state.background
        every, step = np.array(list(frames)), max(round(fps / SAMPLES_PER_SECOND), 1)
        self.numbers: list[int] = every[np.unique(every // step, return_index=True)[1]].tolist()
        self._canvas = _copy(self.background)
        self._latest: tuple[Sequence[Layer], _Covering] | None = None
        self._plain = {number: self._against(number, []) for number in self.numbers}
        self._layers: list[Layer] = []
        if any(self._plain.values()):
            self._layers = LayerFinder(self, state.noise, fps, parameters).find()

    def planes(self, sample: int) -> Planes:
        planes = _copy(self.background)
        if patches := self._frames[self.numbers[sample]]:
            copy_patches(patches, planes, True)
        return planes

    def movers(self, sample: int, layers: Sequence[Layer]) -> list[Proposal]:
        plain = self._plain[number := self.numbers[sample]]
        return self._against(number, layers) if any(touches(each, layers) for each in plain) else plain

    def segment(self, planes: Planes) -> list[Proposal]:
        return self._detector.segment(planes, self._state.channels, self._state)

    def proposals(self, number: int) -> tuple[list[Proposal], list[Proposal]]:
        """A frame's moving proposals, and its still ones."""
        layers = present(self._layers, number)
        moving = (
            self._plain[number] if number in self._plain and not layers else self._against(number, layers)
        )
        return moving, [each for layer in layers for each in layer.proposals]

    def _against(self, number: int, layers: Sequence[Layer]) -> list[Proposal]:
        if not (patches := self._frames[number]):
            return []
        if not layers:
            seen = self._pasted(patches, self.background)
            return self._detector.segment(seen, self._state.channels, self._state, patches.busy)
        if self._latest is None or self._latest[0] != layers:
            self._latest = layers, _Covering(self._state, layers)
        covering = self._latest[1]
        seen = self._pasted(patches, covering.scene)
        # Where the fitted background shows through, as when a mat slides, nothing has come.
        restore_layers(seen, self._state.channels, covering.channels, covering.places)
        return self._detector.segment(seen, covering.channels, self._state)

    def _pasted(self, patches: Patches, scene: Planes) -> Planes:
        for own, plane in zip(self._canvas, scene, strict=True):
            np.copyto(own, plane)
        copy_patches(patches, self._canvas, True)
        return self._canvas


def _copy(planes: Planes) -> Planes:
    return planes[0].copy(), planes[1].copy(), planes[2].copy()


class _Covering:
    """A state's background with some layers on it, and its densities moved to their levels."""

    def __init__(self, state: "State", layers: Sequence[Layer]) -> None:
        self.scene = painted(state.background, layers)
        luma, cb, cr = (
            each.centred_on(plane) for each, plane in zip(state.channels, self.scene, strict=True)
        )
        self.channels = luma, cb, cr
        covered = np.logical_or.reduce([each.mask[::2, ::2] for each in layers])
        self.places: Image = np.ascontiguousarray(np.argwhere(covered))
