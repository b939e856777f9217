"""The one call that brings a run up to date, through the stages of `dsde.settings.stages`."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any

import dsde
from dsde.locations import Location
from dsde.runtime.cluster import LazyCluster
from dsde.settings.stages import Stage, stages_between
from dsde.stages.classify.stored import has_classifier
from dsde.store.lock import writing
from dsde.store.runs import Run
from dsde.store.workspace import Workspace

StageCall = Callable[[], Any]
StageRunner = Callable[[str, StageCall], Any]  # takes the stage's name, and returns what the call does

_runner: ContextVar[StageRunner | None] = ContextVar("stage_runner", default=None)


def bring_up_to_date(
    work: Location,
    run: str,
    settings: Mapping[str, Any],
    *,
    first: str = "fit",
    last: str = "report",
    model: Location | None = None,
    classifier: Location | None = None,
    upgrade: bool = False,
    keep_scored: bool = False,
    instead: Mapping[str, StageCall] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> dict[str, Any]:
    """Run the stages from `first` to `last`. Each does only what the workspace lacks.

    Args:
        work: The workspace.
        run: The run's name.
        settings: Those of all stages; other names are ignored. One that is absent has its default, so to
            change a few, pass `run.record.all_settings() | changes`.
        first: The first stage.
        last: The last stage.
        model: Another workspace, whose model is used in place of fitting one.
        classifier: Another workspace or a file. With none, and none in `work`, nothing is classified.
        upgrade: Redo what an earlier version of the method made.
        keep_scored: Keep the results of frames that an earlier model scored.
        instead: Calls that replace stages, by name. Ingest needs one, as only the caller has the footage.
        workers: Local workers. Default: one a core.
        scheduler: The address of a Dask scheduler to use instead.

    Returns:
        Each stage's summary under its name, in order.
    """
    workspace, instead = Workspace(work), instead or {}
    arguments: dict[str, dict[str, Any]] = {
        "fit": {"upgrade": upgrade},
        "detect": {"run": run, "model": model, "upgrade": upgrade, "keep_scored": keep_scored},
        "classify": {"run": run, "classifier": classifier},
    }
    needless = {"fit": model is not None, "classify": classifier is None and not has_classifier(workspace)}
    summaries: dict[str, Any] = {}
    ran: list[Stage] = []
    with writing(workspace), LazyCluster(workers, scheduler) as shared:
        for stage in stages_between(first, last):
            options = arguments.get(stage.name, {"run": run}) | stage.settings.pick(settings)
            if stage.name not in instead and needless.get(stage.name):
                continue
            call = instead.get(stage.name) or partial(getattr(dsde, stage.name), work, **options)
            with shared.use():
                summaries[stage.name] = run_stage(stage.name, call)
            ran.append(stage)
            if stage.name == "detect":
                _record_sources(Run.open(workspace, run), ran[:-1], settings, model)
    return summaries


def _record_sources(
    run: Run, earlier: list[Stage], settings: Mapping[str, Any], model: Location | None
) -> None:
    """The stages before detect have no run in which to record their own settings."""
    with run.updating() as record:
        record.model_home = None if model is None else Workspace(model).location
        for stage in earlier:
            given = stage.settings.parse(stage.settings.pick(settings))
            record.stage_settings[stage.name] = given.model_dump(mode="json")


def run_stage(name: str, call: StageCall) -> Any:
    runner = _runner.get()
    return call() if runner is None else runner(name, call)


@contextmanager
def running_stages_with(runner: StageRunner) -> Iterator[None]:
    """Inside, each stage goes through `runner`, which may show it as a task or as progress."""
    token = _runner.set(runner)
    try:
        yield
    finally:
        _runner.reset(token)
