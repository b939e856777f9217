"""The Dask cluster that the stages share, and what their tasks need on its workers."""

import logging
import os
import sys
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeVar

from dsde.errors import InputError
from dsde.runtime.progress import progress_bar

if TYPE_CHECKING:
    from distributed import Client, Future

Result = TypeVar("Result")

# Workers are threads, which share one copy of the model, up to where the GIL would hold them back.
_THREADS_PER_PROCESS = 4
_CONNECT_SECONDS = 15
_LOCAL_CONFIG = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.tick.limit": "1h",
    # Dask's own values hand each frame's memory back to the system, and fault it in again.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 2**27,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 2**25,
}


class _Shared(NamedTuple):
    client: "Client"
    has_local_threads: bool


_shared: ContextVar[_Shared | None] = ContextVar("dsde_cluster", default=None)
_loaded: dict[Hashable, tuple[Hashable, Any]] = {}
_loading, _hiding = threading.RLock(), threading.Lock()


@contextmanager
def cluster(
    workers: int | None = None, scheduler: str | None = None, *, processes: bool = False
) -> Iterator["Client"]:
    """Connect to `scheduler`, or start a cluster on loopback. A stage inside another shares its cluster.

    `processes` gives each local worker a process of its own, for long work that holds the GIL.
    """
    if (shared := _shared.get()) is not None:
        if not (processes and shared.has_local_threads):
            yield shared.client
            return
        workers, scheduler = worker_count(shared.client), None
    check_cluster_choice(workers, scheduler)
    with _connect(scheduler) if scheduler else _start_local(workers, processes) as client:
        token = _shared.set(_Shared(client, not scheduler and max(client.nthreads().values()) > 1))
        try:
            with client.as_current():
                yield client
        finally:
            _shared.reset(token)
            forget_loaded()


def check_cluster_choice(workers: int | None, scheduler: str | None) -> None:
    if workers is not None and scheduler:
        raise InputError("give workers or a scheduler, not both: a scheduler has workers of its own")
    if workers is not None and workers < 1:
        raise InputError(f"workers: must be 1 or more (got {workers})")


@contextmanager
def _connect(address: str) -> Iterator["Client"]:
    from distributed import Client

    try:
        client = Client(address, timeout=_CONNECT_SECONDS)
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{address}: not a usable scheduler address ({error})") from None
    except OSError:
        raise ConnectionError(f"{address}: no Dask scheduler answers there") from None
    with client:
        if not client.nthreads():
            logging.getLogger("dsde").warning("%s: has no workers yet; waiting for one", address)
        yield client


@contextmanager
def _start_local(workers: int | None, processes: bool) -> Iterator["Client"]:
    import dask
    from dask.system import CPU_COUNT
    from distributed import Client, LocalCluster

    workers = workers or CPU_COUNT
    most = 1 if processes else _THREADS_PER_PROCESS
    threads = max(count for count in range(1, most + 1) if workers % count == 0)
    with dask.config.set(_LOCAL_CONFIG), _without_chatter():
        with _main_hidden():
            local = LocalCluster(
                n_workers=workers // threads,
                threads_per_worker=threads,
                processes=workers > threads,
                protocol="tcp://",  # the in-process one looks up a route to a public address
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                worker_dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                memory_limit=0,
                silence_logs=logging.CRITICAL,  # a task's error reaches the user as its exception
            )
        with local, Client(local) as client:
            yield client


@contextmanager
def _main_hidden() -> Iterator[None]:
    """A spawned process runs the caller's script again, unless it cannot see it. No task lives there."""
    with _hiding:
        main, sys.modules["__main__"] = sys.modules["__main__"], ModuleType("__main__")
        try:
            yield
        finally:
            sys.modules["__main__"] = main


@contextmanager
def _without_chatter() -> Iterator[None]:
    """Dask logs sixty lines about each cluster, which would land in the caller's own log."""
    log = logging.getLogger("distributed")
    level = log.level
    log.setLevel(max(level, logging.WARNING))
    try:
        yield
    finally:
        log.setLevel(level)


def worker_count(client: "Client") -> int:
    return max(1, sum(client.nthreads().values()))


def submit(client: "Client", function: Callable[..., Any], *arguments: Any) -> "Future":
    # Wrapped, so that Dask neither searches the arguments for keys nor hashes them.
    return client.submit(_Task(function, arguments), key=f"{function.__name__}-{os.urandom(8).hex()}")


class _Task:
    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        self.function, self.arguments = function, arguments

    def __call__(self) -> Any:
        import cv2

        cv2.setNumThreads(1)  # Dask decides how many cores are used
        return self.function(*self.arguments)


def run_tasks(
    client: "Client", function: Callable[..., Result], calls: Sequence[tuple[Any, ...]], description: str
) -> list[Result]:
    """Call `function` on the workers with each tuple of arguments; the results keep the order."""
    from distributed import as_completed

    if not calls:
        return []
    futures = [submit(client, function, *arguments) for arguments in calls]
    results = {}
    try:
        with progress_bar(description, len(futures)) as advance:
            for future in as_completed(futures):
                results[future.key] = future.result()
                future.release()  # or the death of its worker would have it done again
                advance(1)
    except BaseException:
        client.cancel(futures)
        raise
    return [results[future.key] for future in futures]


def once_per_worker(key: Hashable, load: Callable[[], Result]) -> Result:
    """What `load` gives, shared by this process's threads.

    A key is a tuple that starts with the kind of thing, and one thing of each kind is held at a time.
    """
    kind = key[0] if isinstance(key, tuple) else None
    with _loading:
        if kind not in _loaded or _loaded[kind][0] != key:
            _loaded.pop(kind, None)  # first, so that two tables are never in memory together
            _loaded[kind] = key, load()
        return _loaded[kind][1]


def threads_here() -> int:
    """This worker's threads. While one is in `once_per_worker`, the others' cores are free."""
    from distributed import get_worker

    try:
        return int(get_worker().state.nthreads)
    except ValueError:
        return 1


def forget_loaded() -> None:
    """Free what workers that are threads of this process have loaded."""
    with _loading:
        _loaded.clear()


def stop_if_cancelled() -> None:
    """Dask cannot interrupt a task, so a long one asks: it must not write on once its driver is gone."""
    from distributed.core import Status
    from distributed.worker import get_worker, thread_state

    if getattr(thread_state, "key", None) is None:
        return
    try:
        worker = get_worker()
    except ValueError:
        raise CancelledError from None
    task = worker.state.tasks.get(thread_state.key)
    if worker.status in (Status.closing, Status.closed) or task is None or task.state == "cancelled":
        raise CancelledError


@contextmanager
def shared_progress(client: "Client", description: str, total: int) -> Iterator[str]:
    """A bar that tasks advance by passing the topic given here to `report_progress`."""
    topic = f"dsde-progress-{os.urandom(8).hex()}"
    with progress_bar(description, total) as advance:
        client.subscribe_topic(topic, lambda event: advance(event[1]))
        try:
            yield topic
        finally:
            client.unsubscribe_topic(topic)


def report_progress(topic: str, amount: int) -> None:
    from distributed import get_worker

    get_worker().log_event(topic, amount)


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
