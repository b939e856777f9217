"""From settings and a survey of the histograms to an estimator with every parameter settled."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from dsde.density import tuned, weights
from dsde.density.paper import paper_smoother
from dsde.density.smoothing import Box, Smoother
from dsde.density.tuning import choose_tuning, patch_boxes
from dsde.settings.estimator import EstimatorSettings


def boxes_to_survey(shape: tuple[int, ...], settings: EstimatorSettings) -> list[Box]:
    """The parts of the image whose histograms `settle` needs."""
    return [grown for grown, _ in patch_boxes(shape)] if settings.estimator == "tuned" else []


def widest_halo(settings: EstimatorSettings) -> tuple[int, int]:
    """A halo that is enough whatever the data turn out to be."""
    reach = {"tuned": tuned.REACH, "ds": settings.radius, "gpa-ds": settings.radius}.get(
        settings.estimator, 0
    )
    return reach, reach


def settle(
    totals: NDArray,
    patches: Sequence[NDArray],
    shape: tuple[int, ...],
    settings: EstimatorSettings,
    queries: NDArray,
    for_detection: bool = False,
) -> Smoother:
    """`totals` is the histogram of all observations, and `patches` the counts in `boxes_to_survey`.

    The extraction divides by the frame's highest density, so one very steady pixel makes every noisy one
    look rare. `for_detection` therefore keeps `tuned` at or above the rule of thumb, and caps the peak
    that its boundary correction gives a saturated pixel.
    """
    if settings.estimator != "tuned":
        return paper_smoother(totals, shape, settings, queries)
    sigma = weights.overall_sigma(totals)
    rule = weights.rule_of_thumb(sigma, totals.sum())
    with_cores = [(counts, core) for counts, (_, core) in zip(patches, patch_boxes(shape), strict=True)]
    tuning = choose_tuning(with_cores, settings, start=2 * rule, floor=rule if for_detection else 0)
    return tuned.TunedSmoother.of(
        tuning, len(totals), queries, for_detection, sigma=sigma, seed=settings.seed
    )


def plan(counts: NDArray, settings: EstimatorSettings, queries: NDArray) -> Smoother:
    """`settle` for histograms (y, x, bin) that are in memory."""
    patches = [counts[box.slices] for box in boxes_to_survey(counts.shape, settings)]
    return settle(counts.sum(axis=(0, 1), dtype=np.float64), patches, counts.shape, settings, queries)
