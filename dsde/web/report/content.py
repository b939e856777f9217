"""What the report says about a stretch of a run. Frames are cube frames; times, seconds into the archive."""

from bisect import bisect_left
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsde.labels.harmless import SAFE, UNSAFE
from dsde.pictures.drawing import BOX_UNITS, heat_counts
from dsde.pictures.rendering import Drawn
from dsde.pictures.run_view import RunView, classes_of
from dsde.pictures.sections import OF_PICTURES, Item, Section, Span
from dsde.pictures.shots import Shot, event_shot, incident_shot
from dsde.store.cube import Cube
from dsde.store.current_verdicts import CurrentVerdicts
from dsde.store.judged import HIDDEN, Judged, by_moment, states
from dsde.store.mutes import Mute, Mutes
from dsde.store.recordings import Recording, frames_after_gaps
from dsde.store.runs import Run
from dsde.store.tables import EVENTS
from dsde.store.verdicts import Verdicts
from dsde.store.versions import digest
from dsde.store.workspace import Workspace

_BOXES_PER_FRAME = 30
_PATH_POINTS = 32
_MARGIN_FRAMES = 64  # read before and after each item
_SHORTEST_GAP_SECONDS = 2.0
_WORDS = ("reason", "kind", "description", "verdict", "severity", "rank_note")


class Judgements(NamedTuple):
    """What reviewers have said, read once for a whole report."""

    verdicts: CurrentVerdicts
    mutes: list[Mute]

    @classmethod
    def read(cls, workspace: Workspace) -> Self:
        return cls(Verdicts(workspace).read(), Mutes(workspace).read())

    @property
    def version(self) -> str:
        return digest(self.verdicts.version, [mute.id for mute in self.mutes])


