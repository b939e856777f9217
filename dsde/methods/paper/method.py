"""The paper's model: luma histograms by spatial chunk, then the estimator's table."""

from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from dsde.density.counting import add_frames
from dsde.methods.contract import FitRequest, Method
from dsde.methods.paper.detector import PaperDetector
from dsde.runtime.cluster import stop_if_cancelled, threads_here
from dsde.runtime.frames import read_luma_strip
from dsde.settings.detect import ScoringSettings
from dsde.store.cube import Cube
from dsde.store.models import Model

_DIMS = ("y", "x", "level")
_BATCH_FRAMES = 128
_TABLE_CHUNK_PIXELS = 2**15  # 32 MB of densities


def _fit(request: FitRequest) -> dict[str, Any]:
    """Write `counts` of the sample, added to those of `base`, and their `density`; give the parameters."""
    import dask.array as da

    from dsde.runtime.halo import density_tables

    cube, sample, settings, draft, _, base, same_sample = request
    if same_sample is not None:  # only the smoothing changes
        sample, base = sample[:0], same_sample
    total = len(sample) + (base.attrs["frames_sampled"] if base else 0)
    dtype = np.uint16 if total <= np.iinfo(np.uint16).max else np.uint32
    strips = da.core.normalize_chunks((cube.strip_rows, -1, -1), (cube.height, cube.width, 256))
    counter = _StripCounter(cube, sample, dtype)
    counts = da.map_blocks(counter.count, chunks=strips, meta=np.empty((0, 0, 0), dtype))
    counts = counts.rechunk((_table_rows(cube), -1, -1))
    draft.write({"counts": (_DIMS, counts + base.lazy("counts").astype(dtype) if base else counts)})
    density, parameters = density_tables(draft.lazy("counts"), settings)
    draft.write({"density": (_DIMS, density)})
    return parameters


def _table_rows(cube: Cube) -> int:
    """A divisor of the cube's strips, so that no counts move between workers."""
    most = max(2, _TABLE_CHUNK_PIXELS // cube.width)
    rows = max(rows for rows in range(1, most + 1) if cube.strip_rows % rows == 0)
    return rows if rows * 3 >= min(most, cube.strip_rows) else min(most, cube.strip_rows)


class _StripCounter:
    def __init__(self, cube: Cube, sample: NDArray[np.int64], dtype: DTypeLike) -> None:
        self._cube, self._sample, self._dtype = cube, sample, dtype

    def count(self, block_id: tuple[int, ...] = ()) -> NDArray[Any]:
        cube, strip = self._cube, block_id[0]
        rows = min(cube.strip_rows, cube.height - strip * cube.strip_rows)
        counts = np.zeros((rows, cube.width, 256), self._dtype)
        strips = read_luma_strip(cube, self._sample, strip)
        while batch := list(islice(strips, _BATCH_FRAMES)):
            stop_if_cancelled()
            add_frames(counts, np.stack(batch))
        return counts


def _load(model: Model, settings: ScoringSettings, watched: NDArray[np.bool_] | None) -> PaperDetector:
    return PaperDetector(model.array("density", threads_here()), settings, watched)


PAPER = Method(
    version=1,
    options=("alpha1", "alpha2", "window"),
    fit=_fit,
    load=_load,
    uses_colour=False,
    advice="The paper's constants suit large objects; try a smaller --window and --min-area.",
)
