"""What every estimator is: a map from a block of histograms to a block of densities."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from dsde.density.smoothing_kernels import GROUP, smooth_values
from dsde.density.weights import NEGLIGIBLE

_VECTOR = 8  # bands are widened to whole vectors, since a loop's odd end is slow
_TILE = 96  # pixels a side: small enough for the temporaries to be reused from the cache


class Box(NamedTuple):
    """A half-open rectangle of pixels."""

    top: int
    bottom: int
    left: int
    right: int

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.top, self.bottom), slice(self.left, self.right)

    def with_halo(self, halo: tuple[int, int], shape: tuple[int, ...]) -> tuple["Box", "Box"]:
        """This box grown by `halo` within an image of `shape`, and where this box lies in the grown one."""
        top, left = max(self.top - halo[0], 0), max(self.left - halo[1], 0)
        grown = Box(top, min(self.bottom + halo[0], shape[0]), left, min(self.right + halo[1], shape[1]))
        return grown, Box(self.top - top, self.bottom - top, self.left - left, self.right - left)

    def tiles(self, halo: tuple[int, int]) -> Iterator["Box"]:
        rows, columns = (max(_TILE, 4 * reach) for reach in halo)
        for top in range(self.top, self.bottom, rows):
            for left in range(self.left, self.right, columns):
                yield Box(top, min(top + rows, self.bottom), left, min(left + columns, self.right))


@dataclass(frozen=True)
class BandedMatrix:
    """A (bin, query) matrix that knows where its non-zero entries lie, laid out for `smooth_values`."""

    entries: NDArray[np.float32]
    starts: NDArray[np.uint32]
    stops: NDArray[np.uint32]

    @classmethod
    def of(cls, matrix: NDArray) -> Self:
        queries = matrix.shape[1]
        kept = np.where(np.abs(matrix) > NEGLIGIBLE * min(np.abs(matrix).max(), 1e3), matrix, 0)
        padded = np.pad(kept, ((0, -len(matrix) % GROUP), (0, 0)))
        entries = np.ascontiguousarray(padded, np.float32).reshape(-1, GROUP, queries)
        used = np.asarray(entries.any(axis=1))
        starts = used.argmax(axis=1) // _VECTOR * _VECTOR
        stops = np.where(used.any(axis=1), queries - used[:, ::-1].argmax(axis=1), 0)
        stops = np.minimum(stops + -stops % _VECTOR, queries)
        return cls(entries, starts.astype(np.uint32), stops.astype(np.uint32))

    def average(self, counts: NDArray) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
        """The mean row over each pixel's observations (y, x, query), and their number (y, x)."""
        return smooth_values(np.ascontiguousarray(counts), self.entries, self.starts, self.stops, True)

    def multiply(self, curves: NDArray) -> NDArray[np.float32]:
        return smooth_values(np.ascontiguousarray(curves), self.entries, self.starts, self.stops, False)[0]


class Smoother(Protocol):
    """An estimator with every parameter settled."""

    @property
    def parameters(self) -> dict[str, Any]: ...

    @property
    def queries(self) -> NDArray:
        """The values in [0, 1] at which the density is given."""

    @property
    def halo(self) -> tuple[int, int]:
        """How many rows and columns away a pixel can still matter."""

    def smooth(self, counts: NDArray, core: Box, empty: float) -> NDArray[np.float32]:
        """Densities (y, x, query) of the pixels in `core`; `empty` where no observation is in reach.

        `counts` (y, x, bin) holds the halo round `core`, as far as the image goes.
        """


def smooth_block(
    smoother: Smoother, counts: NDArray, core: Box | None = None, empty: float = np.nan
) -> NDArray[np.float32]:
    """`smoother.smooth`, tile by tile, so that a block of any size needs little more than its output."""
    core = core or Box(0, counts.shape[0], 0, counts.shape[1])
    density = np.empty((core.bottom - core.top, core.right - core.left, len(smoother.queries)), np.float32)
    for tile in core.tiles(smoother.halo):
        grown, inner = tile.with_halo(smoother.halo, counts.shape)
        place = Box(
            tile.top - core.top, tile.bottom - core.top, tile.left - core.left, tile.right - core.left
        )
        density[place.slices] = smoother.smooth(counts[grown.slices], inner, empty)
    return density
