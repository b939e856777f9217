"""The exports that are folders of pictures: masks and crops."""

import cv2
import numpy as np

from dsde.frames import BOX
from dsde.networks.crops import crop
from dsde.pictures.drawing import jpeg
from dsde.pictures.rendering import frames_at_hand
from dsde.runtime.progress import track
from dsde.stages.export.destination import Destination
from dsde.stages.export.selection import Selection, file_name

_UNSORTED = "unlabelled"  # the folder that training passes over


def write_masks(selection: Selection, destination: Destination) -> None:
    frames = range(selection.view.start, selection.view.cube.frames)
    masks = track(selection.view.run.masks(frames), "Writing masks", len(frames))
    for frame, mask in zip(frames, masks, strict=True):
        picture = cv2.imencode(".png", mask.astype(np.uint8) * 255)[1]
        destination.file(f"{frame:06}.png").write_bytes(picture.tobytes())


def write_crops(selection: Selection, destination: Destination) -> None:
    view, rows_by_frame = selection.view, selection.detections.groupby("frame").groups
    corners, events, ids = (view.detections[names].to_numpy() for names in (BOX, "event", "detection"))

    def name_of(row: int, frame: int) -> str:
        # Training reads the event from the name, so as to hold whole events out.
        event = f"event{events[row]:04}" if events[row] >= 0 else "stray"
        return f"{file_name(view.labels[row] or _UNSORTED)}/{event}-{frame:06}-{ids[row]}.jpg"

    frames = frames_at_hand(view.cube, list(rows_by_frame), destination.failures)
    for number, frame in track(frames, "Writing crops", len(rows_by_frame)):
        rgb, (width, height) = frame.to_rgb(), view.sizes([number])[0].tolist()
        for row in rows_by_frame.pop(number):
            destination.file(name_of(row, number)).write_bytes(
                jpeg(crop(rgb, corners[row], (height, width)), 95)
            )
    for number, rows in rows_by_frame.items():
        for row in rows:
            destination.keep(name_of(row, number))
