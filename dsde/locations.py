"""How callers name a file, a folder or a workspace's URL."""

import os
from collections.abc import Iterable

Location = str | os.PathLike[str]


def as_paths(inputs: Location | Iterable[Location]) -> list[Location]:
    return [inputs] if isinstance(inputs, str | os.PathLike) else list(inputs)
