"""A scheduler, workers, an S3 server and the command, each with a network stack of its own."""

import os
import shutil
import signal
import sys
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

import dsde
from tests.support import s3
from tests.support.hosts import network
from tests.support.processes import DASK, DSDE, ROOT, wait_for
from tests.support.sites import FALL, PAPER, PAPER_FLAGS, QUIET, WALK, assert_same_results, record
from tests.support.tripwire import tripped

pytestmark = pytest.mark.slow

QUIETLY = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
SCHEDULER = "tcp://scheduler:8786"
SERVE_S3 = """
import boto3, threading
from moto.server import ThreadedMotoServer
ThreadedMotoServer("store", 9000).start()
boto3.client("s3").create_bucket(Bucket="site")
print("serving")
threading.Event().wait()
"""
DOWNLOAD = """
import sys
from dsde.store.workspace import Workspace
source, target = map(Workspace, sys.argv[1:])
for key in source.sizes(""):
    target.write_bytes(key, source.read_bytes(key))
"""


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    folder = tmp_path_factory.mktemp("local")
    for number, script in enumerate([WALK + FALL + "...", FALL + QUIET + ".", QUIET + WALK, FALL]):
        record(folder / "footage" / f"{number}.mp4", script)
    dsde.run(folder / "footage", folder / "work", workers=2, **PAPER)
    return SimpleNamespace(footage=folder / "footage", work=folder / "work")


def says(process, text):
    wait_for(lambda: text in process.log.read_text(), process)
    return process


def pauses(process):
    watched = psutil.Process(process.pid)
    wait_for(lambda: process.poll() is None and watched.status() == psutil.STATUS_STOPPED, process)


class Site:
    def __init__(self, hosts, footage):
        self.hosts, self.footage = hosts, footage
        for host in hosts.values():
            host.environment |= s3.environment("http://store:9000")
            host.environment["DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP"] = "11s"  # the least that Dask takes
        store = hosts["store"].start([sys.executable, "-c", SERVE_S3])
        self.start_scheduler()
        says(store, "serving")

    def start_scheduler(self):
        command = [*DASK, "scheduler", "--host", "scheduler", "--port", 8786, *QUIETLY]
        self.scheduler = says(self.hosts["scheduler"].start(command), "Scheduler at:")

    def worker(self, host, *tripwire):
        program = [*tripped(*tripwire), "dask"] if tripwire else DASK
        options = ["--host", host, "--nthreads", 1, "--no-nanny", "--memory-limit", 0, *QUIETLY]
        return self.hosts[host].start([*program, "worker", SCHEDULER, *options])

    def command(self, work, **environment):
        line = [*DSDE, "run", self.footage, "-o", work, "--scheduler", SCHEDULER, *PAPER_FLAGS]
        return self.hosts["driver"].start(line, **environment)

    def download(self, work, folder):
        assert self.hosts["driver"].run([sys.executable, "-c", DOWNLOAD, work, folder]) == (0, "")
        return folder


@pytest.fixture
def site(tmp_path, local, monkeypatch):
    for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_"))]:
        monkeypatch.delenv(name)
    with network(tmp_path, ["store", "scheduler", "driver", "first", "second", "third"]) as hosts:
        yield Site(hosts, local.footage)


def assert_ends_with(command, cause):
    assert command.wait() == 1
    output = command.log.read_text()
    assert output.splitlines()[-1].startswith(f"error: {SCHEDULER}: {cause}"), output
    assert "Traceback" not in output


def test_workers_that_die_are_cut_off_or_come_late_change_nothing(site, local, tmp_path):
    command = says(site.command("s3://site/cam[1]"), "has no workers yet")
    assert site.worker("first", r"^frames.zarr/luma/c/", 2, "kill").wait() == -signal.SIGKILL
    second = site.worker("second", "^runs/", 1, "pause")
    pauses(second)
    site.hosts["second"].cut_off()
    second.send_signal(signal.SIGCONT)
    site.worker("third")
    assert command.wait() == 0, command.log.read_text()
    assert "Traceback" not in command.log.read_text()
    assert_same_results(site.download("s3://site/cam[1]", tmp_path / "work"), local.work)


def test_a_lost_cluster_is_a_clear_error_and_the_next_command_completes_the_work(site, local, tmp_path):
    worker, command = site.worker("first", "^runs/", 1, "pause"), site.command("s3://site/gate")
    pauses(worker)
    site.scheduler.kill()
    worker.kill()
    site.start_scheduler()
    assert_ends_with(command, "the connection to the scheduler was lost")

    impatient = {"DASK_DISTRIBUTED__SCHEDULER__NO_WORKERS_TIMEOUT": "8s"}
    assert_ends_with(site.command("s3://site/gate", **impatient), "there has been no worker for 8 s")

    command = says(site.command("s3://site/gate", **impatient), "has no workers yet")
    site.scheduler.send_signal(signal.SIGSTOP)
    assert_ends_with(command, "the scheduler has not answered for 8 s")
    site.scheduler.send_signal(signal.SIGCONT)

    site.worker("second")
    command = site.command("s3://site/gate")
    assert command.wait() == 0, command.log.read_text()
    assert_same_results(site.download("s3://site/gate", tmp_path / "work"), local.work)


SLURM = """
ClusterName=test
SlurmctldHost=head
SlurmUser=root
AuthType=auth/none
CredType=cred/none
MpiDefault=none
ProctrackType=proctrack/pgid
TaskPlugin=task/none
SelectType=select/cons_tres
SlurmdParameters=config_overrides
MailProg=/bin/true
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool-%n
SlurmctldPidFile={folder}/head.pid
SlurmdPidFile={folder}/%n.pid
NodeName=node[1-2] CPUs=2 RealMemory=4096
PartitionName=all Nodes=ALL Default=YES
"""


@pytest.mark.skipif(not all(map(shutil.which, ["slurmctld", "slurmd", "sbatch"])), reason="needs SLURM")
def test_the_slurm_recipe_runs_on_two_nodes(local, tmp_path):
    (tmp_path / "slurm.conf").write_text(SLURM.format(folder=tmp_path))
    with network(tmp_path, ["head", "node1", "node2"]) as hosts:
        for host in hosts.values():
            host.environment["SLURM_CONF"] = str(tmp_path / "slurm.conf")
        head = hosts["head"]
        daemons = [head.start(["slurmctld", "-D"])]
        daemons += [hosts[name].start(["slurmd", "-D"]) for name in ("node1", "node2")]
        wait_for(lambda: head.run(["sinfo", "-h", "-o", "%D %T"]) == (0, "2 idle\n"), *daemons)
        size = ["--ntasks=2", "--cpus-per-task=2", "--time=8", "--output=job.log"]
        job = [ROOT / "deploy/slurm.sbatch", "run", local.footage, "-o", "work", *PAPER_FLAGS]
        path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
        code, output = head.run(["sbatch", "--wait", *size, *job], PATH=path)
        output += (tmp_path / "job.log").read_text()
        assert code == 0, output
    assert all(f"Register worker addr: tls://{hosts[name].address}" in output for name in ("node1", "node2"))
    assert_same_results(tmp_path / "work", local.work)
    assert not list(tmp_path.glob(".dsde-job-*"))
