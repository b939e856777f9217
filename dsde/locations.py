"""How callers name a file, a folder or a workspace's URL."""

import os
from collections.abc import Iterable
from pathlib import Path

from dsde.errors import InputError

Location = str | os.PathLike[str]


def as_paths(inputs: Location | Iterable[Location]) -> list[Location]:
    if isinstance(inputs, str | os.PathLike):
        return [inputs]
    is_array = (
        getattr(inputs, "ndim", 1) != 1 or isinstance(inputs, bytes) or not isinstance(inputs, Iterable)
    )
    paths = [inputs] if is_array else list(inputs)
    for each in paths:
        if not isinstance(each, str | os.PathLike):
            remedy = "; save frames as a video or as stills, or see `dsde.estimate_density`" * hasattr(
                each, "shape"
            )
            raise InputError(f"expected the path of a file or folder, but got {type(each).__name__}{remedy}")
    return paths  # type: ignore[return-value]


def names_a_site(target: Location) -> bool:
    """Whether it is a dsde.toml, and not a workspace."""
    path = Path(target).expanduser()
    return "://" not in str(target) and (path.is_file() or (path.suffix == ".toml" and not path.is_dir()))
