"""One writer to a workspace at a time."""

import errno
import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import psutil
from filelock import FileLock, Timeout

from dsde.errors import BusyError, DsdeError, InputError
from dsde.store.swap import settle_swap
from dsde.store.workspace import UNFINISHED_SUFFIX, Workspace

LOCK_KEY = ".lock"
LEASE_SECONDS = 120.0

_READ_ONLY = (errno.EROFS, errno.EACCES, errno.EPERM)

_held: ContextVar[frozenset[str]] = ContextVar("held_workspaces", default=frozenset())


@contextmanager
def writing(workspace: Workspace) -> Iterator[None]:
    """Hold the workspace's lock, or raise BusyError. A stage inside another shares its lock."""
    if workspace.location in _held.get():
        yield
        return
    try:
        with _file_lock(workspace) if workspace.is_local else _lease(workspace):
            settle_swap(workspace)
            with without_locking(workspace):
                yield
    except OSError as error:
        if error.errno in _READ_ONLY and str(error.filename).startswith(workspace.location):
            raise _unwritable(workspace, error) from None
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        raise DsdeError(
            f"{workspace.location}: the disk is full ({os.strerror(error.errno)}); finished work is kept, "
            "so free some space and run the same command again"
        ) from None


@contextmanager
def without_locking(workspace: Workspace) -> Iterator[None]:
    """Stages inside take no lock. The caller must know that nobody else writes what they do."""
    token = _held.set(_held.get() | {workspace.location})
    try:
        yield
    finally:
        _held.reset(token)


def _unwritable(workspace: Workspace, error: OSError) -> InputError:
    path = Path(error.filename or workspace.location)
    hidden = path.name == LOCK_KEY or path.suffix == UNFINISHED_SUFFIX
    return InputError(f"{path.parent if hidden else path}: cannot be written ({error.strerror})")


@contextmanager
def _file_lock(workspace: Workspace) -> Iterator[None]:
    """The operating system frees this lock when its holder dies."""
    folder = Path(workspace.location)
    created = [path for path in (folder, *folder.parents) if not path.exists()]
    lock = FileLock(folder / LOCK_KEY, thread_local=False)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire(timeout=0)
    except Timeout:
        raise BusyError(f"{folder}: locked by another dsde that is writing to it") from None
    except (PermissionError, NotADirectoryError, FileExistsError) as error:
        raise _unwritable(workspace, error) from None
    try:
        yield
    finally:
        lock.release()
        if set(workspace.names("")) <= {LOCK_KEY}:  # refused input leaves nothing behind
            workspace.remove(LOCK_KEY)
            for path in created:
                with suppress(OSError):
                    path.rmdir()


@contextmanager
def _lease(workspace: Workspace) -> Iterator[None]:
    """An object store cannot tell that a holder died, so the holder renews a lease."""
    me = {
        "token": uuid.uuid4().hex,
        "host": socket.gethostname(),
        "space": _process_space(),
        "pid": os.getpid(),
        "started": psutil.Process().create_time(),
    }
    _take_lease(workspace, me)

    def is_mine() -> bool:
        return (_holder(workspace) or {}).get("token") == me["token"]

    def renew() -> None:
        while not finished.wait(LEASE_SECONDS / 6):
            with suppress(Exception):  # the next renewal may get through
                if is_mine():
                    workspace.write_bytes(LOCK_KEY, _stamp(me))

    finished = threading.Event()
    renewer = threading.Thread(target=renew, daemon=True)
    renewer.start()
    try:
        yield
    finally:
        finished.set()
        renewer.join()
        if kept := is_mine():
            workspace.remove(LOCK_KEY)
    if not kept:
        raise BusyError(
            f"{workspace.location}: another dsde took the lock while this one was stalled; "
            "run `dsde verify`, then the same command again"
        )


def _take_lease(workspace: Workspace, me: dict[str, Any]) -> None:
    """Each write is conditional, so that of two who find the lease free or dead, one gets it."""
    busy = f"{workspace.location}: locked by another dsde that is writing to it"
    try:
        version = workspace.remote("info", LOCK_KEY).get("ETag")  # before the holder, who may then change
    except FileNotFoundError:
        version = None
    holder = _holder(workspace)
    if holder is not None and _is_alive(holder):
        raise BusyError(f"{busy} (process {holder['pid']} on {holder['host']})")
    if holder is not None and version is None:  # a store that cannot replace on a condition
        workspace.remove(LOCK_KEY)
    condition = {"IfMatch": version} if holder and version else {"mode": "create"}
    try:
        workspace.remote("pipe_file", LOCK_KEY, _stamp(me), **condition)
    except OSError as error:
        if isinstance(error, FileNotFoundError) and holder is None:
            raise InputError(f"{workspace.location}: the bucket does not exist") from None
        lost = isinstance(error, FileExistsError | FileNotFoundError) or error.errno == errno.EINVAL
        if not lost:
            raise
        # If the reply to our write was lost, the retry has met our own lease.
        if (_holder(workspace) or {}).get("token") != me["token"]:
            raise BusyError(busy) from None


def _process_space() -> str:
    """Containers may share a host's name and still not see each other's processes."""
    try:
        return str(Path("/proc/self/ns/pid").readlink())
    except OSError:
        return ""


def _stamp(holder: dict[str, Any]) -> bytes:
    return json.dumps({**holder, "renewed": time.time()}).encode()


def _holder(workspace: Workspace) -> dict[str, Any] | None:
    try:
        return dict(json.loads(workspace.read_bytes(LOCK_KEY)))
    except FileNotFoundError:
        return None
    except ValueError:  # the empty lock file of a folder that was copied here
        return {"renewed": 0.0}


def _is_alive(holder: dict[str, Any]) -> bool:
    if time.time() - holder["renewed"] > LEASE_SECONDS:
        return False
    if (holder["host"], holder.get("space", _process_space())) != (socket.gethostname(), _process_space()):
        return True
    try:
        process = psutil.Process(holder["pid"])
        return abs(process.create_time() - holder["started"]) < 2 and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
