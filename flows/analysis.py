"""The flows that label and measure."""

from typing import Any

import dsde
from dsde.runtime.cluster import LazyCluster
from dsde.settings.baseline import BaselineSettings
from dsde.settings.classify import ClassifySettings, TrainSettings
from dsde.settings.evaluate import EvaluateSettings
from dsde.settings.simulate import DEFAULT_OUTPUT, SimulationSettings

from .artifacts import leave_summary
from .parts import Location, flow, given, run_stage, run_task


@flow
def classification(
    work: Location,
    settings: ClassifySettings | None = None,
    run: str = "default",
    classifier: Location | None = None,
    labels: Location | list[Location] | None = None,
    training: TrainSettings | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> dict[str, Any]:
    """Label a run's detections and events. With `labels`, train the workspace's classifier first.

    Args:
        work: The workspace: a folder or an s3:// address.
        settings: The options of `dsde.classify`, as a dict.
        run: The run's name.
        classifier: Another workspace or a classifier file to use in place of the workspace's own.
        labels: Label files or folders to train on.
        training: The options of `dsde.train`, as a dict.
        workers: Local workers. Default: one a core.
        scheduler: The address of a Dask scheduler to use in their place.

    Returns:
        The stages' summaries, under `train` and `classify`. It is also left as the artifact `dsde-
        classification`.
    """
    if labels is not None and classifier is not None:
        raise dsde.InputError("give labels to train on or a classifier to use, not both")
    summary = {}
    with LazyCluster(workers, scheduler) as shared:
        if labels is not None:
            summary["train"] = run_stage(shared, dsde.train, work, labels, run=run, **given(training))
        summary["classify"] = run_stage(
            shared, dsde.classify, work, run=run, classifier=classifier, **given(settings)
        )
    leave_summary("classification", summary)
    return summary


@flow
def evaluation(
    work: Location,
    labels: Location,
    settings: EvaluateSettings | None = None,
    run: str | list[str] = "default",
) -> dict[str, Any]:
    """Measure one run, or several side by side, against labels.

    Args:
        work: The workspace: a folder or an s3:// address.
        labels: The labels, in any format that `dsde.evaluate` reads.
        settings: The options of `dsde.evaluate`, as a dict.
        run: The run's name, or several names.

    Returns:
        The summary of `dsde.evaluate`. It is also left as the artifact `dsde-evaluation`.
    """
    summary = run_task("evaluate", lambda: dsde.evaluate(work, labels=labels, run=run, **given(settings)))
    leave_summary("evaluation", summary)
    return summary


@flow
def baseline(
    work: Location,
    settings: BaselineSettings | None = None,
    run: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> dict[str, Any]:
    """Make a run with another method, to compare with.

    Args:
        work: The workspace: a folder or an s3:// address.
        settings: The options of `dsde.baseline`, as a dict.
        run: The run's name. Default: the method's.
        workers: Local workers. Default: one a core.
        scheduler: The address of a Dask scheduler to use in their place.

    Returns:
        The summary of `dsde.baseline`. It is also left as the artifact `dsde-baseline`.
    """
    with LazyCluster(workers, scheduler) as shared:
        summary = run_stage(shared, dsde.baseline, work, run=run, **given(settings))
    leave_summary("baseline", summary)
    return summary


@flow
def simulation(
    output: Location = DEFAULT_OUTPUT,
    settings: SimulationSettings | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> list[dict[str, Any]]:
    """Run the paper's simulation study, or finish one that was interrupted.

    Args:
        output: The folder for its tables and plots.
        settings: The options of `dsde.simulate`, as a dict.
        workers: Local workers. Default: one a core.
        scheduler: The address of a Dask scheduler to use in their place.

    Returns:
        The table of `dsde.simulate`, a row for each sample size and estimator. It is also left as the
        artifact `dsde-simulation`.
    """
    with LazyCluster(workers, scheduler) as shared:
        rows = run_stage(shared, dsde.simulate, output, **given(settings))
    leave_summary("simulation", {f"N = {row['n']}, {row['estimator']}": _measures(row) for row in rows})
    return rows


def _measures(row: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in row.items() if name not in ("n", "estimator")}
