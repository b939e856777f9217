"""A workspace's files, in a folder or an object store, each written whole or not at all."""

import errno
import json
import os
import shutil
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from dsde.errors import DamagedStoreError, DsdeError, InputError
from dsde.locations import Location

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa
    from fsspec import AbstractFileSystem

UNFINISHED_SUFFIX = ".partial"

Result = TypeVar("Result")

# Zarr chunks and pictures. They are many, and one that a power cut empties is made again.
_UNSYNCED_SUFFIXES = ("", ".jpg", ".png")
_RETRY_SECONDS = (0.1, 0.4, 1.5, 4.0)
_KEYS_PER_DELETE = 1000  # S3's limit
_WIDE_ROW_BYTES, _WIDE_ROWS_PER_GROUP = 1000, 128
_WINDOWS = os.name == "nt"


class Workspace:
    """Keys are POSIX paths below the workspace. Opening one creates nothing.

    fsspec's `rm`, `copy` and `cat` expand `[`, `*` and `?`, so only its calls on single files are used.
    """

    def __init__(self, location: "Location | Workspace") -> None:
        text = location.location if isinstance(location, Workspace) else os.fspath(location)
        text = text.removeprefix("file://")
        if not text:
            raise InputError("the workspace's path is empty")
        self.is_local: bool = "://" not in text
        self.location: str = str(Path(text).expanduser().resolve()) if self.is_local else text.rstrip("/")
        if self.is_local and Path(self.location).is_file():
            raise InputError(f"{self.location}: is a file, not a workspace folder")
        if not self.is_local and "?versionId=" in text:  # s3fs would cut every key off there
            raise InputError(f"{self.location}: a workspace's address cannot hold '?versionId='")

    def __repr__(self) -> str:
        return f"Workspace({self.location!r})"

    def __dask_tokenize__(self) -> str:
        return self.location

    def url(self, key: str) -> str:
        return f"{self.location}/{key}" if key else self.location

    @property
    def _is_s3(self) -> bool:
        return self.location.startswith(("s3://", "s3a://"))

    @property
    def filesystem(self) -> "AbstractFileSystem":
        import fsspec

        protocol = "file" if self.is_local else self.location.partition("://")[0]
        # Above 1, s3fs asks for a file's size before each read.
        options = {"max_concurrency": 1} if self._is_s3 else {}
        try:
            # Other machines write here too, so a remembered listing would be wrong.
            return fsspec.filesystem(protocol, use_listings_cache=False, **options)
        except (ImportError, ValueError) as error:
            remedy = "install dsde[s3]" if self._is_s3 else str(error)
            raise InputError(f"{self.location}: cannot open {protocol}:// addresses; {remedy}") from None

    def remote(self, operation: str, key: str, *arguments: Any, **options: Any) -> Any:
        """Call a method of the object store's file system on one key."""
        return self._request(
            lambda: getattr(self.filesystem, operation)(self.url(key), *arguments, **options)
        )

    def _request(self, call: Callable[[], Result]) -> Result:
        """Retry the store's own faults, and turn the failures that its library words badly into ours."""
        try:
            return _retried(call, _is_server_fault)
        except PermissionError as error:
            raise InputError(f"{self.location}: access is refused ({error})") from None
        except Exception as error:
            # By name, since botocore comes only with the S3 extra.
            kinds, cause = {kind.__name__ for kind in type(error).__mro__}, " ".join(str(error).split())
            if _is_server_fault(error):
                raise ConnectionError(f"{self.location}: the store keeps failing ({cause})") from None
            if "BotoCoreError" not in kinds:
                raise
            if kinds & {"ConnectionError", "HTTPClientError"}:
                raise ConnectionError(f"{self.location}: the store does not answer ({cause})") from None
            raise InputError(f"{self.location}: {cause}") from None

    def exists(self, key: str) -> bool:
        return Path(self.url(key)).exists() if self.is_local else bool(self.remote("exists", key))

    def names(self, key: str) -> list[str]:
        """What lies directly in the folder `key`, sorted; nothing if it is absent."""
        try:
            if self.is_local:
                names = [path.name for path in Path(self.url(key)).iterdir()]
            else:
                paths = self.remote("ls", key, detail=False)
                names = [path.rstrip("/").rpartition("/")[2] for path in paths]
        except (FileNotFoundError, NotADirectoryError):
            return []
        return sorted(name for name in names if not name.endswith(UNFINISHED_SUFFIX))

    def sizes(self, key: str) -> dict[str, int]:
        """The bytes of the file `key`, or of each file at any depth in that folder, by key."""
        if not self.is_local:
            root = self.filesystem._strip_protocol(self.location)
            found = self.remote("find", key, detail=True)
            return {path[len(root) + 1 :]: info["size"] for path, info in found.items()}
        top, sizes = Path(self.url(key)), {}
        for path in (top, *top.rglob("*")):
            with suppress(FileNotFoundError):  # a writer may be at work
                if path.is_file():
                    sizes[path.relative_to(self.location).as_posix()] = path.stat().st_size
        return sizes

    def read_bytes(self, key: str) -> bytes:
        return Path(self.url(key)).read_bytes() if self.is_local else self.remote("cat_file", key)

    def read_required(self, key: str) -> bytes:
        try:
            return self.read_bytes(key)
        except FileNotFoundError:
            raise self.damaged(key, "is missing") from None

    def write_bytes(self, key: str, data: bytes) -> None:
        """Replace a file whole. All but chunks and pictures are on the disk when this returns."""
        if not self.is_local:
            self.remote("pipe_file", key, data)
            return
        path = Path(self.url(key))
        synced = path.suffix not in _UNSYNCED_SUFFIXES
        _make_folder(path.parent, synced)
        unfinished = path.with_name(f".{uuid.uuid4().hex}{UNFINISHED_SUFFIX}")
        try:
            with unfinished.open("wb") as file:
                file.write(data)
                if synced:
                    file.flush()
                    os.fsync(file.fileno())
            _retried(lambda: unfinished.replace(path), _is_held_open)
        except BaseException:
            with suppress(OSError):
                unfinished.unlink()
            raise
        if synced:
            _sync_folder(path.parent)

    def read_json(self, key: str) -> Any:
        try:
            return json.loads(self.read_required(key))
        except ValueError:
            raise self.damaged(key, "is corrupt") from None

    def write_json(self, key: str, content: Any) -> None:
        self.write_bytes(key, json.dumps(content).encode())

    def read_arrow(self, key: str) -> "pa.Table":
        import pyarrow as pa
        import pyarrow.parquet as pq

        data = self.read_required(key)
        try:
            return pq.ParquetFile(pa.BufferReader(data), page_checksum_verification=True).read()
        except (pa.ArrowException, OSError, ValueError):
            raise self.damaged(key, "is corrupt") from None

    def write_arrow(self, key: str, table: "pa.Table") -> None:
        import pyarrow as pa
        import pyarrow.parquet as pq

        buffer = pa.BufferOutputStream()
        layout: dict[str, Any] = {}
        if table.nbytes > _WIDE_ROW_BYTES * len(table) > 0:  # vectors, of which a search reads only a few
            numbers = [each.name for each in table.schema if pa.types.is_integer(each.type)]
            layout = {"row_group_size": _WIDE_ROWS_PER_GROUP, "write_statistics": numbers}
        pq.write_table(table, buffer, compression="zstd", write_page_checksum=True, **layout)
        self.write_bytes(key, buffer.getvalue().to_pybytes())

    def read_table(self, key: str) -> "pd.DataFrame":
        return self.read_arrow(key).to_pandas()

    def write_table(self, key: str, table: "pd.DataFrame") -> None:
        import pyarrow as pa

        self.write_arrow(key, pa.Table.from_pandas(table, preserve_index=False))

    def copy(self, source: str, target: str) -> None:
        """Copy a file or a whole folder to another key."""
        for key in self.sizes(source):
            copied = target + key.removeprefix(source)
            if self.is_local:
                self.write_bytes(copied, self.read_bytes(key))
            else:
                self.remote("cp_file", key, self.url(copied))

    def link(self, source: str, target: str) -> None:
        """As `copy`, but the bytes are shared where the disk can do so. No file is ever changed in place."""
        if not self.is_local:
            self.copy(source, target)
            return
        folders = set()
        for key in self.sizes(source):
            copied = target + key.removeprefix(source)
            path = Path(self.url(copied))
            _make_folder(path.parent, synced=True)
            folders.add(path.parent)
            try:
                path.hardlink_to(self.url(key))
            except OSError:
                self.write_bytes(copied, self.read_bytes(key))
        for folder in folders:
            _sync_folder(folder)

    def remove(self, key: str) -> None:
        """Remove a file or a whole folder, if it is there. What cannot be removed is an error."""
        path = Path(self.url(key))
        with suppress(FileNotFoundError):
            if self.is_local:
                _retried(lambda: shutil.rmtree(path) if path.is_dir() else path.unlink(), _is_held_open)
            elif self._is_s3:
                keys = list(self.sizes(key))
                for first in range(0, len(keys), _KEYS_PER_DELETE):
                    self._delete_from_s3(keys[first : first + _KEYS_PER_DELETE])
            else:
                for each in self.sizes(key):
                    self.remote("rm_file", each)

    def _delete_from_s3(self, keys: list[str]) -> None:
        """S3 answers 200 and lists the keys that it kept, a list that s3fs ignores."""
        bucket = self.filesystem.split_path(self.location)[0]
        objects = [{"Key": self.filesystem.split_path(self.url(key))[1]} for key in keys]
        batch = {"Objects": objects, "Quiet": True}
        reply = self._request(lambda: self.filesystem.call_s3("delete_objects", Bucket=bucket, Delete=batch))
        if kept := reply.get("Errors"):
            more = f" and {len(kept) - 1:,} more" if len(kept) > 1 else ""
            cause = kept[0].get("Message") or kept[0].get("Code")
            raise DsdeError(f"s3://{bucket}/{kept[0]['Key']}{more}: cannot be deleted ({cause})")

    def free_bytes(self) -> int | None:
        """Room on the workspace's disk; None in an object store."""
        if not self.is_local:
            return None
        here = Path(self.location)
        return shutil.disk_usage(next(path for path in (here, *here.parents) if path.exists())).free

    def damaged(self, key: str, cause: str) -> DamagedStoreError:
        return DamagedStoreError(f"{self.url(key)} {cause}; run `dsde verify`, and the next run repairs it")


def _retried(call: Callable[[], Result], passes: Callable[[Exception], bool]) -> Result:
    for seconds in _RETRY_SECONDS:
        try:
            return call()
        except Exception as error:
            if not passes(error):
                raise
        time.sleep(seconds)
    return call()


def _is_server_fault(error: Exception) -> bool:
    reply = getattr(error.__cause__, "response", None)
    return isinstance(reply, dict) and reply.get("ResponseMetadata", {}).get("HTTPStatusCode", 0) >= 500


def _is_held_open(error: Exception) -> bool:
    """Windows neither replaces nor removes a file while a reader has it open."""
    return _WINDOWS and isinstance(error, PermissionError)


def _make_folder(folder: Path, synced: bool) -> None:
    if not folder.is_dir():
        _make_folder(folder.parent, synced)
        folder.mkdir(exist_ok=True)
        if synced:
            _sync_folder(folder.parent)


def _sync_folder(folder: Path) -> None:
    """A file's name is part of its folder, which is synced apart from the file."""
    if _WINDOWS:  # has no such call
        return
    try:
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.EACCES):  # as on some network shares
            raise
