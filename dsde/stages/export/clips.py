"""The exports that are video, at the real speed and in the shape that a player shows; and kept clips."""

import tempfile
from collections.abc import Iterator, Sequence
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
from dsde.frames import BOX, Frame, Image
from dsde.pictures.blur import REACH_FRAMES, blur_heads, boxes_to_hide
from dsde.pictures.drawing import TRACK_COLOUR, UNCLASSIFIED, annotate, as_rgb
from dsde.pictures.run_view import RunView, classes_of
from dsde.runtime.frames import read_frames, source_frames, source_is_there
from dsde.runtime.progress import track
from dsde.stages.export.destination import Destination
from dsde.stages.export.selection import Selection, file_name
from dsde.store.cube import Cube
from dsde.store.judged import REVIEWED
from dsde.store.recordings import Recording, frames_after_gaps
from dsde.store.runs import Run
from dsde.store.verdict_entries import DISMISSED
from dsde.store.verdicts import Verdicts
from dsde.store.workspace import Workspace
from dsde.wording import format_time

KEPT_FOLDER = "clips"

_LONGEST_FRAME = 1.0  # seconds on show: a time lapse plays as one, and a gap in the footage is passed over
_SHORTEST_FRAME = 1e-3
_AROUND_A_SCENE_CHANGE, _AROUND_AN_INCIDENT = 1.0, 2.0  # seconds
_MOST_AROUND = 1024  # frames


@dataclass
class Clip:
    """`subject` is the incident whose track stands out, if any. `camera` is named in the caption."""

    cube: Cube
    run: Run
    frames: range
    subject: Any = None
    boxes: bool = True
    blur: bool = False
    camera: str = ""
    sharpest: bool = False  # at the source's size, if the source is there

    @cached_property
    def _view(self) -> RunView:
        return RunView.of(
            self.cube, self.run, self.frames.start - REACH_FRAMES, self.frames.stop + REACH_FRAMES
        )

    @cached_property
    def _recordings(self) -> Sequence[Recording]:
        positions = self.cube.positions_between(self.frames.start, self.frames.stop)
        return self.cube.recordings[positions.start : positions.stop]

    def write(self, path: Path) -> None:
        if self.blur and not self._was_scored():
            raise InputError("it cannot be blurred, since the run has no boxes for some of its frames")
        first = self._recordings[0]
        index = self.cube.index_between(self.frames.start, self.frames.stop)
        steps = np.diff(index.time).clip(_SHORTEST_FRAME, _LONGEST_FRAME)
        step = np.median(steps) if len(steps) else min(1 / first.fps, _LONGEST_FRAME)
        frames, width, height = read_frames(self.cube, self.frames), self.cube.width, self.cube.height
        if self.sharpest and all(source_is_there(self.cube, each) for each in self._recordings):
            frames, width, height = self._source_frames(), first.width, first.height
        # Square pixels, since not every player heeds an aspect ratio.
        shape = first.width * first.pixel_aspect / first.height
        if abs(width / height / shape - 1) > 0.02:
            width, height = max(width, round(height * shape)), max(height, round(width / shape))
        pictures = self._pictures(frames, index, width, height)
        write_video(path, pictures, 1 / step, times=np.append(0, steps.cumsum()).tolist())

    def _was_scored(self) -> bool:
        view = self._view
        return view.start <= self.frames.start and self.frames.stop <= view.stop and len(view.scored) > 0

    def _source_frames(self) -> Iterator[Frame]:
        for each in self._recordings:
            own = range(max(self.frames.start, each.offset), min(self.frames.stop, each.stop))
            yield from source_frames(self.cube, each, list(own))

    @cached_property
    def _judged_path(self) -> pd.DataFrame | None:
        """The boxes of an act that only its verdict keeps. The run may have no track of that person."""
        if self.subject is None or self.subject.kind != REVIEWED or not hasattr(self.subject, "verdict_id"):
            return None
        return Verdicts(self.cube.workspace).read().only([self.subject.verdict_id]).anchors(self.cube)

    def _pictures(
        self, frames: Iterator[Frame], index: pd.DataFrame, width: int, height: int
    ) -> Iterator[Image]:
        view, subject, path = self._view, self.subject, self._judged_path
        colours = {name: as_rgb(colour) for name, colour in view.colours.items()}
        own: NDArray[np.intp] = np.empty(0, np.intp)
        if subject is not None and path is None:
            own = view.rows_of(subject.tracks, subject.start_frame, subject.end_frame)
        for frame, place in zip(frames, index.itertuples(), strict=True):
            rgb, size = frame.to_rgb(), np.tile(view.sizes([place.frame])[0], 2)
            if rgb.shape[:2] != (height, width):
                rgb = np.asarray(cv2.resize(rgb, (width, height)), np.uint8)
            judged = np.empty((0, 4))
            if path is not None and len(path):
                judged = np.array([[np.interp(place.frame, path.frame, path[side]) for side in BOX]]) / size
            if self.blur:
                hidden = np.vstack([boxes_to_hide(view.detections, place.frame) / size, judged])
                blur_heads(rgb, hidden * (width, height, width, height))
            if self.boxes:
                marks = [
                    (view.boxes[row], subject.reason, TRACK_COLOUR)
                    if row in own
                    else (
                        view.boxes[row],
                        view.labels[row],
                        colours.get(view.labels[row], as_rgb(UNCLASSIFIED)),
                    )
                    for row in self._rows_on_show(place.frame)
                ]
                if len(judged) and subject.start_frame <= place.frame <= subject.end_frame:
                    marks.append((judged[0], subject.reason, TRACK_COLOUR))
                clock = (
                    format_time(place.source_time)
                    if pd.isna(place.clock)
                    else f"{place.clock:%Y-%m-%d %H:%M:%S}"
                )
                annotate(rgb, marks, "  ".join(filter(None, [self.camera, clock, place.source])))
            yield rgb

    def _rows_on_show(self, frame: int) -> range:
        """A frame that a stride passed over keeps the boxes of the last one scored."""
        view = self._view
        last = view.scored[view.scored.searchsorted(frame, "right") - 1] if len(view.scored) else -1
        return view.rows_at(last) if 0 <= frame - last < view.stride else range(0)


