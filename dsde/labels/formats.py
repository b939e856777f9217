"""Reading labels of any format into source pixels and workspace frames."""

import unicodedata
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsde.errors import InputError
from dsde.footage.discovery import STILL_SUFFIXES, VIDEO_SUFFIXES
from dsde.frames import BOX
from dsde.labels import coco, masks, mot, plain, yolo
from dsde.labels.matching import FrameMatcher, child
from dsde.labels.minelaneway import is_minelaneway
from dsde.labels.tables import find_header, parse_table, read_label_text
from dsde.labels.truth import Labels, Reading
from dsde.locations import Location
from dsde.settings.evaluate import LabelSettings

_LANEWAY_LABELS, _LANEWAY_CAMERA = (540, 960), (1080, 1920)
_MOT_HEADERS = ({"bb_left", "bb_top"}, {"bbleft", "bbtop"})


def read_labels(
    path: Location,
    index: pd.DataFrame,
    sizes: NDArray[np.int64],
    settings: LabelSettings,
    *,
    detections: bool = False,
) -> Labels:
    """`index` is the cube's, and `sizes` each frame's (height, width) at the source.

    The boxes come sorted by frame, in source pixels and cut to the frame.
    """
    if not Path(path).exists():
        raise InputError(f"{path}: no such file or folder")
    matcher = FrameMatcher(index, path, settings.first_frame)
    labels = _read(Reading(Path(path), matcher, settings.encoding, detections), settings.format)
    labels = replace(labels, notes=(*matcher.notes, *labels.notes))
    if labels.matched < len(labels.entries):
        missing = len(labels.entries) - labels.matched
        labels = _noting(labels, f"{missing:,} of {len(labels.entries):,} labels match no frame.")
    labels = _of_classes(labels, settings.classes, path)
    return _in_source_pixels(_with_drawing_size(labels, sizes, settings.label_size), sizes, path)


def _read(reading: Reading, kind: str | None) -> Labels:
    path = reading.path
    if kind == "masks":
        return masks.read_masks(reading)
    if kind == "yolo":
        return yolo.read_yolo(reading)
    if path.is_dir():
        return _read_folder(reading, kind)
    if path.suffix.lower() in STILL_SUFFIXES | VIDEO_SUFFIXES:
        raise InputError(f"{path}: is not a label file; for masks, give their folder")
    text = read_label_text(path, reading.encoding)
    kind = kind or _format_of(text, reading)
    if kind == "yolo":
        return yolo.read_yolo(reading)
    if kind == "coco":
        return coco.read_coco(text, reading)
    if kind == "mot":
        return mot.read_mot(mot.parse_mot(text, reading), reading)
    table = parse_table(text, path)
    read = plain.read_laneway if kind == "minelaneway" else plain.read_plain
    return read(table, reading)


def _read_folder(reading: Reading, kind: str | None) -> Labels:
    sequence = child(child(reading.path, "gt") or reading.path, "gt.txt")
    if sequence is not None and kind in (None, "mot"):
        return _read(replace(reading, path=sequence), "mot")
    if kind is not None:
        raise InputError(f"{reading.path}: is a folder, but {kind} labels are one file")
    pictures = masks.mask_files(reading.path)
    if pictures and pictures[0].parent != reading.path:
        return masks.read_masks(reading)
    texts = yolo.label_files(reading.path)
    stems = {picture.stem for picture in pictures}
    if texts and (not pictures or len(texts) > 1 or texts[0].stem in stems):
        return yolo.read_yolo(reading)
    if pictures:
        return masks.read_masks(reading)
    raise InputError(f"{reading.path}: holds no masks, YOLO text files or gt.txt; for a CSV or JSON, name it")


def _format_of(text: str, reading: Reading) -> str:
    if text.lstrip()[0] in "{[" or reading.path.suffix.lower() == ".json":
        return "coco"
    header = find_header(text, reading.path)[2]
    if is_minelaneway(pd.DataFrame(columns=header)):
        return "minelaneway"
    if any(names <= set(header) for names in _MOT_HEADERS):
        return "mot"
    if {"source", "source_frame", "frame", "label"} & set(header):
        return "csv"
    if yolo.is_yolo_text(text[: 2**12].rpartition("\n")[0] or text):
        return "yolo"
    if len(mot.parse_mot(text[: 2**16], reading)):
        return "mot"
    raise InputError(
        f"{reading.path}: is not MOT text, COCO JSON, or a CSV with a header such as source,frame,x0,y0,x1,y1"
    )


def _noting(labels: Labels, note: str) -> Labels:
    return replace(labels, notes=(*labels.notes, note))


def _of_classes(labels: Labels, classes: list[str], path: Location) -> Labels:
    if not classes:
        return labels
    wanted = [unicodedata.normalize("NFKC", name).casefold() for name in classes]
    kept = labels.boxes.label.str.normalize("NFKC").str.casefold().isin(wanted)
    if not kept.any():
        present = ", ".join(sorted(set(labels.boxes.label) - {""})[:20])
        remedy = f"its classes are {present}" if present else "it names no classes"
        raise InputError(f"{path}: has no box of class {' or '.join(classes)}; {remedy}")
    return replace(labels, boxes=labels.boxes[kept | labels.boxes.ignore])


def _with_drawing_size(labels: Labels, sizes: NDArray[np.int64], given: str | None) -> Labels:
    boxes = labels.boxes
    if given is not None and labels.format != "yolo":
        height, width = map(float, given.split("x"))
        return replace(labels, boxes=boxes.assign(height=height, width=width))
    fits = (boxes[["y1", "x1"]].to_numpy() <= _LANEWAY_LABELS).all()
    if labels.format == "minelaneway" and fits and (sizes[labels.frames] == _LANEWAY_CAMERA).all():
        labels = _noting(labels, "MineLaneway boxes are for 540x960 frames, so they were doubled.")
        return _with_drawing_size(labels, sizes, "{}x{}".format(*_LANEWAY_LABELS))
    return labels


def _in_source_pixels(labels: Labels, sizes: NDArray[np.int64], path: Location) -> Labels:
    boxes = labels.boxes.sort_values("frame", kind="stable")
    limits = np.tile(sizes[boxes.frame.to_numpy()][:, ::-1], 2)
    drawn_on = np.tile(boxes[["width", "height"]].to_numpy(np.float64), 2)
    corners = np.clip(boxes[BOX].to_numpy() * np.nan_to_num(limits / drawn_on, nan=1), 0, limits)
    visible = (corners[:, 2:] > corners[:, :2]).all(axis=1)
    remedy = "if they were drawn at another size, give it with --label-size"
    if len(boxes) and not visible.any():
        raise InputError(f"{path}: none of its boxes covers any of the frame; {remedy}")
    if not visible.all():
        labels = _noting(
            labels, f"Left out {(~visible).sum():,} boxes that cover none of the frame; {remedy}."
        )
    boxes = boxes.assign(**dict(zip(BOX, corners.T, strict=True)))[visible]
    return replace(labels, boxes=boxes.drop(columns=["height", "width"]).reset_index(drop=True))
