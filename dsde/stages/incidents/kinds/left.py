"""`left`: a thing has come to rest, and nobody is beside it."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from dsde.settings.incidents import Rule
from dsde.stages.incidents.classes import ANIMAL, NOTHING, PERSON, THING, VEHICLE
from dsde.stages.incidents.kinds.contract import Facts, Kind, Match, Scene
from dsde.stages.incidents.kinds.measures import lacks_a_scale
from dsde.stages.incidents.kinds.near import Footprints, pixel_gaps
from dsde.stages.incidents.paths import Paths
from dsde.stages.incidents.subjects import SLACK, Flags, Floats, Rows
from dsde.store.tables import DETECTIONS, TRACKS

_BESIDE_METRES = 1.0
_BESIDE_HEIGHTS = 0.4  # with no scale: of the person's height, from their box to the thing's
_FIRST_WITH_RESTING = 3  # the version of the method
_PASSING_PACE = 0.35  # heights a second: someone who walks past does not attend it


def _find(rule: Rule, paths: Paths, allowed: Flags, scene: Scene) -> Iterator[Match]:
    things = allowed & paths.resting
    if not rule.object:
        things &= ~paths.of_class([PERSON, ANIMAL, VEHICLE, NOTHING])
    if not things.any() or (rule.in_metres and scene.ground is None):
        return
    left_by, track = paths.table.left_by.to_numpy(), paths.table.track.to_numpy()
    alone = things & ~_attended(rule, paths, things, left_by, scene)
    holds = things & (alone | _was_left(rule, paths, alone, things))
    for each in np.unique(track[holds]):
        rows = np.flatnonzero(holds & (track == each))
        who = int(left_by[rows].max())
        # It peaks as it starts, when the one who left it is still in view.
        figures = np.column_stack([-paths.time[rows], np.full(len(rows), who)])
        yield Match(rows, figures=figures, also=(who,) if who >= 0 else ())


def _attended(rule: Rule, paths: Paths, things: Flags, left_by: Rows, scene: Scene) -> Flags:
    """Whether the one who left it is beside it, or someone else who has stopped there."""
    frame, motion = paths.table.frame.to_numpy(), scene.motion(paths)
    people = ~paths.resting & ~paths.of_class([THING, NOTHING, ANIMAL])
    sides = (pd.DataFrame({"frame": frame[each], "row": np.flatnonzero(each)}) for each in (things, people))
    thing, person = pd.merge(*sides, on="frame")[["row_x", "row_y"]].to_numpy().T
    if scene.ground is not None and rule.view == scene.ground_view and (rule.in_metres or not rule.reach):
        gaps = Footprints(paths, motion, _raised(paths, things, scene)).gaps(thing, person)
        beside = gaps <= (rule.reach.si if rule.reach else _BESIDE_METRES)
    else:
        reach = rule.reach.si if rule.reach else _BESIDE_HEIGHTS * paths.body_height[person]
        beside = pixel_gaps(paths, thing, person) <= reach
    stays = (paths.table.track.to_numpy()[person] == left_by[thing]) | (motion.pace[person] < _PASSING_PACE)
    attended = np.zeros(len(frame), bool)
    attended[thing[beside & stays]] = True
    return attended


def _raised(paths: Paths, things: Flags, scene: Scene) -> Floats:
    """How many pixels each thing lies above the floor, as on a bench: where the one who left it stood."""
    raised, run, table = np.zeros(len(things)), scene.run, paths.table
    for track, own in table[things & (table.left_by >= 0)].groupby("track"):
        # Its row in the table of tracks is in the period in which it ends.
        periods = run.periods_between(int(own.frame.iloc[-1]), run.record.frames)
        ended = (run.read(TRACKS, each.start, each.stop, ["track", "start_frame"]) for each in periods)
        start = next((int(first) for each in ended for first in each.start_frame[each.track == track]), 0)
        recording = scene.cube.recordings[int(scene.cube.locate(start))]
        before = run.read(DETECTIONS, max(0, start - round(recording.fps)), start + 1, ["track", "foot_y"])
        feet = before.foot_y[before.track == own.left_by.max()] * paths.size[1] / recording.height
        raised[own.index] = np.fmax(feet.median() - own.y1, 0)
    return raised


def _was_left(rule: Rule, paths: Paths, alone: Flags, things: Flags) -> Flags:
    """From when it has been alone for long enough, until it goes."""
    series, time = paths.series, paths.time
    since = time[series.latest(alone & (series.begins | ~np.roll(alone, 1)))]
    reached = alone & (time + paths.table.step.to_numpy() - since + SLACK >= rule.least_seconds)
    for row, seconds in paths.ongoing_seconds.items():
        # Earlier footage has shown it alone for this long, so the wait goes on from there.
        later = np.arange(row, series.reach(0, max(0.0, rule.least_seconds - seconds) + 5)[1][row] + 1)
        unbroken = np.logical_and.accumulate(alone[later] | (later == row))
        reached[later] |= unbroken & (seconds + time[later] - time[row] + SLACK >= rule.least_seconds)
    return np.asarray(series.latest(reached) > series.latest(~things))


def _describe(rule: Rule, facts: Facts) -> str:
    who = int(facts.figures[1])
    return f"{facts.subject} left{f' by track {who}' if who >= 0 else ''}, and there for {facts.lasted}"


def _obstacle(rule: Rule, scene: Scene) -> str | None:
    made = scene.run.record
    if made.method != "robust":
        return f"needs resting things, which the method '{made.method}' does not find; use --method robust"
    if (made.tracker or {}).get("version", 1) < 2 or max(made.method_versions or [1]) < _FIRST_WITH_RESTING:
        return "needs resting things, which this run is too old to have; run it again with --upgrade"
    return lacks_a_scale(scene) if rule.in_metres else None


LEFT = Kind(_find, _describe, _obstacle, lambda rule, scene: scene.ground and scene.ground.key())
