"""The exports that are pictures: masks, crops, clips and annotated video."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any

import cv2
import numpy as np
import pandas as pd

from dsde.footage.writing import write_video
from dsde.frames import Image
from dsde.networks.crops import crop
from dsde.runtime.frames import read_frames
from dsde.runtime.progress import track
from dsde.settings.export import ExportSettings
from dsde.stages.export.destination import Destination
from dsde.stages.report.drawing import UNCLASSIFIED, annotate, as_rgb, jpeg
from dsde.stages.report.run_view import RunView
from dsde.store.versions import digest
from dsde.wording import format_time

_UNSORTED = "unlabelled"  # the folder that training passes over
_SLOWEST_FPS = 1.0  # a time lapse plays as one
_AROUND_A_SCENE_CHANGE = 1.0  # seconds
_RESERVED_ON_WINDOWS = re.compile(r"con|prn|aux|nul|com\d|lpt\d", re.I)


@dataclass
class Selection:
    """The rows of a run that the user asked for."""

    view: RunView
    detections: pd.DataFrame
    events: pd.DataFrame
    options: ExportSettings

    @cached_property
    def labels(self) -> list[str | None]:
        """The class of each of the run's detections."""
        table = self.view.detections
        return [_text(label) for label in table.label] if self.view.classified else [None] * len(table)


def write_masks(selection: Selection, destination: Destination) -> None:
    count = selection.view.cube.frames
    masks = selection.view.run.masks(range(count))
    for frame, mask in enumerate(track(masks, "Writing masks", count)):
        picture = cv2.imencode(".png", mask.astype(np.uint8) * 255)[1]
        destination.file(f"{frame:06}.png").write_bytes(picture.tobytes())


def write_crops(selection: Selection, destination: Destination) -> None:
    view = selection.view
    rows_by_frame = selection.detections.groupby("frame").groups
    frames = track(read_frames(view.cube, rows_by_frame), "Writing crops", len(rows_by_frame))
    corners = view.detections[["x0", "y0", "x1", "y1"]].to_numpy()
    events = view.detections.event.to_numpy()
    for (number, rows), frame in zip(rows_by_frame.items(), frames, strict=True):
        rgb, recording = frame.to_rgb(), view.cube.recordings[int(view.cube.locate(number))]
        for row in rows:
            # Training reads the event from the name, so as to hold whole events out.
            event = f"event{events[row]:04}" if events[row] >= 0 else "stray"
            folder = _file_name(selection.labels[row] or _UNSORTED)
            picture = crop(rgb, corners[row], (recording.height, recording.width))
            destination.file(f"{folder}/{event}-{number:06}-{row}.jpg").write_bytes(jpeg(picture, 95))


def write_whole_video(selection: Selection, destination: Destination) -> None:
    view = selection.view
    frames = range(view.scored[0], view.scored[-1] + 1)
    pictures = track(_pictures(selection, frames), "Writing video", len(frames))
    write_video(destination.file(), pictures, _rate(view, frames[0]))


def write_clips(selection: Selection, destination: Destination) -> None:
    view = selection.view
    # Padded events overlap. Clips in one lane do not, so a lane takes a single pass over the footage.
    lanes: list[dict[str, range]] = []
    lane_ends: list[int] = []
    for event in selection.events.itertuples():
        frames = _clip_frames(view, event)
        lane = next((place for place, end in enumerate(lane_ends) if end <= frames.start), len(lanes))
        if lane == len(lanes):
            lanes.append({})
            lane_ends.append(0)
        kind = "scene-change" if event.kind == "scene_change" else _text(getattr(event, "label", None))
        lanes[lane][f"event-{event.event:04}{'-' + _file_name(kind) if kind else ''}.mp4"] = frames
        lane_ends[lane] = frames.stop

    def clips() -> Iterator[tuple[str, range, Iterator[Image]]]:
        for lane in lanes:
            pictures = _pictures(selection, [frame for frames in lane.values() for frame in frames])
            yield from ((name, frames, islice(pictures, len(frames))) for name, frames in lane.items())

    for name, frames, pictures in track(clips(), "Writing clips", len(selection.events)):
        write_video(destination.file(name), pictures, _rate(view, frames[0]))


def _clip_frames(view: RunView, event: Any) -> range:
    around = round(_AROUND_A_SCENE_CHANGE * _rate(view, event.start_frame)) * (event.kind == "scene_change")
    return range(max(0, event.start_frame - around), min(view.cube.frames, event.end_frame + 1 + around))


def _rate(view: RunView, frame: int) -> float:
    return max(_SLOWEST_FPS, view.cube.recordings[int(view.cube.locate(frame))].fps)


def _pictures(selection: Selection, frames: Sequence[int]) -> Iterator[Image]:
    view = selection.view
    colours = {name: as_rgb(colour) for name, colour in view.colours.items()}
    # A frame that a stride passed over keeps the boxes of the last one scored.
    shown = view.scored[np.maximum(view.scored.searchsorted(frames, "right") - 1, 0)]
    places = view.index.iloc[list(frames)].itertuples()
    for frame, scored, place in zip(read_frames(view.cube, frames), shown, places, strict=True):
        if not selection.options.boxes:
            yield frame.to_rgb()
            continue
        named = [(row, selection.labels[row] or "") for row in view.rows_at(scored)]
        boxes = [(view.boxes[row], name, colours.get(name, as_rgb(UNCLASSIFIED))) for row, name in named]
        when = format_time(place.source_time) if pd.isna(place.clock) else f"{place.clock:%Y-%m-%d %H:%M:%S}"
        yield annotate(frame.to_rgb(), boxes, f"{when}  {place.source}")


def _text(label: object) -> str | None:
    return label if isinstance(label, str) else None


def _file_name(label: str) -> str:
    """A label as a name that is safe on any system, and differs from every other label's."""
    plain = re.sub(r"[^\w -]", "_", label)[:50].strip(" -")
    return (
        label
        if plain == label and not _RESERVED_ON_WINDOWS.fullmatch(label)
        else f"{plain}_{digest(label)[:6]}"
    )
