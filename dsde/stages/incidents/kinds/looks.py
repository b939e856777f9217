"""`looks`: a track looks like a phrase."""

from collections.abc import Iterator
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from dsde.settings.incidents import Rule
from dsde.stages.describe.appearance import also_shown
from dsde.stages.incidents.kinds.contract import Facts, Kind, Match, Scene
from dsde.stages.incidents.looks import TUNING, Looks, along, crops_of, lasting
from dsde.stages.incidents.paths import Paths
from dsde.stages.incidents.subjects import Flags

_prepared: WeakKeyDictionary[Scene, dict[str, Looks]] = WeakKeyDictionary()


def _looks(rule: Rule, scene: Scene) -> Looks:
    known = _prepared.setdefault(scene, {})
    if (written := rule.model_dump_json()) not in known:
        known[written] = Looks(scene.cube, scene.run, rule)
    return known[written]


def _find(rule: Rule, paths: Paths, allowed: Flags, scene: Scene) -> Iterator[Match]:
    if not allowed.any() or not len((crops := crops_of(scene.run, paths)).rows):
        return
    scores = along(paths, crops, _looks(rule, scene).scores(crops.vectors))
    begins = scores > 0
    passing = np.flatnonzero(begins)
    # Someone who walks beside a cyclist has the bicycle in their crop.
    crops = paths.table.iloc[passing]
    own, other = (passing[each] for each in also_shown(crops, crops, TUNING.neighbour_share))
    begins[own[scores[other] > scores[own] + TUNING.neighbour_lead]] = False
    begins[list(paths.ongoing)] = True
    rows = np.flatnonzero(lasting(paths, begins, allowed & (scores > TUNING.holds_from)))
    yield Match(rows, figures=scores[rows, None])


def _describe(rule: Rule, facts: Facts) -> str:
    return f"looks like {' or '.join(rule.like)} for {facts.lasted}"


def _obstacle(rule: Rule, scene: Scene) -> str | None:
    if not scene.run.record.describer:
        return "needs a describer, so it lists nothing until the run has a --describer"
    done = scene.run.record.stages.get("describe")
    if done is None or done.until < scene.run.record.frames:
        return "skips the footage that has not been described yet; run `dsde describe`"
    return None


def _depends_on(rule: Rule, scene: Scene) -> Any:
    describer = scene.run.record.describer
    return describer and [describer["source"], _looks(rule, scene).key()]


LOOKS = Kind(_find, _describe, _obstacle, _depends_on, parked=True)
