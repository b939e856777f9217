"""`still`: someone stays in one place."""

from collections.abc import Iterator

import numpy as np

from dsde.settings.incidents import Rule
from dsde.stages.incidents.kinds.contract import LONGEST_PROOF, Facts, Kind, Match, Scene
from dsde.stages.incidents.paths import Paths
from dsde.stages.incidents.subjects import SLACK, Flags

_STILL_RANGE = 0.3  # of the box's longer side


def _still(rule: Rule, paths: Paths) -> Flags:
    """Every stretch of the least duration in which the box's centre stays within a small range."""
    seconds = min(max(rule.least_seconds, 1.0), LONGEST_PROOF)
    step = paths.table.step.to_numpy()
    reach = max(seconds - float(np.median(step)), float(np.median(step)))
    moved = np.zeros(len(step))
    for centre in (paths.boxes[:, :2] + paths.boxes[:, 2:]).T / 2:
        recent = paths.series.rolling(paths.steady(centre, 1.0), reach)
        moved = np.maximum(moved, (recent.max() - recent.min()).to_numpy())
    seen_for = paths.time - paths.time[paths.series.latest(paths.series.begins)]
    size = paths.series.mean(np.maximum(paths.width, paths.height), reach, 0)
    ends = (seen_for >= reach - SLACK) & (moved <= _STILL_RANGE * size)
    return np.asarray(paths.series.mean(ends.astype(float), 0, reach) > 0)


def _find(rule: Rule, paths: Paths, allowed: Flags, scene: Scene) -> Iterator[Match]:
    yield Match(np.flatnonzero(allowed & _still(rule, paths)))


def _describe(rule: Rule, facts: Facts) -> str:
    return f"{facts.subject} still for {facts.lasted}"


STILL = Kind(_find, _describe, parked=True)
