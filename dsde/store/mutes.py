""" "Stop showing this": the sorts of incident, each at one place, that reviewers have hidden.

`mutes/` has a file for each mute and one for each undoing. None is ever changed, so writers need no lock.
"""

import logging
import uuid
from datetime import UTC, datetime

from pydantic import AwareDatetime, BaseModel, ConfigDict, Field

from dsde.errors import DamagedStoreError, InputError
from dsde.store.workspace import Workspace

FOLDER = "mutes"

_UNDONE = ".undone.json"


class Mute(BaseModel):
    """`x` and `y` are where the feet were, and `size` the box's longer side, all in picture heights."""

    model_config = ConfigDict(allow_inf_nan=False, frozen=True)

    id: str = Field(default_factory=lambda: f"h{uuid.uuid4().hex[:15]}")
    at: AwareDatetime = Field(default_factory=lambda: datetime.now(UTC))
    by: str = ""
    incident: str  # the one that it was made from
    reason: str
    rule: str | None = None  # the rule's id, which outlasts its name
    cause: str = ""
    object: str = ""
    x: float
    y: float
    size: float = Field(gt=0)
    shape: float = Field(gt=0)  # width over height
    words: str


class Mutes:
    """A workspace's mutes. An instance remembers the files that it has read."""

    def __init__(self, workspace: Workspace) -> None:
        self.workspace = workspace
        self._read: dict[str, Mute | None] = {}

    def read(self) -> list[Mute]:
        """Those in force, oldest first."""
        names = self.workspace.names(FOLDER)
        undone = {name.removesuffix(_UNDONE) for name in names if name.endswith(_UNDONE)}
        ids = {name.partition(".")[0] for name in names if name.endswith(".json")} - undone
        return sorted(filter(None, map(self._load, ids)), key=lambda mute: (mute.at, mute.id))

    def add(self, mute: Mute) -> None:
        self.workspace.write_json(f"{FOLDER}/{mute.id}.json", mute.model_dump(mode="json"))

    def undo(self, id: str, by: str = "") -> None:
        """Show its incidents again. Undoing it twice is no error."""
        names = self.workspace.names(FOLDER)
        if f"{id}.json" not in names:
            raise InputError(f"{self.workspace.location}: nothing is hidden under the id '{id[:40]}'")
        if id + _UNDONE not in names:
            undoing = {"at": datetime.now(UTC).isoformat(), "by": by}
            self.workspace.write_json(f"{FOLDER}/{id}{_UNDONE}", undoing)

    def _load(self, id: str) -> Mute | None:
        if id not in self._read:
            key = f"{FOLDER}/{id}.json"
            try:
                self._read[id] = Mute.model_validate(self.workspace.read_json(key))
            except (DamagedStoreError, ValueError):
                logging.getLogger("dsde").warning(
                    "%s is corrupt, so it hides nothing", self.workspace.url(key)
                )
                self._read[id] = None
        return self._read[id]
