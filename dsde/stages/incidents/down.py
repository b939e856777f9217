"""Falls, from a track's boxes alone: the head drops, and the body stays low.

Lengths are in body heights: how tall this person would look if they stood where their box ends.
"""

from dataclasses import dataclass

import numpy as np

from dsde.stages.incidents.paths import Paths
from dsde.stages.incidents.perspective import Perspective
from dsde.stages.incidents.subjects import Flags, Floats
from dsde.tracking.bodies import UNSEEN, at_picture_edge

_UPRIGHT, _FLAT = 1.3, 2.0  # height over width, and width over height
_STANDING = 0.8  # the least height of someone who has got up
_SEATED = 0.55  # the least height of someone who sits
_PIECE = 0.4  # a track that was never taller than this is no whole person
_GROUP = 1.3  # a taller box holds more than one person
_MOST_GROWTH = 1.7
_FALL_SECONDS, _COLLAPSE_SECONDS, _MEMORY_SECONDS = 1.5, 4.0, 10.0
_PROOF_SECONDS = 0.7


@dataclass(frozen=True)
class FallParameters:
    height: float = 0.6
    """The greatest height of someone who is down. Crouching is only a little higher."""
    drop: float = 0.4
    """How far the head drops in a fall."""
    speed: float = 0.5
    """How fast it drops at its fastest, each second. Sitting down and bending are slower."""
    reach: float = 0.1
    """How far the body then reaches out of the box that it stood in. One who crouches stays inside it."""
    length: float = 0.6
    """Someone at least this wide is lying, however slowly they came to it."""
    area: float = 0.09
    """The least area of the box. A smaller one holds only a piece of a body."""
    hidden: float = 0.1
    """The greatest share of the fall for which the body may be out of sight."""
    pixels: float = 28
    """The least standing height. In a smaller box a fall cannot be told from a lost piece."""


DEFAULTS = FallParameters()


def is_down(paths: Paths, perspective: Perspective | None) -> Flags:
    """From when someone has fallen or lain down, until they stand again."""
    limits, series = DEFAULTS, paths.series
    left, top, right, bottom = (paths.steady(edge, 0.3) for edge in paths.boxes.T)
    no_feet = at_picture_edge(paths.boxes, np.array([paths.size], np.float64))[:, 3] & bool(paths.size[1])
    upright = bottom - top >= _UPRIGHT * (right - left)
    unit = _standing_height(paths, perspective, bottom - top, no_feet)
    height, width = (bottom - top) / unit, (right - left) / unit
    is_low = (height <= limits.height) | (width >= _FLAT * height)

    # Someone who walks out under the camera also sinks in the picture, but loses their feet first.
    lost_feet = no_feet & (series.mean((~no_feet).astype(float), _MEMORY_SECONDS, 0) > 0)

    def drop(seconds: float) -> Floats:
        """Of the head, since its highest."""
        heads = top, np.where(no_feet, np.nan, top)
        highest, with_feet = (series.rolling(each, seconds).min().to_numpy() for each in heads)
        return np.asarray((top - np.where(lost_feet, with_feet, highest)) / unit)

    def lately(values: Floats | Flags, seconds: float) -> Floats:
        return np.asarray(series.rolling(values.astype(float), seconds).max())

    before = np.minimum(series.reach(0.5, 0)[0], np.arange(len(top)) - ~series.begins)
    speed = (top - top[before]) / unit / np.maximum(paths.time - paths.time[before], 0.5)
    fell = (drop(_FALL_SECONDS) >= limits.drop) & (lately(speed, _FALL_SECONDS) >= limits.speed)
    tall = series.latest(height >= _STANDING)
    beyond = np.maximum.reduce([left[tall] - left, right - right[tall], bottom - bottom[tall]]) / unit
    fell &= (tall < 0) | (beyond >= limits.reach)
    lay = (drop(_COLLAPSE_SECONDS) >= limits.drop * 0.75) & (
        width >= np.where(no_feet, _STANDING, limits.length)
    )
    was_up = lately(~is_low & (height >= width), _COLLAPSE_SECONDS) > 0
    stays = series.mean((is_low & (height * width >= limits.area)).astype(float), 0, _PROOF_SECONDS) == 1
    later = series.reach(0, 2 * _PROOF_SECONDS)[1]
    travels = np.minimum(np.abs(left[later] - left), np.abs(right[later] - right)) > unit / 2
    travels |= np.minimum(np.abs(top[later] - top), np.abs(bottom[later] - bottom)) > unit / 2
    # In a crowd a box also shrinks when its track passes behind someone, or leaves a group.
    hidden = series.mean((paths.cut == UNSEEN).astype(float), _FALL_SECONDS, _PROOF_SECONDS)
    is_plain = (hidden <= limits.hidden) & (unit >= limits.pixels)
    began = (fell | lay) & was_up & stays & ~travels & is_plain
    began[paths.ongoing] = True
    since = series.latest(began)
    stands = upright & ~(bottom - top < _STANDING * np.minimum(unit[since], unit / _SEATED))
    is_up = series.mean(stands.astype(float), 0, _PROOF_SECONDS) == 1
    return np.asarray(since > series.latest(is_up & ~began))


def _standing_height(paths: Paths, perspective: Perspective | None, height: Floats, no_feet: Flags) -> Floats:
    """In pixels: the track's own greatest height of late, carried to where it now is. NaN for a fragment.

    Someone who is a little short for the place is taken to be sitting. The perspective may rest on few
    people, so it changes the track's own height only within limits.
    """

    def greatest(values: Floats) -> Floats:
        recent, earlier = (
            paths.series.rolling(values, each).max() for each in (_COLLAPSE_SECONDS, _MEMORY_SECONDS)
        )
        return np.where(no_feet, earlier, recent)

    own = greatest(height)
    if perspective is None:
        return own
    feet = np.column_stack([paths.boxes[:, ::2].mean(axis=1), paths.boxes[:, 3]]) / paths.size
    usual = perspective.height(feet) * paths.size[1]
    stature = greatest(height / usual)
    stature = np.where(stature > _SEATED, np.maximum(stature, 1), np.where(stature > _PIECE, stature, np.nan))
    stature = np.minimum(stature, _GROUP)
    return np.asarray(np.clip(stature * usual, own / _MOST_GROWTH, own * _MOST_GROWTH))
