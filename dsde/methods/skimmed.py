"""Scoring skimmed footage: what ingest looked at, then what it left out beside anything that is found."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from dsde.store.parts import Findings
from dsde.store.recordings import Recording

# Scores these frames of the recording, and keeps the results of those in the range.
Find = Callable[[NDArray[np.int64], range], Findings]


def find_skimming(recording: Recording, wanted: NDArray[np.int64], part: range, find: Find) -> Findings:
    """The findings in `part`, of the `wanted` frames and the key frames among them.

    Key frames lie on both sides of each stretch that was left out, so filling the stretches that border
    on a find reaches outward until the scene is empty again. The result is the same for any parts.
    """
    if not len(wanted):
        return find(wanted, part)
    keys = np.array(recording.key_frames, np.int64)
    looked = np.union1d(wanted[recording.looked_at[wanted]], keys[(keys >= wanted[0]) & (keys <= wanted[-1])])
    first, last = np.searchsorted(looked, [part.start, part.stop])
    looked = looked[max(first - 1, 0) : last + 1]
    found = find(looked, range(recording.frames))

    left_out = wanted[~recording.looked_at[wanted] & (wanted >= part.start) & (wanted < part.stop)]
    occupied = np.r_[False, np.isin(looked, found.regions["frame"].to_numpy()), False]
    before = np.searchsorted(looked, left_out)
    filled = find(left_out[occupied[before] | occupied[before + 1]], part)

    regions = pa.concat_tables([found.regions, filled.regions]).sort_by("frame")
    of_regions = regions["frame"].to_numpy()
    frames, states = np.r_[found.frames, filled.frames], np.r_[found.states, filled.states]
    order = np.argsort(frames)
    order = order[(frames[order] >= part.start) & (frames[order] < part.stop)]
    return replace(
        found,
        regions=regions.filter((of_regions >= part.start) & (of_regions < part.stop)),
        frames=frames[order],
        states=states[order],
        seconds=found.seconds + filled.seconds,
    )
