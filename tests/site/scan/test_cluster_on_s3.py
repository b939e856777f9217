"""A Dask scheduler and its workers as processes of their own, with the workspace on an S3 server."""

import signal
import uuid
from contextlib import ExitStack
from types import SimpleNamespace

import psutil
import pytest
from distributed import Client

import dsde
from dsde.errors import BusyError
from dsde.store import lock
from dsde.store.workspace import Workspace
from tests.support import tripwire
from tests.support.processes import DASK, announced, family, listening_hosts, running, wait_for
from tests.support.s3 import s3_server
from tests.support.sites import (
    FALL,
    PAPER,
    PAPER_FLAGS,
    WALK,
    assert_same_results,
    record,
    write_site,
)

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@pytest.fixture(scope="module")
def s3():
    with s3_server():
        yield


@pytest.fixture(scope="module")
def dask(s3, tmp_path_factory):
    folder = tmp_path_factory.mktemp("dask")
    with ExitStack() as held:
        scheduler = held.enter_context(running([*DASK, "scheduler", "--port", 0, *LOOPBACK], folder / "log"))
        address = announced(scheduler, "Scheduler at:")
        worker = [*DASK, "worker", address, "--nthreads", 1, "--no-nanny", "--memory-limit", 0, *LOOPBACK]
        workers = [held.enter_context(running(worker, folder / f"log{number}")) for number in range(2)]
        wait_for(
            lambda: all("Registered to" in each.log.read_text() for each in workers), scheduler, *workers
        )
        yield SimpleNamespace(address=address, scheduler=scheduler, workers=workers)


@pytest.fixture
def remote(s3, classifier):
    workspace = Workspace(f"s3://site/{uuid.uuid4().hex}")
    workspace.write_bytes("classifier.npz", classifier.read_bytes())
    return workspace


def test_two_workers_on_s3_match_a_local_run_and_repair_it(dask, remote, clean):
    on_dask = {"scheduler": dask.address}
    dsde.run(clean.footage, remote.location, **on_dask, **PAPER)
    assert_same_results(remote, clean.work)
    with Client(dask.address, set_as_default=False) as client:
        executed = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert len(executed) == 2
    assert min(executed.values()) > 0
    processes = [member for each in (dask.scheduler, *dask.workers) for member in family(each)]
    assert listening_hosts(processes) == {"127.0.0.1"}
    assert remote.names("models") == ["behaviour", "paper.zarr"]
    assert not remote.exists(lock.LOCK_KEY)

    remote.write_bytes("frames.zarr/luma/c/1/1/0", b"rot")
    remote.remove("frames.zarr/luma/c/9/0/0")
    remote.remove("runs")
    assert [each["cause"] for each in dsde.verify(remote.location, **on_dask)["damaged"]] == [
        "corrupt",
        "missing",
    ]
    dsde.run(clean.footage, remote.location, **on_dask, **PAPER)
    assert_same_results(remote, clean.work)


def test_a_scan_keeps_its_workspaces_on_s3(dask, tmp_path):
    top = {"workspaces": "s3://site/cameras", "scheduler": dask.address}
    site = write_site(tmp_path, top=top, keep_days=0, refresh_hours=0)
    record(tmp_path / "north/1.mp4", WALK + FALL)
    assert dsde.scan(site)["north"]["events"] == 2
    record(tmp_path / "north/2.mp4", FALL)
    summary = dsde.scan(site)["north"]
    assert (summary["events"], summary["refreshed"], summary["dropped_frames"]) == (3, True, 50)
    assert Workspace("s3://site/cameras/north").names("frames.zarr/luma/c") == []
    assert dsde.scan(site)["north"]["status"] == "unchanged"


def test_a_live_writer_keeps_the_lease_and_a_dead_one_loses_it(dask, remote, clean, tmp_path):
    command = ["run", clean.footage, "-o", remote.location, "--scheduler", dask.address, *PAPER_FLAGS]
    with running([*tripwire.tripped("recordings.json", 2, "pause"), *command], tmp_path / "log") as first:
        wait_for(lambda: psutil.Process(first.pid).status() == psutil.STATUS_STOPPED, first)
        with pytest.raises(BusyError, match=f"process {first.pid}"):
            dsde.run(clean.footage, remote.location, scheduler=dask.address, **PAPER)
    assert remote.exists(lock.LOCK_KEY)
    dsde.run(clean.footage, remote.location, scheduler=dask.address, **PAPER)
    assert_same_results(remote, clean.work)


def test_a_missing_bucket_is_bad_input(s3, clean):
    with pytest.raises(dsde.InputError, match="the bucket does not exist"):
        dsde.ingest(clean.footage, "s3://absent/work")


def test_a_worker_killed_in_mid_run_changes_nothing(dask, remote, clean):
    """Last, since it leaves the cluster a worker short."""
    with Client(dask.address, set_as_default=False) as client:
        client.run(tripwire.arm, "/parts/", 1, "kill", workers=[min(client.nthreads())])
    dsde.run(clean.footage, remote.location, scheduler=dask.address, **PAPER)
    assert {worker.poll() for worker in dask.workers} == {None, -signal.SIGKILL}
    assert_same_results(remote, clean.work)
