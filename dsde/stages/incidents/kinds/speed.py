"""`speed`: someone goes too fast, or too slowly."""

from collections.abc import Iterator

import numpy as np

from dsde.settings.incidents import Rule
from dsde.stages.incidents.kinds.contract import Facts, Kind, Match, Scene
from dsde.stages.incidents.kinds.measures import figure, lacks_a_scale, lacks_frames
from dsde.stages.incidents.paths import Paths
from dsde.stages.incidents.subjects import Flags


def _find(rule: Rule, paths: Paths, allowed: Flags, scene: Scene) -> Iterator[Match]:
    if scene.ground is None:
        return
    speed = scene.motion(paths).speed
    over = speed - rule.fastest.si if rule.fastest else np.nan
    under = rule.slowest.si - speed if rule.slowest else np.nan
    excess = np.fmax(over, under)
    rows = np.flatnonzero(allowed & (excess > 0))
    estimated = np.full(len(rows), scene.ground.estimated)
    yield Match(rows, figures=np.column_stack([excess[rows], speed[rows], estimated]))


def _describe(rule: Rule, facts: Facts) -> str:
    _, speed, estimated = facts.figures
    too_fast = rule.fastest is not None and speed > rule.fastest.si
    limit = rule.fastest if too_fast else rule.slowest
    assert limit is not None
    bound = f"the {'limit' if too_fast else 'least allowed'} is {limit.number:g}"
    measured = f"{figure(speed, limit, estimated)}, where {bound}{' (estimated)' if estimated else ''}"
    return f"{facts.subject} at {measured}" if facts.subject else measured


SPEED = Kind(_find, _describe, obstacle=lambda rule, scene: lacks_frames(scene) or lacks_a_scale(scene))
