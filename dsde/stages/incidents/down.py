"""The `down` rule: someone upright has come to lie on the floor."""

from collections.abc import Iterator

import numpy as np
from pandas.api.typing import Rolling

from dsde.boxes import shared_areas
from dsde.settings.incidents import Rule
from dsde.stages.incidents.paths import Paths
from dsde.stages.incidents.subjects import Flags, Floats, Rows

_UPRIGHT = 1.3  # height over width
_FALL_SECONDS = 4.0  # the longest from upright to lying
_LYING_HEIGHT = 0.65  # of the height when upright
_LYING_LENGTH = 0.65  # likewise
_HEAD_DROP = 0.3  # likewise


def is_down(rule: Rule, paths: Paths) -> Flags:
    """From when an upright box has become low and wide, until it is upright again.

    The head must drop too: legs that go behind a wall, and people who meet, also change the proportions.
    """
    top, width, height = (paths.steady(each, 0.5) for each in (paths.boxes[:, 1], paths.width, paths.height))
    upright = height >= _UPRIGHT * width
    standing = paths.series.mean(upright.astype(float), 0.4, 0) == 1

    def when_standing(values: Floats) -> Rolling:
        return paths.series.rolling(np.where(standing, values, np.nan), _FALL_SECONDS)

    full_height = when_standing(height).quantile(0.75).to_numpy(copy=True)
    head = when_standing(top).quantile(0.25).to_numpy(copy=True)
    # A body changes so much in a fall that its track may end, and another go on in its place.
    for last, rows in _successors(paths, np.isfinite(full_height)):
        taller = rows[~(full_height[rows] >= full_height[last])]
        full_height[taller], head[taller] = full_height[last], head[last]
    fell = ~upright & (height <= _LYING_HEIGHT * full_height) & (top - head >= _HEAD_DROP * full_height)
    # One who lies is about as long as they were tall. One whose upper half is lost to view is not.
    fell &= width >= _LYING_LENGTH * full_height
    fell[paths.ongoing] = True
    return np.asarray(paths.series.latest(fell) > paths.series.latest(standing & ~fell))


def _successors(paths: Paths, wanted: Flags) -> Iterator[tuple[int, Rows]]:
    """The last row of each path, if `wanted`, and the next seconds of a path that overlaps it as it ends."""
    frames, subject = paths.table.frame.to_numpy(), paths.table.subject.to_numpy()
    by_frame, reach = np.argsort(frames, kind="stable"), paths.series.reach(0, _FALL_SECONDS / 2)[1]
    ends = np.flatnonzero(np.roll(paths.series.begins, -1) & wanted)
    starts, stops = (np.searchsorted(frames[by_frame], frames[ends], side) for side in ("left", "right"))
    for last, start, stop in zip(ends.tolist(), starts, stops, strict=True):
        others = by_frame[start:stop]
        meets = (subject[others] != subject[last]) & (
            shared_areas(paths.boxes[others], paths.boxes[last]) > 0
        )
        for row in others[meets]:
            yield last, np.arange(row, reach[row] + 1)
