"""Makes a run's detections, tracks and events, one window of frames after another.

Each window is tracked with context on both sides, and joined to the one before by the boxes that they
share. The windows lie on fixed edges, so the result is the same however the footage arrived, and memory
does not grow with the archive.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsde.frames import BOX
from dsde.runtime.cuts import is_cut_before
from dsde.settings.detect import EventSettings
from dsde.stages.detect.events import TRANSITION_SECONDS, Timeline, find_scene_changes, group_events
from dsde.store.cube import Cube
from dsde.store.parts import Findings
from dsde.store.recordings import frames_after_gaps
from dsde.store.tables import TRACK_COLUMNS, UNKNOWN_OBJECT
from dsde.tracking.bodies import with_bodies
from dsde.tracking.contract import Scene, as_observations
from dsde.tracking.follow import Refiner, completed, follow, is_tracked
from dsde.tracking.ids import with_run_ids
from dsde.tracking.resting import thinned
from dsde.tracking.table import Choice

CONTEXT_FRAMES = 1024
_PLACE = ["source", "source_frame", "time", "source_time", "clock"]
_BODY = ["resting", "cut", "foot_x", "foot_y", "body_height", "left_by"]
_FOUND = ["frame", *BOX, "area", "score"]

Row = dict[str, Any]


@dataclass
class Progress:
    """What the windows before `edge` pass on: totals, which are also the next ids, and unfinished rows."""

    edge: int = 0
    scored: int = 0
    seconds: float = 0.0
    detections: int = 0
    tracks: int = 0
    events: int = 0
    scene_changes: int = 0
    models: list[str] = field(default_factory=list)
    scorings: list[str] = field(default_factory=list)
    open_tracks: list[Row] = field(default_factory=list)
    open_events: list[Row] = field(default_factory=list)


class Tables(NamedTuple):
    detections: pd.DataFrame
    tracks: pd.DataFrame
    events: pd.DataFrame
    suppressed: pd.DataFrame


def context_frames(cube: Cube, settings: EventSettings) -> int:
    """Half a minute or more, for the tracker.

    It also shows whether an event goes on, even if later recordings have twice the first one's rate.
    """
    fps = cube.recordings[0].fps
    seconds = settings.merge_gap + settings.min_event + settings.padding + TRANSITION_SECONDS
    return round(max(CONTEXT_FRAMES * max(fps / 30, 1), 2 * seconds * fps))


@dataclass
class WindowMaker:
    """`recent` are the detections made so far, as far back as the context reaches."""

    cube: Cube
    settings: EventSettings
    stride: int
    tracker: Choice
    progress: Progress
    recent: pd.DataFrame
    in_source_pixels: bool = False
    refine: Refiner | None = None

    def make(self, window: range, around: range, found: Findings) -> Tables:
        """`found` covers `around`: the window and its context."""
        index = self._timeline(around, found)
        boxes, suppressed = self._follow(found, index)
        unfinished = [row["track"] for row in self.progress.open_tracks]
        boxes, self.progress.tracks = with_run_ids(
            boxes, self.recent, unfinished, window, self.progress.tracks
        )
        shown = index.iloc[np.searchsorted(index.frame, boxes.frame)]
        boxes = with_bodies(boxes, shown.time.to_numpy(), shown[["width", "height"]].to_numpy(), self.recent)
        ahead = boxes[boxes.frame >= window.start].reset_index(drop=True)
        place = index[_PLACE].iloc[np.searchsorted(index.frame, ahead.frame)].reset_index(drop=True)
        ahead = pd.concat([ahead[["frame"]], place, ahead[_FOUND[1:]]], axis=1).assign(
            largest=ahead.index.isin(ahead[~ahead.resting].groupby("frame").area.idxmax()),
            track=ahead.track,
            event=-1,
            detection=self.progress.detections + np.arange(len(ahead)),
            object=ahead.object.astype(str),
            **ahead[_BODY],
        )
        tracks = self._tracks(ahead, window, index)
        moving = ahead[~ahead.resting].reset_index(drop=True)  # a resting thing is part of no event
        events = self._events(moving, window, index)
        ahead.loc[~ahead.resting, "event"] = moving.event.to_numpy()
        detections = ahead[ahead.frame < window.stop]
        self._advance(window, found.between(window.start, window.stop), detections)
        return Tables(detections, tracks, events, suppressed[suppressed.frame.between(window[0], window[-1])])

    def _advance(self, window: range, own: Findings, detections: pd.DataFrame) -> None:
        progress = self.progress
        progress.edge = window.stop
        progress.scored += len(own.frames)
        progress.seconds += own.seconds
        progress.detections += len(detections)
        progress.models = list(dict.fromkeys([*progress.models, *(each.model for each in own.coverage)]))
        progress.scorings = list(
            dict.fromkeys([*progress.scorings, *(each.scoring for each in own.coverage)])
        )
        recent = pd.concat([self.recent, detections[self.recent.columns]], ignore_index=True)
        self.recent = recent[recent.frame >= window.stop - context_frames(self.cube, self.settings)]

    def _timeline(self, around: range, found: Findings) -> pd.DataFrame:
        """A row for each scored frame. `step` is the time that it stands for."""
        whole = self.cube.index_between(around.start, around.stop)
        positions = self.cube.positions_between(around.start, around.stop)
        recordings = [self.cube.recordings[position] for position in positions]
        gaps = frames_after_gaps(recordings, whole, self.settings.merge_gap)
        gaps = np.union1d(gaps, self._cuts(positions, found))
        index = whole.iloc[found.frames - around.start].reset_index(drop=True)
        facts = np.array([(each.fps, each.width, each.height) for each in recordings])
        fps, width, height = facts[index.recording - positions.start].T
        to_next = np.diff(whole.time, append=np.inf)[found.frames - around.start]
        return index.assign(
            stretch=np.searchsorted(gaps, found.frames, side="right"),
            state=found.states,
            step=self.stride * np.where(to_next < 0.75 / fps, to_next, 1 / fps),  # the rate may vary
            width=width.astype(np.int64),
            height=height.astype(np.int64),
        )

    def _cuts(self, positions: range, found: Findings) -> NDArray[np.int64]:
        """Where no clock tells, the pictures do: someone in view at a join may be from another moment."""
        cube, cuts = self.cube, []
        occupied = set(cube.locate(np.unique(found.regions["frame"])).tolist())
        for position in positions[1:]:
            earlier, later = cube.recordings[position - 1], cube.recordings[position]
            in_doubt = {position - 1, position} <= occupied and not (earlier.clock and later.clock)
            if in_doubt and is_cut_before(cube, position):
                cuts.append(later.offset)
        return np.array(cuts, np.int64)

    def _follow(self, found: Findings, index: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Boxes in source pixels with ids of the window's own, and the regions that no track kept."""
        regions = found.regions.drop_columns("mask").to_pandas()
        scene = Scene(index, (self.cube.height, self.cube.width), self._established(index))
        if "track" in regions:  # another tool's
            boxes = completed(regions)
        else:
            boxes = follow(as_observations(regions), scene, self.tracker, self.refine)
        suppressed = regions.loc[~is_tracked(regions, boxes), ["frame", *BOX]]
        boxes = thinned(boxes, scene)
        return boxes if self.in_source_pixels else self._to_source(boxes, index), suppressed

    def _established(self, index: pd.DataFrame) -> pd.DataFrame:
        """The recent detections, in working pixels."""
        sizes = index[["width", "height"] * 2].to_numpy()[np.searchsorted(index.frame, self.recent.frame)]
        boxes = np.rint(self.recent[BOX] * ([self.cube.width, self.cube.height] * 2) / sizes).astype(np.int64)
        return self.recent[["frame", "track", "resting"]].join(boxes)

    def _to_source(self, boxes: pd.DataFrame, index: pd.DataFrame) -> pd.DataFrame:
        """Grown to whole pixels of their recording."""
        width, height = index[["width", "height"]].to_numpy()[np.searchsorted(index.frame, boxes.frame)].T
        cube = self.cube
        return boxes.assign(
            x0=boxes.x0 * width // cube.width,
            y0=boxes.y0 * height // cube.height,
            x1=-(-boxes.x1 * width // cube.width),
            y1=-(-boxes.y1 * height // cube.height),
            area=np.rint(boxes.area * (width * height / (cube.width * cube.height))),
        ).astype(dict.fromkeys(["frame", *BOX, "area"], np.int64))

    def _tracks(self, ahead: pd.DataFrame, window: range, index: pd.DataFrame) -> pd.DataFrame:
        """The rows of the tracks that end in the window."""
        rows = {
            row["track"]: {"resting": False, "left_by": -1, **row, "end_frame": window.start}
            for row in self.progress.open_tracks
        }
        own = ahead[ahead.frame < window.stop].groupby("track")
        facts = own.agg(
            {"frame": "min", "area": "size", "object": "last", "resting": "any", "left_by": "max"}
        )
        for track, first, count, name, resting, left_by in facts.itertuples(name=None):
            new = {"start_frame": first, "detections": 0, "object": name, "resting": False, "left_by": -1}
            row = rows.setdefault(track, {"track": track, **new})
            row["detections"] += count
            row["object"] = row["object"] if name == UNKNOWN_OBJECT else name
            row["resting"] |= resting
            row["left_by"] = left_by if row["left_by"] < 0 else row["left_by"]
        for track, last in ahead[ahead.track >= 0].groupby("track").frame.max().items():
            rows[track]["end_frame"] = last
        self.progress.open_tracks = [row for row in rows.values() if row["end_frame"] >= window.stop]
        whole = ("track", "start_frame", "end_frame", "detections", "left_by")
        columns = dict.fromkeys(whole, np.int64) | {"object": str, "resting": bool}
        ended = _table([row for row in rows.values() if row["end_frame"] < window.stop], columns)
        ended = self._with_times(ended, index).assign(label=None, unusual=np.nan)
        return ended[[*TRACK_COLUMNS, "resting", "left_by"]]

    def _events(self, ahead: pd.DataFrame, window: range, index: pd.DataFrame) -> pd.DataFrame:
        """The rows of the events that end in the window. Sets `event` in `ahead`."""
        progress, frames = self.progress, index.frame.to_numpy()
        rows = {row["event"]: {**row, "end_frame": window.start} for row in progress.open_events}
        before = self.recent[self.recent.event.isin([-1, *rows]) & ~self.recent.resting]
        occupied = np.union1d(before.frame, ahead.frame)
        timeline = Timeline(index.time.to_numpy(), index.stretch.to_numpy(), index.step.to_numpy())
        spans = group_events(timeline, np.searchsorted(frames, occupied), self.settings)
        starting: list[Row] = []
        members: list[tuple[Row, slice]] = []
        for first, last, start, end, long_enough in zip(
            *(frames[each].tolist() for each in spans[:4]), spans.long_enough, strict=True
        ):
            own = slice(*np.searchsorted(ahead.frame, [first, min(last + 1, window.stop)]))
            earlier = before.event[before.frame.between(first, last)].max() if first < window.start else -1
            if earlier >= 0:
                row = rows[earlier]
            elif long_enough and own.start < own.stop:
                starting.append(row := _new_event("object", start))
            else:
                continue
            row["end_frame"] = max(end, window.start)
            members.append((row, own))
        changes = frames[find_scene_changes(index.state, index.time)].tolist()
        starting += [_new_event("scene_change", frame) for frame in changes if frame in window]
        for row in sorted(starting, key=lambda row: row["start_frame"]):
            row["event"] = progress.events + progress.scene_changes
            rows[row["event"]] = row
            progress.events += row["kind"] == "object"
            progress.scene_changes += row["kind"] != "object"
        _add_members(ahead, members)
        progress.open_events = [row for row in rows.values() if row["end_frame"] >= window.stop]
        whole = ("event", "start_frame", "end_frame", "detections", "peak_frame", "peak_detection")
        columns = dict.fromkeys(whole, np.int64) | {"kind": str, "score": float}
        ended = _table([row for row in rows.values() if row["end_frame"] < window.stop], columns)
        return self._with_times(ended, index)[_EVENT_COLUMNS]

    def _with_times(self, rows: pd.DataFrame, index: pd.DataFrame) -> pd.DataFrame:
        """Adds where and when each row starts, and how long it lasts."""
        unlisted = np.setdiff1d(rows[["start_frame", "end_frame"]], index.frame).tolist()
        further = [self.cube.index_between(frame, frame + 1).assign(step=0.0) for frame in unlisted]
        places = pd.concat([index, *further]).set_index("frame")
        start, end = (places.loc[rows[name]].reset_index(drop=True) for name in ("start_frame", "end_frame"))
        end_time = np.round(end.time + end.step, 6)
        times = {
            "start_time": start.time,
            "end_time": end_time,
            "duration": np.round(end_time - start.time, 6),
        }
        return rows.assign(**times, **start[["source", "source_time", "clock"]])


_EVENT_COLUMNS = [
    *("event", "kind", "start_frame", "end_frame", "start_time", "end_time", "duration"),
    *("source", "source_time", "clock", "detections", "peak_frame", "peak_detection", "score"),
]


def as_recent(detections: pd.DataFrame) -> pd.DataFrame:
    """The columns that `WindowMaker.recent` needs. Those that an older run lacks are 0."""
    columns: dict[str, type] = dict.fromkeys(("frame", *BOX, "track", "event", "cut"), np.int64)
    columns |= {"resting": bool, "body_height": float}
    return detections.reindex(columns=list(columns)).fillna(0).astype(columns)


def _table(rows: list[Row], columns: dict[str, Any]) -> pd.DataFrame:
    return pd.DataFrame(rows, columns=list(columns)).astype(columns)


def _new_event(kind: str, frame: int) -> Row:
    peak = {"peak_frame": frame, "peak_detection": -1, "prominence": -np.inf}
    score = np.nan if kind == "object" else 1.0
    return {"kind": kind, "start_frame": frame, "end_frame": frame, "detections": 0, "score": score, **peak}


def _add_members(detections: pd.DataFrame, members: list[tuple[Row, slice]]) -> None:
    scores, events = detections.score.to_numpy(), np.full(len(detections), -1)
    prominence = detections.area.to_numpy() * np.nan_to_num(scores, nan=1)
    for row, own in members:
        if own.start < own.stop:
            events[own] = row["event"]
            row["detections"] += int(own.stop - own.start)
            row["score"] = float(np.fmax.reduce(scores[own], initial=row["score"]))
            peak = own.start + prominence[own].argmax()
            if prominence[peak] > row["prominence"]:
                row["prominence"] = float(prominence[peak])
                row.update(
                    peak_frame=int(detections.frame[peak]), peak_detection=int(detections.detection[peak])
                )
    detections["event"] = events
