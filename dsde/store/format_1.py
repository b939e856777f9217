"""Reads a run of format 1, which has one file for each table and keeps its parts."""

from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from dsde.store import tables
from dsde.store.cube import Cube
from dsde.store.parts import Findings, Part, from_ranges, read_part
from dsde.store.run_record import RunRecord
from dsde.store.workspace import Workspace

# A migration copies the tables here first, since folders are about to take their names.
COPIES = "format-1"
STORED = (tables.DETECTIONS, tables.EVENTS)


class Format1Run:
    def __init__(self, workspace: Workspace, folder: str, record: RunRecord) -> None:
        self._workspace, self._folder, self._record = workspace, folder, record
        self._loaded: dict[str, pa.Table] = {}
        self.parts = [Part.from_key(f"{folder}/{key}") for key in record.parts or []]

    def key(self, table: str) -> str:
        copy = f"{self._folder}/{COPIES}/{table}.parquet"
        return copy if self._workspace.exists(copy) else f"{self._folder}/{table}.parquet"

    def rows(self, table: str, period: range) -> pa.Table | None:
        if table == tables.SCORED:
            frames = self._scored
            return tables.scored_table(frames[(frames >= period.start) & (frames < period.stop)])
        if table not in tables.ALWAYS_PRESENT:
            return None
        return tables.rows_between(table, self._whole(table), period.start, period.stop)

    def findings(self, period: range) -> Findings:
        pieces = []
        for part in self.parts:
            offset = self._recordings[part.recording].offset
            if offset + part.start < period.stop and offset + part.stop > period.start:
                found = read_part(self._workspace, part).placed(part, offset)
                pieces.append(found.between(period.start, period.stop))
        return Findings.join(pieces)

    @cached_property
    def _scored(self) -> Any:
        return from_ranges(self._record.scored_ranges or [])

    @cached_property
    def _recordings(self) -> dict[str, Any]:
        return {each.id: each for each in Cube.open(self._workspace).recordings}

    def _whole(self, table: str) -> pa.Table:
        if table not in self._loaded:
            rows = self._tracks() if table == tables.TRACKS else self._workspace.read_table(self.key(table))
            if table == tables.DETECTIONS:
                rows = rows.assign(object=tables.UNKNOWN_OBJECT)
            self._loaded[table] = tables.to_arrow(rows)
        return self._loaded[table]

    def _tracks(self) -> Any:
        detections = self._whole(tables.DETECTIONS).to_pandas()
        first, last = (
            detections.drop_duplicates("track", keep=end).set_index("track") for end in ("first", "last")
        )
        cube = Cube.open(self._workspace)
        step = self._record.stride / np.array([each.fps for each in cube.recordings])
        rows = first[["source", "source_time", "clock", "object"]].assign(
            start_frame=first.frame,
            end_frame=last.frame,
            duration=(last.time + step[cube.locate(last.frame)] - first.time).round(6),
            detections=detections.groupby("track").size(),
            label=None,
            unusual=np.nan,
        )
        if "label" in detections:
            counts = detections.groupby(["track", "label"]).size().sort_values().reset_index()
            rows["label"] = counts.drop_duplicates("track", keep="last").set_index("track").label
        return rows.reset_index()[tables.TRACK_COLUMNS]
