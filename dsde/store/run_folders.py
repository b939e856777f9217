"""Where a run's files lie, and copying or removing all of them."""

import re
from collections.abc import Collection

from dsde.errors import InputError
from dsde.store.workspace import Workspace

RECORD = "run.json"
INCIDENT_IDS = "incident-ids"

# Without these a folder is no run, or no model. They are written last and removed first.
_RECORDS = (RECORD, "zarr.json")


def run_folder(name: str) -> str:
    if not re.fullmatch(r"\w[\w .+=@-]{0,79}", name) or name[-1] in " .":
        raise InputError(f"{name!r} cannot name a run; use up to 80 letters, digits, dots, dashes and spaces")
    return f"runs/{name}"


def _folders(name: str) -> list[str]:
    return [f"{INCIDENT_IDS}/{name}", f"models/behaviour/{name}.zarr", run_folder(name)]


def copy_run(workspace: Workspace, source: str, target: str, leave_out: Collection[str] = ()) -> None:
    """Replace the run `target` with a copy of `source`, less these entries of its folder."""
    remove_run(workspace, target)
    for old, new in zip(_folders(source), _folders(target), strict=True):
        for name in sorted(set(workspace.names(old)) - set(leave_out), key=lambda name: name in _RECORDS):
            workspace.link(f"{old}/{name}", f"{new}/{name}")


def remove_run(workspace: Workspace, name: str) -> None:
    for folder in reversed(_folders(name)):
        for record in _RECORDS:
            workspace.remove(f"{folder}/{record}")
        workspace.remove(folder)
