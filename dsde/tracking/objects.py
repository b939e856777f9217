"""Which tracks of foreground are objects, and which are noise, leaves, light or ghosts."""

import numpy as np

from dsde.boxes import overlaps, same_frame
from dsde.frames import BOX
from dsde.regions import NOVELTY, SURE, WEAK
from dsde.tracking.contract import SAME_BOX, Flags, Integers, Scene
from dsde.tracking.parameters import Parameters
from dsde.tracking.sightings import Sightings


class Judge:
    """Each method takes the rows of one track, in order of time."""

    def __init__(self, seen: Sightings, scene: Scene, parameters: Parameters) -> None:
        self._seen, self._parameters = seen, parameters
        self._obvious = parameters.obvious * scene.size[0] * scene.size[1]
        row, stored = same_frame(scene.frames[seen.position], scene.established.frame.to_numpy())
        same = overlaps(seen.boxes[row], scene.established[BOX].to_numpy()[stored]) > SAME_BOX
        self._is_stored = np.bincount(row[same], minlength=len(seen.time)) > 0

    def trimmed(self, rows: Integers) -> Integers:
        """Without the noise and ghost boxes at both ends."""
        seen, step = self._seen, self._seen.step[rows[0]]
        novel = np.flatnonzero(seen.cues[rows, NOVELTY] > WEAK / 2)
        if not len(novel):
            return rows[:0]
        first, stop, brief = novel[0], novel[-1] + 1, self._parameters.longest_ghost / step
        rows = rows[first * (first > brief) : stop if len(rows) - stop > brief else None]
        if step >= self._parameters.shortest:
            return rows
        steady, sound = self._steady(rows), seen.area[rows] > self._obvious
        for neighbour in (sound[:-2], sound[1:-1], sound[2:]):
            neighbour |= steady
        return rows[sound.argmax() : len(rows) - sound[::-1].argmax()] if sound.any() else rows[:0]

    def is_object(self, rows: Integers) -> bool:
        """An object keeps its shape from frame to frame. One that is small or doubtful must also travel."""
        if self._is_stored[rows].any():
            return True
        seen, shortest = self._seen, self._parameters.shortest
        area, step, steady = np.median(seen.area[rows]), np.median(seen.step[rows]), self._steady(rows)
        smallness = max(np.log10(self._obvious / area), 0)
        doubt = max(1 - seen.cues[rows, NOVELTY].mean() / SURE, 0)
        if step >= shortest:  # in a time-lapse nothing is seen to move, so size alone must tell
            if smallness < 1 and not doubt:
                return True
        elif smallness:
            if (steady.sum() + 2) * step < shortest or 2 * steady.sum() <= len(steady):
                return False
        elif len(rows) < 2 or len(rows) * step < shortest / 2:
            return False
        # Travel, in object sizes. Both edges must move: one alone is growth.
        low, high = np.quantile(seen.boxes[rows], [0.02, 0.98], axis=0, method="nearest")
        travel = np.hypot(*np.minimum((high - low)[:2], (high - low)[2:])) / np.sqrt(area)
        return bool(travel >= smallness + self._parameters.doubt_travel * doubt)

    def _steady(self, rows: Integers) -> Flags:
        """For each but the first and the last, whether it lies where its close neighbours say it should."""
        boxes, time = self._seen.boxes[rows], self._seen.time[rows]
        span = time[2:] - time[:-2]
        share = ((time[1:-1] - time[:-2]) / span.clip(1e-9))[:, None]
        expected = boxes[:-2] + share * (boxes[2:] - boxes[:-2])
        return (overlaps(boxes[1:-1], expected) > SAME_BOX) & (span < 3.5 * self._seen.step[rows[1:-1]])
