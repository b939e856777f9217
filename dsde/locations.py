"""How callers name a file, a folder or a workspace's URL."""

import os

Location = str | os.PathLike[str]
