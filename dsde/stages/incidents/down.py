"""Falls, from a track's boxes alone: the head drops, and the body stays low.

Lengths are in body heights: how tall this person would look if they stood where their box ends.
"""

from dataclasses import dataclass

import numpy as np

from dsde.stages.incidents.paths import Paths
from dsde.stages.incidents.perspective import Perspective
from dsde.stages.incidents.subjects import Flags, Floats
from dsde.tracking.bodies import at_picture_edge

_UPRIGHT = 1.3  # height over width
_STANDING = 0.8  # the least height of someone who has got up
_LIKE_OTHERS = (0.6, 1.4)  # a height within these times the camera's usual is taken to be the usual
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


DEFAULTS = FallParameters()


def is_down(paths: Paths, perspective: Perspective | None) -> Flags:
    """From when someone has fallen or lain down, until they stand again."""
    limits, series = DEFAULTS, paths.series
    left, top, right, bottom = (paths.steady(edge, 0.3) for edge in paths.boxes.T)
    # Someone who walks out under the camera also sinks in the picture, but loses their feet first.
    no_feet = at_picture_edge(paths.boxes, np.array([paths.size], np.float64))[:, 3] & bool(paths.size[1])
    upright = bottom - top >= _UPRIGHT * (right - left)
    unit = _standing_height(paths, perspective, bottom - top, upright & ~no_feet)
    height, width = (bottom - top) / unit, (right - left) / unit
    is_low = height <= limits.height

    def drop(seconds: float) -> Floats:
        """Of the head, since its highest."""
        heads = top, np.where(no_feet, np.nan, top)
        highest, with_feet = (series.rolling(each, seconds).min().to_numpy() for each in heads)
        return np.asarray((top - np.where(no_feet, with_feet, highest)) / unit)

    def lately(values: Floats | Flags, seconds: float) -> Floats:
        return np.asarray(series.rolling(values.astype(float), seconds).max())

    before = np.minimum(series.reach(0.5, 0)[0], np.arange(len(top)) - ~series.begins)
    speed = (top - top[before]) / unit / np.maximum(paths.time - paths.time[before], 0.5)
    fell = (drop(_FALL_SECONDS) >= limits.drop) & (lately(speed, _FALL_SECONDS) >= limits.speed)
    tall = series.latest(height >= _STANDING)
    beyond = np.maximum.reduce([left[tall] - left, right - right[tall], bottom - bottom[tall]]) / unit
    fell &= (tall < 0) | (beyond >= limits.reach)
    lay = (drop(_COLLAPSE_SECONDS) >= limits.drop * 0.75) & (width >= limits.length) & ~no_feet
    was_up = lately(~is_low & (height >= width), _COLLAPSE_SECONDS) > 0
    stays = series.mean((is_low & (height * width >= limits.area)).astype(float), 0, _PROOF_SECONDS) == 1
    later = series.reach(0, 2 * _PROOF_SECONDS)[1]
    travels = np.minimum(np.abs(left[later] - left), np.abs(right[later] - right)) > unit / 2
    began = (fell | lay) & was_up & stays & ~travels
    began[paths.ongoing] = True
    is_up = series.mean((upright & ~(height < _STANDING)).astype(float), 0, _PROOF_SECONDS) == 1
    return np.asarray(series.latest(began) > series.latest(is_up & ~began))


def _standing_height(paths: Paths, perspective: Perspective | None, height: Floats, stands: Flags) -> Floats:
    """In pixels; NaN where it is not known. The camera's perspective serves unless the track disagrees."""
    usual = np.ones(len(height))
    if perspective is not None:
        feet = np.column_stack([paths.boxes[:, ::2].mean(axis=1), paths.boxes[:, 3]]) / paths.size
        usual = perspective.height(feet) * paths.size[1]
    own = paths.series.rolling(np.where(stands, height / usual, np.nan), _MEMORY_SECONDS).quantile(0.75)
    last_stood = paths.series.latest(stands)
    stature = np.where(last_stood >= 0, own.to_numpy()[last_stood], np.nan)
    if perspective is not None:
        stature[~((stature < _LIKE_OTHERS[0]) | (stature > _LIKE_OTHERS[1]))] = 1
    return np.asarray(stature * usual)
