"""Real processes on loopback, and waiting for what they do."""

import os
import re
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

ROOT = Path(__file__).parents[2]
DSDE = [sys.executable, "-m", "dsde"]
PREFECT = [sys.executable, "-m", "prefect", "--no-prompt"]
DASK = [sys.executable, "-m", "dask"]


def wait_for(condition, *processes, seconds=400):
    """What `condition` gives once that is true. Fails at once if one of the processes ends first."""
    deadline = time.monotonic() + seconds
    while True:
        ended = [process for process in processes if process.poll() is not None]
        if result := condition():
            return result
        logs = "\n".join(process.log.read_text()[-3000:] for process in ended or processes)
        assert not ended, f"{ended[0].args} ended:\n{logs}"
        assert time.monotonic() < deadline, f"timed out:\n{logs}"
        time.sleep(0.1)


def announced(process, pattern):
    """The address that a process started on port 0 gives in its log."""
    return wait_for(
        lambda: re.search(pattern + r"\s+(\w+://127.0.0.1:\d+)\s", process.log.read_text()), process
    )[1]


def is_running(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def family(process):
    with suppress(psutil.NoSuchProcess):
        return [parent := psutil.Process(process.pid), *parent.children(recursive=True)]
    return []


def listening_hosts(processes):
    hosts = set()
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            hosts |= {each.laddr.ip for each in process.net_connections() if each.status == "LISTEN"}
    return hosts


@contextmanager
def running(command, log, *, environment=None, cwd=None):
    """A process whose output goes to `log`. It is killed at the end, with its children."""
    with log.open("w") as output:
        process = subprocess.Popen(
            list(map(str, command)),
            env={**os.environ, "PYTHONPATH": str(ROOT), "PYTHONUNBUFFERED": "1", **(environment or {})},
            cwd=cwd or log.parent,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
        )
    process.log = log
    try:
        yield process
    finally:
        for member in family(process) if process.poll() is None else ():
            with suppress(psutil.NoSuchProcess):
                member.kill()
        process.wait()


def finished(command, log, **options):
    """The exit code and the output."""
    with running(command, log, **options) as process:
        return process.wait(), log.read_text()
