"""The Dask cluster that the stages share, and what their tasks need on its workers."""

import os
import threading
from collections import OrderedDict, defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Self, TypeVar

import psutil

from dsde.errors import InputError
from dsde.runtime.progress import progress_bar

if TYPE_CHECKING:
    from distributed import Client, Future

    from dsde.runtime.connection import Connection

Result = TypeVar("Result")

# What a worker's process keeps of each kind of thing, such as the models of several cameras.
_MOST_LOADED, _MOST_LOADED_BYTES = 16, 2**30

_current: ContextVar["Connection | None"] = ContextVar("dsde_cluster", default=None)
_busy_threads: list[int] = []  # an entry for each `with` that uses a cluster


@contextmanager
def cluster(
    workers: int | None = None, scheduler: str | None = None, *, processes: bool = False
) -> Iterator["Client"]:
    """Connect to `scheduler`, or start a cluster on loopback. A stage inside another shares its cluster.

    `processes` gives each local worker a process of its own, for long work that holds the GIL.
    """
    with ExitStack() as held:
        if (connection := _current.get()) is None:
            connection = held.enter_context(_new_connection(workers, scheduler, processes))
        elif processes and connection.has_local_threads:
            connection = held.enter_context(connection.in_processes.held())
        yield held.enter_context(_using(connection))


@contextmanager
def _new_connection(workers: int | None, scheduler: str | None, processes: bool) -> Iterator["Connection"]:
    from dsde.runtime.connection import connect, start_local

    check_cluster_choice(workers, scheduler)
    try:
        with connect(scheduler) if scheduler else start_local(workers, processes) as connection:
            yield connection
    finally:
        forget_loaded()


@contextmanager
def _using(connection: "Connection") -> Iterator["Client"]:
    token, thread = _current.set(connection), threading.get_ident()
    _busy_threads.append(thread)
    try:
        with connection.current():
            yield connection.client
    finally:
        _busy_threads.remove(thread)
        _current.reset(token)


class LazyCluster:
    """One cluster for many stages and threads, started when the first needs it."""

    def __init__(self, workers: int | None = None, scheduler: str | None = None) -> None:
        check_cluster_choice(workers, scheduler)
        self._choice, self._lock = (workers, scheduler), threading.Lock()
        self._connection, self._started = _current.get(), ExitStack()

    @contextmanager
    def use(self) -> Iterator["Client"]:
        """The stages inside run on the cluster. If it was lost, this connects anew."""
        with self._lock:
            connection = _current.get() or self._connection
            if connection is None or connection.is_lost:
                connection = self._started.enter_context(_new_connection(*self._choice, False))
                self._connection = connection
        with _using(connection) as client:
            yield client

    def open(self) -> None:
        """As `use`, from now until `close`; for a caller with one thread."""
        if _current.get() is None:
            self._started.enter_context(self.use())

    def close(self) -> None:
        """Only when no thread is using it."""
        self._connection = None
        self._started.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def check_cluster_choice(workers: int | None, scheduler: str | None) -> None:
    if workers is not None and scheduler:
        raise InputError("give workers or a scheduler, not both: a scheduler has workers of its own")
    if workers is not None and workers < 1:
        raise InputError(f"workers: must be 1 or more (got {workers})")


def worker_count(client: "Client") -> int:
    """The threads that the cluster has now. More may join, so long work asks again."""
    return max(1, sum(client.nthreads().values()))


def finishes_soon(future: "Future") -> bool:
    """Wait a moment for a task's end, so that the caller can look for new workers meanwhile."""
    with suppress(TimeoutError, CancelledError):
        future.exception(timeout=2)
    return bool(future.done())


def submit(
    client: "Client", function: Callable[..., Any], *arguments: Any, needs: Sequence["Future"] = ()
) -> "Future":
    """The results of `needs` follow the `arguments`."""
    # Wrapped, so that Dask neither searches the arguments for keys nor hashes them.
    return client.submit(_Task(function, arguments), *needs, key=f"{function.__name__}-{os.urandom(8).hex()}")


class _Task:
    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        self.function, self.arguments = function, arguments

    def __call__(self, *results: Any) -> Any:
        import cv2

        cv2.setNumThreads(1)  # Dask decides how many cores are used
        return self.function(*self.arguments, *results)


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


def compute_and_forget(collection: Any) -> Any:
    """`compute`, where the next computation shares keys with this one.

    Dask fuses each graph in its own way, and can deadlock if it is sent another task under a key that it
    still holds. A release may reach the scheduler after the next graph; a cancellation cannot.
    """
    if (connection := _current.get()) is None:
        return collection.compute()
    future = connection.client.compute(collection)
    try:
        return future.result()
    finally:
        future.cancel()


@dataclass
class _Loaded:
    loading: threading.Lock = field(default_factory=threading.Lock)
    value: Any = None
    size: int | None = None  # bytes, once it is loaded


_loaded: defaultdict[Hashable, OrderedDict[Hashable, _Loaded]] = defaultdict(OrderedDict)
_loaded_lock = threading.Lock()


def once_per_worker(key: Hashable, load: Callable[[], Result]) -> Result:
    """What `load` gives, shared by this process's threads.

    A key is a tuple that starts with the kind of thing. Of each kind, the last used are held, within
    a bound on their number and their memory.
    """
    with _loaded_lock:
        held = _loaded[key[0] if isinstance(key, tuple) else None]
        if key not in held:
            _make_room(held)  # first, so that two large tables are never in memory together
            held[key] = _Loaded()
        held.move_to_end(key)
        entry = held[key]
    with entry.loading:
        if entry.size is None:
            process = psutil.Process()
            before = process.memory_info().rss  # the one measure that covers arrays and networks alike
            entry.value = load()
            entry.size = max(0, process.memory_info().rss - before)
        return entry.value


def _make_room(held: OrderedDict[Hashable, _Loaded]) -> None:
    """For one more, as large as the largest."""
    sizes = [entry.size or 0 for entry in held.values()]
    coming = max(sizes, default=0)
    while sizes and (len(sizes) >= _MOST_LOADED or sum(sizes) + coming > _MOST_LOADED_BYTES):
        held.popitem(last=False)
        del sizes[0]


def forget_loaded() -> None:
    """Free what workers that are threads of this process have loaded, unless other stages are at work."""
    if set(_busy_threads) <= {threading.get_ident()}:
        with _loaded_lock:
            _loaded.clear()


def threads_here() -> int:
    """This worker's threads. While one is in `once_per_worker`, the others' cores are free."""
    from distributed import get_worker

    try:
        return int(get_worker().state.nthreads)
    except ValueError:
        return 1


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
