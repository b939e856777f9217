"""CVAT's XML, version 1.1: shapes in each image, or tracks through a video."""

from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element, ElementTree, ParseError, SubElement, indent

import numpy as np
import pandas as pd
from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring
from numpy.typing import NDArray

from dsde.errors import InputError
from dsde.labels.matching import UNMATCHED
from dsde.labels.truth import Labels, Reading, box_table, listed, track_ids, turned_bounds

_CORNERS = ("xtl", "ytl", "xbr", "ybr")
_SHAPES = ("box", "polygon", "mask", "ellipse")
_NOT_XML = "[\x00-\x08\x0b\x0c\x0e-\x1f]"


def read_cvat(text: str, reading: Reading) -> Labels:
    try:
        root = fromstring(text.lstrip())
    except ParseError as error:
        raise InputError(f"{reading.path}: is not XML ({error})") from None
    except DefusedXmlException:
        raise InputError(f"{reading.path}: declares XML entities, which no labels need") from None
    if root.tag != "annotations":
        raise InputError(f"{reading.path}: is not CVAT's XML; export the labels as COCO or YOLO")
    try:
        return _read_images(root, reading) if root.find("image") is not None else _read_tracks(root, reading)
    except (KeyError, ValueError, OverflowError) as error:
        cause = f"a shape has no {error}" if isinstance(error, KeyError) else str(error)
        raise InputError(f"{reading.path}: is not CVAT's XML; {cause}") from None


def write_cvat(path: Path, frames: pd.DataFrame, boxes: pd.DataFrame) -> None:
    """One recording. `frames` is as for `write_coco`, and `boxes` has label, track and source_frame."""
    root = Element("annotations")
    SubElement(root, "version").text = "1.1"
    task, first = SubElement(SubElement(root, "meta"), "task"), frames.iloc[0]
    boxes = boxes.assign(label=boxes.label.str.replace(_NOT_XML, "?", regex=True))
    frames = frames.assign(source=frames.source.str.replace(_NOT_XML, "?", regex=True))
    labels = SubElement(task, "labels")
    for name in sorted(set(boxes.label)):
        SubElement(SubElement(labels, "label"), "name").text = name
    if first.still:
        _write_images(root, frames, boxes)
    else:
        size = int(frames.source_frame.max()) + 1
        for name, value in {"size": size, "mode": "interpolation", "source": frames.source.iloc[0]}.items():
            SubElement(task, name).text = str(value)
        original = SubElement(task, "original_size")
        for side in ("width", "height"):
            SubElement(original, side).text = str(first[side])
        _write_tracks(root, frames.source_frame.to_numpy(), boxes)
    indent(root)
    ElementTree(root).write(path, "utf-8", xml_declaration=True)


def _read_images(root: Element, reading: Reading) -> Labels:
    images, matcher = root.findall("image"), reading.matcher
    names = [image.attrib["name"] for image in images]
    sources = [_task_of(root, image).findtext("source") for image in images]
    if all(sources):  # a video's frames, exported as images
        entries = _in_videos(root, images, [image.attrib["id"] for image in images], reading)
    else:
        entries = matcher.pictures(names)
    matcher.require_any(entries, names[0])
    matcher.require_distinct(entries, names)
    shapes = [(row, shape) for row, image in enumerate(images) for shape in _shapes(image)]
    boxes = box_table(
        entries[[row for row, _ in shapes]],
        [_bounds(shape) for _, shape in shapes],
        label=[shape.get("label", "") for _, shape in shapes],
        **{
            side: [float(images[row].get(side) or "nan") for row, _ in shapes] for side in ("height", "width")
        },
    )
    return Labels("cvat", entries, listed(entries), boxes)


def _read_tracks(root: Element, reading: Reading) -> Labels:
    shapes = [(track, shape) for track in root.findall("track") for shape in _shapes(track)]
    tracks, tasks = [track for track, _ in shapes], [_task_of(root, track) for track, _ in shapes]
    entries = _in_videos(root, tracks, [shape.attrib["frame"] for _, shape in shapes], reading)
    known = [*_frames_of_tasks(root, reading)]
    if not known or len(entries):
        reading.matcher.require_any(entries, tasks[0].findtext("source") if tasks else None)
    boxes = box_table(
        entries,
        [_bounds(shape) for _, shape in shapes],
        label=[track.get("label", "") for track in tracks],
        track=track_ids(f"{track.get('task_id')} {track.attrib['id']}" for track in tracks),
        **{side: [_size(root, task, side) for task in tasks] for side in ("height", "width")},
    )
    seen = listed(entries)
    frames = listed(np.concatenate([seen, *known])) if known else np.arange(seen[0], seen[-1] + 1)
    return Labels("cvat", entries, frames, boxes)


