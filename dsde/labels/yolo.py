"""YOLO folders: a text file for each picture, with lines of class, centre and size as fractions."""

import math
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from dsde.errors import InputError
from dsde.footage.discovery import STILL_SUFFIXES
from dsde.labels.matching import UNMATCHED, child, files_in
from dsde.labels.tables import MAX_LABEL_BYTES
from dsde.labels.truth import Labels, Reading, box_table, listed
from dsde.text import read_text

_NOT_LABELS = re.compile(r"classes|labels|train|val|valid|test|readme.*|license|temporalroi", re.IGNORECASE)
_OVERHANG = 0.5  # how far, in frames, a box may reach outside before it is taken to be in pixels

Line = tuple[str, list[float], float]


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

    found = [
        (frame, *line)
        for frame, file in zip(entries, files, strict=False)
        if frame != UNMATCHED
        for line in _lines(file, reading)
    ]
    frames, classes, corners, scores = (list(each) for each in list(zip(*found, strict=True)) or [()] * 4)
    boxes = box_table(frames, corners, label=classes, score=scores, height=1.0, width=1.0)
    return Labels("yolo", entries, listed(entries), boxes)


def _backgrounds(files: list[Path]) -> list[str]:
    """By YOLO's custom, a picture in the data set's images folder that has no text file is empty."""
    stems, names = {file.stem for file in files}, []
    for folder in dict.fromkeys(file.absolute().parent for file in files):
        for labels in (folder, folder.parent):
            if labels.name == "labels":
                images = files_in(labels.parent / "images" / folder.relative_to(labels), STILL_SUFFIXES)
                names += [image.name for image in images if image.stem not in stems]
    return names


def _lines(file: Path, reading: Reading) -> Iterator[Line]:
    text = unicodedata.normalize("NFKC", read_text(file, reading.encoding))
    for number, line in enumerate(text.split("\n"), 1):
        cells = line.replace(",", ".").split()
        if cells and not cells[0].startswith(("#", "```")):
            try:
                yield _line([float(cell) for cell in cells], reading.detections)
            except ValueError:
                raise InputError(
                    f"{file}: line {number}: is not 'class x y width height', as fractions of the frame"
                ) from None


def _line(values: list[float], detection: bool) -> Line:
    """A box or a polygon; then perhaps a confidence, and after a box's confidence a track id."""
    if len(values) < 5 or not all(map(math.isfinite, values)) or not values[0].is_integer():
        raise ValueError
    tracked = len(values) == 7 and values[6].is_integer() and values[6] >= (1 if detection else 2)
    if len(values) <= 6 or tracked:  # seven values are otherwise a triangle
        x, y, width, height = values[1:5]
        corners = [x - width / 2, y - height / 2, x + width / 2, y + height / 2]
        score = values[5] if len(values) > 5 and values[5] <= 1 else 1.0
    else:
        points = np.reshape(values[1 : len(values) - 1 + len(values) % 2], (-1, 2))
        corners = [*points.min(axis=0), *points.max(axis=0)]
        score = 1.0 if len(values) % 2 else values[-1]
    x0, y0, x1, y1 = corners
    if x1 < x0 or y1 < y0 or min(corners) < -_OVERHANG or max(corners) > 1 + _OVERHANG:
        raise ValueError
    return str(int(values[0])), corners, score
