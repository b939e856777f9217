"""Reading labels of any format into source pixels and workspace frames."""

import re
import tempfile
import unicodedata
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsde.errors import InputError
from dsde.footage.discovery import STILL_SUFFIXES, VIDEO_SUFFIXES
from dsde.frames import BOX
from dsde.labels import coco, cvat, label_studio, masks, mot, plain, yolo
from dsde.labels.matching import FrameMatcher, child, files_in
from dsde.labels.minelaneway import is_minelaneway
from dsde.labels.tables import MAX_LABEL_BYTES, find_header, parse_json, parse_table, read_label_text
from dsde.labels.truth import Labels, Reading, joined
from dsde.locations import Location
from dsde.settings.evaluate import LabelSettings

_LANEWAY_LABELS, _LANEWAY_CAMERA = (540, 960), (1080, 1920)
_MOT_HEADERS = ({"bb_left", "bb_top"}, {"bbleft", "bbtop"})
_INNER_FOLDERS = ("annotations", "train", "valid", "test")
_DOCUMENT_NAME = re.compile(r"_annotations\..*|result\.json|instances_.*\.json|project-.*\.json|.*\.xml")

# The formats that are one text file.
_DOCUMENTS: dict[str, Callable[[str, Reading], Labels]] = {
    "coco": lambda text, reading: coco.read_coco(parse_json(text, reading.path), reading),
    "label-studio": lambda text, reading: label_studio.read_tasks(parse_json(text, reading.path), reading),
    "cvat": cvat.read_cvat,
    "mot": lambda text, reading: mot.read_mot(mot.parse_mot(text, reading), reading),
    "csv": lambda text, reading: plain.read_plain(parse_table(text, reading.path), reading),
    "minelaneway": lambda text, reading: plain.read_laneway(parse_table(text, reading.path), reading),
}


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
    matcher = FrameMatcher(index, path, settings.first_frame, settings.frame_step)
    labels = _read(Reading(Path(path), matcher, settings.encoding, detections), settings.format)
    labels = replace(labels, notes=(*dict.fromkeys(matcher.notes), *labels.notes))
    if labels.matched < len(labels.entries):
        missing = len(labels.entries) - labels.matched
        labels = _noting(labels, f"{missing:,} of {len(labels.entries):,} labels match no frame.")
    labels = _of_classes(labels, settings.classes, path)
    return _in_source_pixels(_with_drawing_size(labels, sizes, settings.label_size), sizes, path)


def _read(reading: Reading, kind: str | None) -> Labels:
    path = reading.path
    if path.suffix.lower() == ".zip" and path.is_file():
        return _read_zip(reading, kind)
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
    return yolo.read_yolo(reading) if kind == "yolo" else _DOCUMENTS[kind](text, reading)


def _read_folder(reading: Reading, kind: str | None) -> Labels:
    sequence = child(child(reading.path, "gt") or reading.path, "gt.txt")
    if sequence is not None and kind in (None, "mot"):
        return _read(replace(reading, path=sequence), "mot")
    documents = _documents(reading.path)
    if documents and (kind in _DOCUMENTS or (kind is None and not yolo.label_files(reading.path))):
        if len(documents) == 1:
            return _read(replace(reading, path=documents[0]), kind)
        return joined([_read(replace(reading, path=each), kind) for each in documents])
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


def _documents(folder: Path) -> list[Path]:
    """The label files in a folder that CVAT, Label Studio or Roboflow exported."""
    inner = [each for name in _INNER_FOLDERS if (each := child(folder, name))]
    files = [file for each in (folder, *inner) for file in files_in(each, {".json", ".xml", ".csv"})]
    return [file for file in files if _DOCUMENT_NAME.fullmatch(file.name)]


def _read_zip(reading: Reading, kind: str | None) -> Labels:
    """As the folder that it unpacks to. Pictures count only by their names, so they are left empty."""
    with tempfile.TemporaryDirectory() as folder:
        try:
            with zipfile.ZipFile(reading.path) as archive:
                _unpack(archive, Path(folder), reading.path)
        except (zipfile.BadZipFile, zlib.error, OSError, EOFError, RuntimeError) as error:
            raise InputError(f"{reading.path}: cannot be unpacked ({error})") from None
        root = Path(folder)
        inside = [path for path in root.iterdir() if path.name != "__MACOSX"]
        root = inside[0] if len(inside) == 1 else root
        try:
            labels = _read(replace(reading, path=root), kind)
        except InputError as error:
            if "not a readable picture" not in str(error):
                raise InputError(str(error).replace(folder, str(reading.path))) from None
            labels = None
    if labels is None or labels.masks:
        raise InputError(f"{reading.path}: holds masks; unpack it, and give the folder")
    return labels


def _unpack(archive: zipfile.ZipFile, folder: Path, path: Path) -> None:
    members = [each for each in archive.infolist() if not each.is_dir()]
    texts = {
        each for each in members if Path(each.filename).suffix.lower() not in STILL_SUFFIXES | VIDEO_SUFFIXES
    }
    if sum(each.file_size for each in texts) > MAX_LABEL_BYTES:
        raise InputError(f"{path}: holds more than the limit of {MAX_LABEL_BYTES / 2**20:g} MB of labels")
    for member in members:
        target = (folder / member.filename.replace("\\", "/")).resolve()
        if target.is_relative_to(folder.resolve()):
            target.parent.mkdir(parents=True, exist_ok=True)
            target.write_bytes(archive.read(member) if member in texts else b"")


def _format_of(text: str, reading: Reading) -> str:
    if text.lstrip()[0] in "{[" or reading.path.suffix.lower() == ".json":
        return "label-studio" if label_studio.is_export(text) else "coco"
    if text.lstrip()[0] == "<":
        return "cvat"
    header = find_header(text, reading.path)[2]
    if is_minelaneway(pd.DataFrame(columns=header)):
        return "minelaneway"
    if any(names <= set(header) for names in _MOT_HEADERS):
        return "mot"
    if {"source", "source_frame", "frame", "label", "start_frame", "start_time"} & set(header):
        return "csv"
    if yolo.is_yolo_text(text[: 2**12].rpartition("\n")[0] or text):
        return "yolo"
    if len(mot.parse_mot(text[: 2**16], reading)):
        return "mot"
    raise InputError(
        f"{reading.path}: is not MOT text, COCO or Label Studio JSON, CVAT XML, or a CSV with a header "
        "such as source,frame,x0,y0,x1,y1"
    )


def _noting(labels: Labels, note: str) -> Labels:
    return replace(labels, notes=(*labels.notes, note))


def _of_classes(labels: Labels, classes: list[str], path: Location) -> Labels:
    if not classes or labels.frame_labels is not None:
        return labels
    wanted = [unicodedata.normalize("NFKC", name).casefold() for name in classes]
    spellings = labels.boxes.label, labels.boxes.label.replace(labels.names)
    as_given, by_name = (each.str.normalize("NFKC").str.casefold().isin(wanted) for each in spellings)
    kept = as_given | by_name
    if not kept.any():
        present = ", ".join(sorted(set(spellings[1]) - {""})[:20])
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
