"""Label Studio's own JSON: a task for each picture or video, with boxes in percent of the frame."""

import json
import re
from collections.abc import Iterator
from itertools import zip_longest
from pathlib import Path, PurePosixPath
from typing import Any
from urllib.parse import parse_qs, quote, unquote, urlsplit

import numpy as np
import pandas as pd
from pydantic import BaseModel, ConfigDict, Field, TypeAdapter, ValidationError

from dsde.errors import InputError
from dsde.footage.discovery import STILL_SUFFIXES, VIDEO_SUFFIXES
from dsde.labels.matching import UNMATCHED
from dsde.labels.tables import first_fault
from dsde.labels.truth import NO_TRACK, Labels, Reading, box_table, listed, turned_bounds

_MARK = re.compile(r'"(annotations|predictions|annotation_id|annotator)"\s*:')
_LOCAL_FILES = "/data/local-files/?d="


class _Rectangle(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False, str_strip_whitespace=True)

    x: float = 0
    y: float = 0
    width: float = 0
    height: float = 0
    rotation: float = 0

    def corners(self, aspect: float) -> list[float]:
        """It turns about its top left corner, in pixels; `aspect` is the frame's width over its height."""
        x = self.x * aspect
        upright = [x, self.y, x + self.width * aspect, self.y + self.height]
        return list(np.divide(turned_bounds(upright, self.rotation, (x, self.y)), (aspect, 1, aspect, 1)))


class _KeyFrame(_Rectangle):
    frame: int = Field(ge=0, lt=2**31)
    enabled: bool = True


class _Region(_Rectangle):
    points: list[tuple[float, float]] = []
    sequence: list[_KeyFrame] = []
    frames_count: float | None = Field(None, alias="framesCount", gt=0)
    labels: list[str] = []
    rectanglelabels: list[str] = []
    polygonlabels: list[str] = []
    original_width: float | None = None
    original_height: float | None = None
    score: float | None = None

    @property
    def label(self) -> str:
        return next(iter(self.rectanglelabels + self.polygonlabels + self.labels), "")

    @property
    def aspect(self) -> float:
        return (
            self.original_width / self.original_height if self.original_width and self.original_height else 1
        )


def is_export(text: str) -> bool:
    return text.lstrip().startswith("[") and bool(_MARK.search(text))


def read_tasks(content: Any, reading: Reading) -> Labels:
    try:
        tasks = [task for task in (_parse(each, reading) for each in content) if task is not None]
    except ValidationError as error:
        raise InputError(f"{reading.path}: is not Label Studio's JSON; {first_fault(error)}") from None
    except (AttributeError, KeyError, TypeError):
        raise InputError(f"{reading.path}: is not a list of Label Studio's tasks") from None
    names, matcher = [name for name, _ in tasks], reading.matcher
    if any(PurePosixPath(name).suffix.lower() in VIDEO_SUFFIXES for name in names):
        entries, lengths = matcher.files(names)
    else:
        entries, lengths = matcher.pictures(names), np.ones(len(names), np.int64)
    matcher.require_any(entries, names[0] if names else None)

    rows: list[tuple[int, list[float], str, float, int]] = []
    frames: list[int] = []
    for start, length, (_, regions) in zip(entries.tolist(), lengths.tolist(), tasks, strict=True):
        if start != UNMATCHED:
            frames += range(start, start + length)
            for region in regions:
                track, score = (
                    len(rows) if region.sequence else NO_TRACK,
                    1 if region.score is None else region.score,
                )
                rows += [(start + at, box, region.label, score, track) for at, box in _boxes(region, length)]
    at, corners, labels, scores, tracks = list(zip(*rows, strict=True)) or [()] * 5
    boxes = box_table(at, corners, label=labels, score=scores, track=tracks, height=100.0, width=100.0)
    return Labels("label-studio", entries, listed(np.array(frames, np.int64)), boxes)


def write_tasks(path: Path, frames: pd.DataFrame, boxes: pd.DataFrame) -> None:
    """Tasks with our boxes as predictions, named as Label Studio's stock templates name their controls.

    `frames` is as for `write_coco`, and `boxes` has label, track, source, source_frame and source_time.
    """
    by_source, tasks = dict(list(boxes.groupby("source"))), []
    for source, own in frames.groupby("source", sort=False):
        first, found = own.iloc[0], by_source.get(source, boxes[:0])
        x, y = found.x0 * 100 / first.width, found.y0 * 100 / first.height
        found = found.assign(x=x, y=y, width=found.x1 * 100 / first.width - x, rotation=0)
        found = found.assign(height=found.y1 * 100 / first.height - y)
        results = _picture_results(found, first) if first.still else _video_results(found, own)
        data = {"image" if first.still else "video": _LOCAL_FILES + quote(source)}
        tasks.append({"data": data, "predictions": [{"model_version": "dsde", "result": list(results)}]})
    path.write_text(json.dumps(tasks), "utf-8")


