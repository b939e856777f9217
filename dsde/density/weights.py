"""The kernel weights of the paper's estimators. Values lie in [0, 1]."""

import math

import numpy as np
from numpy.typing import NDArray

# Smaller weights, relative to the largest, are dropped: they would only breed slow denormal floats.
NEGLIGIBLE = 1e-9
REACH = math.sqrt(-2 * math.log(NEGLIGIBLE))


def bin_values(bins: int) -> NDArray[np.float64]:
    """The value that each bin stands for; for 256 bins, level / 255."""
    return np.linspace(0, 1, bins)


def overall_sigma(totals: NDArray) -> float:
    """The standard deviation of all observations, from their histogram."""
    if not totals.any():
        return 0.0
    values = bin_values(len(totals))
    mean = np.average(values, weights=totals)
    return math.sqrt(np.average((values - mean) ** 2, weights=totals))


def rule_of_thumb(sigma: float, observations: float) -> float:
    """The paper's h = π^(−1/7) σ^(5/7) (N M)^(−1/7), where `observations` is N M."""
    return float((sigma**5 / (math.pi * max(observations, 1))) ** (1 / 7))


def kernel_matrix(sources: NDArray, queries: NDArray, bandwidth: float) -> NDArray[np.float64]:
    """K((source − query) / h) / h, as (source, query)."""
    distances = (sources[:, None] - queries) / bandwidth
    return np.exp(-0.5 * distances**2) / (bandwidth * math.sqrt(2 * math.pi))


def gpa_grid(points: int, placing: str, seed: int) -> NDArray[np.float64]:
    if placing == "even":
        return np.linspace(0, 1, points)
    return np.sort(np.random.default_rng(seed).random(points))


def gpa_weights(grid: NDArray, queries: NDArray, bandwidth: float) -> NDArray[np.float64]:
    """The weights of the grid average, as (grid point, query); each column sums to 1."""
    squares = ((grid[:, None] - queries) / bandwidth) ** 2
    # Measured from the nearest grid point, so that a query far from all of them is not 0 / 0.
    weights = np.exp(-0.5 * (squares - squares.min(axis=0)))
    return weights / weights.sum(axis=0)


def spatial_taps(size: int, bandwidth: float, radius: int) -> NDArray[np.float32]:
    """K(Δ / (size · h)) for |Δ| ≤ radius, summing to 1, less the taps that no pixel can reach."""
    spread = size * bandwidth
    radius = min(radius, int(REACH * spread))
    offsets = np.arange(-radius, radius + 1)
    taps = np.exp(-0.5 * (offsets / spread) ** 2)
    return (taps / taps.sum())[np.abs(offsets) < size].astype(np.float32)
