"""A client of a Dask cluster: starting or reaching one, and giving up on one that is lost."""

import asyncio
import logging
import sys
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from importlib.machinery import ModuleSpec
from typing import Any

import dask
from dask.system import CPU_COUNT
from dask.utils import parse_timedelta
from distributed import Client, Future, KilledWorker, LocalCluster, Nanny
from distributed.client import _current_client
from distributed.comm import CommClosedError
from distributed.scheduler import NoValidWorkerError, NoWorkerError

from dsde.errors import DsdeError, InputError
from dsde.runtime.sharing import SharedContext

log = logging.getLogger("dsde")

# Workers are threads, which share one copy of the model, up to where the GIL would hold them back.
_THREADS_PER_PROCESS = 4
_CONNECT_SECONDS = 15
_DEADLINE_SETTING, _DEFAULT_DEADLINE = "distributed.scheduler.no-workers-timeout", "2 minutes"
_LOCAL_CONFIG = {
    "distributed.scheduler.worker-ttl": None,  # or Ctrl-Z and a laptop's sleep pass for a worker's death
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.tick.limit": "1h",
    # Dask's own values hand each frame's memory back to the system, and fault it in again.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 2**27,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 2**25,
}
_ALL_PAUSED = "every worker has been paused, as when short of memory,"
_GOES_ON = "finished work is kept, and the same command goes on from it"


class ClusterError(DsdeError, ConnectionError):
    """The cluster's workers or scheduler are gone. Another try may succeed. The CLI exits 1."""


class Connection:
    """Any number of threads may use one at a time."""

    def __init__(self, client: Client, name: str, has_local_threads: bool) -> None:
        self.client, self.name, self.has_local_threads = client, name, has_local_threads
        self.in_processes = SharedContext(lambda: start_local(sum(client.nthreads().values()), True))
        self._fault: str | None = None

    @property
    def is_lost(self) -> bool:
        return self._fault is not None or self.client.status != "running"

    @contextmanager
    def current(self) -> Iterator[None]:
        """This thread's Dask collections compute on the cluster, and its faults become ClusterError."""
        token = _current_client.set(self.client)  # `as_current` also changes settings that threads share
        try:
            yield
        except DsdeError:
            raise
        except Exception as error:
            if cause := self._cause(error):
                raise ClusterError(f"{self.name}: {cause}; {_GOES_ON}") from None
            raise
        finally:
            _current_client.reset(token)

    def _cause(self, error: Exception) -> str | None:
        if self._fault:
            return self._fault
        if isinstance(error, KilledWorker):
            deaths = error.allowed_failures + 1
            return f"{deaths} workers in turn died on one task, most often for lack of memory"
        if isinstance(error, NoWorkerError):  # the scheduler has a deadline of its own
            return f"there has been no worker for {error.timeout:g} s"
        if isinstance(error, NoValidWorkerError):
            return f"{_ALL_PAUSED} for {error.timeout:g} s"
        reason = getattr(error, "reason", "unknown")
        if self.is_lost or isinstance(error, CommClosedError) or reason == "scheduler-connection-lost":
            return "the connection to the scheduler was lost"
        return f"the scheduler cancelled the work ({reason})" if isinstance(error, CancelledError) else None

    @contextmanager
    def watched(self) -> Iterator["Connection"]:
        """Dask itself waits for ever for a worker, and for a scheduler that has frozen."""
        deadline = parse_timedelta(dask.config.get(_DEADLINE_SETTING, None) or _DEFAULT_DEADLINE)
        loop: Any = self.client.loop
        watch = asyncio.run_coroutine_threadsafe(self._watch(deadline), loop.asyncio_loop)
        loop.add_callback(_ignore_unread_errors)
        try:
            yield self
        finally:
            watch.cancel()

    async def _watch(self, deadline: float) -> None:
        step, waited = min(5, deadline / 4), 0.0
        while waited < deadline:
            asking = asyncio.ensure_future(self._obstacle(step))
            await asyncio.sleep(step)
            obstacle = await asking
            waited = waited + step if obstacle else 0  # in steps, so that a pause of our own is not counted
        self._fault = f"{obstacle} for {deadline:g} s"
        await self.client.rpc.close()  # ends the calls that await an answer
        while True:
            with suppress(Exception):
                futures: list[Future] = [Future(key, self.client) for key in list(self.client.futures)]
                await self.client.cancel(futures, asynchronous=True)
            await asyncio.sleep(0.2)

    async def _obstacle(self, seconds: float) -> str | None:
        try:
            scheduler: Any = self.client.scheduler
            workers = (await asyncio.wait_for(scheduler.identity(n_workers=-1), seconds))["workers"].values()
        except Exception:
            return "the scheduler has not answered"
        is_waiting = any(not state.done() for state in list(self.client.futures.values()))
        if not is_waiting or any(map(_can_work, workers)):
            return None
        return _ALL_PAUSED if workers else "there has been no worker"


