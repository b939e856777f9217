"""A camera's work as Prefect shows it: a task for each stage, and one bar of progress."""

import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, cast
from uuid import UUID

from httpx import HTTPError
from prefect import Task
from prefect.artifacts import create_progress_artifact, update_progress_artifact
from prefect.cache_policies import NO_CACHE

from dsde.runtime.progress import telling_progress_to
from dsde.settings.stages import STAGES
from dsde.stages.pipeline import StageCall, running_stages_with

from .parts import Result, run_task

_UPDATE_SECONDS = 5.0
_ORDER = [stage.name for stage in STAGES]


def run_camera(verb: str, camera: str, work: Callable[[], Result]) -> Result:
    """Run `work` as a task, in which each stage is a task of its own."""

    def attempt() -> Result:
        bar = _Bar(camera)
        with running_stages_with(bar.run_stage), telling_progress_to(bar.advance):
            result = work()
        bar.finish()
        return result

    return run_task(f"{verb} {camera}", attempt)


class _Bar:
    """It appears with the first stage, so a scan with nothing to do leaves none."""

    def __init__(self, camera: str) -> None:
        self._camera, self._stage, self._shown_at = camera, _ORDER[0], 0.0
        self._id: UUID | None = None

    def run_stage(self, stage: str, call: StageCall) -> Any:
        self._stage = stage
        self._show(stage, self._percent(0))
        name = f"{self._camera}: {stage}"
        return Task(lambda: call(), name=name, cache_policy=NO_CACHE, persist_result=False)()

    def advance(self, step: str, share: float) -> None:
        if time.monotonic() - self._shown_at >= _UPDATE_SECONDS:
            self._show(f"{step.lower()}, {share:.0%}", self._percent(share))

    def finish(self) -> None:
        if self._id is not None:
            self._show("done", 100)

    def _percent(self, share: float) -> float:
        return 100 * (_ORDER.index(self._stage) + share) / len(_ORDER)

    def _show(self, words: str, percent: float) -> None:
        self._shown_at, description = time.monotonic(), f"`{self._camera}`: {words}"
        with suppress(HTTPError):  # the work matters more than its display
            if self._id is None:
                self._id = cast(UUID, create_progress_artifact(percent, description=description))
            else:
                update_progress_artifact(self._id, percent, description)
