"""Run an estimator over a Dask array of histograms, chunk by chunk."""

from functools import partial
from itertools import accumulate, pairwise
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.delayed import Delayed

from dsde.density.binning import Binning
from dsde.density.counting import LEVELS
from dsde.density.planning import boxes_to_survey, settle
from dsde.density.smoothing import Box, smooth_block
from dsde.density.weights import bin_values
from dsde.runtime.cluster import compute_and_forget
from dsde.settings.estimator import EstimatorSettings

_CHUNK_BYTES = 2**25


def count_chunks(frames: da.Array, binning: Binning) -> da.Array:
    """The histograms (y, x, bin) of `frames` (n, y, x), in chunks of a modest size."""
    most_pixels = _CHUNK_BYTES // (4 * binning.bins)
    columns = _split(frames.chunks[2], most_pixels // 16)
    rows = _split(frames.chunks[1], most_pixels // max(columns))
    # Deep, since each chunk makes a whole block of histograms however few its frames.
    depth = max(1, _CHUNK_BYTES // (frames.dtype.itemsize * max(rows) * max(columns)))
    frames = frames.rechunk((depth, rows, columns))
    parts = frames.map_blocks(
        lambda block: binning.count(block)[None],
        new_axis=3,
        chunks=((1,) * frames.numblocks[0], rows, columns, (binning.bins,)),
        meta=np.empty((0, 0, 0, 0), np.float32),
    )
    return parts.sum(axis=0, split_every=4)


def _split(sizes: tuple[int, ...], most: int) -> tuple[int, ...]:
    return tuple(
        len(part) for size in sizes if size for part in np.array_split(range(size), -(-size // most))
    )


def plan_smoother(
    counts: da.Array, settings: EstimatorSettings, queries: np.ndarray, *, for_detection: bool = False
) -> Delayed:
    """The Smoother for `counts` (y, x, bin), with the parameters that come from the data settled."""
    totals = counts.sum(axis=(0, 1), dtype=np.float64)
    patches = [_one_block(counts, box) for box in boxes_to_survey(counts.shape, settings)]
    finish = partial(
        settle, shape=counts.shape, settings=settings, queries=queries, for_detection=for_detection
    )
    return dask.delayed(finish)(_one_block(totals), patches)


def _one_block(array: da.Array, box: Box | None = None) -> Delayed:
    # Left unoptimised, so that tasks keep their keys and a chunk is read once for all who need it.
    return (array[box.slices] if box else array).rechunk(-1).to_delayed(optimize_graph=False).item()


def smooth_chunks(
    counts: da.Array, smoother: Any, halo: tuple[int, int], depth: int, empty: float
) -> da.Array:
    """Densities (y, x, depth) in the chunks of `counts`, from a Smoother or a delayed one.

    Halos are cut by hand: `map_overlap` would rechunk wherever a chunk is thinner than the halo.
    """
    shared = smoother if isinstance(smoother, Delayed) else dask.delayed(smoother, traverse=False)

    def smooth_chunk(box: Box) -> da.Array:
        grown, core = box.with_halo(halo, counts.shape)
        density = dask.delayed(smooth_block)(shared, _one_block(counts, grown), core, empty)
        return da.from_delayed(density, (box.bottom - box.top, box.right - box.left, depth), np.float32)

    rows, columns = (list(pairwise(accumulate(sizes, initial=0))) for sizes in counts.chunks[:2])
    return da.block([[[smooth_chunk(Box(*row, *column))] for column in columns] for row in rows])


def density_tables(counts: da.Array, settings: EstimatorSettings) -> tuple[da.Array, dict[str, Any]]:
    """The lazy density at each 8-bit level, in the chunks of `counts` (y, x, 256), and its parameters.

    `counts` is read once now, to settle the parameters, so it should be stored and not a long graph.
    The table is the same to the bit in any chunking, and 0 where no observation is in reach.
    """
    smoother = compute_and_forget(plan_smoother(counts, settings, bin_values(LEVELS), for_detection=True))
    density = smooth_chunks(counts, smoother, smoother.halo, LEVELS, empty=0.0)
    return density.rechunk(counts.chunks), smoother.parameters
