"""Records that nothing else could rebuild, stored twice: as JSON, and compressed with a checksum."""

import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from dsde.errors import DamagedStoreError
from dsde.store.arrays import compress, decompress
from dsde.store.versions import FORMAT_VERSION, check_version
from dsde.store.workspace import Workspace


@dataclass(frozen=True)
class CopiedRecord:
    key: str
    copy_key: str

    def read(self, workspace: Workspace) -> dict[str, Any]:
        """From the copy, if the record is damaged."""
        with suppress(DamagedStoreError):
            return self.read_original(workspace)
        return read_compressed_json(workspace, self.copy_key)

    def read_original(self, workspace: Workspace) -> dict[str, Any]:
        record = workspace.read_json(self.key)
        check_version(record, workspace.url(self.key))
        return dict(record)

    def write(self, workspace: Workspace, record: Mapping[str, Any]) -> None:
        write_compressed_json(workspace, self.copy_key, record)
        workspace.write_json(self.key, {**record, "format_version": FORMAT_VERSION})

    def restore(self, workspace: Workspace) -> None:
        self.write(workspace, self.read(workspace))


SCAN_STATE = CopiedRecord("scan.json", "scan/state.zst")


def read_compressed(workspace: Workspace, key: str) -> bytes:
    try:
        return decompress(workspace.read_required(key))
    except ValueError:
        raise workspace.damaged(key, "is corrupt") from None


def read_compressed_json(workspace: Workspace, key: str) -> dict[str, Any]:
    record = json.loads(read_compressed(workspace, key))
    check_version(record, workspace.url(key))
    return dict(record)


def write_compressed_json(workspace: Workspace, key: str, record: Mapping[str, Any]) -> None:
    workspace.write_bytes(key, compress(json.dumps({**record, "format_version": FORMAT_VERSION}).encode()))
