"""The re-score: a new model or new settings over an archive, into a new run."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import dsde
from dsde.errors import InputError
from dsde.locations import Location
from dsde.pipeline.cluster import cluster
from dsde.pipeline.operations.rescore_changes import write_changes
from dsde.settings.stages import DetectSettings
from dsde.store.classifiers import CLASSIFIER_KEY, has_classifier
from dsde.store.cube import Cube
from dsde.store.features import score_cache
from dsde.store.lock import writing
from dsde.store.models import Model, model_names
from dsde.store.runs import Run, run_folder
from dsde.store.versions import FORMAT_VERSION
from dsde.store.workspace import Workspace

_MARK = "rescore.json"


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
