"""Where a subject's path meets a rule. Only stored boxes are needed, never frames."""

from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsde.settings.incidents import HEADINGS, Points, Rule
from dsde.stages.incidents.down import is_down
from dsde.stages.incidents.paths import Paths
from dsde.stages.incidents.subjects import SLACK, Flags, Floats, Rows, pairs_in_frames

LONGEST_PROOF = 10.0  # seconds of a rule's least duration that are checked within one window

_CROSSING_SECONDS = 1.0  # how long a crossing is listed for, at least
_LINE_MARGIN = 0.05  # of the height: feet that hover on a line do not cross it
_STILL_RANGE = 0.3  # of the box's longer side


class Match(NamedTuple):
    """The rows of the paths that meet a rule. `partner` is the second subject of a `near` rule."""

    rows: Rows
    partner: int = -1


def matches(rule: Rule, table: pd.DataFrame, ongoing: Collection[int] = ()) -> Iterator[Match]:
    """Where the rule holds in a window's `paths`, however briefly.

    `ongoing` are the rows at which it is known to hold from earlier footage.
    """
    paths = Paths(table, ongoing)
    allowed = paths.of_class(rule.object) & _within_hours(rule, table.clock)
    if rule.zone:
        allowed &= inside(rule.corners, paths.feet)
    if rule.kind == "near":
        yield from _near(rule, paths, allowed)
    else:
        yield Match(np.flatnonzero(allowed & _TESTS[rule.kind](rule, paths)))


def describe(rule: Rule, subject: str, partner: str, seconds: str) -> str:
    """What happened, in words. `subject` and `partner` are classes, or empty."""
    way = {"any": "", "up": " upwards", "down": " downwards"}.get(rule.direction, f" to the {rule.direction}")
    words = {
        "zone": f"in the zone for {seconds}",
        "line": f"crossed the line{way}",
        "still": f"still for {seconds}",
        "down": f"upright, then lying for {seconds}",
        "near": f"near {partner or 'another'} for {seconds}",
    }
    return f"{subject} {words[rule.kind]}".strip()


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


def _anywhere(rule: Rule, paths: Paths) -> Flags:
    return np.ones(len(paths.time), bool)


def _crossed(rule: Rule, paths: Paths) -> Flags:
    """From a crossing between the line's ends, for as long as the rule asks that the subject stay across."""
    start, end = np.array(rule.ends)
    length = np.hypot(*(end - start))
    along = (end - start) / length
    normal = np.array([along[1], -along[0]])
    feet = np.column_stack([paths.steady(each, 0.3) for each in paths.feet.T]) - start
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
    return np.asarray(
        (crossing >= 0) & wanted[crossing] & (paths.time - paths.time[crossing] < listed_for - SLACK)
    )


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


def _near(rule: Rule, paths: Paths, allowed: Flags) -> Iterator[Match]:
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


_TESTS: dict[str, Callable[[Rule, Paths], Flags]] = {
    "zone": _anywhere,
    "line": _crossed,
    "still": _still,
    "down": is_down,
}
