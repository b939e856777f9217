"""One cluster for a series of stages, some of which may not need it or may outlive it."""

from contextlib import ExitStack
from typing import Self

from dsde.pipeline.cluster import check_cluster_choice, cluster


class LazyCluster:
    """Stages share it between `open` and `close`. After a fault, closing and opening connects anew."""

    def __init__(self, workers: int | None = None, scheduler: str | None = None) -> None:
        check_cluster_choice(workers, scheduler)
        self._choice = workers, scheduler
        self._held: ExitStack | None = None

    def open(self) -> None:
        if self._held is None:
            held = ExitStack()
            held.enter_context(cluster(*self._choice))
            self._held = held

    def close(self) -> None:
        held, self._held = self._held, None
        if held is not None:
            held.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
