"""One replication of the paper's simulation study (section 4.2), with `tuned` beside its four estimators."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from dsde.density import weights
from dsde.density.counting import LEVELS
from dsde.density.paper import PaperSmoother, paper_smoother
from dsde.density.planning import boxes_to_survey, settle
from dsde.density.smoothing import Box, Smoother
from dsde.evaluation.simulation_kernels import draw_counts
from dsde.evaluation.simulation_timing import seconds_per_frame
from dsde.settings.estimator import Estimator, EstimatorSettings
from dsde.settings.simulation import SimulationSettings

ESTIMATORS: tuple[Estimator, ...] = ("cd", "ds", "gpa-cd", "gpa-ds", "tuned")

_BINS_PER_BANDWIDTH = 3  # rounding then moves a mean squared error by well under 1%
_MOST_BINS = 1024


def true_density(mean: NDArray, sigma: float, values: NDArray) -> NDArray[np.float32]:
    """The truncated normal density (y, x, value)."""
    mass = ndtr((1 - mean) / sigma) - ndtr(-mean / sigma)
    distances = (values / sigma).astype(np.float32) - (mean / sigma).astype(np.float32)[..., None]
    peaks = (1 / (mass * sigma * math.sqrt(2 * math.pi))).astype(np.float32)
    return np.exp(np.maximum(-0.5 * distances**2, -30)) * peaks[..., None]


def replicate(
    mean: NDArray,
    settings: SimulationSettings,
    n: int,
    replication: int,
    check: Callable[[], None] = lambda: None,
) -> list[dict[str, Any]]:
    """A row for each estimator. `check` is called now and then, and may raise to stop the work."""
    random = np.random.default_rng([settings.seed, n, replication])
    test_points = np.sort(random.random(settings.test_points))
    seed = int(random.integers(2**31))
    # As in the paper, the rule of thumb is given the true σ. `tuned` is given nothing but the data.
    bandwidth = weights.rule_of_thumb(settings.sigma, n * mean.size)
    bins = min(max(LEVELS, math.ceil(_BINS_PER_BANDWIDTH / bandwidth)), _MOST_BINS)
    counts = np.zeros((*mean.shape, bins), np.uint16)
    for row in range(len(mean)):
        check()
        draw_counts(random, mean[row : row + 1], settings.sigma, n, counts[row : row + 1])

    totals = counts.sum(axis=(0, 1), dtype=np.int64)
    common = {"bandwidth": bandwidth, "radius": settings.radius, "borders": settings.borders, "seed": seed}
    ds, gpa_ds = (
        paper_smoother(
            totals, mean.shape, EstimatorSettings.parse({"estimator": name, **common}), test_points
        )
        for name in ("ds", "gpa-ds")
    )
    untold = EstimatorSettings.parse({"estimator": "tuned", "seed": seed})
    patches = [counts[box.slices] for box in boxes_to_survey(mean.shape, untold)]
    tuned = settle(totals, patches, mean.shape, untold, test_points)

    squares: dict[str, float] = defaultdict(float)
    for tile in Box(0, mean.shape[0], 0, mean.shape[1]).tiles(ds.halo):
        check()
        truth = true_density(mean[tile.slices], settings.sigma, test_points)
        for name, estimate in _estimates(counts, tile, ds, gpa_ds, tuned):
            squares[name] += float(np.square(estimate - truth).sum())

    seconds = seconds_per_frame(counts, ds, random)
    return [
        {
            "n": n,
            "replication": replication,
            "estimator": name,
            "mse": squares[name] / (mean.size * len(test_points)),
            "seconds_per_frame": seconds.get(name, seconds["table"]),
            "bandwidth": (tuned if name == "tuned" else ds).parameters["bandwidth"],
        }
        for name in ESTIMATORS
    ]


def _estimates(
    counts: NDArray, tile: Box, ds: PaperSmoother, gpa_ds: PaperSmoother, tuned: Smoother
) -> Iterator[tuple[str, NDArray]]:
    for prefix, smoother in (("", ds), ("gpa-", gpa_ds)):
        grown, core = tile.with_halo(smoother.halo, counts.shape)
        classic, sizes = smoother.matrix.average(counts[grown.slices])
        yield f"{prefix}cd", classic[core.slices]
        yield f"{prefix}ds", smoother.average_neighbours(classic, sizes, core, np.nan)
    grown, core = tile.with_halo(tuned.halo, counts.shape)
    yield "tuned", tuned.smooth(counts[grown.slices], core, np.nan)
