"""The format version that every stored record carries."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

from dsde.errors import DamagedStoreError, InputError

FORMAT_VERSION = 3


def check_version(record: Mapping[str, Any], where: str) -> None:
    version = record.get("format_version") if isinstance(record, Mapping) else None
    if not isinstance(version, int):
        raise DamagedStoreError(f"{where}: has no format version")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{where}: written by a newer dsde (format {version}; this one reads up to {FORMAT_VERSION}); "
            "upgrade dsde"
        )


def digest(*ingredients: Any) -> str:
    """A short name for whatever made a result, so that a change in it is never mistaken for the same."""
    return hashlib.sha256(json.dumps(ingredients, sort_keys=True).encode()).hexdigest()[:16]
