"""Putting one run in another's place, so that a kill leaves the old one or the new one, whole.

A journal says what is to be done. Once it is committed, readers are sent to the new run, and whoever next
takes the workspace's lock finishes the work.
"""

from contextlib import suppress
from typing import Self

from dsde.errors import InputError
from dsde.store.run_folders import copy_run, remove_run
from dsde.store.typed_json import StoredRecord, read_record
from dsde.store.versions import digest
from dsde.store.workspace import Workspace
from dsde.text import read_text

JOURNAL = "swap.json"


class Swap(StoredRecord):
    live: str  # the run that is replaced
    new: str  # the run that takes its name
    keep_as: str | None = None  # the name under which the old run has yet to be saved
    discard: str | None = None  # another run that goes
    # A settings file, and a digest of its new text. Saving that text commits every camera's swap at once.
    awaits: tuple[str, str] | None = None

    @classmethod
    def find(cls, workspace: Workspace) -> Self | None:
        return read_record(workspace, JOURNAL, cls)

    def save(self, workspace: Workspace) -> None:
        workspace.write_json(JOURNAL, self.model_dump())

    @property
    def is_committed(self) -> bool:
        if self.awaits is None:
            return True
        with suppress(InputError):
            return digest(read_text(self.awaits[0])) == self.awaits[1]
        return False


def redirections(workspace: Workspace) -> dict[str, str]:
    """For a run that is being replaced, the name under which its new files lie."""
    swap = Swap.find(workspace)
    return {swap.live: swap.new} if swap and swap.is_committed else {}


def settle_swap(workspace: Workspace) -> None:
    """Finish a committed swap, and abandon any other. The caller holds the lock."""
    if (swap := Swap.find(workspace)) is None:
        return
    if swap.is_committed:
        swap.awaits = None
        swap.save(workspace)
        if swap.keep_as is not None:
            copy_run(workspace, swap.live, swap.keep_as)
            swap.keep_as = None
            swap.save(workspace)
        copy_run(workspace, swap.new, swap.live)
        if swap.discard is not None:
            remove_run(workspace, swap.discard)
    workspace.remove(JOURNAL)
    remove_run(workspace, swap.new)
