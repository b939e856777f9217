"""`down`: someone has fallen."""

from collections.abc import Iterator
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from dsde.settings.incidents import Rule
from dsde.stages.incidents.down import is_down
from dsde.stages.incidents.kinds.contract import Facts, Kind, Match, Scene
from dsde.stages.incidents.lying import Lying
from dsde.stages.incidents.paths import Paths
from dsde.stages.incidents.subjects import Flags

_prepared: WeakKeyDictionary[Scene, Lying] = WeakKeyDictionary()


def _find(rule: Rule, paths: Paths, allowed: Flags, scene: Scene) -> Iterator[Match]:
    down = is_down(paths, scene.perspective)
    if lying := _lying(scene):
        down, scores = lying.is_down(paths, down, rule.least_seconds)
        yield Match(rows := np.flatnonzero(allowed & down), figures=scores[rows, None])
    else:
        yield Match(np.flatnonzero(allowed & down))


def _lying(scene: Scene) -> Lying | None:
    if scene.run.record.describer and scene not in _prepared:
        _prepared[scene] = Lying(scene.cube, scene.run, scene.perspective)
    return _prepared.get(scene)


def _describe(rule: Rule, facts: Facts) -> str:
    return f"{facts.subject} upright, then lying for {facts.lasted}"


def _depends_on(rule: Rule, scene: Scene) -> list[Any] | None:
    view, lying = scene.perspective, _lying(scene)
    shape = [view.row, view.size, view.slope] if view else None
    return [shape, lying.key()] if lying else shape


DOWN = Kind(_find, _describe, depends_on=_depends_on)
