"""`down`: someone has fallen."""

from collections.abc import Iterator

import numpy as np

from dsde.settings.incidents import Rule
from dsde.stages.incidents.down import is_down
from dsde.stages.incidents.kinds.contract import Facts, Kind, Match, Scene
from dsde.stages.incidents.paths import Paths
from dsde.stages.incidents.subjects import Flags


def _find(rule: Rule, paths: Paths, allowed: Flags, scene: Scene) -> Iterator[Match]:
    yield Match(np.flatnonzero(allowed & is_down(paths, scene.perspective)))


def _describe(rule: Rule, facts: Facts) -> str:
    return f"{facts.subject} upright, then lying for {facts.lasted}"


def _depends_on(rule: Rule, scene: Scene) -> list[float] | None:
    view = scene.perspective
    return [view.row, view.size, view.slope] if view else None


DOWN = Kind(_find, _describe, depends_on=_depends_on)
