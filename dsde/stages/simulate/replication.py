"""One replication of the paper's simulation study (section 4.2), with `tuned` beside its four estimators."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from dsde.compiling import kernel
from dsde.density import weights
from dsde.density.counting import LEVELS
from dsde.density.paper import PaperSmoother, paper_smoother
from dsde.density.planning import boxes_to_survey, settle
from dsde.density.smoothing import Box, Smoother
from dsde.errors import InputError
from dsde.settings.estimator import Estimator, EstimatorSettings
from dsde.settings.simulate import SimulationSettings
from dsde.stages.simulate.timing import seconds_per_frame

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


_MOST_PIXELS = 1080 * 1920  # a replication holds 512 bytes a pixel, or more at a narrow bandwidth


def mean_image(path: str | None, window: int) -> NDArray[np.float64]:
    """Values in [0, 1], averaged over the part of a `window` × `window` square that is in the image."""
    image = _drawn_laneway() if path is None else _checked(_read(Path(path).expanduser()), path)
    sums, sizes = (
        cv2.boxFilter(each, -1, (window, window), normalize=False, borderType=cv2.BORDER_CONSTANT)
        for each in (image, np.ones_like(image))
    )
    return np.clip(sums / sizes, 0, 1)


def _drawn_laneway() -> NDArray[np.float64]:
    from dsde.synthetic.laneway import Laneway

    return cv2.cvtColor(next(Laneway().frames()), cv2.COLOR_RGB2GRAY) / np.float64(255)


def _read(path: Path) -> NDArray:
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    try:
        if path.suffix.lower() == ".npy":
            image = np.load(path, mmap_mode="r")
        else:
            image = cv2.imdecode(np.fromfile(path, np.uint8), cv2.IMREAD_GRAYSCALE | cv2.IMREAD_ANYDEPTH)
    except (ValueError, EOFError, OSError, cv2.error):
        image = None
    if not isinstance(image, np.ndarray):
        raise InputError(f"{path}: cannot be read as a NumPy array or a picture")
    return image


def _checked(image: NDArray, path: str) -> NDArray[np.float64]:
    if image.ndim == 3 and 1 in image.shape:
        image = image.squeeze(image.shape.index(1))
    if image.ndim != 2 or not image.size or image.dtype.kind not in "fiu":
        raise InputError(f"{path}: must hold one grey image of numbers (got {image.dtype} {image.shape})")
    if image.size > _MOST_PIXELS:
        raise InputError(f"{path}: is {image.shape[0]}x{image.shape[1]}; shrink it to 1080x1920 or less")
    scale = np.iinfo(image.dtype).max if image.dtype in (np.uint8, np.uint16) else 1
    values = np.array(image, np.float64, order="C") / scale
    if not np.isfinite(values).all():
        raise InputError(f"{path}: has missing or infinite values")
    if values.min() < 0 or values.max() > 1:
        raise InputError(f"{path}: values must lie in [0, 1] (got {values.min():g} to {values.max():g})")
    return values


@kernel
def draw_counts(random: np.random.Generator, mean: NDArray, sigma: float, n: int, counts: NDArray) -> None:
    """Add to `counts` (y, x, bin) `n` normal values a pixel, truncated to [0, 1], by their nearest bin."""
    height, width, bins = counts.shape
    for y in range(height):
        for x in range(width):
            drawn = 0
            while drawn < n:
                value = mean[y, x] + sigma * random.standard_normal()
                if 0 <= value <= 1:
                    counts[y, x, int(value * (bins - 1) + 0.5)] += 1
                    drawn += 1