def _parse(task: Any, reading: Reading) -> tuple[str, list[_Region]] | None:
    """A task's file and regions; None if nobody has labelled it."""
    if "data" in task:
        done = [each for each in task.get("annotations", []) if not each.get("was_cancelled")]
        predicted = [each for each in task.get("predictions", []) if isinstance(each, dict)]
        done = (predicted or done) if reading.detections or "annotations" not in task else done
        if not done:
            return None
        results = [{**each, **each["value"]} for each in done[-1]["result"] if "value" in each]
        # A separate Labels control repeats its region, under the same id.
        regions: dict[Any, dict[str, Any]] = {}
        for place, result in enumerate(results):
            regions.setdefault(result.get("id", place), {}).update(result)
        values = list(regions.values())
    else:  # JSON-MIN
        lists = [each for each in task.values() if isinstance(each, list)]
        values = [region for each in lists for region in each if isinstance(region, dict)]
    names = [_file_name(each) for each in task.get("data", task).values() if isinstance(each, str)]
    media = [name for name in names if PurePosixPath(name).suffix.lower() in STILL_SUFFIXES | VIDEO_SUFFIXES]
    if not media:
        raise InputError(f"{reading.path}: task {task.get('id', '')} names no picture or video")
    return media[0], TypeAdapter(list[_Region]).validate_python(values)


def _file_name(address: str) -> str:
    if not re.match(r"/data/|\w+://", address):
        return address
    parts = urlsplit(address)
    return parse_qs(parts.query).get("d", [unquote(parts.path)])[0]


def _boxes(region: _Region, length: int) -> Iterator[tuple[int, list[float]]]:
    """The region's corners in each frame of its file."""
    if region.points:
        yield 0, [*np.min(region.points, axis=0), *np.max(region.points, axis=0)]
    elif region.height:  # points and choices have none
        yield 0, region.corners(region.aspect)
    if not region.sequence:
        return
    # Label Studio counts from 1, at the rate that the project was told, which need not be the video's.
    count = region.frames_count or length
    theirs = np.arange(length) * (count / length if abs(count - length) > 1 else 1) + 1
    keys = sorted(region.sequence, key=lambda key: key.frame)
    for key, following in zip_longest(keys, keys[1:]):
        stop = following.frame if following else np.inf
        reach = stop if key.enabled else key.frame + 1
        first, last = (
            np.array(key.corners(region.aspect)),
            np.array((following or key).corners(region.aspect)),
        )
        for frame in range(*np.searchsorted(theirs, [key.frame, min(reach, stop)])):
            yield frame, list(first + (last - first) * (theirs[frame] - key.frame) / (stop - key.frame))


_PLACE = ["x", "y", "width", "height", "rotation"]


def _picture_results(boxes: pd.DataFrame, frame: pd.Series) -> Iterator[dict[str, Any]]:
    sizes = {"original_width": int(frame.width), "original_height": int(frame.height)}
    for value, row in zip(boxes[_PLACE].to_dict("records"), boxes.itertuples(), strict=True):
        control = {
            "id": str(row.detection),
            "from_name": "label",
            "to_name": "image",
            "type": "rectanglelabels",
        }
        yield {**control, **sizes, "value": {**value, "rectanglelabels": [row.label]}}


def _video_results(boxes: pd.DataFrame, frames: pd.DataFrame) -> Iterator[dict[str, Any]]:
    for number, ((_, label), rows) in enumerate(boxes.groupby(["track", "label"])):
        goes_on = np.diff(frames.source_frame.searchsorted(rows.source_frame), append=-1) == 1
        keys = rows[_PLACE].assign(frame=rows.source_frame + 1, time=rows.source_time, enabled=goes_on)
        control = {"id": str(number), "from_name": "box", "to_name": "video", "type": "videorectangle"}
        yield {**control, "value": {"sequence": keys.to_dict("records"), "labels": [label]}}
