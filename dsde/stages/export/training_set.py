"""The export that trains a detector: pictures and boxes in Ultralytics' layout, split by time."""

import logging
import re
from pathlib import PurePosixPath

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsde.errors import InputError
from dsde.labels.formats import read_labels
from dsde.labels.truth import NO_TRACK, box_table
from dsde.labels.yolo import yolo_description, yolo_lines
from dsde.pictures.drawing import jpeg
from dsde.pictures.rendering import frames_at_hand
from dsde.runtime.progress import track
from dsde.settings.evaluate import LabelSettings
from dsde.stages.evaluate.evaluate import source_sizes
from dsde.stages.evaluate.measures import truths
from dsde.stages.export.destination import Destination
from dsde.stages.export.selection import Selection
from dsde.store.verdicts import Verdicts

Frames = NDArray[np.int64]

_EVERY_SECONDS = 0.5
_EMPTY_SHARE = 0.1  # of pictures with nothing in them, as Ultralytics advises
_SPLIT_FREEDOM = 0.5  # of the validation share, by which the split may move so as to cut fewer tracks
_FALSE_ALARM = "vacant"


def write_training_set(selection: Selection, destination: Destination) -> None:
    view, options = selection.view, selection.options
    if options.labels is not None and options.verdicts:
        raise InputError("give --labels or --verdicts, not both")
    source = (
        _from_labels if options.labels is not None else _from_verdicts if options.verdicts else _from_tracks
    )
    frames, boxes = source(selection)
    frames = frames[(frames >= view.start) & (frames < view.stop)]
    every = (
        options.every if options.every is not None else 0 if options.labels is not None else _EVERY_SECONDS
    )
    if every:
        frames = frames[np.unique((view.index.time[frames] + 1e-4) // every, return_index=True)[1]]
    if source is _from_tracks:
        frames = _with_few_empty(frames, boxes)
    boxes = boxes[boxes.frame.isin(frames)]
    if boxes.frame.nunique() < 2:
        raise InputError(
            f"run '{view.run.name}' gives fewer than two pictures with a box, too few to train on"
        )

    classes, by_frame = sorted(set(boxes.label)), dict(list(boxes.groupby("frame")))
    first_of_validation, stems = _split(boxes, options.validation), _stems(selection, frames)
    pictures = frames_at_hand(view.cube, frames.tolist(), destination.failures)
    for number, frame in track(pictures, "Writing pictures", len(frames)):
        name = f"{'val' if number >= first_of_validation else 'train'}/{stems[number]}"
        width, height = view.sizes([number])[0].tolist()
        lines = yolo_lines(by_frame.get(number, boxes[:0]), classes, height, width)
        destination.file(f"images/{name}.jpg").write_bytes(jpeg(frame.to_rgb(), 95))
        destination.file(f"labels/{name}.txt").write_text(lines)
    destination.file("data.yaml").write_text(yolo_description(classes), "utf-8")
    destination.file("classes.txt").write_text("".join(f"{name}\n" for name in classes), "utf-8")


def _from_tracks(selection: Selection) -> tuple[Frames, pd.DataFrame]:
    """A frame with a detection that was not chosen is left out, or that would be learnt as background."""
    view, boxes = selection.view, selection.boxes
    others = view.detections.frame.drop(boxes.index)
    return np.setdiff1d(view.scored, others), boxes[boxes.label != _FALSE_ALARM]


def _from_verdicts(selection: Selection) -> tuple[Frames, pd.DataFrame]:
    """The frames in which everyone was reviewed."""
    view = selection.view
    labels = Verdicts(view.cube.workspace).read().labels(view.cube, view.detections).label
    boxes = selection.detections.assign(label=labels).dropna(subset="label")
    if boxes.empty:
        raise InputError(
            f"{view.cube.workspace.location}: has no verdict that labels a track; run `dsde review`"
        )
    return np.setdiff1d(boxes.frame, view.detections.frame.drop(boxes.index)), boxes[
        boxes.label != _FALSE_ALARM
    ]


def _from_labels(selection: Selection) -> tuple[Frames, pd.DataFrame]:
    cube, options = selection.view.cube, selection.options
    if options.event or options.incident:
        raise InputError("--event and --incident choose among the run's tracks, not among --labels")
    sizes = source_sizes(cube)
    labels = read_labels(options.labels or "", cube.index(), sizes, LabelSettings(classes=options.label))
    if labels.frame_labels is not None:
        raise InputError(f"{options.labels}: has no boxes, which a detector must learn from")
    for note in labels.notes:
        logging.getLogger("dsde").warning("%s", note)
    boxes = labels.boxes[~labels.boxes.ignore]
    if labels.masks:
        found = [truth.boxes for truth in truths(labels, labels.frames, sizes) if truth.boxes is not None]
        boxes = box_table(np.repeat(labels.frames, list(map(len, found))), np.vstack(found))
    return labels.frames, boxes.assign(label=boxes.label.replace({**labels.names, "": "object"}))


def _with_few_empty(frames: Frames, boxes: pd.DataFrame) -> Frames:
    occupied, empty = frames[np.isin(frames, boxes.frame)], frames[~np.isin(frames, boxes.frame)]
    count = min(len(empty), round(_EMPTY_SHARE * len(occupied)))
    return np.union1d(occupied, empty[((np.arange(count) + 0.5) * len(empty) / max(count, 1)).astype(int)])


def _split(boxes: pd.DataFrame, share: float) -> int:
    """The first frame to validate on: near the share asked for, and where the fewest tracks go on across."""
    occupied = np.unique(boxes.frame)
    wanted = len(occupied) * (1 - share)
    freedom = max(0.5, len(occupied) * min(share, 1 - share) * _SPLIT_FREEDOM)
    places = np.unique(
        np.arange(np.ceil(wanted - freedom), wanted + freedom + 1e-9).clip(1, len(occupied) - 1)
    )
    candidates = occupied[places.astype(int)]
    tracks = boxes[boxes.track != NO_TRACK].groupby("track").frame.agg(["min", "max"])
    crossing = np.sort(tracks["min"]).searchsorted(candidates) - np.sort(tracks["max"]).searchsorted(
        candidates
    )
    return int(candidates[np.lexsort((np.abs(places - wanted), crossing))[0]])


def _stems(selection: Selection, frames: Frames) -> dict[int, str]:
    """Names by which `evaluate` finds the frames again, or cube frames where sources share a name."""
    rows = selection.view.index.loc[frames]
    stills = {each: selection.view.cube.recordings[each].stills for each in rows.recording.unique().tolist()}
    names = rows.source.map(lambda name: re.sub(r"[\W_]+", "_", PurePosixPath(name).stem).strip("_")[:150])
    stems = names.where(rows.recording.map(stills), names + "_" + rows.source_frame.astype(str).str.zfill(6))
    if (names == "").any() or rows.source.nunique() > names.str.casefold().nunique():
        stems = "frame_" + rows.frame.astype(str).str.zfill(6)
    return dict(stems.items())
