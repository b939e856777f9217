"""Child processes that end when we do."""

import os
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import IO, Any

import psutil


@contextmanager
def child(
    module: str,
    arguments: Sequence[str],
    environment: Mapping[str, str],
    *,
    grace_seconds: float,
    output: IO[Any] | None = None,
    share: Sequence[int] = (),
) -> Iterator[subprocess.Popen[bytes]]:
    """Run a module's `main`. Its session is its own, so that after Ctrl-C we choose what stops first."""
    start = f"import dsde.flows.children as c, {module} as m; c.end_with_parent(); m.main()"
    process = subprocess.Popen(
        [sys.executable, "-P", "-c", start, *arguments],
        env={**os.environ, **environment},
        stdin=subprocess.PIPE,
        stdout=output,
        stderr=output,
        pass_fds=share,
        start_new_session=True,
    )
    try:
        yield process
    finally:
        _stop(process, grace_seconds)


def end_with_parent() -> None:
    """The parent holds our standard input open, so its end shows even if it was killed."""
    lifeline = os.dup(0)
    with open(os.devnull) as nothing:  # noqa: PTH123
        os.dup2(nothing.fileno(), 0)

    def watch() -> None:
        os.read(lifeline, 1)
        _kill(_descendants(os.getpid()))
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _stop(process: subprocess.Popen[bytes], grace_seconds: float) -> None:
    descendants = []
    if process.poll() is None:
        descendants = _descendants(process.pid)
        process.terminate()
        with suppress(subprocess.TimeoutExpired):
            process.wait(grace_seconds)
        if process.poll() is None:
            descendants += _descendants(process.pid)
            process.kill()
    _kill(descendants)
    if hasattr(os, "killpg"):  # those that lost their parent earlier
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
    process.communicate()


def _descendants(pid: int) -> list[psutil.Process]:
    try:
        return list(psutil.Process(pid).children(recursive=True))
    except psutil.NoSuchProcess:
        return []


def _kill(processes: list[psutil.Process]) -> None:
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            process.kill()
