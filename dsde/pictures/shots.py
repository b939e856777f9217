"""Chooses the frames that the report shows, within a bounded amount of reading."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dsde.frames import BOX
from dsde.pictures.run_view import RunView
from dsde.store.versions import digest

# Frames and blocks that one report may read, shared among its new shots, and each shot's least and most.
_FRAME_BUDGET, _FRAMES_EACH = 480, (6, 48)
_BLOCK_BUDGET, _BLOCKS_EACH = 96, (2, 48)
_INCIDENT_WEIGHT = 3  # an incident's preview gets this many times an event's frames
_MANY_SHOTS = 50
_AROUND_A_SCENE_CHANGE = 8  # scored frames
_AROUND_AN_INCIDENT = 1.0  # seconds


@dataclass(frozen=True)
class Shot:
    """A stretch of cube frames to show. `box` is what to close in on at `peak`, as shares of the frame.

    `subject` is a digest of the footage, and `name` also of the moment picked from it.
    """

    subject: str
    name: str
    start: int
    end: int
    peak: int
    box: tuple[float, ...] | None
    of_incident: bool = False


@dataclass(frozen=True)
class Plan:
    shot: Shot
    frames: list[int]
    longest_side: int


def event_shot(view: RunView, event: Any) -> Shot:
    """`event` is a row of the table. Of one that began before the view, the rest is shown."""
    own = np.flatnonzero(view.detections.event.to_numpy() == event.event)
    if len(own):
        ids = view.detections.detection.to_numpy()[own]
        wanted = (getattr(event, "label_detection", -1), event.peak_detection)
        largest = own[view.detections.area.to_numpy()[own].argmax()]
        row = next((own[ids == each][0] for each in wanted if each in ids), largest)
        peak, box = int(view.detections.frame.iloc[row]), tuple(view.boxes[row].round(4).tolist())
        return _shot(view, max(event.start_frame, view.start), event.end_frame, peak, box)
    around = view.scored.searchsorted(event.start_frame) + np.array([-1, 1]) * _AROUND_A_SCENE_CHANGE
    start, end = view.scored[around.clip(0, len(view.scored) - 1)].tolist()
    return _shot(view, start, end, int(np.clip(event.peak_frame, start, end)), None)


def incident_shot(view: RunView, incident: Any) -> Shot:
    """With a moment before and after, as far as the recording goes."""
    start, peak = max(incident.start_frame, view.start), incident.peak_frame
    box = np.array([getattr(incident, side) for side in BOX]) / np.tile(view.sizes([peak])[0], 2)
    if peak < start:
        rows = view.rows_of(incident.tracks, start, incident.end_frame)
        peak, box = (
            (int(view.detections.frame.iloc[rows[0]]), view.boxes[rows[0]]) if len(rows) else (start, box)
        )
    first, last = (view.cube.recordings[int(view.cube.locate(each))] for each in (start, incident.end_frame))
    margin = round(_AROUND_AN_INCIDENT * first.fps)
    start = max(start - margin, first.offset, view.start)
    end = min(incident.end_frame + margin, last.stop - 1, view.stop - 1)
    return _shot(view, start, end, peak, tuple(box.clip(0, 1).round(4).tolist()), of_incident=True)


def emptiest_frame(view: RunView) -> int | None:
    """Of the latest recording that was scored, to lie under the heat map."""
    if not len(view.scored):
        return None
    recording = view.cube.locate(view.scored)
    candidates = view.scored[recording == recording[-1]]
    covered = view.detections.groupby("frame").area.sum().reindex(candidates, fill_value=0)
    return int(covered.idxmin())


def plan_shot(view: RunView, shot: Shot, among: int) -> Plan:
    """The fewer the shots that it is drawn `among`, the more frames it gets, and the larger they are."""
    weight = _INCIDENT_WEIGHT if shot.of_incident else 1
    frames_each = min(weight * max(_FRAME_BUDGET // among, _FRAMES_EACH[0]), _FRAMES_EACH[1])
    blocks_each = min(weight * max(_BLOCK_BUDGET // among, _BLOCKS_EACH[0]), _BLOCKS_EACH[1])
    frames = view.scored[view.scored.searchsorted(shot.start) : view.scored.searchsorted(shot.end, "right")]
    frames = np.union1d(frames, [shot.peak])
    blocks = frames // view.cube.block_frames
    chosen = _spread(np.unique(blocks), blocks_each, shot.peak // view.cube.block_frames)
    frames = _spread(frames[np.isin(blocks, chosen)], frames_each, shot.peak)
    return Plan(shot, frames.tolist(), 640 if among <= _MANY_SHOTS or shot.of_incident else 400)


def _spread(values: NDArray[np.int64], count: int, needed: int) -> NDArray[np.int64]:
    """At most `count` of the values, evenly spaced, with `needed` in place of the nearest."""
    count = min(count, len(values))
    chosen = values[((np.arange(count) + 0.5) * len(values) / count).astype(int)]
    chosen[np.abs(chosen - needed).argmin()] = needed
    return chosen


def _shot(
    view: RunView, start: int, end: int, peak: int, box: tuple[float, ...] | None, of_incident: bool = False
) -> Shot:
    first, last = view.cube.locate([start, end]).tolist()
    recordings = view.cube.recordings[first : last + 1]
    subject = digest([each.id for each in recordings], start - recordings[0].offset, end - start)
    return Shot(subject, digest(subject, peak - start, box), start, end, peak, box, of_incident)