def write_whole_video(selection: Selection, destination: Destination) -> None:
    view, options = selection.view, selection.options
    frames = range(view.scored[0], view.scored[-1] + 1)
    Clip(view.cube, view.run, frames, None, options.boxes, options.blur).write(destination.file())


def write_clips(selection: Selection, destination: Destination) -> None:
    """A clip whose footage is gone is left out, unless it was kept."""
    cube, run, options = selection.view.cube, selection.view.run, selection.options
    if options.table == "tracks":
        raise InputError("table: clips are of events or of incidents")
    clips = list(_of_incidents(selection) if selection.of_incidents else _of_events(selection))
    for name, row in track(clips, "Writing clips"):
        incident = row if selection.of_incidents else None
        seconds = _AROUND_AN_INCIDENT if incident else _AROUND_A_SCENE_CHANGE * (row.kind == "scene_change")
        path = destination.file(name)
        try:
            frames = frames_around(cube, run, row, seconds)
            write_clip_or_kept(Clip(cube, run, frames, incident, options.boxes, options.blur), path)
        except (InputError, DamagedStoreError) as error:
            destination.failures.append(f"{name}: {error}")
            destination.keep(name)


def write_clip_or_kept(clip: Clip, path: Path) -> bool:
    """Where the footage is gone, copy the clip that was kept of the incident. Returns whether it did."""
    try:
        clip.write(path)
    except (InputError, DamagedStoreError) as error:
        workspace = clip.cube.workspace
        if not (kept := clip.subject is not None and kept_clip(workspace, clip.subject.incident)):
            raise
        if clip.blur:
            raise InputError(f"{error}; its kept clip is not blurred") from None
        path.write_bytes(workspace.read_bytes(kept))
        return True
    return False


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
                frames = frames_around(cube, run, incident)
                Clip(cube, run, frames, incident).write(path := Path(folder, "clip.mp4"))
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


def _of_events(selection: Selection) -> Iterator[tuple[str, Any]]:
    labels = classes_of(selection.view.run, selection.events)
    for event, label in zip(selection.events.itertuples(), labels, strict=True):
        kind = "scene-change" if event.kind == "scene_change" else label
        yield f"event-{event.event:04}{'-' + file_name(kind) if isinstance(kind, str) else ''}.mp4", event


def _of_incidents(selection: Selection) -> Iterator[tuple[str, Any]]:
    for incident in selection.incidents.itertuples():
        ending = f"-{DISMISSED}" * (incident.verdict == DISMISSED)
        yield f"incident-{file_name(incident.incident)}-{file_name(incident.reason)}{ending}.mp4", incident


def frames_around(cube: Cube, run: Run, row: Any, seconds: float = _AROUND_AN_INCIDENT) -> range:
    """The row's frames, and those just before and after for as far as the footage surely runs on."""
    if row.start_frame < 0:
        raise InputError("its footage is not in this workspace")
    if row.end_frame < run.record.first_frame or row.end_frame >= run.record.frames:
        return range(row.start_frame, row.end_frame + 1)  # only its verdict is left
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
