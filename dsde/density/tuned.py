"""The `tuned` estimator: a local-polynomial kernel over values, and edge-respecting weights over space."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from dsde.density.pooling_kernels import neighbour_weights, slice_means, weighted_average
from dsde.density.smoothing import BandedMatrix, Box
from dsde.density.weights import bin_values

# Three 3×3 averages, with neighbours this far apart, make a 15×15 window at the cost of 27 pixels.
STEPS = (1, 2, 4)
REACH = sum(STEPS)

_GUIDE_QUANTILES = np.array([0.02, 0.5, 0.98])
_NODES_PER_BANDWIDTH = 3


class Tuning(NamedTuple):
    """`tolerances` has one entry for each of STEPS; 0 leaves that average out."""

    bandwidth: float
    degree: int
    tolerances: tuple[float, ...]


def cell_widths(points: int) -> NDArray[np.float64]:
    """The trapezoid rule's weights on an even grid over [0, 1]."""
    widths = np.full(points, 1 / (points - 1))
    widths[[0, -1]] /= 2
    return widths


def local_polynomial_matrix(bins: int, nodes: NDArray, bandwidth: float, degree: int) -> NDArray[np.float64]:
    """The kernel (bin, node) that fits a polynomial to the histogram round each node, Gaussian-weighted.

    The fit sees only [0, 1], which is the boundary correction. Away from the ends, degree 1 is the
    Gaussian kernel and degree 2 a kernel of the fourth order.
    """
    distances = (bin_values(bins)[:, None] - nodes) / bandwidth
    gaussian = np.exp(-0.5 * np.minimum(distances**2, 200))
    moments = np.array([cell_widths(bins) @ (gaussian * distances**k) for k in range(2 * degree + 1)])
    powers = np.arange(degree + 1)
    coefficients = np.linalg.pinv(moments.T[:, powers[:, None] + powers], hermitian=True)[:, 0]
    return gaussian * np.polynomial.polynomial.polyval(distances, coefficients.T, tensor=False)


def value_nodes(bins: int, bandwidth: float) -> NDArray[np.float64]:
    """An even grid on which a curve of this bandwidth loses next to nothing."""
    return bin_values(min(bins, max(33, ceil(_NODES_PER_BANDWIDTH / bandwidth) + 1)))


def interpolation_matrix(nodes: NDArray, queries: NDArray) -> NDArray[np.float64]:
    """Linear interpolation from even `nodes`, as (node, query)."""
    return np.maximum(1 - np.abs(nodes[:, None] - queries) * (len(nodes) - 1), 0)


def guide_image(counts: NDArray) -> NDArray[np.float32]:
    """What tells pixels apart: the means of the lower and the upper half of their observations."""
    return slice_means(np.ascontiguousarray(counts), _GUIDE_QUANTILES)


def pool(
    density: NDArray, guide: NDArray, sizes: NDArray, tolerances: Sequence[float]
) -> NDArray[np.float32]:
    """Average over like neighbours. The guide is averaged too, so each step compares less noisy pixels."""
    for step, tolerance in zip(STEPS, tolerances, strict=True):
        if tolerance > 0:
            weights = neighbour_weights(guide, sizes, step, tolerance)
            density, guide = weighted_average(density, weights, step), weighted_average(guide, weights, step)
    return density


def make_proper(density: NDArray[np.float32]) -> NDArray[np.float32]:
    """Clip curves on an even grid at 0 and scale them to integrate to 1; a curve of zeros stays so."""
    density = np.maximum(density, 0)
    mass = (density.sum(axis=2) - (density[..., 0] + density[..., -1]) / 2) / (density.shape[2] - 1)
    density /= np.where(mass > 0, mass, np.float32(1))[..., None]
    return density


@dataclass(frozen=True)
class TunedSmoother:
    parameters: dict[str, Any]
    queries: NDArray
    tuning: Tuning
    matrix: BandedMatrix
    interpolation: BandedMatrix | None
    ceiling: float

    @classmethod
    def of(cls, tuning: Tuning, bins: int, queries: NDArray, capped: bool = False, **provenance: Any) -> Self:
        """If `capped`, no density exceeds the peak of a constant pixel in the middle of the range."""
        nodes = value_nodes(bins, tuning.bandwidth)
        kernel = local_polynomial_matrix(bins, nodes, tuning.bandwidth, tuning.degree)
        ceiling = float(kernel[bins // 2].max()) if capped else np.inf
        on_nodes = np.array_equal(nodes, queries)
        parameters = {
            "estimator": "tuned",
            "bandwidth": tuning.bandwidth,
            "degree": tuning.degree,
            "tolerances": list(tuning.tolerances),
            "radius": sum(step for step, each in zip(STEPS, tuning.tolerances, strict=True) if each > 0),
            **provenance,
        }
        interpolation = None if on_nodes else BandedMatrix.of(interpolation_matrix(nodes, queries))
        return cls(parameters, queries, tuning, BandedMatrix.of(kernel), interpolation, ceiling)

    @property
    def halo(self) -> tuple[int, int]:
        return self.parameters["radius"], self.parameters["radius"]

    def smooth(self, counts: NDArray, core: Box, empty: float) -> NDArray[np.float32]:
        density, sizes = self.matrix.average(counts)
        density = make_proper(pool(density, guide_image(counts), sizes, self.tuning.tolerances)[core.slices])
        unreached = ~density.any(axis=2)
        if self.interpolation is not None:
            density = self.interpolation.multiply(density)
        np.minimum(density, self.ceiling, out=density)
        density[unreached] = empty
        return density
