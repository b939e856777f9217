"""Which frames a model is fitted on."""

import math
from functools import partial

import numpy as np
from numpy.typing import NDArray

from dsde.runtime.frames import onto_key_frames, source_is_there
from dsde.store.cube import Cube

# Fixed, not read from the cube, so that the sample does not depend on the chunking.
_BURST_SPAN = 16
_BURST_FRAMES = 4


def choose_sample(cube: Cube, size: int, seed: int, first_frame: int = 0) -> NDArray[np.int64]:
    """`size` ascending frames spread from `first_frame` on: among those kept, or else still at source."""
    spans = [(max(start, first_frame), stop) for start, stop in cube.kept if stop > first_frame]
    if not spans and first_frame < cube.frames:
        recordings = (cube.recordings[each] for each in cube.positions_between(first_frame, cube.frames))
        for each in filter(partial(source_is_there, cube), recordings):
            runs_on = spans and spans[-1][1] == each.offset
            spans.append((spans.pop()[0] if runs_on else max(each.offset, first_frame), each.stop))
    return onto_key_frames(cube, spread_over(spans, size, seed)) if spans else np.empty(0, np.int64)


def spread_over(spans: list[tuple[int, int]], size: int, seed: int) -> NDArray[np.int64]:
    """A long archive is sampled in short bursts, so that fitting reads at most 4 × `size` frames of it."""
    random = np.random.default_rng(seed)
    bursts = math.ceil(size / _BURST_FRAMES)
    whole = np.concatenate([np.arange(math.ceil(a / _BURST_SPAN), b // _BURST_SPAN) for a, b in spans])
    if len(whole) <= bursts:
        return _stratified(np.concatenate([np.arange(*span) for span in spans]), size, random)
    step = _BURST_SPAN // _BURST_FRAMES
    starts = _stratified(whole, bursts, random) * _BURST_SPAN + random.integers(step, size=bursts)
    return (starts[:, None] + step * np.arange(_BURST_FRAMES)).ravel()[:size]


def _stratified(values: NDArray[np.int64], size: int, random: np.random.Generator) -> NDArray[np.int64]:
    """One value at random from each of `size` equal stretches."""
    if len(values) <= size:
        return values
    edges = np.arange(size + 1) * len(values) // size
    return values[random.integers(edges[:-1], edges[1:])]
