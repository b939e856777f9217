"""Choose the `tuned` estimator's parameters by least-squares cross-validation on the histograms."""

from collections.abc import Callable, Sequence
from functools import cache, lru_cache, partial
from math import ceil, sqrt

import numpy as np
from numpy.typing import NDArray

from dsde.density import tuned
from dsde.density.smoothing import BandedMatrix, Box
from dsde.density.tuned import Tuning
from dsde.density.weights import bin_values
from dsde.settings.estimator import EstimatorSettings

_PATCHES = 32
_PATCH_SIDE = 20
_HELD_OUT = 0.2
_SEARCH_FACTORS = (2.0, 1.4, 1.18)
_FIRST_TOLERANCES = (0.2, 0.05, 0.03)
_TOLERANCES = (0.005, 2.0)
_WIDEST = 0.5
# In bins. Cross-validation on whole numbers always asks for less, to fit the rounding itself.
_NARROWEST = 1.0
# In bins. Below it a curve is a few spikes, and the negative lobes of degree 2 only cut off its tails.
_NARROWEST_QUADRATIC = 4.0

Patch = tuple[NDArray, Box]


def patch_boxes(shape: tuple[int, ...]) -> list[tuple[Box, Box]]:
    """Patches spread over an image, or all of a small one: each with its halo, and its place in that."""
    rows, columns = (ceil(size / _PATCH_SIDE) for size in shape[:2])
    count = rows * columns
    picks = np.arange(count)
    if count > _PATCHES:
        # One from each run of cells, at places that follow the golden ratio and so form no columns.
        order = np.arange(_PATCHES)
        picks = np.unique(((order + (order + 1) * (sqrt(5) - 1) / 2 % 1) * count / _PATCHES).astype(int))
    corners = [(int(pick // columns) * _PATCH_SIDE, int(pick % columns) * _PATCH_SIDE) for pick in picks]
    boxes = [Box(y, min(y + _PATCH_SIDE, shape[0]), x, min(x + _PATCH_SIDE, shape[1])) for y, x in corners]
    return [box.with_halo((tuned.REACH, tuned.REACH), shape) for box in boxes]


class HeldOutRisk:
    """The integrated squared error of a tuning, but for a constant, judged on held-out observations."""

    def __init__(self, patches: Sequence[Patch], seed: int) -> None:
        random = np.random.default_rng(seed)
        self.bins = patches[0][0].shape[2]
        self._cores = [core for _, core in patches]
        self._training, self._held_out = [], []
        for counts, core in patches:
            held_out, seen = np.zeros(counts.shape, counts.dtype), counts > 0
            held_out[seen] = random.binomial(counts[seen].astype(np.int64), _HELD_OUT)
            self._training.append(counts - held_out)
            self._held_out.append(held_out[core.slices])
        self._guides = [tuned.guide_image(counts) for counts in self._training]
        self._smoothed = lru_cache(maxsize=2)(self._smooth_values)

    def __call__(self, tuning: Tuning) -> float:
        risk = 0.0
        gram, smoothed = self._smoothed(tuning.bandwidth, tuning.degree)
        for (density, sizes, held_out), guide, core in zip(smoothed, self._guides, self._cores, strict=True):
            curves = tuned.make_proper(tuned.pool(density, guide, sizes, tuning.tolerances)[core.slices])
            squares = curves**2 @ gram.diagonal() + 2 * (curves[..., 1:] * curves[..., :-1]) @ gram.diagonal(
                1
            )
            risk += np.vdot(squares, held_out.sum(axis=2)) - 2 * (curves * held_out).sum(dtype=np.float64)
        return float(risk)

    def _smooth_values(self, bandwidth: float, degree: int) -> tuple[NDArray, list[tuple[NDArray, ...]]]:
        """The matrix that integrates a squared curve, and each patch's curves, sizes and held-out counts.

        Both terms of the risk must see the same interpolated curve, or finer nodes would seem better.
        """
        nodes = tuned.value_nodes(self.bins, bandwidth)
        kernel = BandedMatrix.of(tuned.local_polynomial_matrix(self.bins, nodes, bandwidth, degree))
        interpolation = tuned.interpolation_matrix(nodes, bin_values(self.bins))
        to_nodes = BandedMatrix.of(interpolation.T)
        return (interpolation * tuned.cell_widths(self.bins)) @ interpolation.T, [
            (*kernel.average(training), to_nodes.multiply(held_out))
            for training, held_out in zip(self._training, self._held_out, strict=True)
        ]


def choose_tuning(
    patches: Sequence[Patch], settings: EstimatorSettings, start: float, floor: float
) -> Tuning:
    """Search one parameter at a time from the bandwidth `start`, down to `floor`, unless one is set."""
    risk = cache(HeldOutRisk(patches, settings.seed))
    bin_width = 1 / (patches[0][0].shape[2] - 1)
    # Degree 2 needs about twice the bandwidth for a kernel of the same width.
    narrowest = {1: max(floor, bin_width * _NARROWEST), 2: max(2 * floor, bin_width * _NARROWEST_QUADRATIC)}

    def widened(tuning: Tuning, factor: float) -> Tuning:
        wanted = _rounded(tuning.bandwidth * factor, narrowest[tuning.degree], _WIDEST)
        return tuning._replace(bandwidth=settings.bandwidth or wanted)

    best = widened(Tuning(start, 1, _FIRST_TOLERANCES), 1)
    for factor in _SEARCH_FACTORS:
        best = _descend(risk, best, widened, factor)
        quadratic = widened(best._replace(degree=2), 2)
        if best.degree == 1 and quadratic.bandwidth > 0.99 * narrowest[2]:
            best = min(best, _descend(risk, quadratic, widened, factor), key=risk)
        for position in range(len(tuned.STEPS)):
            best = _descend(risk, best, partial(_loosened, position), factor)
    return best


def _loosened(position: int, tuning: Tuning, factor: float) -> Tuning:
    lowest, highest = _TOLERANCES
    tolerances = list(tuning.tolerances)
    wanted = max(tolerances[position], lowest) * factor
    tolerances[position] = _rounded(wanted, lowest, highest) if wanted >= lowest else 0.0
    return tuning._replace(tolerances=tuple(tolerances))


def _descend(
    risk: Callable[[Tuning], float], start: Tuning, move: Callable[[Tuning, float], Tuning], factor: float
) -> Tuning:
    best = start
    for direction in (factor, 1 / factor):
        while risk(best) > risk(candidate := move(best, direction)):
            best = candidate
        if best != start:
            break
    return best


def _rounded(value: float, lowest: float, highest: float) -> float:
    return float(f"{min(max(value, lowest), highest):.3g}")
