"""Dropping the scheduled runs that were missed while no worker was free."""

from datetime import UTC, datetime
from typing import Any

from prefect import get_client
from prefect.client.schemas.filters import FlowRunFilter
from prefect.context import FlowRunContext
from prefect.states import Cancelled


def cancel_missed_runs() -> None:
    """Cancel this deployment's other overdue runs. The one that has started does the work of them all."""
    context = FlowRunContext.get()
    own = context.flow_run if context else None
    if own is None or not own.auto_scheduled:
        return
    overdue = FlowRunFilter.model_validate(
        {
            "deployment_id": {"any_": [own.deployment_id]},
            "state": {"type": {"any_": ["SCHEDULED"]}},
            "expected_start_time": {"before_": datetime.now(UTC)},
        }
    )
    with get_client(sync_client=True) as client:
        runs: list[Any] = []
        while page := client.read_flow_runs(flow_run_filter=overdue, offset=len(runs)):
            runs += page
        for run in runs:
            if run.auto_scheduled and run.parameters == own.parameters:
                client.set_flow_run_state(run.id, Cancelled(message=f"Missed; {own.name} does its work."))
