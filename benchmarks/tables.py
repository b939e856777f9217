"""Building the density table from histograms, against summing kernels frame by frame on the same grid.

    python -m benchmarks.tables [--frames N]

Both sides make the table at the 256 levels of a 540×960 image, on one thread, from frames in memory, and
neither stores it. Ours counts and makes DS. The direct sum makes only CD, on a strip, and is scaled up.
"""

import argparse
import math
import time

import dask
import dask.array as da
import numpy as np
from threadpoolctl import threadpool_limits

from dsde.density.counting import LEVELS, add_frames
from dsde.runtime.halo import density_tables
from dsde.settings.estimator import EstimatorSettings
from dsde.stages.simulate.replication import mean_image

STRIP_ROWS = 2
CHUNK_ROWS = 36
BATCH_FRAMES = 128
TARGET = 100


def noisy_frames(count: int, noise: float) -> np.ndarray:
    random, mean = np.random.default_rng(0), mean_image(None, 5).astype(np.float32)
    frames = np.empty((count, *mean.shape), np.uint8)
    for frame in frames:
        frame[:] = np.rint(255 * (mean + noise * random.standard_normal(mean.shape, np.float32)).clip(0, 1))
    return frames


def count_strip(frames: np.ndarray) -> np.ndarray:
    counts = np.zeros((*frames.shape[1:], LEVELS), np.uint16)
    for start in range(0, len(frames), BATCH_FRAMES):
        add_frames(counts, frames[start : start + BATCH_FRAMES])
    return counts


def from_histograms(frames: np.ndarray, settings: EstimatorSettings) -> tuple[da.Array, dict]:
    """Count strip by strip, as `dsde fit` does; the table is still lazy."""
    strips = [count_strip(frames[:, top : top + CHUNK_ROWS]) for top in range(0, frames.shape[1], CHUNK_ROWS)]
    chunks = (tuple(map(len, strips)), *((size,) for size in strips[0].shape[1:]))
    counts = da.Array(
        {("counts", i, 0, 0): strip for i, strip in enumerate(strips)}, "counts", chunks, np.uint16
    )
    return density_tables(counts, settings)


def build_table(frames: np.ndarray) -> float:
    """Make every chunk of the DS table and let it go, as a writer would. Gives the bandwidth."""
    table, parameters = from_histograms(frames, EstimatorSettings(estimator="ds"))
    dask.compute(*(dask.delayed(len)(chunk) for chunk in table.to_delayed().flat))
    return parameters["bandwidth"]


def frame_by_frame(frames: np.ndarray, bandwidth: float) -> np.ndarray:
    """CD in vectorised float32, in place, a row at a time to stay in the cache, and with no denormals."""
    scale = np.float32(1 / (255 * bandwidth * math.sqrt(2)))
    grid = np.arange(LEVELS, dtype=np.float32) * scale
    table = np.zeros((*frames.shape[1:], LEVELS), np.float32)
    kernels = np.empty_like(table[0])
    for row, total in enumerate(table):
        for frame in frames:
            np.subtract(frame[row, :, None] * scale, grid, out=kernels)
            np.minimum(np.square(kernels, out=kernels), 60, out=kernels)
            total += np.exp(np.negative(kernels, out=kernels), out=kernels)
    return table / np.float32(len(frames) * bandwidth * math.sqrt(2 * math.pi))


def compare(frames: np.ndarray) -> tuple[float, float]:
    """CPU seconds for the whole table: from histograms, and directly."""
    strip = np.ascontiguousarray(frames[:, :STRIP_ROWS])
    build_table(frames[:2, :STRIP_ROWS])  # loads the compiled kernels
    start = time.process_time()
    bandwidth = build_table(frames)
    middle = time.process_time()
    direct = frame_by_frame(strip, bandwidth)
    end = time.process_time()
    same, _ = from_histograms(strip, EstimatorSettings(estimator="cd", bandwidth=bandwidth))
    np.testing.assert_allclose(same, direct, rtol=1e-3, atol=1e-5)
    return middle - start, (end - middle) * frames.shape[1] / STRIP_ROWS


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=2000, help="N; the paper and `dsde fit` take 2000")
    count = parser.parse_args().frames
    with threadpool_limits(1), dask.config.set(scheduler="sync"):
        for name, noise in (("camera noise, σ = 0.02", 0.02), ("the simulation's σ = 0.16", 0.16)):
            ours, direct = compare(noisy_frames(count, noise))
            verdict = "met" if direct / ours >= TARGET else "MISSED"
            print(
                f"N = {count}, {name}: histograms {ours:.1f} s, direct sum {direct:.0f} s, "
                f"{direct / ours:.0f}× (target {TARGET}×: {verdict})"
            )


if __name__ == "__main__":
    main()
