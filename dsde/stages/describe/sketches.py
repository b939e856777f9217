"""Sketches of the describer's vectors: one bit for each dimension, so that a search need not read them all.

A sketch has the signs of a vector's difference from its period's mean, after a fixed rotation, and a scale
that makes the estimate of a dot product unbiased (after Gao and Long's RaBitQ, 2024).
"""

import hashlib
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from scipy.fft import dct

from dsde.compiling import kernel
from dsde.networks.describer import Vectors
from dsde.stages.describe.appearance import VECTORS
from dsde.stages.describe.vectors import unpack
from dsde.store.runs import Run

SKETCHES = "sketches"

_CENTRE_TYPE = "<f2"


def write_sketches(run: Run, period: range) -> None:
    """Of the period's stored vectors, without those that repeat the one before."""
    describer, stored = run.record.describer, run.read(VECTORS, period.start, period.stop)
    if describer and len(stored):
        rows, vectors = unpack(stored, describer["width"])
        fresh = ~rows.repeat.to_numpy()
        columns = {name: rows[name].to_numpy()[fresh] for name in ("frame", "track")}
        run.write_arrow(SKETCHES, period, pa.table(columns | sketch(vectors[fresh])))
    elif (earlier := run.stored_rows(SKETCHES, period)) is not None:
        run.write_arrow(SKETCHES, period, earlier.slice(0, 0))


def sketch(vectors: Vectors) -> dict[str, Any]:
    """Only the first row has the `centre`, which holds for the rows after it."""
    rotated = _rotated(vectors)
    centre = rotated.mean(axis=0).astype(_CENTRE_TYPE)
    apart = rotated - centre
    return {
        "signs": pa.array([each.tobytes() for each in np.packbits(apart > 0, axis=1)], pa.binary()),
        "scale": (apart**2).sum(axis=1) / np.maximum(np.abs(apart).sum(axis=1), 1e-12),
        "centre": pa.array([centre.tobytes(), *[None] * (len(vectors) - 1)], pa.binary()),
    }


def estimated_likeness(sketches: pa.Table, target: Vectors) -> NDArray[np.float32]:
    """About the dot product of `target` and each vector. The rows start with a centre, in stored order."""
    rotated = _rotated(target)
    centres = _as_matrix(pc.drop_null(sketches["centre"])).view(_CENTRE_TYPE).astype(np.float32)
    own_centre = np.cumsum(pc.is_valid(sketches["centre"]).to_numpy()) - 1
    signs_of_byte = np.unpackbits(np.arange(256, dtype=np.uint8)[None], axis=0) * np.float32(2) - 1
    by_byte = np.pad(rotated, (0, -len(rotated) % 8)).reshape(-1, 8) @ signs_of_byte
    sums = np.concatenate(
        [_summed(_as_matrix(each), by_byte) for each in sketches["signs"].chunks if len(each)]
    )
    return np.asarray((centres @ rotated)[own_centre] + sketches["scale"].to_numpy() * sums, np.float32)


def _rotated(vectors: Vectors) -> Vectors:
    """A describer has a few dimensions with large values; this spreads them over all."""
    coins = np.frombuffer(hashlib.shake_128(b"dsde").digest(vectors.shape[-1]), np.uint8) & 1
    return np.asarray(dct(np.where(coins, vectors, -vectors), norm="ortho"), np.float32)


def _as_matrix(blobs: pa.Array | pa.ChunkedArray) -> NDArray[np.uint8]:
    """Of blobs that are all as long."""
    blobs = blobs.combine_chunks() if isinstance(blobs, pa.ChunkedArray) else blobs
    width = len(blobs[0].as_py())
    fixed = blobs.cast(pa.binary(width))
    return np.frombuffer(fixed.buffers()[1], np.uint8, len(fixed) * width, fixed.offset * width).reshape(
        -1, width
    )


@kernel
def _summed(signs: NDArray[np.uint8], by_byte: NDArray[np.float32]) -> NDArray[np.float32]:
    sums = np.zeros(len(signs), np.float32)
    for row in range(len(signs)):
        total = np.float32(0)
        for place in range(signs.shape[1]):
            total += by_byte[place, signs[row, place]]
        sums[row] = total
    return sums
