"""What the report says about a run: its fixed text, and the data for its script."""

from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd

import dsde
from dsde.stages.report.drawing import UNCLASSIFIED, class_colours
from dsde.stages.report.pictures import Drawn, film_file, thumbnail_file
from dsde.stages.report.run_view import RunView
from dsde.stages.report.shots import Shot

_FALSE_ALARM = "vacant"
_BOXES_PER_FRAME = 30
_BOX_UNITS = 1000


def describe_run(view: RunView) -> dict[str, Any]:
    cube, record = view.cube, view.run.record
    objects = view.events[view.events.kind == "object"]
    classifier = record["classifier"] if view.classified else None
    # Padded events overlap, and that time counts once.
    starts = np.maximum(objects.start_time, objects.end_time.shift(fill_value=0))
    clocks = view.index.clock.dropna()
    return {
        "title": cube.workspace.location.replace("\\", "/").rpartition("/")[2],
        "version": dsde.__version__,
        "made": datetime.now(),
        "period": (clocks.min(), clocks.max()) if len(clocks) else None,
        "run": view.run.name,
        "record": record,
        "cube": cube,
        "encoder": classifier["encoder"]["name"] if classifier else None,
        "held_out": ((classifier or {}).get("held_out") or {}).get("balanced_accuracy"),
        "class_counts": [(name, int((objects.label == name).sum()), c) for name, c in view.colours.items()],
        "active_seconds": float((objects.end_time - starts).clip(lower=0).sum()),
        "damaged": sum(bool(recording.problems) for recording in cube.recordings),
        "settings": {name: value for name, value in record["settings"].items() if value not in (None, [])},
    }


def script_data(view: RunView, shots: list[Shot], drawn: dict[str, Drawn]) -> dict[str, Any]:
    """Frames are cube frames, and times are seconds into the archive."""
    offered = [*view.colours] or ["safe", "unsafe"]
    colours = class_colours(offered + [_FALSE_ALARM] * (_FALSE_ALARM not in map(str.lower, offered)))
    events = _events(view)
    films = _Films(view, list(colours))
    for event, shot in zip(events, shots, strict=True):
        if pictures := drawn.get(shot.subject):
            event.update(thumbnail=thumbnail_file(pictures), film=film_file(pictures))
            event.update(films.describe(shot, pictures))
    return {
        "duration": view.cube.duration,
        "aspect": view.cube.width / view.cube.height,
        "alert": view.run.record["classifier"]["alert"] if view.classified else [],
        "classes": list(colours.items()),
        "plainColour": UNCLASSIFIED,
        "recordings": _recordings(view),
        "unscored": _unscored(view),
        "events": events,
    }


def _events(view: RunView) -> list[dict[str, Any]]:
    events = view.events
    # A label covers the frames from the first detection to the last, so neighbours' labels never overlap.
    active = view.detections.groupby("event").frame.agg(["min", "max"]).reindex(events.event)
    table = pd.DataFrame(
        {
            "id": events.event,
            "sceneChange": events.kind == "scene_change",
            "start": events.start_time,
            "end": events.end_time,
            "first": np.where(active["min"].isna(), events.start_frame, active["min"]).astype(int),
            "last": np.where(active["max"].isna(), events.end_frame, active["max"]).astype(int),
            "source": events.source,
            "sourceTime": events.source_time,
            "score": events.score.round(3),
            "label": events.label if view.classified else None,
            "confidence": events.confidence.astype(float).round(3) if view.classified else None,
        }
    )
    return list(table.astype(object).where(table.notna(), None).to_dict("records"))


class _Films:
    """The times and boxes that the player lays over a film."""

    def __init__(self, view: RunView, classes: list[str]) -> None:
        self._view = view
        self._times = view.index.time.to_numpy().round(3)
        labels = view.detections.label if view.classified else [None] * len(view.detections)
        places = np.rint(view.boxes * _BOX_UNITS).astype(int)
        self._boxes = np.column_stack([places, pd.Index(classes).get_indexer(labels)])

    def describe(self, shot: Shot, pictures: Drawn) -> dict[str, Any]:
        frames = shot.start + np.array(pictures["frames"])
        rows = [self._view.rows_at(frame)[:_BOXES_PER_FRAME] for frame in frames]
        return {
            "frames": frames.tolist(),
            "times": self._times[frames].tolist(),
            "boxes": [self._boxes[each.start : each.stop].tolist() for each in rows],
            "poster": int(np.abs(frames - shot.peak).argmin()),
        }


def _recordings(view: RunView) -> list[dict[str, Any]]:
    return [
        {
            "id": each.id,
            "name": each.name,
            "offset": each.offset,
            "frames": each.frames,
            "start": each.start_time,
            "clock": each.clock,
            "files": view.index.source[each.offset : each.stop].tolist() if each.stills else None,
        }
        for each in view.cube.recordings
    ]


def _unscored(view: RunView) -> list[tuple[float, float]]:
    """The stretches before and after the scored frames, in which nothing was looked for."""
    times = view.index.time
    next_due = view.scored[-1] + view.run.record["settings"].get("stride", 1)
    before = [(0.0, float(times[view.scored[0]]))] if view.scored[0] else []
    return before + ([(float(times[next_due]), view.cube.duration)] if next_due < len(times) else [])
