"""The rules in force on a run, and where a track meets one. No frames are needed."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd

from dsde.errors import InputError
from dsde.settings.floor import Floor
from dsde.settings.incidents import IncidentSettings, Rule, id_of_name, parse_rules
from dsde.settings.points import Points
from dsde.stages.incidents import rule_ids
from dsde.stages.incidents.classes import NOTHING, THING, VEHICLE
from dsde.stages.incidents.kinds.contract import Facts, Match
from dsde.stages.incidents.kinds.table import KINDS
from dsde.stages.incidents.metres import write_metres
from dsde.stages.incidents.obstacles import caveat, has_a_place, obstacle
from dsde.stages.incidents.passages import write_passages
from dsde.stages.incidents.paths import Paths, Size
from dsde.stages.incidents.riders import aboard
from dsde.stages.incidents.scene import Scene, picture_of
from dsde.stages.incidents.subjects import Flags, Floats, Window
from dsde.store.cube import Cube
from dsde.store.runs import Run

_OF_RIDERS_TOO = ("down", "looks")  # for other kinds, a rider is a part of their vehicle


def stored_rules(run: Run) -> list[Rule]:
    """Those last applied to the run. Before format 3 they were stored with no ids."""
    tables = run.record.listing.rules
    return parse_rules([{"id": id_of_name(table["name"]), **table} for table in tables])


def stored_floor(run: Run) -> Floor | None:
    table = run.record.stage_settings.get("incidents", {}).get("floor")
    return Floor.parse(table) if table else None


@dataclass
class Rulebook:
    """A run's rules, each with its id, and its floor."""

    scene: Scene
    rules: list[Rule]
    _paths: tuple[Window | None, dict[Size, Paths]] = field(default=(None, {}), repr=False)

    @classmethod
    def open(
        cls, cube: Cube, run: Run, rules: Sequence[Rule] | None = None, floor: Floor | None = None
    ) -> Self:
        """With no `rules`, those that the run last used, and their floor. It writes nothing."""
        last = stored_rules(run)
        if rules is None:
            rules, floor = last, floor or stored_floor(run)
        first = cube.recordings[0]
        check_rules_fit(rules, (first.height, first.width), floor)
        return cls(
            Scene(cube, run, floor), rule_ids.identify(rules, last, rule_ids.known_rules(run.workspace))
        )

    @property
    def floor(self) -> Floor | None:
        return self.scene.floor

    @property
    def listed(self) -> list[Rule]:
        """Those that make incidents. The others only count."""
        return [rule for rule in self.rules if rule.list]

    def save(self) -> None:
        """Call it before anything that names a rule's id is written."""
        rule_ids.remember(self.scene.run.workspace, self.rules, stored_rules(self.scene.run))

    def write_tables(self) -> None:
        """Bring up to date the places and speeds of the tracks, and the passages of rules that only count."""
        scene, counting = self.scene, [rule for rule in self.rules if not rule.list]
        write_metres(scene, wanted=self.floor is not None or any(rule.in_metres for rule in self.rules))
        write_passages(scene, counting, self.key(counting), self.matches)
        self.obstacles()  # which may need the views and the estimate
        scene.save()

    def applied(self, options: IncidentSettings) -> IncidentSettings:
        """The stage's settings, with the rules and floor in force."""
        return options.model_copy(update={"rules": self.rules, "floor": self.floor})

    def key(self, rules: Sequence[Rule] | None = None) -> list[Any]:
        """Everything that decides what these rules find, as JSON. Default: the listed ones."""
        scene = self.scene
        return [
            [
                rule.written(),
                KINDS[rule.kind].depends_on(rule, scene),
                rule.in_metres and scene.ground and scene.ground.key(),
                has_a_place(rule) and scene.views.key(),
            ]
            for rule in (self.listed if rules is None else rules)
        ]

    def matches(self, rule: Rule, window: Window, ongoing: Mapping[int, float] = {}) -> Iterator[Match]:
        """Where the rule holds in the window's `paths`, however briefly.

        `ongoing` has the rows at which it is known to hold from earlier footage, and for how many seconds.
        """
        if self._paths[0] is not window:
            self._paths = window, {}
        by_size, size = self._paths[1], self.scene.picture(rule)
        paths = by_size[size] = by_size.get(size) or Paths.of(window, size)
        paths.ongoing, paths.ongoing_seconds = list(ongoing), dict(ongoing)
        return KINDS[rule.kind].find(rule, paths, _allowed(rule, paths, self.scene), self.scene)

    def obstacles(self) -> dict[str, str]:
        """By id, each rule that cannot fire on the latest footage: a sentence that names it and the cause."""
        return self._sentences(obstacle)

    def caveats(self) -> dict[str, str]:
        """Likewise, each rule that can fire, but on part of the footage or by an estimate."""
        return self._sentences(lambda rule, scene: None if obstacle(rule, scene) else caveat(rule, scene))

    def notes(self) -> list[str]:
        return [*self.obstacles().values(), *self.caveats().values()]

    def _sentences(self, cause: Callable[[Rule, Scene], str | None]) -> dict[str, str]:
        causes = ((rule, cause(rule, self.scene)) for rule in self.rules)
        return {rule.id: f"rule {rule.name!r} {words}" for rule, words in causes if words}


