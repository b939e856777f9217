"""From a state's counts to its stored tables: a task for each band of rows, with a halo from its neighbours.

It does not use the Dask arrays of `runtime/halo.py`, whose graphs take as long to run as the smoothing does.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from dsde.density.counting import LEVELS
from dsde.density.planning import boxes_to_survey, settle
from dsde.density.smoothing import Box, Smoother, smooth_block
from dsde.density.weights import bin_values
from dsde.frames import Image, chroma_shape
from dsde.methods.robust.counting import bands_of, channel_rows
from dsde.methods.robust.differences import Mask
from dsde.methods.robust.tables import KNOTS, STEPS_PER_SIGMA, median_levels, surprise_table
from dsde.runtime.cluster import stop_if_cancelled, submit
from dsde.settings.estimator import EstimatorSettings
from dsde.store.arrays import StoredArray
from dsde.store.cube import Cube
from dsde.store.models import Draft

if TYPE_CHECKING:
    from distributed import Client, Future

OUTLIER_FLOOR = 0.004
# A machine spreads its colours over many levels, each far less dense than the peak and yet usual.
MACHINE_NATS = 2.5


class _Tables(NamedTuple):
    counts: StoredArray
    density: StoredArray
    surprise: StoredArray
    background: StoredArray


class Counts(NamedTuple):
    """A state's histograms on the workers: for each band, a list of each channel's."""

    client: "Client"
    cube: Cube
    bands: list["Future"]
    dtype: DTypeLike = np.uint16

    def plus(self, stored: list[StoredArray], dtype: DTypeLike) -> "Counts":
        """With each channel's `stored` counts added. Where nothing new was counted, `bands` is empty."""
        sums = [
            submit(self.client, _add_stored, stored, band, dtype, needs=self.bands[k : k + 1])
            for k, band in enumerate(bands_of(self.cube))
        ]
        return self._replace(bands=sums, dtype=dtype)

    def write_tables(
        self, draft: Draft, prefixes: Sequence[str], settings: Sequence[EstimatorSettings], machines: Mask
    ) -> list[dict[str, Any]]:
        """Each channel's tables, the same to the bit for any bands. Gives the estimators' parameters."""
        of_bands = [submit(self.client, _totals, needs=[each]) for each in self.bands]
        totals = np.sum(self.client.gather(of_bands), axis=0)
        parameters, writes = [], []
        try:
            for channel, (prefix, own) in enumerate(zip(prefixes, settings, strict=True)):
                smoother = self._settle(channel, totals[channel], own)
                tables = self._declare(draft, channel, prefix)
                writes += self._write(channel, smoother, tables, machines[::2, ::2] if channel else machines)
                parameters.append(smoother.parameters)
            self.client.gather(writes)
        except BaseException:
            self.client.cancel(writes)
            raise
        return parameters

    def _shape(self, channel: int) -> tuple[int, int]:
        size = self.cube.height, self.cube.width
        return chroma_shape(*size)[1:] if channel else size

    def _rows(self, channel: int) -> list[slice]:
        return [channel_rows(band, channel) for band in bands_of(self.cube)]

    def _pieces(self, channel: int, box: Box) -> list["Future"]:
        """The counts in `box`, from top to bottom. They are cut where they lie, so that little is sent."""
        return [
            submit(self.client, _piece, channel, rows.start, box, needs=[band])
            for rows, band in zip(self._rows(channel), self.bands, strict=True)
            if rows.start < box.bottom and box.top < rows.stop
        ]

    def _settle(self, channel: int, totals: NDArray, settings: EstimatorSettings) -> Smoother:
        shape = (*self._shape(channel), LEVELS)
        pieces = [self._pieces(channel, box) for box in boxes_to_survey(shape, settings)]
        patches = [np.concatenate(each) for each in self.client.gather(pieces)]
        return settle(totals, patches, shape, settings, bin_values(LEVELS), for_detection=True)

    def _declare(self, draft: Draft, channel: int, prefix: str) -> _Tables:
        place = ("chroma_y", "chroma_x") if channel else ("y", "x")
        shape = self._shape(channel)
        chunk = self._rows(channel)[0].stop, shape[1]

        def table(name: str, dtype: DTypeLike, **depth: int) -> StoredArray:
            sizes = depth.values()
            return draft.declare(prefix + name, (*place, *depth), (*shape, *sizes), (*chunk, *sizes), dtype)

        return _Tables(
            table("counts", self.dtype, level=LEVELS),
            table("density", np.float32, level=LEVELS),
            table("surprise", np.uint8, knot=KNOTS),
            table("background", np.uint8),
        )

    def _write(self, channel: int, smoother: Smoother, tables: _Tables, machines: Mask) -> list["Future"]:
        shape, writes = self._shape(channel), []
        for band, rows in enumerate(self._rows(channel)):
            grown, core = Box(rows.start, rows.stop, 0, shape[1]).with_halo(smoother.halo, shape)
            pieces = self._pieces(channel, grown)
            writes.append(
                submit(self.client, _write_band, tables, band, smoother, core, machines[rows], needs=pieces)
            )
        return writes


def _add_stored(stored: list[StoredArray], band: slice, dtype: DTypeLike, *new: list[NDArray]) -> list:
    sums = [array.read_rows(channel_rows(band, k)).astype(dtype) for k, array in enumerate(stored)]
    for channels in new:
        for total, counts in zip(sums, channels, strict=True):
            total += counts
    return sums


def _totals(channels: list[NDArray]) -> NDArray[np.float64]:
    """Each channel's histogram over the whole band."""
    # Rows are summed as integers with twice the bits, which cannot overflow and is quicker than floats.
    columns = (each.sum(axis=0, dtype=f"u{2 * each.itemsize}") for each in channels)
    return np.array([each.sum(axis=0, dtype=np.float64) for each in columns])


def _piece(channel: int, top: int, box: Box, channels: list[NDArray]) -> NDArray:
    return channels[channel][max(box.top - top, 0) : box.bottom - top, box.left : box.right]


def _write_band(
    tables: _Tables, band: int, smoother: Smoother, core: Box, machines: Mask, *pieces: NDArray
) -> None:
    with_halo = np.concatenate(pieces)
    counts, density = with_halo[core.top : core.bottom], smooth_block(smoother, with_halo, core, empty=0.0)
    surprise = surprise_table(density, OUTLIER_FLOOR)
    surprise[machines] = _of_a_machine(surprise[machines])
    values: list[NDArray] = [counts, density, surprise, median_levels(counts)]
    for array, chunk in zip(tables, values, strict=True):
        stop_if_cancelled()
        array.write_chunk((band, 0, 0)[: chunk.ndim], chunk)


def _of_a_machine(surprise: Image) -> Image:
    """No surprise up to MACHINE_NATS, and all of it again from twice that."""
    nats = (np.arange(256) / STEPS_PER_SIGMA) ** 2 / 2
    lowered = np.clip(2 * (nats - MACHINE_NATS), 0, nats)
    return np.asarray(np.rint(np.sqrt(2 * lowered) * STEPS_PER_SIGMA).astype(np.uint8)[surprise])
