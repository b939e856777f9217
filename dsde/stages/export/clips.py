"""The exports that are video, at the real speed and in the shape that a player shows; and kept clips."""

import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsde.errors import DamagedStoreError, InputError
from dsde.footage.writing import write_video
from dsde.frames import Image
from dsde.pictures.blur import REACH_FRAMES, blur_heads, boxes_to_hide
from dsde.pictures.drawing import TRACK_COLOUR, UNCLASSIFIED, annotate, as_rgb
from dsde.pictures.run_view import RunView, classes_of
from dsde.runtime.frames import read_frames
from dsde.runtime.progress import track
from dsde.stages.export.destination import Destination
from dsde.stages.export.selection import Selection, file_name
from dsde.store.cube import Cube
from dsde.store.recordings import frames_after_gaps
from dsde.store.runs import Run
from dsde.store.workspace import Workspace
from dsde.wording import format_time

KEPT_FOLDER = "clips"

_LONGEST_FRAME = 1.0  # seconds on show: a time lapse plays as one, and a gap in the footage is passed over
_SHORTEST_FRAME = 1e-3
_AROUND_A_SCENE_CHANGE, _AROUND_AN_INCIDENT = 1.0, 2.0  # seconds
_MOST_AROUND = 1024  # frames


@dataclass
class _Clip:
    """`subject` is the incident whose track stands out, if any."""

    cube: Cube
    run: Run
    frames: range
    subject: Any = None
    boxes: bool = True
    blur: bool = False

    @cached_property
    def _view(self) -> RunView:
        return RunView.of(
            self.cube, self.run, self.frames.start - REACH_FRAMES, self.frames.stop + REACH_FRAMES
        )

    def write(self, path: Path) -> None:
        first = self.cube.recordings[int(self.cube.locate(self.frames.start))]
        times = self._view.index.time.loc[self.frames.start : self.frames.stop - 1].to_numpy()
        steps = np.diff(times).clip(_SHORTEST_FRAME, _LONGEST_FRAME)
        step = np.median(steps) if len(steps) else min(1 / first.fps, _LONGEST_FRAME)
        # Square pixels, since not every player heeds an aspect ratio.
        shape = first.width * first.pixel_aspect / first.height
        width, height = self.cube.width, self.cube.height
        if abs(width / height / shape - 1) > 0.02:
            width, height = max(width, round(height * shape)), max(height, round(width / shape))
        write_video(
            path, self._pictures(width, height), 1 / step, times=np.append(0, steps.cumsum()).tolist()
        )

    def _pictures(self, width: int, height: int) -> Iterator[Image]:
        view = self._view
        colours = {name: as_rgb(colour) for name, colour in view.colours.items()}
        own: NDArray[np.intp] = np.empty(0, np.intp)
        if self.subject is not None:
            own = view.rows_of(self.subject.tracks, self.subject.start_frame, self.subject.end_frame)
        places = view.index.loc[self.frames.start : self.frames.stop - 1].itertuples()
        for frame, place in zip(read_frames(self.cube, self.frames), places, strict=True):
            rgb = frame.to_rgb()
            if rgb.shape[:2] != (height, width):
                rgb = np.asarray(cv2.resize(rgb, (width, height)), np.uint8)
            if self.blur:
                scale = np.tile((width, height) / view.sizes([place.frame])[0], 2)
                blur_heads(rgb, boxes_to_hide(view.detections, place.frame) * scale)
            if self.boxes:
                marks = [
                    (view.boxes[row], self.subject.reason, TRACK_COLOUR)
                    if row in own
                    else (
                        view.boxes[row],
                        view.labels[row],
                        colours.get(view.labels[row], as_rgb(UNCLASSIFIED)),
                    )
                    for row in self._rows_on_show(place.frame)
                ]
                when = (
                    format_time(place.source_time)
                    if pd.isna(place.clock)
                    else f"{place.clock:%Y-%m-%d %H:%M:%S}"
                )
                annotate(rgb, marks, f"{when}  {place.source}")
            yield rgb

    def _rows_on_show(self, frame: int) -> range:
        """A frame that a stride passed over keeps the boxes of the last one scored."""
        view = self._view
        last = view.scored[view.scored.searchsorted(frame, "right") - 1] if len(view.scored) else -1
        return view.rows_at(last) if 0 <= frame - last < view.stride else range(0)


def write_whole_video(selection: Selection, destination: Destination) -> None:
    view, options = selection.view, selection.options
    frames = range(view.scored[0], view.scored[-1] + 1)
    _Clip(view.cube, view.run, frames, None, options.boxes, options.blur).write(destination.file())


