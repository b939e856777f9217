"""Which still regions are bodies that keep still, and which are things that were put down or moved.

A body comes to rest, or gets up, as a whole. It goes to the tracker like any region, and so keeps its track.
A thing is left by someone who goes on, or was there already. It gets a track of its own, marked as resting.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from dsde.boxes import areas, overlaps, same_frame, shared_areas, sides
from dsde.frames import BOX
from dsde.regions import COLOURS, NOVELTY, SURE, WEAK
from dsde.tracking.contract import TRACKED, Flags, Integers, Scene
from dsde.tracking.rests import SAME_PLACE, Movers, Rest, find_rests

MOMENT = 1.0  # seconds round a rest's start or end in which its coming or going is judged
CARRIER = 2.5  # a mover with over this many times a rest's area carried it
STIRRING = 0.3  # a rest with movements of its own in this share of its frames is alive
SLIGHT = 0.3  # of a rest's area: a larger movement is someone beside it
SAME_COLOUR = 8.0  # levels
SMALLEST_FOUND, SMALLEST_LEFT = 0.004, 0.0004  # shares of the picture: of a thing, and of one seen being left
VEHICLE = 1.2  # the least width over height of something that parks


@dataclass(frozen=True)
class Sorted:
    """`bodies` are the observations for the tracker. In them a still body includes its own movements."""

    observations: pd.DataFrame
    bodies: pd.DataFrame
    things: list[Rest]

    def with_things(self, tracked: pd.DataFrame) -> pd.DataFrame:
        """The tracker's rows, and a track for each thing."""
        tables, track = (
            [tracked.assign(resting=self._are_parked(tracked))],
            len(tracked) and tracked.track.max(),
        )
        for rest in self.things:
            rows, track = self.observations.iloc[rest.rows], track + 1
            left_by = _track_of(self.observations.iloc[[rest.leaver]], tracked) if rest.leaver >= 0 else -1
            tables.append(rows.assign(track=track)[TRACKED].assign(resting=True, left_by=left_by))
        return pd.concat(tables, ignore_index=True)

    def _are_parked(self, tracked: pd.DataFrame) -> Flags:
        """The still rows of vehicles. They keep their tracks."""
        is_still = _match(tracked, self.bodies[self.bodies.still])
        if not is_still.any():
            return is_still
        moving = tracked[~is_still & tracked.track.isin(tracked.track[is_still])]
        parked = [track for track, rows in moving.groupby("track") if _drove(rows[BOX].to_numpy())]
        return is_still & tracked.track.isin(parked).to_numpy()


def _drove(boxes: Integers) -> bool:
    """Whether something went further than its own length while low and wide, which nobody does in a fall."""
    width, height = sides(boxes).T
    wide = boxes[width > VEHICLE * height]
    if 2 * len(wide) <= len(boxes) or np.mean(height > VEHICLE * width) > 0.1:
        return False
    return bool(np.hypot(*np.ptp(wide[:, :2] + wide[:, 2:], axis=0)) / 2 > width.max())


def sort_out(observations: pd.DataFrame, scene: Scene) -> Sorted:
    if not observations.still.any():
        return Sorted(observations, observations, [])
    observations = observations.reset_index(drop=True)
    rests, movers = find_rests(observations, scene), Movers(observations, scene)
    was_body = _match(observations, scene.established[~scene.established.resting])
    for rest in rests:
        _judge(rest, movers, scene)
        earlier = rest.rows[observations.frame.to_numpy()[rest.rows] <= scene.established.frame.max()]
        rest.is_body |= bool(2 * was_body[earlier].sum() > len(earlier))
    _pass_on(rests, scene)
    picture = scene.size[0] * scene.size[1]
    things = [
        rest
        for rest in rests
        if not rest.is_body
        # What is not novel is the place that something has left, or a patch of light.
        and rest.cues[NOVELTY] > (WEAK if rest.leaver >= 0 else SURE)
        and rest.area >= picture * (SMALLEST_LEFT if rest.leaver >= 0 else SMALLEST_FOUND)
    ]
    return Sorted(observations, _bodies(observations, [each for each in rests if each.is_body]), things)


def thinned(rows: pd.DataFrame, scene: Scene) -> pd.DataFrame:
    """With only the first and last rows of each thing, and one a second between."""
    if not rows.resting.any():
        return rows
    starts_second = np.diff(np.floor(scene.times), prepend=np.nan) != 0
    by_track = rows.groupby("track").resting
    within = by_track.transform("all") & (by_track.cumcount() > 0) & (by_track.cumcount(ascending=False) > 0)
    return rows[~within | starts_second[scene.positions(rows)]].reset_index(drop=True)


