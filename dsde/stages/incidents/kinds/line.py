"""`line`: someone crosses a line."""

from collections.abc import Iterator

import numpy as np

from dsde.settings.incidents import HEADINGS, Rule
from dsde.stages.incidents.kinds.contract import Facts, Kind, Match, Scene
from dsde.stages.incidents.paths import Paths
from dsde.stages.incidents.subjects import SLACK, Flags, Floats

_CROSSING_SECONDS = 1.0  # how long a crossing is listed for, at least
_HIDDEN_SECONDS = 2.0
_LINE_MARGIN = 0.05  # of the height: feet that hover on a line do not cross it


def _steady_feet(paths: Paths) -> Floats:
    """Legs that are hidden for a moment cross no line: a move must last, or the head make it too."""
    x, y, height = (paths.steady(each, 0.3) for each in (*paths.feet.T, paths.body_height))
    lasting, usual_height = (paths.steady(each, _HIDDEN_SECONDS) for each in (y, height))
    return np.column_stack([x, np.median([y, lasting, y - height + usual_height], axis=0)])


def _crossed(rule: Rule, paths: Paths) -> tuple[Flags, Floats]:
    """From a crossing between the line's ends, for as long as the rule asks that the subject stay across.

    Also the heading of each row's last crossing, as a position in `HEADINGS`.
    """
    start, end = np.array(rule.ends)
    length = np.hypot(*(end - start))
    along = (end - start) / length
    normal = np.array([along[1], -along[0]])
    feet = _steady_feet(paths) - start
    offset, position = feet @ normal, feet @ along
    clear = np.abs(offset) > _LINE_MARGIN * paths.height
    last_clear = paths.series.latest(clear)
    before = np.where(paths.series.begins, -1, np.roll(last_clear, 1))
    turned = clear & (before >= 0) & (offset * offset[before] < 0)
    share = np.divide(offset[before], offset[before] - offset, np.zeros_like(offset), where=turned)
    at = position[before] + share * (position - position[before])
    wanted = turned & (at >= 0) & (at <= length)
    if rule.direction != "any":
        wanted &= offset * (normal @ HEADINGS[rule.direction]) > 0
    crossing = paths.series.latest(turned)
    listed_for = max(rule.least_seconds, _CROSSING_SECONDS)
    holds = (crossing >= 0) & wanted[crossing] & (paths.time - paths.time[crossing] < listed_for - SLACK)
    headings = np.array(list(HEADINGS.values())) @ normal
    return holds, np.where(offset[crossing] > 0, headings.argmax(), headings.argmin()).astype(np.float64)


def _find(rule: Rule, paths: Paths, allowed: Flags, scene: Scene) -> Iterator[Match]:
    holds, heading = _crossed(rule, paths)
    rows = np.flatnonzero(allowed & holds)
    yield Match(rows, figures=np.column_stack([np.zeros(len(rows)), heading[rows]]))


def _describe(rule: Rule, facts: Facts) -> str:
    way = {"any": "", "up": " upwards", "down": " downwards"}.get(rule.direction, f" to the {rule.direction}")
    return f"{facts.subject} crossed the line{way}"


LINE = Kind(_find, _describe)