def write_clips(selection: Selection, destination: Destination) -> None:
    """A clip whose footage is gone is left out, unless it was kept."""
    cube, run, options = selection.view.cube, selection.view.run, selection.options
    if options.table == "tracks":
        raise InputError("table: clips are of events or of incidents")
    clips = list(_of_incidents(selection) if selection.of_incidents else _of_events(selection))
    for name, frames, incident in track(clips, "Writing clips"):
        path = destination.file(name)
        try:
            _Clip(cube, run, frames, incident, options.boxes, options.blur).write(path)
        except (InputError, DamagedStoreError) as error:
            kept = incident is not None and kept_clip(cube.workspace, incident.incident)
            if kept and not options.blur:
                path.write_bytes(cube.workspace.read_bytes(kept))
            else:
                destination.failures.append(
                    f"{name}: {error}" + ("; its kept clip is not blurred" if kept else "")
                )
                destination.keep(name)


def kept_clip(workspace: Workspace, incident: str) -> str | None:
    """The key of the MP4 that `keep_clips` stored for this incident."""
    key = f"{KEPT_FOLDER}/{file_name(incident)}.mp4"
    return key if workspace.exists(key) else None


def keep_clips(cube: Cube, run: Run, incidents: pd.DataFrame) -> list[str]:
    """Store these incidents' clips in the workspace, to outlive their footage. Gives the causes of failures.

    A clip is made again only if its incident has grown.
    """
    workspace, failures = cube.workspace, []
    for incident in incidents.itertuples():
        name = f"{KEPT_FOLDER}/{file_name(incident.incident)}"
        length = int(incident.end_frame - incident.start_frame)
        kept = kept_clip(workspace, incident.incident)
        try:
            if kept and workspace.read_json(f"{name}.json")["length"] >= length:
                continue
        except DamagedStoreError:
            pass
        with tempfile.TemporaryDirectory() as folder:
            try:
                frames = _around(cube, run, incident, _AROUND_AN_INCIDENT)
                _Clip(cube, run, frames, incident).write(path := Path(folder, "clip.mp4"))
            except (InputError, DamagedStoreError) as error:
                failures += [] if kept else [f"incident {incident.incident}: {error}"]
                continue
            workspace.write_bytes(f"{name}.mp4", path.read_bytes())
        facts = {name: getattr(incident, name) for name in ("reason", "source", "source_time")}
        clock = None if pd.isna(incident.clock) else incident.clock.isoformat()
        workspace.write_json(
            f"{name}.json", {**facts, "clock": clock, "first_frame": frames.start, "length": length}
        )
    return failures


def _of_events(selection: Selection) -> Iterator[tuple[str, range, None]]:
    view = selection.view
    for event, label in zip(
        selection.events.itertuples(), classes_of(view.run, selection.events), strict=True
    ):
        changed = event.kind == "scene_change"
        kind = "scene-change" if changed else label
        name = f"event-{event.event:04}{'-' + file_name(kind) if isinstance(kind, str) else ''}.mp4"
        yield name, _around(view.cube, view.run, event, _AROUND_A_SCENE_CHANGE * changed), None


def _of_incidents(selection: Selection) -> Iterator[tuple[str, range, Any]]:
    view = selection.view
    for incident in selection.incidents.itertuples():
        name = f"incident-{file_name(incident.incident)}-{file_name(incident.reason)}.mp4"
        yield name, _around(view.cube, view.run, incident, _AROUND_AN_INCIDENT), incident


def _around(cube: Cube, run: Run, row: Any, seconds: float) -> range:
    """The row's frames, and those just before and after for as far as the footage surely runs on."""
    reach = _MOST_AROUND if seconds else 0
    view = RunView.of(cube, run, row.start_frame - reach, row.end_frame + 1 + reach)
    start, end = max(row.start_frame, view.start), row.end_frame
    if not seconds:
        return range(start, end + 1)
    positions, times = cube.positions_between(view.start, view.stop), view.index.time
    recordings = cube.recordings[positions.start : positions.stop]
    walls = frames_after_gaps(recordings, view.index, seconds).tolist()
    for each in recordings:
        if each.clock is None or not (each.stored or Path(each.path).exists()):
            walls += [each.offset, each.stop]
    first = view.start + int(times.searchsorted(times[start] - seconds - 1e-4))
    stop = view.start + int(times.searchsorted(times[end] + seconds + 1e-4))
    return range(
        max([first, *(at for at in walls if at <= start)]), min([stop, *(at for at in walls if at > end)])
    )
