"""The paper's four estimators: CD, DS, GPA-CD and GPA-DS.

Zeng, Han, Xu, Wang and Wang (2026), Technometrics 68(2), section 3. Smoothing over values, the grid
average and smoothing over space are all linear, so the first two fold into one matrix.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dsde.density import weights
from dsde.density.smoothing import BandedMatrix, Box
from dsde.density.smoothing_kernels import smooth_space
from dsde.settings.estimator import EstimatorSettings


@dataclass(frozen=True)
class PaperSmoother:
    parameters: dict[str, Any]
    queries: NDArray
    matrix: BandedMatrix
    row_taps: NDArray[np.float32]
    column_taps: NDArray[np.float32]

    @property
    def halo(self) -> tuple[int, int]:
        return len(self.row_taps) // 2, len(self.column_taps) // 2

    def smooth(self, counts: NDArray, core: Box, empty: float) -> NDArray[np.float32]:
        return self.average_neighbours(*self.matrix.average(counts), core, empty)

    def average_neighbours(
        self, density: NDArray[np.float32], sizes: NDArray, core: Box, empty: float
    ) -> NDArray[np.float32]:
        """The DS step, over the pixels that have observations. For CD the window is one pixel."""
        observed = (sizes > 0).astype(np.float32)
        present, inside = np.moveaxis(
            self._convolve(np.dstack([observed, np.ones_like(observed)]), core), 2, 0
        )
        wanted = inside if self.parameters["borders"] == "zero" else np.float32(1)
        scales = wanted / np.where(present > 0, present, np.float32(1))
        density = self._convolve(density, core, scales)
        density[present == 0] = empty
        return density

    def _convolve(self, layers: NDArray, core: Box, scales: NDArray | None = None) -> NDArray[np.float32]:
        bounds = core.top, core.bottom, core.left, core.right
        return smooth_space(layers, self.row_taps, self.column_taps, bounds, scales)


def paper_smoother(
    totals: NDArray, shape: tuple[int, ...], settings: EstimatorSettings, queries: NDArray
) -> PaperSmoother:
    """Settle an estimator for an image of `shape`, all of whose observations have the histogram `totals`."""
    sigma, bins = weights.overall_sigma(totals), len(totals)
    # The rule gives 0 for constant data; no automatic bandwidth goes below half a bin.
    bandwidth = settings.bandwidth or max(weights.rule_of_thumb(sigma, totals.sum()), 0.5 / (bins - 1))
    radius = settings.radius if settings.estimator.endswith("ds") else 0
    parameters: dict[str, Any] = {
        "estimator": settings.estimator,
        "sigma": sigma,
        "bandwidth": bandwidth,
        "radius": radius,
        "borders": settings.borders,
    }
    if settings.estimator.startswith("gpa"):
        gpa_bandwidth = settings.gpa_bandwidth or 5 * bandwidth**2
        grid = weights.gpa_grid(settings.grid_points, settings.grid, settings.seed)
        matrix = weights.kernel_matrix(weights.bin_values(bins), grid, bandwidth)
        matrix = _without_dust(matrix) @ _without_dust(weights.gpa_weights(grid, queries, gpa_bandwidth))
        parameters |= settings.model_dump(include={"grid", "grid_points", "seed"})
        parameters["gpa_bandwidth"] = gpa_bandwidth
    else:
        matrix = weights.kernel_matrix(weights.bin_values(bins), queries, bandwidth)
    row_taps, column_taps = (weights.spatial_taps(size, bandwidth, radius) for size in shape[:2])
    return PaperSmoother(parameters, queries, BandedMatrix.of(matrix), row_taps, column_taps)


def _without_dust(matrix: NDArray) -> NDArray:
    return np.where(matrix > 1e-30, matrix, 0)
