"""The re-score: a new model or new settings over an archive, into a new run."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

import dsde
from dsde.errors import InputError
from dsde.locations import Location
from dsde.runtime.cluster import cluster
from dsde.settings.detect import DetectSettings
from dsde.settings.incidents import IncidentSettings
from dsde.settings.signatures import takes
from dsde.site.scan.event_spans import events_with_spans, overlapping
from dsde.stages.classify.stored import classifier_used, has_classifier
from dsde.store.lock import writing
from dsde.store.models import Model, model_names
from dsde.store.runs import Run, run_folder
from dsde.store.versions import FORMAT_VERSION
from dsde.store.workspace import Workspace
from dsde.wording import inert

_MARK = "rescore.json"


@takes(DetectSettings)
def rescore(
    work: Location,
    *,
    run: str,
    against: str = "default",
    model: Location | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    **settings: Any,
) -> dict[str, Any]:
    """Score the archive again into a new run, and say how its results differ from another run's.

    Settings that are not given, the classifier and the rules are those of `against`, which is left as it
    is. Footage that is gone is left out, of the new run and of the comparison.

    Args:
        work: The workspace: a folder or an s3:// address.
        run: The new run's name.
        against: The run to compare with.
        model: Another workspace, whose model to use.
        workers: Local workers. Default: one a core.
        scheduler: The address of a Dask scheduler to use instead.

    Returns:
        The `settings` that differ, the counts before and after, how many events (`changes`) and
        `incidents` were gained, lost and kept, and the `path` of a table of the events.

    Example:
        >>> dsde.rescore("work", run="keener", sensitivity=0.7)["settings"]
        {'sensitivity': {'before': 0.5, 'after': 0.7}}
    """
    workspace = Workspace(work)
    old = Run.open(workspace, against)
    home = workspace if model is None else Workspace(model)
    options = DetectSettings.parse(_inherited(old, home) | settings)
    Model.open(home, options.method)
    mark = f"{run_folder(run)}/{_MARK}"
    if run == against or (Run.find(workspace, run) and not workspace.exists(mark)):
        raise InputError(f"{workspace.location}: already has a run named '{run}'; choose a new name")
    with writing(workspace), cluster(workers, scheduler):
        workspace.write_json(mark, {"format_version": FORMAT_VERSION, "against": against})
        dsde.detect(work, run=run, model=model, **options.model_dump())
        _classify_alike(old, run)
        dsde.incidents(work, run=run, **IncidentSettings.pick(old.record.get("incidents", {})))
        report = dsde.report(work, run=run)
        changes = write_changes(Run.open(workspace, against), Run.open(workspace, run))
    return {"run": run, "against": against, **changes, "report": report}


def _inherited(old: Run, model_home: Workspace) -> dict[str, Any]:
    """The old run's settings; none if it came from a baseline or another tool."""
    settings = DetectSettings.pick(old.record["settings"]) if "models" in old.record else {}
    stored = model_names(model_home)
    return settings | {"method": stored[0]} if len(stored) == 1 else settings


def _classify_alike(old: Run, run: str) -> None:
    """With the old run's classifier where it had one, so that labels differ only where detections do."""
    workspace, record = old.workspace, old.record.get("classifier")
    if record is None:
        if has_classifier(workspace):
            dsde.classify(workspace.location, run=run)
        return
    alike = {"alert": record["alert"] if record["alert_ranked"] else [], "min_act": record["min_act"]}
    if copy := classifier_used(workspace, record["id"]):
        dsde.classify(workspace.location, run=run, classifier=copy, **alike)
    elif has_classifier(workspace):
        dsde.classify(workspace.location, run=run)


CHANGES = "changes.csv"

_KINDS = ("gained", "lost", "relabelled", "kept")
_PLACE = ["source", "source_time", "clock", "start_frame", "end_frame", "duration"]


def write_changes(old: Run, new: Run) -> dict[str, Any]:
    """Store a row for each event of either run, and count them. Only footage that both scored counts."""
    shared = _stretches_scored(old), _stretches_scored(new)
    before, after = (_object_events(run, shared) for run in (old, new))
    earlier, later = (_incident_ids(run, shared) for run in (old, new))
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
        "incidents": {
            "gained": len(later - earlier),
            "lost": len(earlier - later),
            "kept": len(earlier & later),
        },
        "path": new.workspace.url(new.key(CHANGES)),
    }


def _pair(before: Any, after: Any) -> dict[str, Any]:
    return {"before": before, "after": after}


def _stretches_scored(run: Run) -> NDArray[np.int64]:
    """The first and last frame of each."""
    ranges = run.read("scored")
    return np.column_stack([ranges.frame, ranges.stop - 1])


def _in_both(rows: pd.DataFrame, shared: Sequence[NDArray[np.int64]]) -> pd.DataFrame:
    return rows[(overlapping(rows, shared[0]) >= 0) & (overlapping(rows, shared[1]) >= 0)]


def _object_events(run: Run, shared: Sequence[NDArray[np.int64]]) -> pd.DataFrame:
    events = _in_both(events_with_spans(run), shared)
    return events[events.kind == "object"].reset_index(drop=True)


def _incident_ids(run: Run, shared: Sequence[NDArray[np.int64]]) -> set[str]:
    rows = run.incidents().rename(columns={"start_frame": "first", "end_frame": "last"})
    return set(_in_both(rows, shared).incident) if len(rows) else set()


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
