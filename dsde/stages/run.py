"""Every stage, from footage to a report."""

import logging
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

import dsde
from dsde.errors import DamagedStoreError, InputError
from dsde.locations import Location, as_paths
from dsde.methods.scoring import Scoring, watched_bits
from dsde.runtime.cluster import cluster
from dsde.settings.fit import FitSettings
from dsde.settings.ingest import IngestSettings
from dsde.settings.run import RunSettings
from dsde.settings.signatures import takes
from dsde.stages.detect.detect import with_stored_method
from dsde.stages.detect.pretrained import identify
from dsde.stages.fit.fit import check_enough_frames, fit_ahead
from dsde.stages.incidents.looks import check_phrases
from dsde.stages.incidents.rules import check_rules_fit
from dsde.stages.ingest.ingest import scoring_while_decoding, take_in
from dsde.stages.ingest.plan import IngestPlan, survey
from dsde.stages.pipeline import bring_up_to_date
from dsde.store.lock import writing
from dsde.store.models import Model
from dsde.store.runs import run_folder
from dsde.store.workspace import Workspace


@takes(RunSettings)
def run(
    inputs: Location | Iterable[Location],
    work: Location,
    *,
    run: str = "default",
    model: Location | None = None,
    labels: Location | None = None,
    upgrade: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    **settings: Any,
) -> dict[str, Any]:
    """Take footage through every stage, to a report and a ranked list of incidents.

    Only what is not done yet is done. If the workspace has a classifier, the run is classified.

    Args:
        inputs: Video files, folders of video, or folders of stills.
        work: The workspace: a folder, or an s3:// address.
        run: The run's name.
        model: A workspace whose model is used in place of fitting one.
        labels: A label file or folder to evaluate the run against.
        upgrade: Redo what an earlier version of the method made.
        workers: How many local workers. Default: one a core.
        scheduler: The address of a Dask scheduler to use in their place.

    Returns:
        Each stage's summary under its name, in the order in which they ran.

    Example:
        >>> stages = dsde.run("clip.mp4", "first-look")
        >>> list(stages)
        ['ingest', 'fit', 'detect', 'describe', 'incidents', 'report']
    """
    workspace, paths = Workspace(work), as_paths(inputs)
    if labels is not None and Path(labels).is_dir():  # perhaps masks, which need ours to be compared with
        settings = {"masks": True, **settings}
    options = RunSettings.parse(settings if model is None else with_stored_method(settings, Workspace(model)))
    run_folder(run)
    identify(options)  # a mistyped detector is refused before any work
    check_phrases(options.rules or [], workspace, run, options)
    if labels is not None and not Path(labels).exists():
        raise InputError(f"{labels}: no such file or folder")
    with writing(workspace):
        plan = survey(paths, workspace, options)
        scoring = _check_before_writing(plan, paths, run, model, options)
        with cluster(workers, scheduler):
            try:
                return _stages(plan, scoring, run, model, labels, options, upgrade=upgrade)
            except DamagedStoreError as error:
                logging.getLogger("dsde").warning("%s; repairing", str(error).partition("; run ")[0])
                dsde.verify(workspace.location)
                plan = survey(paths, workspace, options)
                return _stages(plan, scoring, run, model, labels, options, upgrade=upgrade)


def _check_before_writing(
    plan: IngestPlan, paths: list[Location], run: str, model: Location | None, options: RunSettings
) -> Scoring | None:
    """Refuse now what a later stage would. Gives the scoring to do while decoding, if that is possible."""
    cube = plan.cube
    check_rules_fit(options.rules or [], plan.source_size, options.floor)
    if model is not None:
        return scoring_while_decoding(plan, run, Model.open(Workspace(model), options.method), options)
    check_enough_frames(cube.frames + plan.expected_frames, ", ".join(map(str, paths)))
    watched_bits(options, plan.source_size, (cube.height, cube.width))
    return None


def _stages(
    plan: IngestPlan,
    scoring: Scoring | None,
    run: str,
    model: Location | None,
    labels: Location | None,
    options: RunSettings,
    *,
    upgrade: bool,
) -> dict[str, Any]:
    work, values = plan.cube.workspace.location, options.model_dump()
    ingesting, early = IngestSettings.parse(IngestSettings.pick(values)), None
    if model is None and (early := fit_ahead(plan, ingesting, FitSettings.parse(FitSettings.pick(values)))):
        scoring = scoring_while_decoding(plan, run, early, options)
    ingest = partial(take_in, plan, ingesting, scoring)
    summary = bring_up_to_date(
        work, run, values, first="ingest", model=model, upgrade=upgrade, instead={"ingest": ingest}
    )
    if early is not None:
        summary["fit"]["fitted"] = True
    if labels is not None:
        summary["evaluate"] = dsde.evaluate(work, labels=labels, run=run)
    return summary
