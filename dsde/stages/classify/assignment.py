"""Gives the labels to detections, and accounts for every label that finds none."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from dsde.frames import BOX
from dsde.labels.acts import VACANT

_LEAST_OVERLAP = 0.2  # IoU; a region often takes in a shadow, or misses the legs


class Assignment(NamedTuple):
    """`examples` are the labelled detections, with `of_frame` true where the label was their frame's.

    The rest count the labels that gave none; `missed` does so by class.
    """

    examples: pd.DataFrame
    missed: dict[str, int]
    vacant_and_empty: int
    not_scored: int
    conflicting: int


def assign_labels(claims: pd.DataFrame, detections: pd.DataFrame, scored: NDArray[np.int64]) -> Assignment:
    """A frame's label goes to its largest detection, but `vacant` goes to all of them.

    A label for a box or a detection overrides one for its frame, and a short stretch overrides a longer
    one round it. Labels that are equally specific and disagree are left out.
    """
    claims = claims.drop_duplicates()
    seen = claims.frame.isin(scored)
    not_scored, claims = int((~seen).sum()), claims[seen]
    named, boxed = claims.detection >= 0, claims.x0.notna()
    frames, conflicting = _most_specific(claims[~named & ~boxed], "frame")
    boxes = _match_boxes(claims[boxed], detections)

    of_frames = frames[["frame", "label", "extent"]].merge(detections[["frame", "detection", "largest"]])
    of_frames = of_frames[of_frames.largest | (of_frames.label == VACANT)]
    direct = pd.concat([claims[named], boxes[boxes.detection >= 0]])
    of_frames = of_frames[~of_frames.detection.isin(direct.detection)]
    direct, disputed = _most_specific(direct, "detection")
    labels = pd.concat([direct.assign(of_frame=False), of_frames.assign(of_frame=True)])
    labels = labels[["detection", "label", "extent", "of_frame"]]
    unlabelled = detections.drop(columns=["label", "confidence"], errors="ignore")
    examples = unlabelled.merge(labels, on="detection").sort_values("detection", ignore_index=True)

    empty = pd.concat([frames[~frames.frame.isin(detections.frame)], boxes[boxes.detection < 0]]).label
    missed = count_classes(empty[empty != VACANT])
    return Assignment(examples, missed, int((empty == VACANT).sum()), not_scored, conflicting + disputed)


def count_classes(labels: pd.Series) -> dict[str, int]:
    return {str(name): int(count) for name, count in labels.value_counts().sort_index().items()}


def _most_specific(claims: pd.DataFrame, subject: str) -> tuple[pd.DataFrame, int]:
    narrowest = claims[claims.extent == claims.groupby(subject).extent.transform("min")]
    narrowest = narrowest.drop_duplicates([subject, "label"])
    disputed = narrowest[subject].duplicated(keep=False)
    return narrowest[~disputed], int(narrowest[subject][disputed].nunique())


def _match_boxes(claims: pd.DataFrame, detections: pd.DataFrame) -> pd.DataFrame:
    """The claims, each with the detection that it overlaps most, or -1. A detection keeps its best."""
    claims = claims.reset_index(drop=True)
    theirs = [f"{name}_found" for name in BOX]
    found = detections[["frame", "detection", *BOX]]
    pairs = claims[["frame", *BOX]].reset_index().merge(found, on="frame", suffixes=("", "_found"))
    one, other = pairs[BOX].to_numpy(float), pairs[theirs].to_numpy(float)
    corner, far_corner = np.maximum(one[:, :2], other[:, :2]), np.minimum(one[:, 2:], other[:, 2:])
    shared = np.maximum(far_corner - corner, 0).prod(axis=1)
    both = sum((box[:, 2:] - box[:, :2]).prod(axis=1) for box in (one, other))
    pairs = pairs.assign(overlap=shared / np.maximum(both - shared, 1))
    pairs = pairs[pairs.overlap >= _LEAST_OVERLAP].sort_values("overlap", ascending=False, kind="stable")
    pairs = pairs.drop_duplicates("index")
    pairs = pairs[pairs.overlap == pairs.groupby("detection").overlap.transform("max")]
    return claims.assign(detection=pairs.set_index("index").detection.reindex(claims.index, fill_value=-1))


def find_negatives(
    examples: pd.DataFrame, unlabelled: pd.DataFrame, alert: Sequence[str], most: int
) -> pd.DataFrame:
    """Other detections in frames labelled with the ordinary class, each with its example's row as `host`.

    Such a frame holds no unsafe act, so nor do they. Without them a classifier has never seen a shadow
    or a stray limb, and raises false alarms on those.
    """
    hosts = examples.assign(host=np.arange(len(examples)))
    hosts = hosts[hosts.of_frame & ~hosts.label.isin([*alert, VACANT])]
    return thin(unlabelled.merge(hosts[["camera", "frame", "host"]], on=["camera", "frame"]), most, "track")


def weakly_labelled(
    examples: pd.DataFrame, detections: pd.DataFrame, alert: Sequence[str], stills: ArrayLike
) -> NDArray[np.bool_]:
    """Which examples have an alert label only because their whole event has, as the report gives it.

    A `bag` is an event within one recording. `stills` says which are from still pictures,
    where a file of labels needs a row for each.
    """
    weak = examples.of_frame & examples.label.isin(alert) & ((examples.extent > 1) | np.asarray(stills))
    covered = weak.groupby([examples.bag, examples.label]).transform("sum")
    frames = examples.bag.map(detections.groupby("bag").frame.nunique())
    return np.asarray(weak & (covered == frames))


def thin(rows: pd.DataFrame, most: int, column: str) -> pd.DataFrame:
    """At most `most` rows. Rare values of `column` keep all theirs, and the others are thinned evenly."""
    if len(rows) <= most:
        return rows
    groups = sorted(rows.groupby(column).indices.values(), key=len)
    kept = []
    for place, positions in enumerate(groups):
        share = min(len(positions), most // (len(groups) - place))
        kept.append(positions[np.linspace(0, len(positions) - 1, share).round().astype(int)])
        most -= share
    return rows.iloc[np.sort(np.concatenate(kept))].reset_index(drop=True)
