"""Naming each track's `object` from its vectors, where no detector has. No track is ever removed."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from dsde.stages.describe.appearance import Appearance, also_shown
from dsde.stages.describe.feature import is_resting
from dsde.stages.describe.tables import IDENTITY, current_rows
from dsde.stages.describe.vectors import phrase_logits, unpack
from dsde.stages.describe.vocabulary import CLASSES, NOTHING, PERSON, caption
from dsde.store.runs import Run
from dsde.store.tables import DETECTIONS, TRACKS, UNKNOWN_OBJECT

DESCRIBED = "described"  # a column of detections and tracks: the describer gave the row's `object`

# To lose a person costs more than to take something for one, so the classes' chances are weighted.
_WEIGHTS = {PERSON: 3.0, NOTHING: 0.5}


def name_objects(run: Run, period: range, own_classes: Sequence[str]) -> None:
    """Rewrite the period's detections and tracks. With no describer, take back the names that one gave."""
    names = _names(run, period, own_classes) if run.record.describer else pd.Series(dtype=str)
    for table in (DETECTIONS, TRACKS):
        stored = run.stored_rows(table, period)
        if stored is None or not (len(names) or DESCRIBED in stored.column_names):
            continue
        rows = run.read(table, period.start, period.stop)
        before = rows.reindex(columns=["object", DESCRIBED]).fillna({"object": UNKNOWN_OBJECT})
        given = before.object.mask(before[DESCRIBED].eq(True), UNKNOWN_OBJECT)
        said = rows.track.map(names).where(given == UNKNOWN_OBJECT)
        named = rows.assign(object=given.mask(said.notna(), said).astype("str"), **{DESCRIBED: said.notna()})
        if not named.equals(rows):
            run.write(table, period, named)


def _names(run: Run, period: range, own_classes: Sequence[str]) -> pd.Series:
    """By track. The period before has a say too, for a track that has only just entered this one."""
    from scipy.special import softmax

    describer, start = run.record.describer or {}, max(period.start - 1, 0)
    start = run.periods_between(start, period.stop)[0].start
    rows, vectors = unpack(current_rows(run, Appearance(describer), start, period.stop), describer["width"])
    if not len(rows):
        return pd.Series(dtype=str)
    classes = {phrase: name for name, phrases in CLASSES.items() for phrase in phrases}
    classes |= {
        f"{'an' if name[0] in 'aeiou' else 'a'} {name}": name for name in own_classes if name not in CLASSES
    }
    logits = phrase_logits(run, vectors, [*map(caption, classes)])
    # A thing at rest is seldom cropped, and must not be named after whoever stood by it then.
    seen = run.read(DETECTIONS, start, period.stop, [*IDENTITY, "resting"])
    at_rest = np.flatnonzero(rows.detection.isin(seen.detection[is_resting(seen)]))
    visited = at_rest[also_shown(rows.iloc[at_rest], seen[~is_resting(seen)], 0.05)[0]]
    logits[np.ix_(visited, np.array([*classes.values()]) == PERSON)] = -np.inf
    chances = softmax(logits, axis=1)
    by_class = pd.DataFrame(chances.T).groupby(np.array([*classes.values()])).sum().T
    weights = [_WEIGHTS.get(name, 1.0) for name in by_class]
    return (by_class.groupby(rows.track).mean() * weights).idxmax(axis=1)
