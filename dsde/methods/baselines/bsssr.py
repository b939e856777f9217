"""B-SSSR (Javed and others, 2019): robust PCA of superpixels, whose foreground is smooth on two graphs.

With D the features, it minimises ‖B‖* + λ‖F‖₁ + γ tr(FᵀLₛF) + γ tr(FLₜFᵀ) subject to D = B + F.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import laplacian
from scipy.sparse.linalg import LinearOperator, cg
from skimage.segmentation import slic
from sklearn.neighbors import kneighbors_graph

from dsde.frames import Image
from dsde.methods.baselines.contract import Footage, Mask, Matrix, grey
from dsde.methods.baselines.rpca import shrink_singular_values
from dsde.settings.baseline import BaselineSettings

BSSSR_THRESHOLD = 6.4  # levels, of the mean of a superpixel's features: 0.025 of the range

_FEATURES = 3  # grey level, and its differences across and down
_COMPACTNESS = 20
_NEIGHBOURS = 10
# The published γ. Taken as it is, on levels from 0 to 1, it outweighs ‖B‖* and the background swallows
# every object. So here it is relative to λ.
_GRAPH_WEIGHT = 0.08
_FIRST_PENALTY, _GROWTH, _MOST_ROUNDS = 0.1, 1.1, 100
_ROUNDS_WITHOUT_GRAPHS = 60
_TOLERANCE = 1e-3  # of the matrix's norm


def decompose(features: Matrix, kinds: int = 1) -> Matrix:
    """F for `features` (kinds × superpixels, frames), by ADMM with a copy of F for each graph."""
    weight = 1 / math.sqrt(max(features.shape))
    space = 2 * _GRAPH_WEIGHT * weight * laplacian(_space_graph(features, kinds)).tocsr()
    rates, modes = np.linalg.eigh(2 * _GRAPH_WEIGHT * weight * laplacian(_similarities(features.T)).toarray())
    foreground, in_space, in_time, dual, space_dual, time_dual = np.zeros((6, *features.shape), np.float32)
    penalty = _FIRST_PENALTY
    for _ in range(_MOST_ROUNDS):
        background = shrink_singular_values((features - foreground + dual / penalty).T, 1 / penalty).T
        in_time = (time_dual + penalty * foreground) @ ((modes / (rates + penalty)) @ modes.T)
        in_space = _solve(space, penalty, space_dual + penalty * foreground, in_space)
        agreed = features - background + in_time + in_space + (dual - time_dual - space_dual) / penalty
        before, foreground = foreground, _soft(agreed / 3, weight / (3 * penalty))
        faults = features - background - foreground, foreground - in_time, foreground - in_space
        for multiplier, fault in zip((dual, time_dual, space_dual), faults, strict=True):
            multiplier += penalty * fault
        if max(map(np.linalg.norm, (*faults, foreground - before))) <= _TOLERANCE * np.linalg.norm(features):
            break
        penalty *= _GROWTH
    return foreground


def decompose_without_graphs(features: Matrix) -> Matrix:
    """F as Zeng and others computed it: their update leaves out the graphs' copies and the multipliers.

    The graphs then only decide when the loop stops, which in their runs was after 40 to 60 rounds.
    """
    weight, penalty = 1 / max(features.shape), _FIRST_PENALTY
    foreground, dual = np.zeros((2, *features.shape), np.float32)
    for _ in range(_ROUNDS_WITHOUT_GRAPHS):
        background = shrink_singular_values((features - foreground + dual / penalty).T, 1 / penalty).T
        foreground = _soft(features - background, weight / penalty)
        dual += penalty * (features - background - foreground)
        penalty *= _GROWTH
    return foreground


def _soft(values: Matrix, amount: float) -> Matrix:
    return values - np.clip(values, -amount, amount)


def _solve(graph: sparse.csr_array, penalty: float, target: Matrix, guess: Matrix) -> Matrix:
    """X in (graph + penalty I) X = target. The graph is too large to diagonalise, but well conditioned."""

    def apply(flat: Matrix) -> Matrix:
        return (graph @ flat.reshape(target.shape)).ravel() + np.float32(penalty) * flat

    system = LinearOperator((target.size, target.size), apply, dtype=np.float32)
    return cg(system, target.ravel(), guess.ravel(), rtol=_TOLERANCE)[0].reshape(target.shape)


def _similarities(nodes: Matrix) -> sparse.csr_array:
    """Each row is joined to its nearest neighbours, by a Gaussian whose σ is their mean distance."""
    if len(nodes) < 2:
        return sparse.csr_array((len(nodes), len(nodes)), dtype=np.float32)
    graph = sparse.csr_array(kneighbors_graph(nodes, min(_NEIGHBOURS, len(nodes) - 1), mode="distance"))
    graph.data = np.exp(-0.5 * np.square(graph.data / (graph.data.mean() or 1)))
    return graph.maximum(graph.T).astype(np.float32)


def _space_graph(features: Matrix, kinds: int) -> sparse.coo_array:
    """Neighbours count only if they are one feature of two superpixels, or two features of one."""
    graph = _similarities(features).tocoo()
    kind, place = np.divmod(np.array(graph.coords), len(features) // kinds)
    graph.data = np.where(kind[0] == kind[1], graph.data, place[0] == place[1])
    graph.eliminate_zeros()
    return graph


def superpixel_features(window: Iterable[Image], labels: NDArray[np.intp]) -> Matrix:
    """A column for each grey frame: each feature's mean over each superpixel, on a scale of 0 to 1."""
    areas = np.bincount(labels.ravel())
    pixels = np.arange(labels.size)
    means = sparse.csr_array((1 / (255 * areas[labels.ravel()]), (labels.ravel(), pixels)), dtype=np.float32)
    columns = []
    for frame in window:
        level = frame.astype(np.float32)
        across, down = np.diff(level, axis=1, append=level[:, -1:]), np.diff(level, axis=0, append=level[-1:])
        columns.append(np.concatenate([means @ plane.ravel() for plane in (level, across, down)]))
    return np.stack(columns, axis=1)


@dataclass(frozen=True)
class StructuredPursuit:
    """All the pictures that it is given are one window, with the superpixels of its middle frame."""

    superpixels: int
    graphs: bool
    threshold: float

    def masks(self, pictures: Iterable[Image]) -> Iterator[Mask]:
        window = list(pictures)
        labels = slic(window[len(window) // 2], self.superpixels, _COMPACTNESS, start_label=0)
        features = superpixel_features(map(grey, window), labels)
        foreground = decompose(features, _FEATURES) if self.graphs else decompose_without_graphs(features)
        change = 255 * foreground.reshape(_FEATURES, -1, len(window)).mean(axis=0)
        # Without the multipliers the background comes out too dark, so only what is darker still counts.
        strength = np.abs(change) if self.graphs else -change
        for found in self.threshold < strength.T:
            yield found[labels]


def prepare(footage: Footage, settings: BaselineSettings) -> StructuredPursuit:
    footage.require_long_windows()
    return StructuredPursuit(settings.superpixels, settings.graphs, settings.threshold or BSSSR_THRESHOLD)