def _can_work(worker: dict[str, Any]) -> bool:
    """A paused worker starts no task, but may free its memory by finishing one."""
    return bool(worker["status"] != "paused" or worker["metrics"].get("task_counts", {}).get("executing"))


@contextmanager
def connect(address: str) -> Iterator[Connection]:
    with _settings.held():
        try:
            client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (ValueError, TypeError, RuntimeError) as error:
            raise InputError(f"{address}: not a usable scheduler address ({error})") from None
        except OSError:
            raise ClusterError(f"{address}: no Dask scheduler answers there") from None
        try:
            with Connection(client, address, has_local_threads=False).watched() as connection:
                with connection.current():
                    if not client.nthreads():
                        log.warning("%s: has no workers yet; waiting for one", address)
                yield connection
        finally:
            with suppress(TimeoutError):  # a lost scheduler says no goodbye
                client.close(timeout=5)


@contextmanager
def start_local(workers: int | None, processes: bool) -> Iterator[Connection]:
    workers = workers or CPU_COUNT
    most = 1 if processes else _THREADS_PER_PROCESS
    threads = max(count for count in range(1, most + 1) if workers % count == 0)
    with (
        _settings.held(),
        LocalCluster(
            n_workers=workers // threads,
            threads_per_worker=threads,
            processes=workers > threads,
            worker_class=_ScriptSafeNanny if workers > threads else None,
            protocol="tcp://",  # the in-process one looks up a route to a public address
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            memory_limit=0,
            silence_logs=logging.CRITICAL,  # a task's error reaches the user as its exception
        ) as local,
    ):
        client = Client(local, set_as_default=False)
        try:
            client.run(_ignore_unread_errors)
            with Connection(client, "the local cluster", threads > 1).watched() as connection:
                yield connection
        finally:
            client.close()


class _ScriptSafeNanny(Nanny):
    """A spawned process, a restarted one too, would run the caller's script again. No task lives there."""

    async def instantiate(self) -> Any:
        with _main_hidden.held():
            return await super().instantiate()


@contextmanager
def _hide_main() -> Iterator[None]:
    main = sys.modules["__main__"]
    spec, main.__spec__ = getattr(main, "__spec__", None), ModuleSpec("__main__", None)
    try:
        yield  # multiprocessing leaves a module of that name alone
    finally:
        main.__spec__ = spec


@contextmanager
def _apply_settings() -> Iterator[None]:
    """Dask logs sixty lines about each cluster, and a traceback for each fault that we report."""
    levels = {"distributed": logging.WARNING, "distributed.client": logging.CRITICAL}
    before = {name: logging.getLogger(name).level for name in levels}
    for name, level in levels.items():
        logging.getLogger(name).setLevel(max(level, before[name]))
    try:
        with dask.config.set(_LOCAL_CONFIG, scheduler=None):  # with none named, the current client is used
            yield
    finally:
        for name, level in before.items():
            logging.getLogger(name).setLevel(level)


_main_hidden, _settings = SharedContext(_hide_main), SharedContext(_apply_settings)


def _ignore_unread_errors() -> None:
    """Closing a cluster breaks connections that nobody reads any more, and asyncio would report each."""

    def handle(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
        if not context["message"].endswith("exception was never retrieved"):
            loop.default_exception_handler(context)

    asyncio.get_running_loop().set_exception_handler(handle)