def _judge(rest: Rest, movers: Movers, scene: Scene) -> None:
    """Sets `is_body`, `leaver` and `own`."""
    start, end = scene.times[[rest.first, rest.last]]
    during = movers.between(start, end)
    beside = movers.are_beside(during, rest)
    # A visitor is apart from it at some time, or stands beside it at full size.
    separate = (movers.share_inside(during, rest) < 0.5) & (movers.area[during] > 0.6 * rest.area)
    often_separate = pd.Series(separate).groupby(movers.chain[during]).transform("mean").to_numpy() > 0.5
    is_visitor = np.isin(movers.chain[during], movers.chain[during][~beside]) | often_separate
    visitors, own = during[is_visitor & beside], during[~is_visitor]
    goers = during[is_visitor & beside & movers.travel(during)]
    rest.own = movers.rows[own]
    stirs = len(np.unique(movers.position[own])) > STIRRING * len(rest.rows)
    stirs = stirs and np.quantile(movers.area[own], 0.9) < SLIGHT * rest.area
    for edge, direction in ((start, -1), (end, 1)):
        moment = max(MOMENT, 1.5 * scene.steps[rest.first])
        outside = movers.between(*sorted((edge, edge + direction * moment)))
        outside = outside[(movers.time[outside] != edge) & (movers.share_covered(outside, rest) > SAME_PLACE)]
        if not len(outside):
            continue
        nearest = outside[np.abs(movers.time[outside] - edge).argmin()]
        others = goers[np.abs(movers.time[goers] - edge) <= moment]
        others = others[movers.area[others] > rest.area / CARRIER**2]
        if len(others):
            other = others[np.argsort(movers.area[others])[len(others) // 2]]
            rest.is_body |= _is_of_like_size(rest, movers.boxes[other], movers.area[other])
        else:
            other = nearest
            rest.is_body |= bool(movers.area[nearest] <= CARRIER * rest.area)
        if direction < 0:
            rest.leaver = int(movers.rows[other])
    rest.is_body |= stirs and not len(visitors)


def _is_of_like_size(rest: Rest, box: np.ndarray, area: float) -> bool:
    """Whether it could be the companion of the one in `box`, standing or lying."""
    return bool(0.75 < sides(rest.box).max() / sides(box).max() < 1.33 and 0.6 < rest.area / area < 1.6)


def _pass_on(rests: list[Rest], scene: Scene) -> None:
    """A body is still a body after a break in the footage, or where a new span has drawn its outline anew."""
    ending: dict[int, list[Rest]] = {}
    stretch = scene.timeline.stretch.to_numpy()
    for rest in rests:
        for body in ending.get(rest.first - 1, []):
            if stretch[body.last] == stretch[rest.first]:
                shared = shared_areas(body.box, rest.box) / min(areas(body.box), areas(rest.box))
                rest.is_body |= bool(shared > 0.7)
            else:
                alike = np.abs(body.cues[COLOURS] - rest.cues[COLOURS]).max() < SAME_COLOUR
                rest.is_body |= bool(alike and overlaps(body.box, rest.box) > 0.7)
        if rest.is_body:
            ending.setdefault(rest.last, []).append(rest)


def _bodies(observations: pd.DataFrame, bodies: list[Rest]) -> pd.DataFrame:
    """The movers and the still bodies, each grown to hold its own movements."""
    frames, boxes = observations.frame.to_numpy(), observations[BOX].to_numpy().copy()
    kept, taken = ~observations.still.to_numpy(), np.zeros(len(frames), bool)
    for rest in sorted(bodies, key=lambda each: -each.area):
        rows = rest.rows[~taken[rest.rows]]
        kept[rows] = True
        # A smaller still piece of the same body, such as an arm that has moved, counts as a movement.
        pieces = [each.rows for each in bodies if each.area < rest.area and _is_piece(each, rest)]
        own = np.concatenate([rest.own, *pieces])
        own = own[~taken[own] & np.isin(frames[own], frames[rows])]
        into = rows[np.searchsorted(frames[rows], frames[own])]
        np.minimum.at(boxes[:, :2], into, boxes[own, :2])
        np.maximum.at(boxes[:, 2:], into, boxes[own, 2:])
        kept[own], taken[own], taken[rows] = False, True, True
    return observations.assign(**dict(zip(BOX, boxes.T, strict=True)))[kept].reset_index(drop=True)


def _is_piece(piece: Rest, whole: Rest) -> bool:
    at_once = piece.first <= whole.last and whole.first <= piece.last
    return bool(at_once and shared_areas(piece.box, whole.box) > SAME_PLACE * areas(piece.box))


def _pairs(rows: pd.DataFrame, others: pd.DataFrame) -> tuple[Integers, Integers, np.ndarray]:
    """Each row with each other one in its frame, and their overlap."""
    own, other = same_frame(rows.frame.to_numpy(), others.frame.to_numpy())
    return own, other, overlaps(rows[BOX].to_numpy()[own], others[BOX].to_numpy()[other])


def _match(rows: pd.DataFrame, others: pd.DataFrame) -> Flags:
    own, _, overlap = _pairs(rows, others)
    return np.bincount(own[overlap > SAME_PLACE], minlength=len(rows)) > 0


def _track_of(observation: pd.DataFrame, tracked: pd.DataFrame) -> int:
    _, other, overlap = _pairs(observation, tracked)
    return int(tracked.track.iloc[other[overlap.argmax()]]) if overlap.any() else -1
