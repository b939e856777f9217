"""Turning what was found into a finished run."""

import uuid
from collections.abc import Iterable, Mapping, Sequence
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from dsde.frames import BOX
from dsde.regions import FrameResult
from dsde.settings.detect import EventSettings
from dsde.stages.detect.tables import build_tables, to_source_pixels
from dsde.store.cube import Cube
from dsde.store.lock import writing
from dsde.store.parts import Findings, Part, read_part, to_ranges, write_part
from dsde.store.runs import Run, parts_folder, run_folder
from dsde.store.versions import digest


def publish_parts(cube: Cube, name: str, parts: Sequence[Part], record: Mapping[str, Any]) -> Run:
    """Make the run from its parts, in frame order, unless it is already made from just these."""
    workspace = cube.workspace
    keys = [part.key.removeprefix(f"{run_folder(name)}/") for part in parts]
    fingerprint = digest(_scored_by(parts), record)
    current = Run.find(workspace, name)
    if current is not None and (current.record["fingerprint"], current.record["parts"]) == (
        fingerprint,
        keys,
    ):
        return current

    offsets = {recording.id: recording.offset for recording in cube.recordings}
    regions, scored, states, seconds = [], [], [], 0.0
    for part in parts:
        findings, offset = read_part(workspace, part), offsets[part.recording]
        frames = pa.array(findings.regions["frame"].to_numpy() + offset)
        regions.append(findings.regions.drop_columns("mask").set_column(0, "frame", frames))
        scored.append(findings.frames + offset)
        states.append(findings.states)
        seconds += findings.seconds
    boxes = to_source_pixels(cube, pa.concat_tables(regions).to_pandas())
    frames_scored = np.concatenate(scored)
    timing = {"seconds_per_frame": seconds / max(1, len(frames_scored))}
    record = {**timing, **record, "parts": keys, "fingerprint": fingerprint}
    return _publish(cube, name, boxes, frames_scored, np.concatenate(states), record)


def _scored_by(parts: Sequence[Part]) -> list[tuple[str, str, int]]:
    """Which model scored up to where in each recording, however that was divided into parts."""
    groups = groupby(parts, lambda part: (part.recording, part.model))
    return [(recording, model, max(part.stop for part in group)) for (recording, model), group in groups]


def publish_results(
    cube: Cube,
    name: str,
    results: Iterable[tuple[int, FrameResult]],
    *,
    method: str,
    settings: Mapping[str, Any],
    masks: bool,
    seconds_per_frame: float | None = None,
) -> Run:
    """Store as a run the results of a method that is not ours, given by ascending cube frame."""
    with writing(cube.workspace):
        folder, parts = parts_folder(name, uuid.uuid4().hex[:16]), []
        for position, group in groupby(results, lambda pair: int(cube.locate(pair[0]))):
            recording = cube.recordings[position]
            within = ((int(frame) - recording.offset, result) for frame, result in group)
            parts.append(Part(folder, recording.id, 0, recording.frames, folder.rpartition("/")[2]))
            write_part(cube.workspace, parts[-1], Findings.collect(within, masks=masks))
        record = {"method": method, "settings": dict(settings), "masks": masks}
        return publish_parts(cube, name, parts, {**record, "seconds_per_frame": seconds_per_frame})


def publish_boxes(
    cube: Cube, name: str, boxes: pd.DataFrame, *, method: str, settings: Mapping[str, Any]
) -> Run:
    """Store as a run boxes in source pixels from another tool, which is taken to have seen every frame."""
    boxes = boxes.sort_values("frame", kind="stable").reset_index(drop=True)
    table = boxes[["frame", *BOX]].round().astype(np.int64)
    table = table.assign(area=(table.x1 - table.x0) * (table.y1 - table.y0), score=boxes.score.astype(float))
    record = {
        "method": method,
        "settings": dict(settings),
        "masks": False,
        "seconds_per_frame": None,
        "parts": [],
        "fingerprint": digest(int(pd.util.hash_pandas_object(table).sum()), cube.frames, dict(settings)),
    }
    with writing(cube.workspace):
        return _publish(cube, name, table, np.arange(cube.frames), np.zeros(cube.frames, np.int64), record)


def _publish(
    cube: Cube,
    name: str,
    boxes: pd.DataFrame,
    scored: NDArray[np.int64],
    states: NDArray[np.int64],
    record: Mapping[str, Any],
) -> Run:
    settings = EventSettings.parse(EventSettings.pick(record["settings"]))
    detections, events = build_tables(
        cube, boxes, scored, states, settings, record["settings"].get("stride", 1)
    )
    totals = {
        "frames": cube.frames,
        "scored": len(scored),
        "scored_ranges": to_ranges(scored),
        "detections": len(detections),
        "events": int((events.kind == "object").sum()),
        "scene_changes": int((events.kind == "scene_change").sum()),
    }
    run = Run.write(cube.workspace, name, detections, events, {**record, **totals})
    _remove_unused_parts(run)
    return run


def _remove_unused_parts(run: Run) -> None:
    workspace, used = run.workspace, {part.key for part in run.parts()}
    folders = {key.rpartition("/")[0] for key in used}
    for scoring in workspace.names(parts_folder(run.name)):
        folder = parts_folder(run.name, scoring)
        keys = [f"{folder}/{name}" for name in workspace.names(folder)] if folder in folders else [folder]
        for key in keys:
            if key not in used:
                workspace.remove(key)
