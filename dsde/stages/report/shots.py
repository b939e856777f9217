"""Chooses the frames that the report shows, within a bounded amount of reading."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dsde.stages.report.run_view import RunView
from dsde.store.versions import digest

SCENE = "scene"

# What one making of the report may draw, shared among its new events; then the least and most for each.
_FRAME_BUDGET, _FRAMES_EACH = 480, (6, 48)
_BLOCK_BUDGET, _BLOCKS_EACH = 96, (2, 48)
_MANY_EVENTS = 50
_AROUND_A_SCENE_CHANGE = 8  # scored frames


@dataclass(frozen=True)
class Shot:
    """A stretch of cube frames to show. `box` is what to close in on at `peak`, as shares of the frame.

    `subject` names the footage; `name` also names the moment picked from it.
    """

    subject: str
    name: str
    start: int
    end: int
    peak: int
    box: tuple[float, ...] | None


@dataclass(frozen=True)
class Plan:
    shot: Shot
    frames: list[int]
    longest_side: int


def event_shots(view: RunView) -> list[Shot]:
    """A shot for each event."""
    frames = view.detections.frame.to_numpy()
    shots = []
    for event in view.events.itertuples():
        shows_its_class = getattr(event, "label_detection", -1)
        row = shows_its_class if shows_its_class >= 0 else event.peak_detection
        if row >= 0:
            box = tuple(view.boxes[row].round(4).tolist())
            shots.append(_shot(view, event.start_frame, event.end_frame, int(frames[row]), box))
        else:
            around = view.scored.searchsorted(event.start_frame) + np.array([-1, 1]) * _AROUND_A_SCENE_CHANGE
            start, end = view.scored[around.clip(0, len(view.scored) - 1)].tolist()
            shots.append(_shot(view, start, end, event.peak_frame, None))
    return shots


def scene_shot(view: RunView) -> Shot:
    """The emptiest frame of the latest recording that is at hand, to lie under the heat map."""
    recording = view.cube.locate(view.scored)
    is_stored = np.array([each.stored for each in view.cube.recordings])[recording]
    latest = recording[is_stored][-1] if is_stored.any() else recording[-1]
    candidates = view.scored[recording == latest]
    covered = np.bincount(view.detections.frame, view.detections.area, minlength=view.cube.frames)[candidates]
    frame = int(candidates[covered.argmin()])
    return Shot(SCENE, f"{SCENE}-{_shot(view, frame, frame, frame, None).name}", frame, frame, frame, None)


def plan_shots(view: RunView, shots: list[Shot]) -> list[Plan]:
    """The fewer the shots, the more frames and the larger each gets."""
    count = max(1, len(shots))
    frames_each = int(np.clip(_FRAME_BUDGET // count, *_FRAMES_EACH))
    blocks_each = int(np.clip(_BLOCK_BUDGET // count, *_BLOCKS_EACH))
    side = 640 if count <= _MANY_EVENTS else 400
    plans = []
    for shot in shots:
        frames = view.scored[
            view.scored.searchsorted(shot.start) : view.scored.searchsorted(shot.end, "right")
        ]
        blocks = frames // view.cube.block_frames
        chosen = _spread(np.unique(blocks), blocks_each, shot.peak // view.cube.block_frames)
        frames = _spread(frames[np.isin(blocks, chosen)], frames_each, shot.peak)
        plans.append(Plan(shot, frames.tolist(), 960 if shot.subject == SCENE else side))
    return plans


def _spread(values: NDArray[np.int64], count: int, needed: int) -> NDArray[np.int64]:
    """At most `count` of the values, evenly spaced, with `needed` in place of the nearest."""
    count = min(count, len(values))
    chosen = values[((np.arange(count) + 0.5) * len(values) / count).astype(int)]
    chosen[np.abs(chosen - needed).argmin()] = needed
    return chosen


def _shot(view: RunView, start: int, end: int, peak: int, box: tuple[float, ...] | None) -> Shot:
    first, last = view.cube.locate([start, end])
    recordings = view.cube.recordings[first : last + 1]
    subject = digest([each.id for each in recordings], start - recordings[0].offset, end - start)
    return Shot(subject, digest(subject, peak - start, box), start, end, peak, box)
