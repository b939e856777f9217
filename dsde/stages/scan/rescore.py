"""The re-score: a new model or new settings over an archive, into a new run."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import dsde
from dsde.errors import InputError
from dsde.locations import Location
from dsde.runtime.cluster import cluster
from dsde.settings.detect import DetectSettings
from dsde.settings.signatures import takes
from dsde.stages.classify.stored import CLASSIFIER_KEY, has_classifier
from dsde.stages.scan.event_spans import events_with_spans, overlapping
from dsde.store.cube import Cube
from dsde.store.features import score_cache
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
    """Detect, classify and report into the new run `run`, and compare its events with those of `against`.

    `settings` are the options of `dsde detect`; those not given are as in `against`, which is left as
    it is. `model` is another workspace whose model to use. Returns what changed.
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
        with explaining_lost_footage(Cube.open(workspace), "score only what is left, with --start {}"):
            dsde.detect(work, run=run, model=model, **options.model_dump())
        _classify_alike(old, run)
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
    copy = f"{score_cache(workspace, record['id']).folder}/{CLASSIFIER_KEY}"
    alike = {"alert": record["alert"] if record["alert_ranked"] else [], "min_act": record["min_act"]}
    if workspace.exists(copy):
        dsde.classify(workspace.location, run=run, classifier=workspace.url(copy), **alike)
    elif has_classifier(workspace):
        dsde.classify(workspace.location, run=run)


@contextmanager
def explaining_lost_footage(cube: Cube, remedy: str) -> Iterator[None]:
    """Say how to go on when frames that are neither kept nor in their source must be scored.

    `remedy` has a place for the time from which the footage is whole.
    """
    try:
        yield
    except InputError as error:
        lost = [each for each in cube.recordings if not each.stored and not Path(each.path).exists()]
        if not any(str(error).startswith(f"{each.path}: ") for each in lost):
            raise
        whole_from = round(lost[-1].start_time + lost[-1].duration, 6)
        raise InputError(f"{error}; or {remedy.format(whole_from)}") from None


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
