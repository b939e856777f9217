"""Learned robust PCA (Cai, Liu and Yin, 2021): a few scaled gradient steps, with learned parameters."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize

from dsde.frames import Image
from dsde.methods.baselines.contract import Footage, Mask, Matrix, grey
from dsde.methods.baselines.rpca import pursue
from dsde.runtime.progress import track
from dsde.settings.baseline import BaselineSettings

LRPCA_THRESHOLD = 25.5  # a tenth of the range, as in the paper's comparison

_BLOCK_PIXELS = 2048  # a window is worked on in blocks that fit the processor's cache
_SURVEYED_WINDOWS, _TRAINING_WINDOWS, _TRAINING_PIXELS = 6, 2, 1500
_EVALUATIONS = 400


class Schedule(NamedTuple):
    """A threshold, in levels, for the start and for each step; and each step's length."""

    thresholds: tuple[float, ...] = (255.0, 40.0, 20.0, 10.0, 5.0)
    steps: tuple[float, ...] = (1.0, 1.0, 1.0, 1.0)


def factorise(matrix: NDArray[Any], rank: int, schedule: Schedule) -> tuple[Matrix, Matrix]:
    """L (frames, rank) and R (rank, pixels), whose product is the background of `matrix` (frames, pixels)."""
    blocks = [slice(first, first + _BLOCK_PIXELS) for first in range(0, matrix.shape[1], _BLOCK_PIXELS)]
    left, right = _start(matrix, blocks, rank, schedule.thresholds[0])
    for threshold, step in zip(schedule.thresholds[1:], schedule.steps, strict=True):
        left_scale, right_scale = step * _inverse_gram(right.T), step * _inverse_gram(left) @ left.T
        left_gradient = np.zeros_like(left)
        for block in blocks:
            residual = matrix[:, block] - left @ right[:, block]
            np.clip(residual, -threshold, threshold, out=residual)  # what is cut off is the sparse part
            left_gradient += residual @ right[:, block].T
            right[:, block] += right_scale @ residual
        left = left + left_gradient @ left_scale
    return left, right


def _start(matrix: NDArray[Any], blocks: list[slice], rank: int, threshold: float) -> tuple[Matrix, Matrix]:
    """The leading singular triplets of the clipped matrix, through its small Gram matrix."""

    def clipped(block: slice) -> NDArray[np.float64]:
        return np.clip(matrix[:, block].astype(np.float64), -threshold, threshold)

    squares, vectors = np.linalg.eigh(sum((each := clipped(block)) @ each.T for block in blocks))
    roots, basis = np.maximum(squares[-rank:], 1e-6) ** 0.25, vectors[:, -rank:]
    right = np.hstack([(basis / roots).T @ clipped(block) for block in blocks])
    return (basis * roots).astype(np.float32), right.astype(np.float32)


def _inverse_gram(factor: Matrix) -> Matrix:
    return np.linalg.pinv(factor.T.astype(np.float64) @ factor, rcond=1e-7).astype(np.float32)


def learn_schedule(windows: Sequence[Matrix], rank: int) -> Schedule:
    """The schedule whose backgrounds come nearest to RPCA's, since footage has no true one."""
    references = [window - pursue(window) for window in windows]
    count = len(Schedule().thresholds)

    def schedule(logs: NDArray[np.float64]) -> Schedule:
        values = np.exp(logs).tolist()
        return Schedule(tuple(values[:count]), tuple(values[count:]))

    def loss(logs: NDArray[np.float64]) -> float:
        backgrounds = (np.matmul(*factorise(window, rank, schedule(logs))) for window in windows)
        return sum(float(np.linalg.norm(a - b)) for a, b in zip(backgrounds, references, strict=True))

    first = np.log(np.concatenate(Schedule()))
    simplex = np.vstack([first, first - 0.7 * np.eye(len(first))])
    options = {"initial_simplex": simplex, "maxfev": _EVALUATIONS, "adaptive": True}
    # Longer steps can suit the windows that it learns from, and diverge on others.
    bounds = [(np.log(0.5), np.log(255))] * count + [(np.log(0.05), np.log(4))] * (len(first) - count)
    return schedule(minimize(loss, first, method="Nelder-Mead", bounds=bounds, options=options).x)


@dataclass(frozen=True)
class LearnedPursuit:
    """All the pictures that it is given are one window."""

    rank: int
    schedule: Schedule
    threshold: float

    @property
    def facts(self) -> dict[str, Any]:
        return {"learned": {name: list(values) for name, values in self.schedule._asdict().items()}}

    def masks(self, pictures: Iterable[Image]) -> Iterator[Mask]:
        window = np.stack([grey(picture) for picture in pictures])
        left, right = factorise(window.reshape(len(window), -1), self.rank, self.schedule)
        for frame, weights in zip(window, left, strict=True):
            yield np.abs(frame - (weights @ right).reshape(frame.shape)) > self.threshold


def prepare(footage: Footage, settings: BaselineSettings) -> LearnedPursuit:
    """Learns on a random subset of pixels, in the busiest of a few windows spread over the footage."""
    footage.require_long_windows()
    area = footage.cube.height * footage.cube.width
    pixels = np.random.default_rng(settings.seed).choice(area, min(area, _TRAINING_PIXELS), replace=False)
    chosen = np.unique(np.linspace(0, len(footage.windows) - 1, _SURVEYED_WINDOWS).round().astype(int))
    windows = [
        np.array(
            [each.reshape(-1, 3)[pixels].mean(axis=1) for each in footage.pictures(footage.windows[number])],
            np.float32,
        )
        for number in track(chosen, "Sampling")
    ]
    windows.sort(key=lambda window: np.mean(np.abs(window - np.median(window, axis=0)) > LRPCA_THRESHOLD))
    schedule = learn_schedule(windows[-_TRAINING_WINDOWS:], settings.rank)
    return LearnedPursuit(settings.rank, schedule, settings.threshold or LRPCA_THRESHOLD)
