"""YOLO folders: a text file for each picture, with lines of class, centre and size as fractions."""

import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import yaml

from dsde.errors import InputError
from dsde.footage.discovery import STILL_SUFFIXES
from dsde.frames import BOX
from dsde.labels.matching import UNMATCHED, child, files_in
from dsde.labels.tables import MAX_LABEL_BYTES
from dsde.labels.truth import NO_TRACK, Labels, Reading, box_table, listed
from dsde.text import read_text

_NOT_LABELS = re.compile(r"classes|labels|train|val|valid|test|readme.*|license|temporalroi", re.IGNORECASE)
_OVERHANG = 0.5  # how far, in frames, a box may reach outside before it is taken to be in pixels
_BOX_VALUES = 5
_FEWEST_KEYPOINTS = 3  # with fewer, only data.yaml can tell a pose from a polygon


class _Line(NamedTuple):
    frame: int
    file: Path
    number: int
    values: list[float]


def label_files(path: Path) -> list[Path]:
    if path.is_file():
        return [path]
    files = files_in(child(path, "labels") or path, {".txt"}, deep=True)
    return [file for file in files if not _NOT_LABELS.fullmatch(file.stem)]


def is_yolo_text(text: str) -> bool:
    return all(len(line.split()) >= 5 for line in text.splitlines() if line.strip()) and bool(
        re.match(r"\s*\d+([ \t]+[01](\.\d+)?){4}(\s|$)", text)
    )


def read_yolo(reading: Reading) -> Labels:
    files = label_files(reading.path)
    if not files:
        raise InputError(f"{reading.path}: holds no YOLO .txt files")
    if sum(file.stat().st_size for file in files) > MAX_LABEL_BYTES:
        raise InputError(f"{reading.path}: larger than the limit of {MAX_LABEL_BYTES / 2**20:g} MB")
    root = reading.path if reading.path.is_dir() else reading.path.parent
    names = [file.relative_to(root).as_posix() for file in files] + _backgrounds(files)
    # Ultralytics names a video's frames clip_1.txt onward, with no padding.
    ultralytics = reading.detections and all(re.search(r"_[1-9]\d*$", file.stem) for file in files)
    entries = reading.matcher.pictures(names, first=1 if ultralytics else None)
    reading.matcher.require_any(entries, names[0])
    reading.matcher.require_distinct(entries, names)

    matched = [(frame, file) for frame, file in zip(entries, files, strict=False) if frame != UNMATCHED]
    lines = [line for frame, file in matched for line in _lines(frame, file, reading)]
    described = _description(files[0].parent, root, reading)
    layout = _Layout.of([line.values for line in lines], described.get("kpt_shape"), reading.detections)
    corners, scores, tracks = list(zip(*map(layout.parse, lines), strict=True)) or [()] * 3
    classes = [str(int(line.values[0])) for line in lines]
    frames = [line.frame for line in lines]
    boxes = box_table(frames, corners, label=classes, score=scores, track=tracks, height=1.0, width=1.0)
    return Labels("yolo", entries, listed(entries), boxes, names=_class_names(described.get("names")))


def yolo_lines(boxes: pd.DataFrame, classes: Sequence[str], height: int, width: int) -> str:
    """One picture's label file. `boxes` has a label and corners in pixels of a picture of this size."""
    x0, y0, x1, y1 = (boxes[BOX].to_numpy(np.float64) / (width, height, width, height)).clip(0, 1).T
    rows = zip(map(classes.index, boxes.label), (x0 + x1) / 2, (y0 + y1) / 2, x1 - x0, y1 - y0, strict=True)
    return "".join("{} {:.6f} {:.6f} {:.6f} {:.6f}\n".format(*row) for row in rows)


def yolo_description(classes: Sequence[str]) -> str:
    """data.yaml. With no `path`, Ultralytics looks beside it, so the folder can be moved."""
    content = {"train": "images/train", "val": "images/val", "nc": len(classes), "names": list(classes)}
    return yaml.safe_dump(content, sort_keys=False, allow_unicode=True)


def _backgrounds(files: list[Path]) -> list[str]:
    """By YOLO's custom, a picture in the data set's images folder that has no text file is empty."""
    stems, names = {file.stem for file in files}, []
    for folder in dict.fromkeys(file.absolute().parent for file in files):
        for labels in (folder, folder.parent):
            if labels.name == "labels":
                images = files_in(labels.parent / "images" / folder.relative_to(labels), STILL_SUFFIXES)
                names += [image.name for image in images if image.stem not in stems]
    return names


def _description(labels: Path, root: Path, reading: Reading) -> dict[str, Any]:
    """The data set's data.yaml or class names: the nearest, up to `root` or else two folders up."""
    depth = max(2, len(labels.relative_to(root).parts))
    for folder in (labels.absolute(), *labels.absolute().parents[:depth]):
        if file := child(folder, "data.yaml", "dataset.yaml", "classes.txt", "obj.names"):
            text = read_text(file, reading.encoding, max_bytes=2**20)
            try:
                content = yaml.safe_load(text) if file.suffix == ".yaml" else {"names": text.splitlines()}
            except (yaml.YAMLError, RecursionError):
                raise InputError(f"{file}: is not YAML") from None
            return content if isinstance(content, dict) else {}
    return {}