class Stretch:
    """The events and incidents that end in the frames [start, stop), looked back on for `reach` frames."""

    def __init__(
        self, cube: Cube, run: Run, judgements: Judgements, start: int, stop: int, reach: int
    ) -> None:
        self.start, self.stop = start, stop
        self._events = run.read(EVENTS, start, stop)
        self._incidents = Judged(cube, run, start, stop).rows(*judgements)
        starts = [int(table.start_frame.min()) for table in (self._events, self._incidents) if len(table)]
        first = max(min([start, *(each - _MARGIN_FRAMES for each in starts)]), start - reach)
        self.view = RunView.of(cube, run, first, stop + _MARGIN_FRAMES * bool(starts))
        self.subjects: list[tuple[Item, Shot]] = [*self._event_items(), *self._incident_items()]

    def section(self, start: int, stop: int) -> Section:
        """Of the frames [start, stop), which lie in this stretch."""
        view, cube = self.view, self.view.cube
        own = slice(view.rows_at(start).start, view.rows_at(stop).start)
        damaged = [
            position
            for position in cube.positions_between(start, stop)
            if cube.recordings[position].problems and cube.recordings[position].offset >= start
        ]
        items = [item for item, _ in self.subjects if start <= item["endFrame"] < stop]
        heat = heat_counts(view.boxes[own], cube.height, cube.width)
        return Section(start, stop, items, self._coverage(start, stop), heat, damaged)

    def add_pictures(self, item: Item, shot: Shot, drawn: Drawn) -> None:
        """With the times and the boxes that the player lays over the film."""
        view, frames = self.view, np.array(drawn["frames"])
        item.update({name: value for name, value in drawn.items() if name in OF_PICTURES})
        if "boxes" in drawn and not view.start <= frames[0] <= frames[-1] < view.stop:
            return  # its stored boxes reach beyond this view, so they are kept
        own = view.rows_of(item.get("tracks", ""), frames[0], frames[-1]).tolist()
        rows = [
            sorted(self._rows_shown(frame, own), key=lambda row: row not in own)[:_BOXES_PER_FRAME]
            for frame in frames
        ]
        times = view.index.time.to_numpy()[(frames - view.start).clip(0, len(view.index) - 1)]
        item.update(times=times.round(3).tolist(), poster=int(np.abs(frames - shot.peak).argmin()))
        item["boxes"] = [
            [[*_units(view.boxes[row]), view.labels[row], int(row in own)] for row in each] for each in rows
        ]

    def _rows_shown(self, frame: int, own: list[int]) -> list[int]:
        """A resting thing is stored about once a second, and keeps its box in between."""
        rows = self.view.rows_at(frame)
        place = bisect_left(own, rows.start)
        lacks_own = 0 < place < len(own) and own[place] not in rows
        is_resting = lacks_own and self.view.detections.get("resting", {}).get(own[place - 1])
        return [*rows, own[place - 1]] if is_resting else list(rows)

    def _event_items(self) -> Iterator[tuple[Item, Shot]]:
        view = self.view
        # A label covers the frames from the first detection to the last, so neighbours' labels never overlap.
        seen = view.detections.groupby("event").frame.agg(["min", "max"]).to_dict("index")
        labels = classes_of(view.run, self._events)
        for event, label in zip(self._events.itertuples(), labels, strict=True):
            shot = event_shot(view, event)
            frames = seen.get(event.event, {"min": event.start_frame, "max": event.end_frame})
            first = frames["min"] if event.start_frame >= view.start else event.start_frame
            item = {
                "key": f"event {event.event}",
                "id": event.event,
                "sceneChange": event.kind == "scene_change",
            }
            item |= {"score": _number(event.score), "label": _text(label)}
            item |= {"confidence": _number(getattr(event, "confidence", None)) if _text(label) else None}
            yield item | self._place(event, shot, first, frames["max"]), shot

    def _incident_items(self) -> Iterator[tuple[Item, Shot]]:
        view = self.view
        leading = by_moment(self._incidents)
        also = dict(leading.loc[states(leading) != HIDDEN, ["incident", "also"]].itertuples(index=False))
        for row in self._incidents.itertuples():
            shot = incident_shot(view, row)
            boxes = view.boxes[
                view.rows_of(row.tracks, row.start_frame - _MARGIN_FRAMES, row.end_frame + _MARGIN_FRAMES)
            ]
            boxes = boxes[
                np.unique(np.linspace(0, len(boxes) - 1, min(len(boxes), _PATH_POINTS)).astype(int))
            ]
            feet = np.column_stack([(boxes[:, 0] + boxes[:, 2]) / 2, boxes[:, 3]])
            item = {"incident": row.incident, "key": row.incident, "priority": _number(row.priority, 6) or 0}
            item |= {name: _text(getattr(row, name)) for name in _WORDS}
            # One that shares another's row, or is hidden, is kept for its pictures: an alert may show them.
            item |= {"also": also[row.incident]} if row.incident in also else {"unlisted": True}
            if item["verdict"]:
                item |= {
                    "label": _text(row.label),
                    "by": row.by,
                    "at": row.at.isoformat(),
                    "notes": row.notes,
                }
                item |= {"relabelled": item["label"] not in (None, SAFE, UNSAFE, row.reason)}
            if item["verdict"] or _text(row.muted):
                item["judged"] = judged_mark(row)
            item |= {"tracks": row.tracks, "box": _units(shot.box), "path": _units(feet)}
            item |= {"size": view.sizes([shot.peak])[0].tolist()}
            yield item | self._place(row, shot, row.start_frame, row.end_frame), shot

    def _place(self, row: Any, shot: Shot, first: int, last: int) -> Item:
        cube = self.view.cube
        positions = (
            cube.positions_between(max(first, self.view.start), last + 1) if not shot.of_incident else ()
        )
        touched = dict.fromkeys([int(cube.locate(first)), *positions]) if positions else ()
        return {
            "start": row.start_time,
            "end": row.end_time,
            "clock": _since_1970(row.clock),
            "first": int(first),
            "last": int(last),
            "endFrame": row.end_frame,
            "source": row.source,
            "sourceTime": row.source_time,
            "recordings": [self._recording(cube.recordings[each], first, last) for each in touched],
        }

    def _recording(self, recording: Recording, first: int, last: int) -> dict[str, Any]:
        if not recording.stills:
            return describe_recording(recording)
        names = self.view.index.source.loc[max(first, recording.offset) : min(last, recording.stop - 1)]
        return {**describe_recording(recording), "files": {str(frame): name for frame, name in names.items()}}

    @cached_property
    def _ground(self) -> tuple[NDArray[np.float64], NDArray[np.bool_], NDArray[np.bool_]]:
        """For each frame of the view: how long it lasts, if it was examined, and if a span begins."""
        view, cube = self.view, self.view.cube
        frames, times = view.index.frame.to_numpy(), view.index.time.to_numpy()
        positions = cube.positions_between(view.start, view.stop)
        recordings = cube.recordings[positions.start : positions.stop]
        after_gap = np.isin(frames, frames_after_gaps(recordings, view.index, _SHORTEST_GAP_SECONDS))
        usual = 1 / np.array([each.fps for each in recordings])[view.index.recording - positions.start]
        lasts = np.where(np.append(after_gap[1:], True), usual, np.diff(times, append=0))

        scored = view.run.scored_frames(max(view.start - view.stride, 0), view.stop)
        examined = (
            frames - np.append(-view.stride, scored)[scored.searchsorted(frames, "right")] < view.stride
        )
        padded = np.pad(examined, 1, mode="edge")
        examined &= padded[:-2] | padded[2:]  # a key frame among skimmed ones does not make them examined

        return lasts, examined, after_gap | np.append(True, np.diff(examined))

    def _coverage(self, first_frame: int, stop: int) -> list[Span]:
        """A span ends at a gap in the footage, and where examining starts or stops."""
        view, (lasts, examined, begins) = self.view, self._ground
        times, own = view.index.time.to_numpy(), np.arange(first_frame, stop) - view.start
        spans = []
        for rows in np.split(own, np.flatnonzero(begins[own[1:]]) + 1):
            start, end = round(times[rows[0]], 3), round(times[rows[-1]] + lasts[rows[-1]], 3)
            first, last = (_since_1970(view.index.clock.iloc[row]) for row in rows[[0, -1]])
            clocks = (
                (None, None) if first is None or last is None else (first, round(last + lasts[rows[-1]], 3))
            )
            length = round(end - start, 3)
            spans.append(Span(start, end, clocks[0], clocks[1], length, length * bool(examined[rows[0]])))
        return spans


def judged_mark(row: Any) -> str:
    """Changes with whatever the report shows of an incident's verdict, or when it is hidden."""
    return digest(row.incident, _text(row.muted) or [row.verdict_id, row.notes])


def describe_recording(recording: Recording) -> dict[str, Any]:
    """Enough to tie a label to the frames of its file."""
    known = {name: getattr(recording, name) for name in ("id", "name", "offset", "frames")}
    return {**known, "firstFrame": recording.first_frame, "files": {} if recording.stills else None}


def _since_1970(clock: pd.Timestamp) -> float | None:
    """Of the local clock, read as if it were UTC, so that no time zone changes what the page shows."""
    return None if pd.isna(clock) else round(clock.timestamp(), 3)


def _units(shares: Any) -> Any:
    return np.rint(np.multiply(shares, BOX_UNITS)).astype(int).tolist()


def _number(value: float | None, digits: int = 3) -> float | None:
    return None if value is None or not np.isfinite(value) else round(value, digits)


def _text(value: object) -> str | None:
    return value if isinstance(value, str) else None
