"""Links a detector's boxes, which lie up to a second or so apart, into chains that each follow one object."""

import numpy as np
import pandas as pd

from dsde.boxes import areas, centres, overlaps, shared_areas, sides
from dsde.frames import BOX
from dsde.tracking.contract import SAME_BOX, Floats, Integers
from dsde.tracking.parameters import Parameters
from dsde.tracking.stitching import Ends, Memory, Tracklets, starting_within, stepped_out, stitch

_LAB_WEIGHTS = 0.4, 1.5, 1.5  # lightness changes with shade and pose


def link(boxed: pd.DataFrame, size: tuple[int, int], parameters: Parameters) -> Integers:
    """A chain's number for each box.

    They are in order of `time`, and have their CIELAB colours as `cues`, `person`, the `track` of
    foreground that each alone fills (or -1), and that track's velocity as `vx` and `vy` (or NaN).
    """
    time, boxes, person = boxed.time.to_numpy(), boxed[BOX].to_numpy(float), boxed.person.to_numpy()
    track, followed = boxed.track.to_numpy(), boxed[["vx", "vy"]].to_numpy(float)
    colours, look = np.array(boxed.cues.tolist(), float), np.unique(time, return_inverse=True)[1]
    colours *= np.resize(_LAB_WEIGHTS, colours.shape[1])

    def cost(tails: Ends, heads: Ends) -> Floats:
        """Roughly the negative log-likelihood that one goes on as the other."""
        one, other = tails.row, heads.row
        gap, length = time[other] - time[one], np.maximum(tails.sides, heads.sides).max(axis=1)
        moved, motion = centres(boxes[other]) - centres(boxes[one]), np.zeros(len(one))
        for ends in (tails, heads):
            own, is_followed = followed[ends.row], ~np.isnan(followed[ends.row, 0])
            velocity = np.where((is_followed & (ends.sureness < 0.5))[:, None], own, ends.velocity)
            known = np.maximum(ends.sureness, is_followed)
            drift = parameters.drift * known + parameters.speed * (1 - known)
            spread = (parameters.jitter + gap * drift)[:, None] * [1, parameters.vertical]
            error = (moved - velocity * gap[:, None]) / length[:, None] / spread
            motion += (_surprise(np.hypot(*error.T)) + np.log(spread[:, 0] / parameters.jitter)) / 2
        for lengths in ((tails.sides, heads.sides), (sides(boxes[one]), sides(boxes[other]))):
            growth = np.log(lengths[0].max(axis=1) / lengths[1].max(axis=1))
            motion += _surprise(growth / parameters.size_spread) / 2
        unlike = np.sqrt(((tails.looks - heads.looks) ** 2).mean(axis=1)) / parameters.colour_spread
        skipped = look[other] - look[one] - 1
        costs = motion + _surprise(unlike) + parameters.skip_cost * np.log1p(skipped)
        # A fall changes everything at once, but the foreground follows it, and the boxes lie in one another.
        same_track = (track[one] == track[other]) & (track[one] >= 0)
        nested = shared_areas(boxes[one], boxes[other]) > 0.8 * np.minimum(
            areas(boxes[one]), areas(boxes[other])
        )
        costs = np.where(nested & (skipped == 0), np.minimum(costs, 0.9 * parameters.chain_cost), costs)
        costs[stepped_out(tails, heads, boxes, size) & (skipped > 0) & (gap > parameters.longest_outside)] = (
            np.inf
        )
        return np.where(same_track, np.minimum(costs, parameters.chain_cost) / 2, costs)

    tracklets = Tracklets(np.arange(len(time)), time, boxes, colours, np.ones(len(time)))
    one, other = starting_within(tracklets, time + parameters.longest_hidden)
    soon = time[other] - time[one] <= parameters.longest_gap
    likely = (soon | (overlaps(boxes[one], boxes[other]) > SAME_BOX)) & (person[one] == person[other])
    memory = Memory(parameters.chain_seconds, parameters.looks_seconds)
    return stitch(tracklets, (one[likely], other[likely]), cost, parameters.chain_cost, memory)


def _surprise(error: Floats) -> Floats:
    """Of an error in spreads, by Student's t, which forgives a few large ones."""
    return 2.5 * np.log1p(error**2 / 3)
