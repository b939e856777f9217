"""A run's two tables, from the boxes found and the cube's index."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsde.frames import BOX
from dsde.settings.detect import EventSettings
from dsde.stages.detect.events import Spans, Timeline, find_scene_changes, group_events
from dsde.store.cube import Cube
from dsde.store.recordings import frames_after_gaps
from dsde.tracking.linking import link_tracks

_PLACE = ["source", "source_frame", "time", "source_time", "clock"]


def to_source_pixels(cube: Cube, boxes: pd.DataFrame) -> pd.DataFrame:
    """Working-size boxes, grown to whole pixels of their recording."""
    sizes = np.array([(recording.width, recording.height) for recording in cube.recordings])
    width, height = sizes[cube.locate(boxes.frame)].T
    return boxes.assign(
        x0=boxes.x0 * width // cube.width,
        y0=boxes.y0 * height // cube.height,
        x1=-(-boxes.x1 * width // cube.width),
        y1=-(-boxes.y1 * height // cube.height),
        area=np.rint(boxes.area * (width * height / (cube.width * cube.height))).astype(np.int64),
    )


def build_tables(
    cube: Cube,
    boxes: pd.DataFrame,
    scored: NDArray[np.int64],
    states: NDArray[np.int64],
    settings: EventSettings,
    stride: int,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Detections and events. `boxes` is in source pixels and frame order; `states` goes with `scored`."""
    whole = cube.index()
    gaps = frames_after_gaps(list(cube.recordings), whole, settings.merge_gap)
    index = whole.iloc[scored].reset_index(drop=True)
    rates = np.array([recording.fps for recording in cube.recordings])
    recording = index.recording.to_numpy()
    timeline = Timeline(
        index.time.to_numpy(), np.searchsorted(gaps, scored, side="right"), stride / rates[recording]
    )
    position = np.searchsorted(scored, boxes.frame)

    place = index[_PLACE].iloc[position].reset_index(drop=True)
    boxes = boxes.reset_index(drop=True)
    detections = pd.concat([boxes[["frame"]], place, boxes[[*BOX, "area", "score"]]], axis=1)
    detections["largest"] = detections.index.isin(detections.groupby("frame").area.idxmax())
    apart = timeline.stretch[position] * 1e6  # so that no track crosses a gap in the footage
    detections["track"] = link_tracks(detections.frame, detections.time + apart, detections[BOX])

    spans = group_events(timeline, np.unique(position), settings)
    span = np.searchsorted(spans.first, position, side="right") - 1
    span[position > np.append(spans.last, -1)[span]] = -1
    objects = _object_events(index, timeline, spans, detections, span)
    changes = find_scene_changes(states, timeline.time)
    events = pd.concat(
        [objects, _events_at("scene_change", index, timeline, changes, changes)], ignore_index=True
    )
    events = events.sort_values("start_frame", kind="stable")
    numbers = np.append(np.argsort(events.index)[: len(objects)], -1)
    events = events.reset_index(drop=True)
    events.insert(0, "event", np.arange(len(events)))
    detections["event"] = numbers[span]
    detections["detection"] = np.arange(len(detections))
    return detections, events


def _events_at(
    kind: str, index: pd.DataFrame, timeline: Timeline, first: NDArray[np.intp], last: NDArray[np.intp]
) -> pd.DataFrame:
    start = index.iloc[first].reset_index(drop=True)
    end_time = np.round(timeline.time[last] + timeline.step[last], 6)
    return pd.DataFrame(
        {
            "kind": pd.Series([kind] * len(first), dtype=str),
            "start_frame": start.frame,
            "end_frame": index.frame.to_numpy()[last],
            "start_time": start.time,
            "end_time": end_time,
            "duration": np.round(end_time - start.time, 6),
            "source": start.source,
            "source_time": start.source_time,
            "clock": start.clock,
            "detections": 0,
            "peak_frame": start.frame,
            "peak_detection": -1,
            "score": 1.0,
        }
    )


def _object_events(
    index: pd.DataFrame, timeline: Timeline, spans: Spans, detections: pd.DataFrame, span: NDArray[np.intp]
) -> pd.DataFrame:
    members, of = detections[span >= 0], span[span >= 0]
    peaks = detections.loc[(members.area * members.score.fillna(1)).groupby(of).idxmax()]
    return _events_at("object", index, timeline, spans.padded_first, spans.padded_last).assign(
        detections=np.bincount(of, minlength=len(spans.first)),
        peak_frame=peaks.frame.to_numpy(),
        peak_detection=peaks.index.to_numpy(),
        score=members.score.groupby(of).max().to_numpy(),
    )
