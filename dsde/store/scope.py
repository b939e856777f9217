"""What detect is to leave alone in a run: frames outside a re-score's period, and days that were kept."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Self

from dsde.store.cube import Cube
from dsde.store.run_folders import run_folder
from dsde.store.typed_json import StoredRecord, read_record
from dsde.store.workspace import Workspace

SCOPE = "scope.json"


class Scope(StoredRecord):
    """It lies beside the run's record, which is absent while the run is being made."""

    spans: list[tuple[int, int]] | None = None  # the only cube frames to score
    # After a promotion, frames of the `kept` scorings stay for as long as the settings are `scoring`'s.
    scoring: str | None = None
    kept: tuple[str, ...] = ()

    @classmethod
    def read(cls, workspace: Workspace, run: str) -> Self:
        return read_record(workspace, f"{run_folder(run)}/{SCOPE}", cls) or cls()

    def save(self, workspace: Workspace, run: str) -> None:
        workspace.write_json(f"{run_folder(run)}/{SCOPE}", self.model_dump())

    def accepting(self, scorings: list[str]) -> list[str]:
        return [*scorings, *self.kept] if self.scoring in scorings else scorings

    def within(self, frames: Sequence[range]) -> list[range]:
        if self.spans is None:
            return list(frames)
        shared = (range(max(each.start, a), min(each.stop, b)) for each in frames for a, b in self.spans)
        return list(filter(None, shared))

    def shortened(self, cube: Cube) -> Cube:
        """The cube up to the end of the last recording in scope."""
        if not self.spans:
            return cube
        stop = cube.recordings[int(cube.locate(self.spans[-1][1] - 1))].stop
        return _CubeUpTo(**{each.name: getattr(cube, each.name) for each in fields(cube)}, stop=stop)


@dataclass(frozen=True)
class _CubeUpTo(Cube):
    stop: int = 0

    @property
    def frames(self) -> int:
        return min(self.stop, super().frames)