def _tasks(root: Element) -> list[Element]:
    return [*root.findall("meta/task"), *root.findall("meta/job"), *root.findall("meta/project/tasks/task")]


def _task_of(root: Element, element: Element) -> Element:
    """A project's export holds several tasks, and each image or track names its own."""
    tasks = _tasks(root)
    own = (task for task in tasks if element.get("task_id") in (None, task.findtext("id")))
    return next(own, Element("task"))


def _size(root: Element, task: Element, side: str) -> float:
    return float(
        task.findtext(f"original_size/{side}") or root.findtext(f"meta/original_size/{side}") or "nan"
    )


def _in_videos(
    root: Element, owners: list[Element], frames: list[str], reading: Reading
) -> NDArray[np.int64]:
    """A project numbers its frames through all its tasks."""
    tasks = _tasks(root)
    sizes = [int(task.findtext("size") or 0) for task in tasks]
    offsets = dict(zip(tasks, np.cumsum([0, *sizes]).tolist(), strict=False))
    own = {owner: _task_of(root, owner) for owner in owners}
    numbers = [int(frame) - offsets.get(own[owner], 0) for owner, frame in zip(owners, frames, strict=True)]
    return _match([own[owner].findtext("source") for owner in owners], numbers, reading)


def _match(sources: list[str | None], numbers: list[int], reading: Reading) -> NDArray[np.int64]:
    if sources and all(sources):
        return reading.matcher.within(map(str, sources), numbers)
    return reading.matcher.numbered(numbers)


def _frames_of_tasks(root: Element, reading: Reading) -> Iterator[NDArray[np.int64]]:
    """The frames that were put before the labeller, which are empty unless they have a shape."""
    for task in _tasks(root):
        start, size = (int(task.findtext(name) or 0) for name in ("start_frame", "size"))
        step = int((task.findtext("frame_filter") or "").removeprefix("step=") or 1)
        numbers = list(range(start, start + step * min(size, len(reading.matcher.index)), step))
        frames = _match([task.findtext("source")] * len(numbers), numbers, reading)
        if (frames != UNMATCHED).any():
            yield frames


def _shapes(parent: Element) -> list[Element]:
    return [shape for shape in parent if shape.tag in _SHAPES and shape.get("outside") != "1"]


def _bounds(shape: Element) -> list[float]:
    def values(*names: str) -> list[float]:
        return [float(shape.attrib[name]) for name in names]

    if shape.tag == "polygon":
        points = np.array([pair.split(",") for pair in shape.attrib["points"].split(";")], float)
        (x0, y0), (x1, y1) = points.min(axis=0), points.max(axis=0)
    elif shape.tag == "mask":
        x0, y0, width, height = values("left", "top", "width", "height")
        x1, y1 = x0 + width, y0 + height
    elif shape.tag == "ellipse":
        x, y, across, down = values("cx", "cy", "rx", "ry")
        x0, y0, x1, y1 = x - across, y - down, x + across, y + down
    else:
        x0, y0, x1, y1 = values(*_CORNERS)
    corners = turned_bounds([x0, y0, x1, y1], float(shape.get("rotation", 0)), ((x0 + x1) / 2, (y0 + y1) / 2))
    if not np.isfinite(corners).all():
        raise ValueError("a shape's coordinate is not a number")
    return corners


def _box(parent: Element, row: pd.Series, **attributes: object) -> None:
    corners = dict(zip(_CORNERS, (row.x0, row.y0, row.x1, row.y1), strict=True))
    SubElement(parent, "box", {k: str(v) for k, v in {**attributes, "occluded": 0, **corners}.items()})


def _write_images(root: Element, frames: pd.DataFrame, boxes: pd.DataFrame) -> None:
    by_frame = dict(list(boxes.groupby("frame")))
    for number, frame in enumerate(frames.itertuples()):
        facts = {"id": number, "name": frame.source, "width": frame.width, "height": frame.height}
        image = SubElement(root, "image", {name: str(value) for name, value in facts.items()})
        for row in by_frame.get(frame.frame, boxes[:0]).itertuples():
            _box(image, row, label=row.label)


def _write_tracks(root: Element, scored: NDArray[np.int64], boxes: pd.DataFrame) -> None:
    """A CVAT track has one label, and lasts until a box marks it as outside."""
    following = dict(zip(scored[:-1].tolist(), scored[1:].tolist(), strict=True))
    for number, ((_, label), rows) in enumerate(boxes.groupby(["track", "label"])):
        track, present = SubElement(root, "track", id=str(number), label=label), set(rows.source_frame)
        for row in rows.itertuples():
            _box(track, row, frame=row.source_frame, keyframe=1, outside=0)
            if row.source_frame in following and following[row.source_frame] not in present:
                _box(track, row, frame=row.source_frame + 1, keyframe=1, outside=1)
