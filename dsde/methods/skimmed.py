"""Scoring skimmed footage: what ingest looked at, then what it left out beside anything that moves."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from dsde.store.parts import Findings
from dsde.store.recordings import Recording

# Scores these frames of the recording together, and keeps the results of those in the range.
Find = Callable[[NDArray[np.int64], range], Findings]


def find_skimming(
    recording: Recording, wanted: NDArray[np.int64], spans: Sequence[range], part: range, find: Find
) -> Findings:
    """The findings in `part`, which lies in `spans`, of the `wanted` frames and the key frames among them.

    Key frames lie on both sides of each stretch that was left out, so filling the stretches that border
    on a find reaches outward until the scene is empty again. The result is the same for any parts.
    """
    if not len(wanted):
        return find(wanted, part)
    keys = np.array(recording.key_frames, np.int64)
    is_looked_at = recording.looked_at[wanted]
    looked = np.union1d(wanted[is_looked_at], keys[(keys >= wanted[0]) & (keys <= wanted[-1])])
    left_out, pieces, seconds = wanted[~is_looked_at], [], 0.0
    for span in spans:
        first, last = np.searchsorted(looked, [span.start, span.stop])
        near = looked[max(first - 1, 0) : last + 1]
        found = find(near, range(recording.frames))
        seconds += found.seconds
        moving = found.regions["frame"].to_numpy()[~found.regions["still"].to_numpy()]
        occupied = np.r_[False, np.isin(near, moving), False]
        gaps = left_out[slice(*np.searchsorted(left_out, [span.start, span.stop]))]
        before = np.searchsorted(near, gaps)
        if len(filled := gaps[occupied[before] | occupied[before + 1]]):
            found = find(np.union1d(near, filled), span)
            seconds += found.seconds
        pieces.append(found.between(max(span.start, part.start), min(span.stop, part.stop)))
    return replace(Findings.join(pieces), seconds=seconds)
