"""Rests: the stays of still regions in one place, and what moves beside each."""

from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
import pandas as pd

from dsde.boxes import areas, overlaps, shared_areas, sides
from dsde.frames import BOX
from dsde.regions import NOVELTY, WEAK
from dsde.tracking import nearest
from dsde.tracking.contract import Flags, Floats, Integers, Scene

SAME_PLACE = 0.5  # intersection over union
BESIDE = 0.15  # the widest gap between a rest and what is beside it, as a share of the rest's size


@dataclass(eq=False)
class Rest:
    """A still region over consecutive frames. `rows` are observations; `first` and `last` are positions."""

    rows: Integers
    first: int
    last: int
    box: Floats
    area: float
    cues: Floats
    is_body: bool = False
    leaver: int = -1  # an observation of whoever left it
    own: Integers = field(default_factory=lambda: np.empty(0, np.int64))  # observations of its own movements


def find_rests(observations: pd.DataFrame, scene: Scene) -> list[Rest]:
    """In order of their starts. A box may change a little, as when the camera shakes or a span ends."""
    rows = np.flatnonzero(observations.still.to_numpy())
    boxes, position = observations[BOX].to_numpy(np.float64)[rows], scene.positions(observations)[rows]
    order = np.lexsort((position, *boxes.T))
    rows, boxes, position = rows[order], boxes[order], position[order]
    stretch = scene.timeline.stretch.to_numpy()
    breaks = np.diff(boxes, axis=0).any(axis=1) | (np.diff(position) != 1) | (np.diff(stretch[position]) != 0)
    runs = sorted(
        pairwise(np.flatnonzero(np.r_[True, breaks, True]).tolist()), key=lambda run: position[run[0]]
    )
    area, cues = observations.area.to_numpy(np.float64), observations.cues.to_numpy()
    rests: list[Rest] = []
    ending: dict[int, list[Rest]] = {}
    for start, stop in runs:
        first, last, box, row = int(position[start]), int(position[stop - 1]), boxes[start], rows[start]
        before = ending.get(first - 1, []) if stretch[first - 1] == stretch[first] else []
        rest = max(before, key=lambda each: float(overlaps(each.box, box)), default=None)
        if rest is not None and overlaps(rest.box, box) > SAME_PLACE:
            before.remove(rest)
            rest.rows, rest.last = np.r_[rest.rows, rows[start:stop]], last
        else:
            rests.append(rest := Rest(rows[start:stop], first, last, box, area[row], np.asarray(cues[row])))
        ending.setdefault(last, []).append(rest)
    return rests


class Movers:
    """The novel regions that are not still, linked from frame to frame."""

    def __init__(self, observations: pd.DataFrame, scene: Scene) -> None:
        novel = np.array([each[NOVELTY] > WEAK for each in observations.cues], bool)
        self.rows = np.flatnonzero(novel & ~observations.still.to_numpy())
        table = observations.iloc[self.rows]
        self.position, self.boxes = scene.positions(table), table[BOX].to_numpy(np.float64)
        self.time, self.area = scene.times[self.position], table.area.to_numpy(np.float64)
        self.chain = nearest.follow(table, scene, nearest.Parameters()).track.to_numpy()

    def between(self, start: float, end: float) -> Integers:
        """Those seen from one time to another, inclusive."""
        return np.arange(np.searchsorted(self.time, start), np.searchsorted(self.time, end, "right"))

    def are_beside(self, chosen: Integers, rest: Rest) -> Flags:
        margin = BESIDE * np.sqrt(sides(rest.box).prod())
        return shared_areas(self.boxes[chosen], rest.box + margin * np.array([-1, -1, 1, 1])) > 0

    def travel(self, chosen: Integers) -> Flags:
        """Whether each one's chain moves by half its length among the chosen."""
        boxes = self.boxes[chosen]
        table = pd.DataFrame((boxes[:, :2] + boxes[:, 2:]) / 2).assign(length=sides(boxes).max(axis=1))
        chains = table.groupby(self.chain[chosen])
        spread = (chains.transform("max") - chains.transform("min")).to_numpy()
        return np.asarray(np.hypot(spread[:, 0], spread[:, 1]) > chains.length.transform("median") / 2)

    def share_covered(self, chosen: Integers, rest: Rest) -> Floats:
        """How much of the rest's box each covers."""
        return shared_areas(self.boxes[chosen], rest.box) / areas(rest.box)

    def share_inside(self, chosen: Integers, rest: Rest) -> Floats:
        """How much of each lies in the rest's box."""
        return shared_areas(self.boxes[chosen], rest.box) / areas(self.boxes[chosen])