def _class_names(names: object) -> dict[str, str]:
    pairs = names.items() if isinstance(names, dict) else enumerate(names) if isinstance(names, list) else ()
    return {str(number): str(name).strip() for number, name in pairs if isinstance(name, str | int)}


def _lines(frame: int, file: Path, reading: Reading) -> Iterator[_Line]:
    text = unicodedata.normalize("NFKC", read_text(file, reading.encoding))
    for number, line in enumerate(text.split("\n"), 1):
        cells = line.replace(",", ".").split()
        if cells and not cells[0].startswith(("#", "```")):
            try:
                values = [float(cell) for cell in cells]
            except ValueError:
                raise _bad_line(file, number) from None
            if len(values) < _BOX_VALUES or not all(map(math.isfinite, values)) or values[0] % 1:
                raise _bad_line(file, number)
            yield _Line(frame, file, number, values)


def _bad_line(file: Path, number: int) -> InputError:
    return InputError(f"{file}: line {number}: is not 'class x y width height', as fractions of the frame")


@dataclass(frozen=True)
class _Layout:
    """What follows the class: a box, a box with keypoints, or a polygon; then perhaps a confidence and an id.

    No line says which, so it is settled from all of them.
    """

    keypoint_values: int
    least_id: float  # infinite if there are no ids

    @classmethod
    def of(cls, lines: list[list[float]], keypoint_shape: object, detections: bool) -> "_Layout":
        match keypoint_shape:
            case [int(points), int(values)]:
                keypoint_values = points * values
            case _:
                keypoint_values = _keypoint_values(lines)
        tails = [line for line in lines if len(line) > _BOX_VALUES + keypoint_values]
        # A last value of 1 may be a confidence, or a polygon's corner on the frame's edge.
        only_ones = detections and all(len(line) > _BOX_VALUES + 1 and line[-1] == 1 for line in tails)
        tracked = only_ones or any(_is_id(line[-1], least=2) for line in tails)
        return cls(keypoint_values, (1 if detections else 2) if tracked else math.inf)

    def parse(self, line: _Line) -> tuple[list[float], float, int]:
        """The corners, the confidence and the track."""
        values, track = line.values[1:], NO_TRACK
        if len(values) > 4 + self.keypoint_values and _is_id(values[-1], self.least_id):
            track = int(values.pop())
        if self.keypoint_values or len(values) <= _BOX_VALUES:
            x, y, width, height = values[:4]
            corners = [x - width / 2, y - height / 2, x + width / 2, y + height / 2]
            rest = values[4 + self.keypoint_values :]
        else:
            paired = len(values) - len(values) % 2
            points, rest = np.reshape(values[:paired], (-1, 2)), values[paired:]
            corners = [*points.min(axis=0), *points.max(axis=0)]
        x0, y0, x1, y1 = corners
        if x1 < x0 or y1 < y0 or min(corners) < -_OVERHANG or max(corners) > 1 + _OVERHANG:
            raise _bad_line(line.file, line.number)
        return corners, rest[0] if rest and rest[0] <= 1 else 1.0, track


def _is_id(value: float, least: float) -> bool:
    return value.is_integer() and least <= value < 2**53


def _keypoint_values(lines: list[list[float]]) -> int:
    """How many values of each line are keypoints; 0 unless the lines are alike, and most read as poses."""
    lengths = [len(line) - _BOX_VALUES for line in lines]
    if not lines or max(lengths) - min(lengths) > 1:
        return 0
    for each in (3, 2):  # x, y and perhaps a visibility
        count = min(lengths) // each
        if each == 2 and min(lengths) % 2 == 0 and any(_is_id(line[-1], least=2) for line in lines):
            count -= 1  # the last two are a confidence and an id
        if count >= _FEWEST_KEYPOINTS and 2 * sum(_is_pose(line, count, each) for line in lines) > len(lines):
            return count * each
    return 0


def _is_pose(line: list[float], count: int, each: int) -> bool:
    centre, size = np.array(line[1:3]), np.array(line[3:5])
    points = np.reshape(line[_BOX_VALUES : _BOX_VALUES + count * each], (count, each))
    if each == 3 and np.isin(points[:, 2], (0, 1, 2)).all():
        return True
    seen = points[points[:, :2].any(axis=1), :2]
    if len(seen) < _FEWEST_KEYPOINTS or (np.abs(seen - centre) <= 0.6 * size).all(axis=1).mean() < 0.9:
        return False
    low, high = seen.min(axis=0), seen.max(axis=0)
    if each == 3:  # in a polygon, these would be coordinates like the others
        return not low.min() <= np.median(points[:, 2]) <= high.max()
    # In a polygon, the centre and the size would be neighbouring corners on the outline of the rest.
    amid = (low < centre).all() and (centre < high).all()
    return bool(amid and np.hypot(*(seen - size).T).min() > (high - low).max() / 4 and count > 4)
