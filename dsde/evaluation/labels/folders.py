"""Listing a folder of labels."""

from collections.abc import Collection
from pathlib import Path

from dsde.errors import InputError
from dsde.footage.discovery import natural_key


def files_in(folder: Path, suffixes: Collection[str], *, deep: bool = False) -> list[Path]:
    """In natural order, without hidden files; none if there is no such folder."""
    if not folder.is_dir():
        return []
    try:
        paths = list(folder.rglob("*") if deep else folder.iterdir())
    except OSError as error:
        raise InputError(f"{folder}: {(error.strerror or str(error)).lower()}") from None
    shown = [path for path in paths if not any(part[0] == "." for part in path.relative_to(folder).parts)]
    wanted = [path for path in shown if path.suffix.lower() in suffixes and path.is_file()]
    return sorted(wanted, key=lambda path: natural_key(str(path)))


def child(folder: Path, *names: str) -> Path | None:
    """The first of `names`, given in lower case, that the folder holds in any case."""
    try:
        present = {path.name.lower(): path for path in folder.iterdir()}
    except OSError:
        return None
    return next((present[name] for name in names if name in present), None)
