"""Stored runs: the detections and events that one set of settings gave."""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from dsde.errors import InputError
from dsde.store.cube import Cube
from dsde.store.parts import Findings, Part, from_ranges, read_part
from dsde.store.versions import FORMAT_VERSION, check_version
from dsde.store.workspace import Workspace

if TYPE_CHECKING:
    import pandas as pd

RECORD = "run.json"
DETECTIONS = "detections.parquet"
EVENTS = "events.parquet"
REPORT = "report.html"
EVALUATION = "evaluation.html"
COMPARISON = "comparison.html"


def run_folder(name: str) -> str:
    if not re.fullmatch(r"\w[\w .+=@-]{0,79}", name) or name[-1] in " .":
        raise InputError(f"{name!r} cannot name a run; use up to 80 letters, digits, dots, dashes and spaces")
    return f"runs/{name}"


def parts_folder(name: str, scoring: str = "") -> str:
    return f"{run_folder(name)}/parts/{scoring}".rstrip("/")


def run_names(workspace: Workspace) -> list[str]:
    return [name for name in workspace.names("runs") if workspace.exists(f"runs/{name}/{RECORD}")]


@dataclass
class Run:
    workspace: Workspace
    name: str
    record: dict[str, Any]

    @classmethod
    def find(cls, workspace: Workspace, name: str) -> "Run | None":
        key = f"{run_folder(name)}/{RECORD}"
        if not workspace.exists(key):
            return None
        record = workspace.read_json(key)
        check_version(record, workspace.url(key))
        return cls(workspace, name, record)

    @classmethod
    def open(cls, workspace: Workspace, name: str) -> "Run":
        run = cls.find(workspace, name)
        if run is None:
            Cube.open(workspace)  # says so if this is no workspace at all
            others = ", ".join(run_names(workspace))
            remedy = f"its runs are: {others}" if others else "run `dsde detect`"
            raise InputError(f"{workspace.location}: has no finished run named '{name}'; {remedy}")
        return run

    @classmethod
    def write(
        cls,
        workspace: Workspace,
        name: str,
        detections: "pd.DataFrame",
        events: "pd.DataFrame",
        record: Mapping[str, Any],
    ) -> "Run":
        """Replace the run's tables. It has no record, and so counts as unfinished, until both are there."""
        run = cls(workspace, name, {**record, "format_version": FORMAT_VERSION})
        workspace.remove(run.key(RECORD))
        for page in (run.key(REPORT), run.key(EVALUATION), COMPARISON):  # they show what is being replaced
            workspace.remove(page)
        run._write_tables(detections, events)
        return run

    def write_classes(
        self, detections: "pd.DataFrame", events: "pd.DataFrame", classifier: Mapping[str, Any]
    ) -> None:
        if self.record.pop("classifier", None) is not None:
            self.workspace.write_json(self.key(RECORD), self.record)
        self.record["classifier"] = dict(classifier)
        self._write_tables(detections, events)

    def _write_tables(self, detections: "pd.DataFrame", events: "pd.DataFrame") -> None:
        self.workspace.write_table(self.key(DETECTIONS), detections)
        self.workspace.write_table(self.key(EVENTS), events)
        self.workspace.write_json(self.key(RECORD), self.record)

    def key(self, name: str) -> str:
        return f"{run_folder(self.name)}/{name}"

    def detections(self) -> "pd.DataFrame":
        return self.workspace.read_table(self.key(DETECTIONS))

    def events(self) -> "pd.DataFrame":
        return self.workspace.read_table(self.key(EVENTS))

    def scored_frames(self) -> NDArray[np.int64]:
        return from_ranges(self.record["scored_ranges"])

    def parts(self) -> list[Part]:
        return [Part.from_key(self.key(key)) for key in self.record["parts"]]

    def masks(self, frames: Iterable[int]) -> Iterator[NDArray[np.bool_]]:
        """Each frame's foreground at its source's size; empty for a frame that was not scored."""
        if not self.record["masks"]:
            raise InputError(
                f"{self.workspace.url(run_folder(self.name))}: was made without masks; "
                "run `dsde detect` again with --masks"
            )
        return self._paint_masks(Cube.open(self.workspace), frames)

    def _paint_masks(self, cube: Cube, frames: Iterable[int]) -> Iterator[NDArray[np.bool_]]:
        import cv2

        parts_of: dict[str, list[Part]] = {}
        for each in self.parts():
            parts_of.setdefault(each.recording, []).append(each)
        loaded: dict[Part, Findings] = {}
        for frame in frames:
            recording = cube.recordings[int(cube.locate(frame))]
            within = int(frame) - recording.offset
            canvas = np.zeros((cube.height, cube.width), np.uint8)
            for part in parts_of.get(recording.id, []):
                if part.start <= within < part.stop:
                    loaded = {part: loaded.get(part) or read_part(self.workspace, part)}
                    for left, top, mask in loaded[part].masks(within):
                        canvas[top : top + mask.shape[0], left : left + mask.shape[1]][mask] = 255
            size = (recording.width, recording.height)
            yield (canvas if size == canvas.shape[::-1] else cv2.resize(canvas, size)) > 127