def describe(rule: Rule, subject: str, partner: str, lasted: str, figures: Sequence[float] = ()) -> str:
    """What happened, in words. `subject` and `partner` are classes, or empty."""
    return KINDS[rule.kind].describe(rule, Facts(subject, partner, lasted, figures)).strip()


def _allowed(rule: Rule, paths: Paths, scene: Scene) -> Flags:
    allowed = paths.of_class(rule.object) & _within_hours(rule, paths.table.clock)
    if rule.zone:
        feet = paths.feet.copy()
        if paths.size[1]:  # nobody can draw a zone below the picture, where the feet of someone close are
            feet = feet.clip(0.5, np.subtract(paths.size, 0.5))
        allowed &= inside(rule.corners, feet)
    if rule.kind != "left" and paths.resting.any():
        allowed &= ~paths.resting | (KINDS[rule.kind].parked and _is_parked(rule, paths))
    if rule.kind not in _OF_RIDERS_TOO:
        allowed &= ~aboard(paths)
    if has_a_place(rule):
        allowed &= scene.views.shows(rule.view, paths.table.frame.to_numpy())
    return allowed & (not rule.in_metres or rule.view == scene.ground_view)


def _is_parked(rule: Rule, paths: Paths) -> Flags:
    """Which rows at rest are still a stay: a van's that drove in, and no chair's that was moved."""
    if rule.object:
        return np.ones(len(paths.time), bool)
    return paths.came_by_itself() & ~paths.of_class([THING, NOTHING]) | paths.of_class([VEHICLE])


def inside(corners: Points, points: Floats) -> Flags:
    """By the even-odd rule."""
    x, y = points.T
    odd = np.zeros(len(points), bool)
    for (x0, y0), (x1, y1) in zip(corners, [*corners[1:], corners[0]], strict=True):
        if y0 != y1:
            odd ^= ((y0 <= y) != (y1 <= y)) & (x < x0 + (y - y0) * (x1 - x0) / (y1 - y0))
    return odd


def _within_hours(rule: Rule, clock: pd.Series) -> Flags:
    if not rule.hours:
        return np.ones(len(clock), bool)
    second = (clock - clock.dt.normalize()).dt.total_seconds().to_numpy()
    spans = [
        (second - start) % 86_400 < ((end - start) % 86_400 or 86_400) for start, end in rule.times_of_day
    ]
    return np.asarray(np.any(spans, axis=0))


def check_rules_fit(rules: Sequence[Rule], size: tuple[int, int], floor: Floor | None = None) -> None:
    """Refuse what was drawn on some other picture. `size` is the first recording's height and width."""
    shapes: list[tuple[Rule | Floor, str, Points]] = (
        [(floor, "floor: its area", floor.pixels)] if floor else []
    )
    for rule in rules:
        shapes += [(rule, f"rule {rule.name!r}: its zone", rule.corners)]
        shapes += [(rule, f"rule {rule.name!r}: its line", rule.ends)]
    for drawn, what, points in shapes:
        width, height = picture_of(drawn, size[::-1])
        if points and ((np.min(points, axis=0) >= (width, height)) | (np.max(points, axis=0) <= 0)).any():
            cause = "lies outside the picture"
        elif points and np.max(points) <= 1:
            cause = "is no larger than one pixel"
        else:
            continue
        raise InputError(
            f"{what} {cause}; points are x,y in source pixels, and the picture is {width} wide and "
            f'{height} high. If it was drawn on another size, add picture = "WIDTH,HEIGHT"'
        )
