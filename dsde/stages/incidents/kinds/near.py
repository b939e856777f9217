"""`near`: two tracks are close."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsde.settings.incidents import Rule
from dsde.stages.incidents.kinds.contract import Facts, Kind, Match, Scene
from dsde.stages.incidents.paths import Paths
from dsde.stages.incidents.subjects import Flags, pairs_in_frames


def _find(rule: Rule, paths: Paths, allowed: Flags, scene: Scene) -> Iterator[Match]:
    """By the gap between footprints, the lowest quarter of each box, so that passing in front is not near."""
    footprints = paths.boxes.copy()
    footprints[:, 1] = footprints[:, 3] - paths.height / 4
    subject, is_other = paths.table.subject.to_numpy(), paths.of_class(rule.other)
    order = np.argsort(paths.table.frame.to_numpy(), kind="stable")
    found: list[NDArray] = []
    for first, second in pairs_in_frames(paths.table.frame.to_numpy()[order]):
        a, b = order[first], order[second]  # a has the lower subject
        gaps = (
            np.maximum(footprints[a], footprints[b])[:, :2] - np.minimum(footprints[a], footprints[b])[:, 2:]
        )
        limit = rule.distance or np.minimum(paths.height[a], paths.height[b]) / 2
        close = np.hypot(*gaps.clip(0).T) <= limit
        forwards = close & allowed[a] & is_other[b]
        backwards = close & allowed[b] & is_other[a] & ~forwards
        found += [np.column_stack([a, subject[b]])[forwards], np.column_stack([b, subject[a]])[backwards]]
    pairs = pd.DataFrame(np.concatenate(found), columns=["row", "partner"])
    for partner, rows in pairs.groupby("partner").row:
        yield Match(np.sort(rows.to_numpy()), int(partner))


def _describe(rule: Rule, facts: Facts) -> str:
    return f"{facts.subject} near {facts.partner or 'another'} for {facts.lasted}"


NEAR = Kind(_find, _describe)
