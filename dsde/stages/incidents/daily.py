"""The daily limit on unusual acts.

An act that was listed may have been announced. It keeps its place when a rarer one comes, so the limit bounds
a day's alerts too.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dsde.boxes import overlaps, shared_areas
from dsde.frames import BOX
from dsde.stages.incidents.act import Act, Box
from dsde.stages.incidents.behaviour import SCORING
from dsde.stages.incidents.subjects import Rows, Window
from dsde.store.cube import Cube

_SAME_BOX = 0.3  # intersection over union
_BUSY_TRACKS = (300, 30_000)  # a day: from the first to the second, the least score rises by 1


def least_score(cube: Cube, tracks: int) -> float:
    """Among more tracks, more score high by chance. So a busy camera needs a higher score to stay quiet."""
    began, ended = cube.recordings.recorded_span()
    a_day = tracks / max(1, (ended - began) / 86_400, cube.duration / 86_400)
    return SCORING.listed_from + float(np.interp(np.log10(max(a_day, 1)), np.log10(_BUSY_TRACKS), [0, 1]))


class Listed(NamedTuple):
    """An unusual act as an earlier pass listed it."""

    start_frame: int
    end_frame: int
    peak_frame: int
    box: Box

    def is_in(self, act: Act) -> bool:
        meet = act.start_frame <= self.end_frame and self.start_frame <= act.end_frame
        return meet and bool(shared_areas(np.array(act.extent, float), np.array(self.box, float)))


@dataclass(frozen=True)
class DailyLimit:
    """At most `most` acts a day, and only those that score `least`.

    `hidden` says which acts reviewers have hidden. They count against a limit of their own.
    """

    most: int = 0
    least: float = 0.0
    listed: Sequence[Listed] = ()
    hidden: Callable[[Sequence[Act]], Sequence[bool]] | None = None

    def choose(self, acts: Sequence[Act]) -> list[Act]:
        """Those that were listed before, and then each day's rarest."""
        hidden = self.hidden(acts) if self.hidden and acts else [False] * len(acts)
        places = [sum(each.is_in(act) for each in self.listed) for act in acts]
        taken, chosen = Counter[tuple[str, bool]](), []
        for at in sorted(range(len(acts)), key=lambda at: (not places[at], -acts[at].rarity)):
            has_room = taken[acts[at].day, hidden[at]] < self.most
            if places[at] or (has_room and acts[at].rarity >= self.least):
                taken[acts[at].day, hidden[at]] += places[at] or 1
                chosen.append(acts[at])
        return chosen

    def rows_listed(self, window: Window) -> Iterator[Rows]:
        """The rows of the window's paths that show each listed act, whatever they score now."""
        paths = window.paths
        frame, track = paths.frame.to_numpy(), paths.track.to_numpy()
        for each in self.listed:
            if each.start_frame < window.stop and each.end_frame >= window.start:
                at_peak = np.flatnonzero(frame == each.peak_frame)
                fits = overlaps(paths[BOX].iloc[at_peak].to_numpy(float), np.array(each.box, float))
                if fits.max(initial=0) >= _SAME_BOX:
                    during = (frame >= each.start_frame) & (frame <= each.end_frame)
                    yield np.flatnonzero(during & (track == track[at_peak[fits.argmax()]]))
