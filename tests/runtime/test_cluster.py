"""The shared cluster: side-by-side threads, lost workers, and what workers keep loaded."""

import asyncio
import gc
import io
import mmap
import os
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import dask
import numpy as np
import pytest
from distributed import Status, get_worker
from rich.console import Console

from dsde.runtime import cluster as module
from dsde.runtime import progress
from dsde.runtime.cluster import LazyCluster, cluster, finishes_soon, forget_loaded, once_per_worker, submit
from dsde.runtime.connection import ClusterError, start_local
from tests.support.processes import finished, wait_for


def where():
    return dask.delayed(lambda: get_worker().scheduler.address, pure=False)().compute()


def test_threads_share_one_cluster_and_leave_dasks_settings_as_they_were(monkeypatch):
    together, screen = threading.Barrier(3, timeout=120), io.StringIO()
    monkeypatch.setattr(progress, "_console", Console(file=screen))

    def camera(number):
        with shared.use(), cluster() as client, progress.progress_bar(f"camera {number}", 1):
            together.wait()
            time.sleep(0.1 * number)  # they leave in the order they came, unlike nested contexts
            assert module.run_tasks(client, abs, [(-number,)], "Task") == [number]
            return where()

    with dask.config.set(scheduler="sync"):
        with LazyCluster(2) as shared, ThreadPoolExecutor(3) as pool:
            assert len(set(pool.map(camera, range(3)))) == 1
        assert dask.config.get("scheduler") == "sync"
    assert [screen.getvalue().count(f"camera {number}") for number in range(3)] == [1, 1, 1]


def test_with_no_worker_left_the_wait_ends_and_the_next_use_connects_anew():
    def lose_the_worker(client):
        theirs.client.cluster.scale(0)
        wait_for(lambda: not client.nthreads())
        assert not finishes_soon(submit(client, abs, 1))
        module.run_tasks(client, abs, [(1,)], "Task")

    with (
        start_local(1, False) as theirs,
        dask.config.set({"distributed.scheduler.no-workers-timeout": "4s"}),
        LazyCluster(scheduler=theirs.client.scheduler.address) as shared,
    ):
        with pytest.raises(ClusterError, match="no worker for 4 s"), shared.use() as client:
            lose_the_worker(client)
        theirs.client.cluster.scale(1)
        with shared.use() as client:
            assert module.run_tasks(client, abs, [(-1,)], "Task") == [1]


def test_a_worker_that_is_paused_for_memory_does_not_hold_the_command_for_ever():
    def pause(dask_worker):
        dask_worker.status = Status.paused

    with start_local(1, False) as theirs, dask.config.set({"distributed.scheduler.no-workers-timeout": "3s"}):
        theirs.client.run(pause)
        with (
            pytest.raises(ClusterError, match="paused, as when short of memory, for 3 s"),
            cluster(scheduler=theirs.client.scheduler.address) as client,
        ):
            module.run_tasks(client, abs, [(1,)], "Task")


def test_a_local_worker_is_never_given_up_for_its_silence_and_unread_errors_stay_unsaid(caplog):
    async def leave_an_error_unread():
        asyncio.get_running_loop().create_future().set_exception(ConnectionResetError())
        gc.collect()

    with cluster(1) as client:
        assert "worker-ttl" not in client.cluster.scheduler.periodic_callbacks
        client.sync(leave_an_error_unread)
    assert "never retrieved" not in caplog.text


@pytest.mark.slow
def test_a_task_that_kills_its_workers_is_explained_and_their_restarts_do_not_run_the_script(tmp_path):
    (tmp_path / "script.py").write_text(
        "import os, dask, dsde\n"
        "from dsde.runtime.cluster import cluster, run_tasks\n"
        "print('the script runs')\n"
        "dask.config.set({'distributed.scheduler.allowed-failures': 2})\n"
        "with cluster(2, processes=True) as client:\n"
        "    run_tasks(client, os._exit, [(1,)], 'Task')\n"
    )
    code, output = finished([sys.executable, "script.py"], tmp_path / "log")
    assert code == 1
    assert "ClusterError: the local cluster: 3 workers in turn died on one task" in output
    assert output.count("the script runs") == 1


@pytest.fixture
def loads():
    forget_loaded()
    yield []
    forget_loaded()


def test_a_worker_holds_the_last_used_models_within_its_memory(loads, monkeypatch):
    monkeypatch.setattr(module, "_MOST_LOADED_BYTES", 100 * 2**20)

    def load(camera):
        loads.append(camera)
        fresh = np.frombuffer(mmap.mmap(-1, 40 * 2**20), np.uint8)  # never memory that another test freed
        fresh[:] = 1
        return fresh

    for camera in "ababacab":
        once_per_worker(("model", camera), lambda camera=camera: load(camera))
        once_per_worker(("other kind",), lambda: loads.append("-"))
    assert "".join(loads) == "a-bcb"


def test_a_worker_holds_only_so_many_small_things(loads):
    for number in [*range(module._MOST_LOADED + 1), 1, 0]:
        once_per_worker(("cube", number), lambda number=number: loads.append(number))
    assert loads == [*range(module._MOST_LOADED + 1), 0]


def test_a_slow_load_holds_up_only_those_who_need_it(loads):
    began, may_end = threading.Event(), threading.Event()

    def slow():
        began.set()
        loads.append(may_end.wait(60))
        return os.urandom(8)

    with ThreadPoolExecutor(2) as pool:
        waiting = [pool.submit(once_per_worker, ("model", "slow"), slow) for _ in range(2)]
        began.wait()
        once_per_worker(("model", "quick"), may_end.set)
    assert waiting[0].result() == waiting[1].result()
    assert loads == [True]
