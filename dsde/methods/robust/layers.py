"""Layers: what has come to rest in a span of footage, found in a few frames a second of it.

A layer is a patch of picture that lies over the fitted background from one frame to another. It is a thing
that was put down, a person who keeps still, or the place that something has left. The tracker tells which.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import cv2
import numpy as np
from numpy.typing import NDArray

from dsde.frames import Frame, Image
from dsde.methods.robust.differences import Mask, as_picture, differing, enlarged
from dsde.methods.robust.illumination import Planes

MOST_PIXELS = 33_000  # stillness is judged in a copy of this size
FEWEST_SAMPLES = 3


@dataclass(frozen=True)
class RestParameters:
    seconds: float = 2.0
    """A region that keeps still for this long has come to rest. Less costs time at each pause in a walk."""
    stirring: float = 0.1
    """The share of a region that may change while it counts as still."""
    uncovered: float = 0.3
    """A layer has gone once this share of it shows what lay beneath."""
    clearance: float = 0.05
    """How far from any motion, as a share of the frame's height, a pixel shows the scene and not a body."""


class Proposal(NamedTuple):
    """A mask in a registered frame, and its left, top, area, contrast and cues."""

    mask: Image
    row: list[float]

    @property
    def box(self) -> tuple[slice, slice]:
        left, top = int(self.row[0]), int(self.row[1])
        return slice(top, top + self.mask.shape[0]), slice(left, left + self.mask.shape[1])


@dataclass(frozen=True, eq=False)
class Layer:
    """`planes` show it wherever `mask` is set, from the frame `first` to `last`."""

    planes: Planes
    mask: Mask
    first: float
    last: float
    proposals: list[Proposal]


class Samples(Protocol):
    """A few registered frames a second of one span."""

    numbers: list[int]
    background: Planes

    def planes(self, sample: int) -> Planes: ...

    def movers(self, sample: int, layers: Sequence[Layer]) -> list[Proposal]:
        """What a sample shows against the background with these layers on it."""
        ...

    def segment(self, planes: Planes) -> list[Proposal]:
        """What any picture shows against the bare background."""
        ...


def present(layers: Sequence[Layer], number: int) -> list[Layer]:
    return [each for each in layers if each.first <= number <= each.last]


def painted(background: Planes, layers: Sequence[Layer]) -> Planes:
    luma, cb, cr = (plane.copy() for plane in background)
    for layer in layers:
        half = layer.mask[::2, ::2]
        for plane, own, where in zip((luma, cb, cr), layer.planes, (layer.mask, half, half), strict=True):
            np.copyto(plane, own, where=where)
    return luma, cb, cr


def touches(proposal: Proposal, layers: Sequence[Layer]) -> bool:
    return any(layer.mask[proposal.box].any() for layer in layers)


