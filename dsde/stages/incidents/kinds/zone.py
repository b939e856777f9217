"""`zone`: someone is inside a polygon."""

from collections.abc import Iterator

import numpy as np

from dsde.settings.incidents import Rule
from dsde.stages.incidents.kinds.contract import Facts, Kind, Match, Scene
from dsde.stages.incidents.paths import Paths
from dsde.stages.incidents.subjects import Flags


def _find(rule: Rule, paths: Paths, allowed: Flags, scene: Scene) -> Iterator[Match]:
    yield Match(np.flatnonzero(allowed))


def _describe(rule: Rule, facts: Facts) -> str:
    return f"{facts.subject} in the zone for {facts.lasted}"


ZONE = Kind(_find, _describe, parked=True)
