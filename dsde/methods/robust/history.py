"""The scene's history: frames are scored again against a scene that includes whatever has come to rest.

Every frame is first scored against the fitted background, and the pixels round its proposals are kept.
If a span then shows layers, those pixels are scored again wherever something moves at a layer.
"""

from bisect import bisect_left
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from dsde.frames import Image
from dsde.methods.robust.illumination import Planes
from dsde.methods.robust.layers import Layer, LayerFinder, Proposal, RestParameters, painted, present, touches
from dsde.methods.robust.segmentation import restore_layers
from dsde.regions import FrameResult

if TYPE_CHECKING:
    from dsde.methods.robust.detector import RobustDetector, State, View

NOISE_LIMIT = 0.65  # of the width of a pixel's ordinary levels
MARGIN = 12  # pixels kept round a proposal
SAMPLES_PER_SECOND = 3


class Patch(NamedTuple):
    """Part of a registered frame. Its top and left are even, so that chroma lines up."""

    top: int
    left: int
    planes: Planes

    @classmethod
    def round(cls, proposal: Proposal, seen: Planes) -> Self:
        rows, columns = proposal.box
        top, left = max(rows.start - MARGIN, 0) // 2, max(columns.start - MARGIN, 0) // 2
        bottom, right = (rows.stop + MARGIN) // 2, (columns.stop + MARGIN) // 2
        luma = seen[0][2 * top : 2 * bottom, 2 * left : 2 * right].copy()
        cb, cr = seen[1][top:bottom, left:right].copy(), seen[2][top:bottom, left:right].copy()
        return cls(2 * top, 2 * left, (luma, cb, cr))

    def overlaps(self, other: "Patch") -> bool:
        (height, width), (other_height, other_width) = self.planes[0].shape, other.planes[0].shape
        return -height < self.top - other.top < other_height and -width < self.left - other.left < other_width


class Observed(NamedTuple):
    """What a frame shows against the fitted background, with a patch for each proposal."""

    view: "View"
    proposals: list[Proposal]
    patches: list[Patch]

    @property
    def nbytes(self) -> int:
        return sum(each.planes[0].size for each in self.patches) * 5 // 2  # with chroma and the mask


def with_history(
    detector: "RobustDetector", span: Sequence[tuple[int, Observed]], fps: float, parameters: RestParameters
) -> list[FrameResult]:
    scenes = {
        state: _LayeredScene(
            detector, state, [each for each in span if each[1].view.state is state], fps, parameters
        )
        for state in {observed.view.state for _, observed in span}
    }
    return [scenes[observed.view.state].result(number, observed) for number, observed in span]


def _pasted(patches: Iterable[Patch], onto: Planes) -> Planes:
    luma, cb, cr = (plane.copy() for plane in onto)
    for top, left, own in patches:
        for plane, part, shift in zip((luma, cb, cr), own, (0, 1, 1), strict=True):
            plane[top >> shift :, left >> shift :][: part.shape[0], : part.shape[1]] = part
    return luma, cb, cr


class _LayeredScene:
    """One lighting state's background with a span's layers. It is also the samples that they are found in."""

    def __init__(
        self,
        detector: "RobustDetector",
        state: "State",
        span: Sequence[tuple[int, Observed]],
        fps: float,
        parameters: RestParameters,
    ) -> None:
        self._detector, self._state, self.background = detector, state, state.background
        step = max(round(fps / SAMPLES_PER_SECOND), 1)
        first_of_each = np.unique([number // step for number, _ in span], return_index=True)[1]
        self.numbers = [span[k][0] for k in first_of_each]
        self._samples = [span[k][1] for k in first_of_each]
        self._latest: tuple[Sequence[Layer], _Covering] | None = None
        self._layers: list[Layer] = []
        self._movers: list[list[Proposal]] = []
        if any(each.proposals for each in self._samples):
            low, high = state.channels[0].bounds[:2]
            limit = (NOISE_LIMIT * (high - low)).astype(np.uint8)
            self._layers, self._movers = LayerFinder(self, limit, fps, parameters).find()

    def planes(self, sample: int) -> Planes:
        return _pasted(self._samples[sample].patches, self.background)

    def movers(self, sample: int, layers: Sequence[Layer]) -> list[Proposal]:
        return self._against(self._samples[sample], layers)

    def segment(self, planes: Planes) -> list[Proposal]:
        return self._detector.segment(planes, self._state.channels, self._state)

    def result(self, number: int, observed: Observed) -> FrameResult:
        if not observed.proposals or not (layers := present(self._layers, number)):
            return self._detector.result(observed.view, observed.proposals)
        if self._is_disturbed(number, observed.proposals, layers):
            moving = self._against(observed, layers)
        else:
            moving = [each for each in observed.proposals if not touches(each, layers)]
        return self._detector.result(observed.view, moving, [p for each in layers for p in each.proposals])

    def _against(self, observed: Observed, layers: Sequence[Layer]) -> list[Proposal]:
        """The proposals against these layers. Only those at a layer, and their neighbours, can change."""
        again = [k for k, each in enumerate(observed.proposals) if touches(each, layers)]
        if not again:
            return observed.proposals
        patches = observed.patches
        for k in again:  # grows as it goes
            again += [j for j, each in enumerate(patches) if j not in again and each.overlaps(patches[k])]
        if self._latest is None or self._latest[0] != layers:
            self._latest = layers, _Covering(self._state, layers)
        covering = self._latest[1]
        seen = covering.frame([patches[k] for k in again])
        kept = [each for k, each in enumerate(observed.proposals) if k not in again]
        return kept + self._detector.segment(seen, covering.channels, self._state)

    def _is_disturbed(self, number: int, proposals: Sequence[Proposal], layers: Sequence[Layer]) -> bool:
        """Whether something moves at a layer, in this frame or in the sample on either side of it."""
        after = bisect_left(self.numbers, number)
        if any(
            touches(each, layers) for near in self._movers[max(after - 1, 0) : after + 1] for each in near
        ):
            return True
        least = self._detector.min_area
        return any(touches(each, layers) and _area_outside(each, layers) >= least for each in proposals)


def _area_outside(proposal: Proposal, layers: Sequence[Layer]) -> int:
    covered = np.logical_or.reduce([layer.mask[proposal.box] for layer in layers])
    return int(np.count_nonzero(proposal.mask > covered))


class _Covering:
    """A state's densities, moved to the levels of some layers."""

    def __init__(self, state: "State", layers: Sequence[Layer]) -> None:
        self._fitted = state.channels
        self._scene = painted(state.background, layers)
        luma, cb, cr = (
            each.centred_on(plane) for each, plane in zip(state.channels, self._scene, strict=True)
        )
        self.channels = luma, cb, cr
        self._places: Image = np.argwhere(np.logical_or.reduce([each.mask[::2, ::2] for each in layers]))

    def frame(self, patches: Iterable[Patch]) -> Planes:
        """The patches on this scene. Where they show the fitted background, as when a mat slides, the layers
        are put back."""
        seen = _pasted(patches, self._scene)
        restore_layers(seen, self._fitted, self.channels, self._places)
        return seen
