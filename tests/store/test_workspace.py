"""A workspace's files and its lock, in a folder and on an S3 server."""

import errno
import json
import os
import time
import uuid
from pathlib import Path

import pandas as pd
import pytest
from werkzeug import Response

from dsde.errors import BusyError, DsdeError, InputError
from dsde.store import lock
from dsde.store import workspace as module
from dsde.store.workspace import Workspace
from tests.support.s3 import s3_server


@pytest.fixture(scope="module")
def server():
    with s3_server() as store, pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_MAX_ATTEMPTS", "1")  # so that the retries under test are ours
        yield store


@pytest.fixture
def s3(server, monkeypatch):
    monkeypatch.setattr(module, "_RETRY_SECONDS", (0, 0))
    yield server
    server.spoil = None


@pytest.fixture
def remote(s3):
    return Workspace(f"s3://site/{uuid.uuid4().hex}")


@pytest.fixture(params=["folder", "s3", "memory"])
def root(request, tmp_path):
    if request.param == "s3":
        return request.getfixturevalue("remote").location
    return str(tmp_path) if request.param == "folder" else f"memory://{uuid.uuid4().hex}"


def failure(status, code):
    return Response(f"<Error><Code>{code}</Code><Message>{code}</Message></Error>", status)


@pytest.mark.parametrize("name", ["cam[1]", "cam*", "cam?", "cam"])
def test_a_path_is_never_a_pattern(root, name):
    files = {"models/draft/a": 1, "models/draft/c/0/0": 2, "models/draft2/a": 3}
    ours, neighbour = Workspace(f"{root}/{name}"), Workspace(f"{root}/cam1")
    for key, size in files.items():
        ours.write_bytes(key, b"o" * size)
        neighbour.write_bytes(key, b"n" * size)
    ours.copy("models/draft", "models/[final]")
    ours.copy("models/draft2/a", "models/b")
    ours.remove("models/draft")
    ours.remove("models/*")
    assert ours.sizes("") == {
        "models/[final]/a": 1,
        "models/[final]/c/0/0": 2,
        "models/b": 3,
        "models/draft2/a": 3,
    }
    assert ours.read_bytes("models/[final]/c/0/0") == b"oo"
    assert ours.names("models") == ["[final]", "b", "draft2"]
    assert not ours.exists("models/draft")
    assert neighbour.sizes("") == files


def test_an_address_that_s3fs_would_cut_short_is_refused():
    with pytest.raises(InputError, match="versionId"):
        Workspace("s3://site/cam?versionId=1")


def test_records_are_synced_before_they_take_their_name_and_chunks_are_not(tmp_path, monkeypatch):
    synced, work = [], Workspace(tmp_path)
    monkeypatch.setattr(os, "fsync", lambda file: synced.append((os.fstat(file).st_ino, work.names("a"))))
    work.write_json("a/run.json", {})
    folder, file = (tmp_path / "a").stat().st_ino, (tmp_path / "a/run.json").stat().st_ino
    assert synced == [(tmp_path.stat().st_ino, []), (file, []), (folder, ["run.json"])]
    work.write_table("a/rows.parquet", pd.DataFrame({"frame": [1]}))
    assert len(synced) == 5
    work.write_bytes("frames.zarr/luma/c/0/0/0", b"chunk")
    assert len(synced) == 5


def test_on_windows_a_write_waits_for_the_reader(tmp_path, monkeypatch):
    replace, refusals = Path.replace, [PermissionError(errno.EACCES, "in use")] * 2

    def replace_unless_open(path, target):
        if refusals:
            raise refusals.pop()
        return replace(path, target)

    monkeypatch.setattr(module, "_WINDOWS", True)
    monkeypatch.setattr(module, "_RETRY_SECONDS", (0, 0))
    monkeypatch.setattr(Path, "replace", replace_unless_open)
    Workspace(tmp_path).write_json("run.json", [1])
    assert Workspace(tmp_path).sizes("") == {"run.json": 3}


def test_a_read_only_disk_is_named(tmp_path):
    work = Workspace(tmp_path)
    with pytest.raises(InputError, match=r"runs: cannot be written \(Read-only"), lock.writing(work):
        raise OSError(errno.EROFS, os.strerror(errno.EROFS), work.url("runs/.1.partial"))
    with pytest.raises(PermissionError), lock.writing(work):
        raise OSError(errno.EACCES, "not the workspace's fault", "/footage/1.mp4")


def test_a_read_is_one_request(s3, remote):
    remote.write_bytes("a", b"1")
    s3.requests.clear()
    assert remote.read_bytes("a") == b"1"
    assert s3.requests == ["GET"]


def test_a_denied_delete_is_reported(s3, remote):
    remote.write_bytes("frames/0", b"1")
    denied = "<Error><Key>frames/0</Key><Code>AccessDenied</Code><Message>Access Denied</Message></Error>"
    s3.spoil = lambda request, _: "delete" in request.args and Response(f"<Result>{denied}</Result>")
    with pytest.raises(DsdeError, match=r"frames/0: cannot be deleted \(Access Denied"):
        remote.remove("frames")


def test_a_fault_of_the_server_is_retried_and_then_reported(s3, remote):
    faults = [failure(500, "InternalError"), failure(503, "ServiceUnavailable")]
    s3.spoil = lambda *_: faults and faults.pop()
    remote.write_bytes("a", b"1")
    assert remote.read_bytes("a") == b"1"
    s3.spoil = lambda *_: failure(500, "InternalError")
    with pytest.raises(ConnectionError, match="the store keeps failing"):
        remote.read_bytes("a")


def test_a_lease_whose_reply_was_lost_is_still_ours(s3, remote):
    def lose_the_reply(request, serve):
        if request.method == "PUT":
            s3.spoil = None
            return serve() and failure(500, "InternalError")
        return None

    s3.spoil = lose_the_reply
    with lock.writing(remote):
        assert s3.requests.count("PUT") >= 2
    assert not remote.exists(lock.LOCK_KEY)


def lease_of_another_machine(workspace, age):
    holder = {"token": "theirs", "host": "elsewhere", "pid": 1, "started": 0, "renewed": time.time() - age}
    workspace.write_bytes(lock.LOCK_KEY, json.dumps(holder).encode())


def test_another_machines_lease_holds_until_it_runs_out(remote):
    lease_of_another_machine(remote, 0)
    with pytest.raises(BusyError, match="on elsewhere"), lock.writing(remote):
        pass
    lease_of_another_machine(remote, lock.LEASE_SECONDS + 1)
    with lock.writing(remote):
        assert remote.read_json(lock.LOCK_KEY)["pid"] == os.getpid()


def test_of_two_who_find_a_lease_dead_only_one_takes_it(remote, monkeypatch):
    lease_of_another_machine(remote, lock.LEASE_SECONDS + 1)

    def is_alive_but_overtaken(holder):
        lease_of_another_machine(remote, 0)
        return False

    monkeypatch.setattr(lock, "_is_alive", is_alive_but_overtaken)
    with pytest.raises(BusyError), lock.writing(remote):
        pass
    assert remote.read_json(lock.LOCK_KEY)["token"] == "theirs"


def test_a_writer_that_lost_its_lease_says_so(remote):
    with pytest.raises(BusyError, match="took the lock"), lock.writing(remote):
        lease_of_another_machine(remote, 0)
    assert remote.exists(lock.LOCK_KEY)
