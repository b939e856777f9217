"""What every flow is made of."""

import json
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

from prefect import Flow, Task
from prefect.cache_policies import NO_CACHE
from prefect.context import TaskRunContext
from prefect.logging.handlers import APILogHandler
from prefect.settings import get_current_settings
from prefect.states import State

from dsde.errors import InputError
from dsde.runtime.cluster import LazyCluster
from dsde.runtime.sharing import SharedContext
from dsde.settings.base import Settings

from . import retries
from .server import some_server

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

Location = str | Path

_NAMES_BYTES = 1024  # room for the parameters' names and defaults, which are sent too


class _SelfServingFlow(Flow[Arguments, Result]):
    def __call__(self, *arguments: Any, **options: Any) -> Any:
        _refuse_too_much(arguments, options)
        with some_server():
            return super().__call__(*arguments, **options)


def _refuse_too_much(*parameters: Any) -> None:
    """The server would answer with a bare HTTP 422."""
    size = len(json.dumps(parameters, separators=(",", ":"), default=str)) + _NAMES_BYTES
    if size > (most := get_current_settings().server.api.max_parameter_size) > 0:
        raise InputError(
            f"the flow's parameters take {size // 1024:,} KiB, and Prefect takes {most // 1024:,}; "
            "pass the folder in place of a list of its files"
        )


def flow(function: Callable[Arguments, Result]) -> Flow[Arguments, Result]:
    name = f"dsde-{function.__name__.replace('_', '-')}"
    return _SelfServingFlow(function, name=name, persist_result=False)


def run_task(name: str, action: Callable[[], Result]) -> Result:
    """Run `action` as a task. What is done already is known to the workspace, not to Prefect's cache."""

    def stage() -> Result:
        with _task_logs.held():
            return action()

    task = Task(
        stage,
        name=name,
        cache_policy=NO_CACHE,
        persist_result=False,
        retries=len(retries.DELAYS_SECONDS),
        retry_delay_seconds=retries.DELAYS_SECONDS,
        retry_condition_fn=_failed_in_passing,
    )
    return task()


def run_stage(shared: LazyCluster, stage: Callable[..., Result], *arguments: Any, **options: Any) -> Result:
    """Run a stage as a task on the flow's cluster."""

    def attempt() -> Result:
        try:
            with shared.use():
                return stage(*arguments, **options)
        except Exception:
            shared.close()  # the cluster may be what failed
            raise

    return run_task(stage.__name__, attempt)


@contextmanager
def _tidy_logs() -> Iterator[None]:
    """Our warnings go to the task's log. Dask's sixty lines about each cluster do not."""
    ours, dasks, handler = logging.getLogger("dsde"), logging.getLogger("distributed"), APILogHandler()
    if dasks.getEffectiveLevel() == logging.INFO:
        dasks.setLevel(logging.WARNING)
    handler.addFilter(lambda record: TaskRunContext.get() is not None)
    ours.addHandler(handler)
    try:
        yield
    finally:
        ours.removeHandler(handler)


_task_logs = SharedContext(_tidy_logs)  # one handler, however many cameras' tasks run side by side


def _failed_in_passing(task: Any, task_run: Any, state: State[Any]) -> bool:
    return isinstance(state.data, BaseException) and retries.is_passing(state.data)


def given(settings: Settings | None) -> dict[str, Any]:
    """Only what the caller set, since a stage takes some defaults from the workspace."""
    return {} if settings is None else settings.model_dump(exclude_unset=True)
