"""Small records that are stored as JSON, and read as pydantic models."""

from typing import TypeVar

from pydantic import BaseModel, ValidationError

from dsde.errors import DsdeError
from dsde.store.versions import FORMAT_VERSION, check_version
from dsde.store.workspace import Workspace


class StoredRecord(BaseModel):
    format_version: int = FORMAT_VERSION


Record = TypeVar("Record", bound=StoredRecord)


def read_record(workspace: Workspace, key: str, kind: type[Record]) -> Record | None:
    """None if it is absent."""
    try:
        record = kind.model_validate_json(workspace.read_bytes(key))
    except (FileNotFoundError, NotADirectoryError):
        return None
    except ValidationError:
        raise DsdeError(
            f"{workspace.url(key)} is corrupt; restore it from a backup, or else delete it"
        ) from None
    check_version(record.model_dump(include={"format_version"}), workspace.url(key))
    return record
