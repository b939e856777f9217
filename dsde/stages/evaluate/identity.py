"""How well tracks keep to one object: IDF1 (Ristani et al., 2016), HOTA (Luiten et al., 2021), id switches.

The conventions are MOTChallenge's, so that the figures compare with published ones.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

MEASURES = ("idf1", "hota", "detection_accuracy", "association_accuracy", "id_switches", "tracks")

_HOTA_THRESHOLDS = np.arange(1, 20) / 20
_ROUNDING = 1e-9

Pair = tuple[int, int]  # a true id and a found id


class Overlap(NamedTuple):
    """One frame: the ids of its true and found boxes, and their IoU as (true, found)."""

    true: list[int]
    found: list[int]
    iou: NDArray[np.float64]

    def pairs(self, rows: NDArray[np.intp], columns: NDArray[np.intp]) -> Iterator[Pair]:
        return ((self.true[row], self.found[column]) for row, column in zip(rows, columns, strict=True))


def identity_measures(frames: Sequence[Overlap], threshold: float) -> dict[str, Any]:
    """The `MEASURES` over these frames, which are in order; each is None if no frame has a box."""
    true = Counter(each for frame in frames for each in frame.true)
    found = Counter(each for frame in frames for each in frame.found)
    boxes = true.total() + found.total()
    if not boxes:
        return dict.fromkeys(MEASURES)
    shared = [frame for frame in frames if frame.iou.size]
    together = Counter(
        pair for frame in shared for pair in frame.pairs(*np.nonzero(frame.iou >= threshold - _ROUNDING))
    )
    detection, association = _hota_terms(shared, true, found)
    return {
        "idf1": 2 * _best_assignment(together) / boxes,
        "hota": float(np.sqrt(detection * association).mean()),
        "detection_accuracy": float(detection.mean()),
        "association_accuracy": float(association.mean()),
        "id_switches": _id_switches(shared, threshold),
        "tracks": len(found),
    }


def _best_assignment(weights: Mapping[Pair, int]) -> int:
    """The most that a one-to-one pairing of ids can weigh. Ids that never meet are solved apart."""
    if not weights:
        return 0
    rows, columns = (np.unique(ids, return_inverse=True)[1] for ids in zip(*weights, strict=True))
    columns += rows.max() + 1
    graph = coo_array((list(weights.values()), (rows, columns)), shape=(columns.max() + 1,) * 2).tocsr()
    groups = connected_components(graph, directed=False)[1]
    total = 0
    for members in np.split(np.argsort(groups), np.cumsum(np.bincount(groups))[:-1]):
        block = graph[members[members <= rows.max()]][:, members[members > rows.max()]].toarray()
        total += int(block[linear_sum_assignment(block, maximize=True)].sum())
    return total


def _hota_terms(
    frames: Sequence[Overlap], true: Counter[int], found: Counter[int]
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Detection and association accuracy at each IoU threshold."""

    def jaccard(pair: Pair, shared: Any) -> Any:
        return shared / (true[pair[0]] + found[pair[1]] - shared)

    # A frame's boxes are paired by how well their whole tracks agree, so that is estimated first.
    agreement: dict[Pair, float] = {}
    for frame in frames:
        rows, columns = np.nonzero(frame.iou)
        iou = frame.iou[rows, columns]
        shares = iou / (frame.iou.sum(axis=1)[rows] + frame.iou.sum(axis=0)[columns] - iou)
        for pair, share in zip(frame.pairs(rows, columns), shares.tolist(), strict=True):
            agreement[pair] = agreement.get(pair, 0) + share

    matches: dict[Pair, NDArray[np.int64]] = {}
    for frame in frames:
        rows, columns = np.nonzero(frame.iou)
        weights = frame.iou.copy()
        weights[rows, columns] *= [jaccard(pair, agreement[pair]) for pair in frame.pairs(rows, columns)]
        rows, columns = linear_sum_assignment(weights, maximize=True)
        reached = frame.iou[rows, columns, None] >= _HOTA_THRESHOLDS - _ROUNDING
        for pair, levels in zip(frame.pairs(rows, columns), reached.astype(np.int64), strict=True):
            matches[pair] = matches.get(pair, 0) + levels

    nothing = np.zeros(len(_HOTA_THRESHOLDS))
    matched = sum(matches.values(), nothing)
    association = sum((counts * jaccard(pair, counts) for pair, counts in matches.items()), nothing)
    return matched / (true.total() + found.total() - matched), association / np.maximum(matched, 1)


def _id_switches(frames: Sequence[Overlap], threshold: float) -> int:
    """CLEAR MOT's count. A pair from the frame before is kept for as long as it overlaps enough."""
    switches = 0
    latest: dict[int, int] = {}
    before: dict[int, int] = {}
    for frame in frames:
        allowed = frame.iou >= threshold - _ROUNDING
        goes_on = np.array([[before.get(true) == found for found in frame.found] for true in frame.true])
        weights = allowed * (frame.iou + goes_on * (1 + min(allowed.shape)))
        rows, columns = linear_sum_assignment(weights, maximize=True)
        kept = allowed[rows, columns]
        before = dict(frame.pairs(rows[kept], columns[kept]))
        switches += sum(latest.get(true, found) != found for true, found in before.items())
        latest |= before
    return switches
