"""A workspace's files, in a folder or an object store, each written whole or not at all."""

import json
import os
import shutil
import uuid
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dsde.errors import DamagedStoreError, InputError
from dsde.locations import Location

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa
    from fsspec import AbstractFileSystem

UNFINISHED_SUFFIX = ".partial"


class Workspace:
    """Keys are POSIX paths below the workspace. Opening one creates nothing."""

    def __init__(self, location: "Location | Workspace") -> None:
        text = location.location if isinstance(location, Workspace) else os.fspath(location)
        text = text.removeprefix("file://")
        if not text:
            raise InputError("the workspace's path is empty")
        self.is_local: bool = "://" not in text
        self.location: str = str(Path(text).expanduser().resolve()) if self.is_local else text.rstrip("/")
        if self.is_local and Path(self.location).is_file():
            raise InputError(f"{self.location}: is a file, not a workspace folder")

    def __repr__(self) -> str:
        return f"Workspace({self.location!r})"

    def __dask_tokenize__(self) -> str:
        return self.location

    def url(self, key: str) -> str:
        return f"{self.location}/{key}" if key else self.location

    @property
    def filesystem(self) -> "AbstractFileSystem":
        import fsspec

        protocol = "file" if self.is_local else self.location.partition("://")[0]
        try:
            # Other machines write here too, so a remembered listing would be wrong.
            return fsspec.filesystem(protocol, use_listings_cache=False)
        except (ImportError, ValueError) as error:
            remedy = "install dsde[s3]" if protocol == "s3" else str(error)
            raise InputError(f"{self.location}: cannot open {protocol}:// addresses; {remedy}") from None

    def remote(self, operation: str, key: str, *arguments: Any, **options: Any) -> Any:
        """Call the object store, and turn the failures that its library words badly into ours."""
        try:
            return getattr(self.filesystem, operation)(self.url(key), *arguments, **options)
        except PermissionError as error:
            raise InputError(f"{self.location}: access is refused ({error})") from None
        except Exception as error:
            # By name, since botocore comes only with the S3 extra.
            kinds, cause = {kind.__name__ for kind in type(error).__mro__}, " ".join(str(error).split())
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

    def read_bytes(self, key: str) -> bytes:
        return Path(self.url(key)).read_bytes() if self.is_local else self.remote("cat_file", key)

    def read_required(self, key: str) -> bytes:
        try:
            return self.read_bytes(key)
        except FileNotFoundError:
            raise self.damaged(key, "is missing") from None

    def write_bytes(self, key: str, data: bytes) -> None:
        if not self.is_local:
            self.remote("pipe_file", key, data)
            return
        path = Path(self.url(key))
        path.parent.mkdir(parents=True, exist_ok=True)
        unfinished = path.with_name(f".{uuid.uuid4().hex}{UNFINISHED_SUFFIX}")
        try:
            unfinished.write_bytes(data)
            unfinished.replace(path)
        except BaseException:
            unfinished.unlink(missing_ok=True)
            raise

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
        pq.write_table(table, buffer, compression="zstd", write_page_checksum=True)
        self.write_bytes(key, buffer.getvalue().to_pybytes())

    def read_table(self, key: str) -> "pd.DataFrame":
        return self.read_arrow(key).to_pandas()

    def write_table(self, key: str, table: "pd.DataFrame") -> None:
        import pyarrow as pa

        self.write_arrow(key, pa.Table.from_pandas(table, preserve_index=False))

    def remove(self, key: str) -> None:
        """Remove a file or a whole folder, if it is there."""
        with suppress(FileNotFoundError):
            if not self.is_local:
                self.remote("rm", key, recursive=True)
            elif Path(self.url(key)).is_dir():
                shutil.rmtree(self.url(key))
            else:
                Path(self.url(key)).unlink()

    def free_bytes(self) -> int | None:
        """Room on the workspace's disk; None in an object store."""
        if not self.is_local:
            return None
        here = Path(self.location)
        return shutil.disk_usage(next(path for path in (here, *here.parents) if path.exists())).free

    def damaged(self, key: str, cause: str) -> DamagedStoreError:
        return DamagedStoreError(f"{self.url(key)} {cause}; run `dsde verify`, and the next run repairs it")
