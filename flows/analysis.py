"""The flows that label and measure."""

from typing import Any

import dsde
from dsde.runtime.cluster import LazyCluster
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
    """Label a run's detections and events. With `labels`, train the workspace's classifier first."""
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
    """Measure one run, or several side by side, against labels."""
    summary = run_task("evaluate", lambda: dsde.evaluate(work, labels=labels, run=run, **given(settings)))
    leave_summary("evaluation", summary)
    return summary


@flow
def simulation(
    output: Location = DEFAULT_OUTPUT,
    settings: SimulationSettings | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> list[dict[str, Any]]:
    """Run the paper's simulation study, or finish one that was interrupted."""
    with LazyCluster(workers, scheduler) as shared:
        rows = run_stage(shared, dsde.simulate, output, **given(settings))
    leave_summary("simulation", {f"N = {row['n']}, {row['estimator']}": _measures(row) for row in rows})
    return rows


def _measures(row: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in row.items() if name not in ("n", "estimator")}
