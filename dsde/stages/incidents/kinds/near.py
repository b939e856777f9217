"""`near`: two tracks are close."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsde.settings.incidents import Rule
from dsde.settings.units import Quantity
from dsde.stages.incidents.classes import VEHICLE
from dsde.stages.incidents.ground import Motion
from dsde.stages.incidents.kinds.contract import Facts, Kind, Match, Scene
from dsde.stages.incidents.kinds.measures import figure, lacks_a_scale, lacks_frames
from dsde.stages.incidents.paths import Paths
from dsde.stages.incidents.riders import aboard
from dsde.stages.incidents.subjects import Flags, Floats, Rows, pairs_in_frames

_MOVING_SPEED = 0.3  # metres a second
_MOVING_PACE = 0.08  # of the box's height a second: less is jitter, whatever it comes to in metres
_PERSON_WIDTH = 0.5  # of the height: a box up to this wide stands on one point
_VEHICLE_DEPTH, _WIDEST_VEHICLE = 0.4, 2.0  # of its length across the picture; metres
_SPEED_UNITS = {"ft": "mph", "yd": "mph", "in": "mph"}  # otherwise m/s


class Footprints:
    """What each row covers of the floor: a segment, and a radius round it, in metres."""

    def __init__(self, paths: Paths, motion: Motion, lower: Floats | float = 0.0) -> None:
        """`lower` is how many pixels the floor lies below each row, as under a table."""
        feet = np.column_stack([paths.steady(each, 0.3) for each in motion.feet.T])
        feet = np.where(paths.resting[:, None], motion.feet, feet)
        feet[:, 1] += lower
        vehicle = paths.of_class([VEHICLE])
        half = np.where(vehicle, paths.width, paths.width - _PERSON_WIDTH * paths.body_height).clip(0) / 2
        left, right = (motion.on_floor(feet + side * np.outer(half, [1, 0])) for side in (-1, 1))
        # A vehicle's box ends at its near side, so its body lies behind that.
        length = np.hypot(*(right - left).T)
        self.radius = vehicle * np.minimum(_VEHICLE_DEPTH * length, _WIDEST_VEHICLE) / 2
        away = motion.on_floor(feet - [0, 1]) - motion.on_floor(feet)
        behind = away * (self.radius / np.hypot(*away.T))[:, None]
        inwards = (right - left) * (self.radius / length.clip(1e-9))[:, None]
        self.start, self.end = left + behind + inwards, right + behind - inwards

    def gaps(self, a: Rows, b: Rows) -> Floats:
        """The segments both lie across the picture, so they do not cross."""
        ends = [(points[one], other) for one, other in ((a, b), (b, a)) for points in (self.start, self.end)]
        nearest = np.min([self._from_segment(points, rows) for points, rows in ends], axis=0)
        return np.asarray((nearest - self.radius[a] - self.radius[b]).clip(0))

    def _from_segment(self, points: Floats, rows: Rows) -> Floats:
        offset, along = points - self.start[rows], self.end[rows] - self.start[rows]
        share = ((offset * along).sum(axis=1) / (along * along).sum(axis=1).clip(1e-12)).clip(0, 1)
        return np.asarray(np.hypot(*(offset - share[:, None] * along).T))


def pixel_gaps(paths: Paths, a: Rows, b: Rows) -> Floats:
    """Between the lowest quarters of the boxes, so that passing in front is not near."""
    one, other = paths.boxes[a], paths.boxes[b]
    one[:, 1], other[:, 1] = one[:, 3] - paths.height[a] / 4, other[:, 3] - paths.height[b] / 4
    return np.asarray(np.hypot(*(np.maximum(one, other)[:, :2] - np.minimum(one, other)[:, 2:]).clip(0).T))


def _pairs(paths: Paths, parked: Flags) -> Iterator[tuple[Rows, Rows]]:
    """Rows of two tracks at one time. A `parked` row is sparse, and stands for the time until the next."""
    frame, track = paths.table.frame.to_numpy(), paths.table.track.to_numpy()
    order = np.flatnonzero(~paths.resting)
    order = order[np.argsort(frame[order], kind="stable")]
    for first, second in pairs_in_frames(frame[order]):
        yield order[first], order[second]
    for each in np.unique(track[parked]):
        own = np.flatnonzero(track == each)
        rows = order[slice(*np.searchsorted(frame[order], [frame[own[0]], frame[own[-1]] + 1]))]
        latest = own[np.searchsorted(frame[own], frame[rows], "right") - 1]
        yield rows[parked[latest]], latest[parked[latest]]


def _find(rule: Rule, paths: Paths, allowed: Flags, scene: Scene) -> Iterator[Match]:
    if rule.in_metres and scene.ground is None:
        return
    track, is_other = paths.table.track.to_numpy(), paths.of_class(rule.other) & ~aboard(paths)
    speed, estimated = np.full(len(track), np.nan), False
    if rule.in_metres or rule.moving:
        motion = scene.motion(paths)
        speed, estimated = motion.speed, scene.ground is not None and scene.ground.estimated
        if rule.moving:
            is_other &= (motion.pace >= _MOVING_PACE) & ~(speed < _MOVING_SPEED) & ~paths.resting
    footprints = Footprints(paths, motion) if rule.in_metres else None
    found: list[NDArray] = [np.empty((0, 4))]
    for a, b in _pairs(paths, paths.resting & is_other & bool(rule.other)):
        forwards = allowed[a] & is_other[b]
        backwards = allowed[b] & is_other[a] & ~forwards
        a, b = np.r_[a[forwards], b[backwards]], np.r_[b[forwards], a[backwards]]
        gaps = footprints.gaps(a, b) if footprints else pixel_gaps(paths, a, b)
        close = gaps <= (rule.reach.si if rule.reach else np.minimum(paths.height[a], paths.height[b]) / 2)
        found.append(np.column_stack([track[b], a, -gaps, speed[b]])[close])
    pairs = pd.DataFrame(np.concatenate(found), columns=["partner", "row", "closeness", "speed"])
    for partner, own in pairs.sort_values("row").assign(estimated=estimated).groupby("partner"):
        figures = own[["closeness", "speed", "estimated"]].fillna(-1).to_numpy(np.float64)
        yield Match(own.row.to_numpy(np.intp), int(partner), figures if footprints or rule.moving else None)


def _describe(rule: Rule, facts: Facts) -> str:
    other = facts.partner or "another"
    if not len(facts.figures):
        return f"{facts.subject} near {other} for {facts.lasted}"
    closeness, speed, estimated = facts.figures
    reach = rule.reach if rule.in_metres else None
    if speed >= _MOVING_SPEED:
        unit = Quantity(1, _SPEED_UNITS.get(reach.unit if reach else "", "m/s"))
        other += f" moving at {figure(speed, unit, estimated)}"
    if reach is None:
        return f"{facts.subject} near {other} for {facts.lasted}"
    limit = f"where the limit is {reach.number:g}{' (estimated)' if estimated else ''}"
    return f"{facts.subject} {figure(abs(closeness), reach, estimated)} from {other}, {limit}"


def _obstacle(rule: Rule, scene: Scene) -> str | None:
    return (rule.moving and lacks_frames(scene)) or (rule.in_metres and lacks_a_scale(scene)) or None


NEAR = Kind(
    _find, _describe, _obstacle, lambda rule, scene: rule.moving and scene.ground and scene.ground.key()
)
