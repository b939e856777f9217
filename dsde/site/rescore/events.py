"""Which events a candidate gains, loses and keeps."""

import numpy as np
import pandas as pd

from dsde.site.event_spans import events_with_spans, overlapping
from dsde.store.runs import Run
from dsde.store.tables import SCORED

KINDS = ("gained", "lost", "relabelled", "kept")

_PLACE = ["source", "source_time", "clock", "start_frame", "end_frame", "duration"]


def within(old: Run, new: Run) -> Run:
    """`old`, less the periods that `new` has no part in, so that they are never read."""
    periods = old.periods_between(new.record.first_frame, new.record.frames) or old.periods[-1:]
    return old.with_record(edges=[period.start for period in periods], frames=periods[-1].stop)


def in_both(rows: pd.DataFrame, old: Run, new: Run) -> pd.DataFrame:
    """The rows that lie in footage that both runs scored."""
    spans = rows if "first" in rows else rows.rename(columns={"start_frame": "first", "end_frame": "last"})
    scored = (
        np.column_stack([ranges.frame, ranges.stop - 1]) for ranges in (old.read(SCORED), new.read(SCORED))
    )
    return rows[np.logical_and(*(overlapping(spans, each) >= 0 for each in scored))]


def compare_events(old: Run, new: Run) -> pd.DataFrame:
    """A row for each event of either. Two that share a frame are one, so a split or joined one is kept."""
    old = within(old, new)
    before, after = (
        in_both(events[events.kind == "object"], old, new).reset_index(drop=True)
        for events in map(events_with_spans, (old, new))
    )
    match = overlapping(after, before[["first", "last"]])
    partners = before.reindex(match).reset_index(drop=True)
    relabelled = partners.label.notna() & after.label.notna() & (partners.label != after.label)
    present = after[_PLACE].assign(
        change=np.select([match < 0, relabelled], ["gained", "relabelled"], "kept"),
        old_event=partners.event,
        new_event=after.event,
        old_label=partners.label,
        new_label=after.label,
    )
    gone = before[overlapping(before, after[["first", "last"]]) < 0]
    lost = gone[_PLACE].assign(change="lost", old_event=gone.event, old_label=gone.label)
    table = pd.concat([present, lost]).astype({"old_event": "Int64", "new_event": "Int64"})
    table.insert(0, "change", table.pop("change"))
    return table.sort_values("start_frame", kind="stable").reset_index(drop=True)