class LayerFinder:
    """`limit` (y, x) is the difference from the background that each pixel's noise does not explain."""

    def __init__(self, samples: Samples, limit: Image, fps: float, parameters: RestParameters) -> None:
        self._samples, self._background = samples, samples.background
        self._fps, self._parameters, self._shape = fps, parameters, limit.shape
        self._factor = math.ceil(math.sqrt(limit.size / MOST_PIXELS))
        self._size = [math.ceil(side / self._factor) for side in limit.shape]
        self._limit = cv2.resize(limit, self._size[::-1], interpolation=cv2.INTER_AREA)
        self._numbers = np.array(samples.numbers)
        self._pictures: dict[int, Image] = {}
        self._empty = self._reduced(self._background)

    def find(self) -> list[Layer]:
        """The layers, lowest first."""
        layers = self._there_throughout()
        movers = [self._movers(k, layers) for k in range(len(self._numbers))]
        for k in range(len(self._numbers)):
            for proposal in [each for each in movers[k] if self._keeps_still(each, k, movers)]:
                layers.append(layer := self._arrival(proposal, k, layers))
                for j in np.flatnonzero(
                    (self._numbers >= layer.first) & (self._numbers <= layer.last)
                ).tolist():
                    movers[j] = self._movers(j, layers)
        return layers

    def _movers(self, k: int, layers: Sequence[Layer]) -> list[Proposal]:
        return self._samples.movers(k, present(layers, self._numbers[k]))

    def _reduced(self, planes: Planes) -> Image:
        return as_picture(Frame(planes[0], np.stack(planes[1:])), self._size)

    def _picture(self, k: int) -> Image:
        if k not in self._pictures:
            self._pictures[k] = self._reduced(self._samples.planes(k))
        return self._pictures[k]

    def _differs(self, k: int, picture: Image) -> Mask:
        return differing(self._picture(k), picture, self._limit).view(np.bool_)

    def _there_throughout(self) -> list[Layer]:
        """What hides the fitted background for the whole span, as it first shows with no motion near it.

        It may have been moved while nobody recorded, so it need never be seen apart from a person.
        """
        count = len(self._numbers)
        boxed = np.zeros(self._size, np.uint16)
        for k in range(count):
            for proposal in self._samples.movers(k, []):
                boxed[self._in_reduced(proposal)] += 1
        if count < FEWEST_SAMPLES or boxed.max() < (1 - self._parameters.stirring) * count:
            return []
        shown = np.sum([~self._differs(k, self._empty) for k in range(count)], axis=0, dtype=np.uint16)
        hidden = shown <= self._parameters.stirring * count
        reach = 2 * round(self._parameters.clearance * self._size[0]) + 1
        first_quiet, waiting = np.full(self._size, -1), hidden.copy()
        for k in range(1, count - 1):
            moving = self._differs(k - 1, self._picture(k)) | self._differs(k + 1, self._picture(k))
            quiet = cv2.dilate(moving.view(np.uint8), np.ones((reach, reach), np.uint8)) == 0
            waiting &= self._differs(k - 1, self._empty) & self._differs(k, self._empty)
            first_quiet[waiting & quiet] = k
            waiting &= ~quiet
            if not waiting.any():
                break
        first_quiet[~self._there_at_the_start(first_quiet)] = -1
        # Each pixel's rim comes from the same sample, since the copy's pixels are coarser than the frame's.
        rim = cv2.dilate(first_quiet.astype(np.int16), np.ones((3, 3), np.uint8))
        first_quiet = np.where(first_quiet < 0, rim, first_quiet)
        pieces = [
            Layer(self._samples.planes(k), enlarged(first_quiet == k, self._shape), 0, 0, [])
            for k in np.unique(first_quiet[first_quiet >= 0])
        ]
        planes = painted(self._background, pieces)
        if not (proposals := self._samples.segment(planes)):
            return []
        mask, nowhere = enlarged(first_quiet >= 0, self._shape), np.zeros(self._shape, np.bool_)
        by_end: dict[float, list[Proposal]] = {math.inf: []}
        for proposal in proposals:
            by_end.setdefault(self._last_seen(proposal), []).append(proposal)
        # One layer holds all the pixels. The others only say how long their proposals stay.
        return [
            Layer(planes, mask if end == math.inf else nowhere, -math.inf, end, own)
            for end, own in by_end.items()
        ]

    def _there_at_the_start(self, first_quiet: NDArray[np.int64]) -> Mask:
        """The patches that are partly quiet from the first. Others may be someone who fell on the spot."""
        _, labels = cv2.connectedComponents((first_quiet >= 0).view(np.uint8))
        opening = np.searchsorted(self._numbers, self._numbers[0] + self._parameters.seconds * self._fps / 2)
        early = (first_quiet >= 0) & (first_quiet <= max(opening, 1))
        shares = np.bincount(labels.ravel(), early.ravel()) / np.bincount(labels.ravel()).clip(1)
        return np.asarray((shares > self._parameters.stirring)[labels])

    def _last_seen(self, proposal: Proposal) -> float:
        """The last frame in which most of it still hides the background."""
        inside = self._mask(proposal)[:: self._factor, :: self._factor]
        last = count = len(self._numbers) - 1
        while last and inside.any() and self._differs(last, self._empty)[inside].mean() < 0.5:
            last -= 1
        return math.inf if last in (0, count) else float(self._numbers[last])

    def _in_reduced(self, proposal: Proposal) -> tuple[slice, slice]:
        rows, columns = (slice(s.start // self._factor, -(-s.stop // self._factor)) for s in proposal.box)
        return rows, columns

    def _mask(self, proposal: Proposal) -> Mask:
        mask = np.zeros(self._shape, np.bool_)
        mask[proposal.box] = proposal.mask
        return mask

    def _keeps_still(self, proposal: Proposal, k: int, movers: Sequence[list[Proposal]]) -> bool:
        until = self._numbers[k] + self._parameters.seconds * self._fps
        last = max(int(np.searchsorted(self._numbers, until)), k + FEWEST_SAMPLES - 1)
        if last >= len(movers) or not all(_recurs(proposal, each) for each in movers[k + 1 : last + 1]):
            return False
        inside = self._mask(proposal)[:: self._factor, :: self._factor]
        return bool(inside.any()) and all(self._is_intact(j, k, inside) for j in range(last, k, -1))

    def _is_intact(self, j: int, k: int, inside: Mask) -> bool:
        return bool(self._differs(j, self._picture(k))[inside].mean() <= self._parameters.stirring)

    def _arrival(self, proposal: Proposal, k: int, beneath: Sequence[Layer]) -> Layer:
        """The layer of a region that is still in sample `k`. It lasts through whatever passes before it."""
        mask, count = self._mask(proposal), len(self._numbers)
        inside = mask[:: self._factor, :: self._factor]
        under = self._reduced(painted(self._background, present(beneath, self._numbers[k])))
        telling = inside & self._differs(k, under)

        def has_gone(j: int) -> bool:
            uncovered = telling & self._differs(j, self._picture(k)) & ~self._differs(j, under)
            return bool(uncovered.sum() > self._parameters.uncovered * telling.sum())

        first = last = k
        while last + 1 < count and not has_gone(last + 1):
            last += 1
        for j in range(k - 1, -1, -1):
            if has_gone(j):
                break
            first = j if self._is_intact(j, k, inside) else first
        side = 4 * self._factor + 1  # with its blurred rim and the edge of its shadow
        mask = cv2.dilate(mask.view(np.uint8), np.ones((side, side), np.uint8)).view(np.bool_)
        start = self._numbers[first] if first else -math.inf
        end = self._numbers[last] if last + 1 < count else math.inf
        return Layer(self._samples.planes(k + 1), mask, start, end, [proposal])


def _recurs(proposal: Proposal, others: Sequence[Proposal]) -> bool:
    """Whether one of the others has nearly its box, which is a quick test before the pixels are compared."""
    rows, columns = proposal.box
    slack = 2 + max(proposal.mask.shape) / 5
    return any(
        max(
            abs(rows.start - r.start),
            abs(rows.stop - r.stop),
            abs(columns.start - c.start),
            abs(columns.stop - c.stop),
        )
        <= slack
        for r, c in (each.box for each in others)
    )
