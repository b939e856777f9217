"""Density tables from stored histograms."""

from typing import Any

import dask.array as da

from dsde.density.counting import LEVELS
from dsde.density.weights import bin_values
from dsde.exploration.blocks import plan_smoother, smooth_chunks
from dsde.settings.estimator import EstimatorSettings


def density_tables(counts: da.Array, settings: EstimatorSettings) -> tuple[da.Array, dict[str, Any]]:
    """The lazy density at each 8-bit level, in the chunks of `counts` (y, x, 256), and its parameters.

    `counts` is read once now, to settle the parameters, so it should be stored and not a long graph.
    The table is the same to the bit in any chunking, and 0 where no observation is in reach.
    """
    smoother = plan_smoother(counts, settings, bin_values(LEVELS), for_detection=True).compute()
    density = smooth_chunks(counts, smoother, smoother.halo, LEVELS, empty=0.0)
    return density.rechunk(counts.chunks), smoother.parameters
