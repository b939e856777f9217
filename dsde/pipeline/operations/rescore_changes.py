"""How the events of two runs differ."""

from typing import Any

import numpy as np
import pandas as pd

from dsde.pipeline.operations.event_spans import events_with_spans, overlapping
from dsde.reporting.wording import inert
from dsde.store.runs import Run

CHANGES = "changes.csv"

_KINDS = ("gained", "lost", "relabelled", "kept")
_PLACE = ["source", "source_time", "clock", "start_frame", "end_frame", "duration"]


def write_changes(old: Run, new: Run) -> dict[str, Any]:
    """Store a row for each event of either run, and count them. Only footage that both scored counts."""
    scored = old.scored_frames(), new.scored_frames()
    shared = max(frames[0] for frames in scored), min(frames[-1] for frames in scored)
    before, after = (_object_events(run, *shared) for run in (old, new))
    table = compare_events(before, after)
    text = {name: table[name].map(inert, na_action="ignore") for name in ("source", "old_label", "new_label")}
    content = table.assign(**text).to_csv(index=False, lineterminator="\r\n")
    # Without the byte-order mark, Excel misreads names that are not ASCII.
    new.workspace.write_bytes(new.key(CHANGES), content.encode("ascii" if content.isascii() else "utf-8-sig"))
    was, now = old.record["settings"], new.record["settings"]
    return {
        "settings": {
            name: _pair(was.get(name), value) for name, value in now.items() if was.get(name) != value
        },
        "model_changed": old.record.get("models") != new.record["models"],
        "scored": _pair(old.record["scored"], new.record["scored"]),
        "detections": _pair(old.record["detections"], new.record["detections"]),
        "events": _pair(old.record["events"], new.record["events"]),
        "changes": {kind: int((table.change == kind).sum()) for kind in _KINDS},
        "path": new.workspace.url(new.key(CHANGES)),
    }


def _pair(before: Any, after: Any) -> dict[str, Any]:
    return {"before": before, "after": after}


def _object_events(run: Run, first: int, last: int) -> pd.DataFrame:
    events = events_with_spans(run)
    inside = (events["last"] >= first) & (events["first"] <= last)
    return events[inside & (events.kind == "object")].reset_index(drop=True)


def compare_events(before: pd.DataFrame, after: pd.DataFrame) -> pd.DataFrame:
    """Events that share a frame are the same, so one that was split or joined counts as kept."""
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
