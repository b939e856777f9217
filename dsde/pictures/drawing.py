"""Draws the report's pictures, and boxes on exported video."""

from collections.abc import Iterable, Sequence
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from dsde.footage.pixels import resize
from dsde.frames import Frame, Image, chroma_shape

Box = Sequence[float]
"""x0, y0, x1, y1 as shares of the frame's width and height."""

Colour = tuple[int, int, int]

THUMBNAIL_SIZE = 160, 256
BOX_UNITS = 1000  # the page's boxes and paths are in thousandths of the frame
_HEAT_CELLS, _HEAT_PIXELS = 80, 240
TRACK_COLOUR = 255, 196, 0


def jpeg(rgb: NDArray[Any], quality: int) -> bytes:
    bgr = cv2.cvtColor(rgb, cv2.COLOR_RGB2BGR)
    return cv2.imencode(".jpg", bgr, [cv2.IMWRITE_JPEG_QUALITY, quality])[1].tobytes()


def reduced(frame: Frame, longest_side: int) -> Image:
    """The frame as RGB, no larger than this."""
    scale = min(1, longest_side / max(frame.luma.shape))
    height, width = (max(1, round(side * scale)) for side in frame.luma.shape)
    rows, columns = chroma_shape(height, width)[1:]
    chroma = (
        None if frame.chroma is None else np.stack([resize(each, rows, columns) for each in frame.chroma])
    )
    return Frame(resize(frame.luma, height, width), chroma).to_rgb()


def film_strip(frames: Sequence[Image]) -> bytes:
    """The frames one above the other, as one JPEG."""
    return jpeg(np.concatenate(frames), 62)


def thumbnail(rgb: Image, box: Box | None) -> bytes:
    """The box and its surroundings, or the whole frame."""
    height, width = rgb.shape[:2]
    rows, columns = THUMBNAIL_SIZE
    x0, y0, x1, y1 = np.multiply(box or (0, 0, 1, 1), (width, height, width, height))
    wanted = max(1.3 * (x1 - x0) / columns, 1.3 * (y1 - y0) / rows, 0.33 * width / columns)
    # Show the whole box even where that leaves bars at the sides.
    zoom = max(min(wanted, width / columns, height / rows), (x1 - x0) / columns, (y1 - y0) / rows)
    across, down = min(width, max(1, round(columns * zoom))), min(height, max(1, round(rows * zoom)))
    left = int(np.clip((x0 + x1 - across) / 2, 0, width - across))
    top = int(np.clip((y0 + y1 - down) / 2, 0, height - down))
    window = rgb[top : top + down, left : left + across]
    return jpeg(resize(window, max(1, round(down / zoom)), max(1, round(across / zoom))), 72)


def heat_counts(boxes: NDArray[np.float64], height: int, width: int) -> NDArray[np.int64]:
    """How often each cell of a coarse grid lay inside a box."""
    rows, columns = (max(1, round(_HEAT_CELLS * side / max(height, width))) for side in (height, width))
    scaled = boxes.clip(0, 1) * (columns, rows, columns, rows)
    (x0, y0), (x1, y1) = np.floor(scaled[:, :2]).astype(int).T, np.ceil(scaled[:, 2:]).astype(int).T
    corners = np.zeros((rows + 1) * (columns + 1), np.int64)
    for y, x, sign in ((y0, x0, 1), (y0, x1, -1), (y1, x0, -1), (y1, x1, 1)):
        corners += sign * np.bincount(y * (columns + 1) + x, minlength=len(corners))
    return np.asarray(corners.reshape(rows + 1, -1).cumsum(axis=0).cumsum(axis=1)[:-1, :-1])


def heat_map(counts: NDArray[np.int64]) -> bytes:
    """The counts as a PNG that is clear where nothing happened."""
    zoom = _HEAT_PIXELS / _HEAT_CELLS
    heat = cv2.GaussianBlur(
        cv2.resize(np.atleast_2d(counts).astype(np.float64), None, fx=zoom, fy=zoom), (0, 0), 2
    )
    heat = (heat / max(heat.max(), 1e-9)).clip(0)
    colours = cv2.applyColorMap((70 + 180 * heat).astype(np.uint8), cv2.COLORMAP_INFERNO)
    opacity = (170 * np.minimum(1, 2 * np.sqrt(heat))).astype(np.uint8)
    return cv2.imencode(".png", np.dstack([colours, opacity]))[1].tobytes()


def mark_track(rgb: Image, box: Box, path: NDArray[np.float64]) -> Image:
    """Draw on `rgb` itself a box, and a path whose points are shares of the frame."""
    size, thickness = rgb.shape[1::-1], max(1, round(rgb.shape[1] / 320))
    x0, y0, x1, y1 = np.rint(np.multiply(box, size * 2)).astype(int).tolist()
    if len(points := np.rint(np.reshape(path, (-1, 2)) * size).astype(np.int32)):
        cv2.polylines(rgb, [points], False, TRACK_COLOUR, thickness, cv2.LINE_AA)
    cv2.rectangle(rgb, (x0, y0), (x1 - 1, y1 - 1), TRACK_COLOUR, thickness)
    return rgb


def annotate(rgb: Image, boxes: Iterable[tuple[Box, str, Colour]], caption: str) -> Image:
    """Draw named boxes and a caption on `rgb` itself."""
    height, width = rgb.shape[:2]
    for box, name, colour in boxes:
        x0, y0, x1, y1 = np.rint(np.multiply(box, (width, height, width, height))).astype(int).tolist()
        cv2.rectangle(rgb, (x0, y0), (x1 - 1, y1 - 1), colour, max(1, round(width / 480)))
        if name:
            _write(rgb, name, x0, y0, colour)
    _write(rgb, caption, 0, height, (0, 0, 0))
    return rgb


def _write(rgb: Image, text: str, left: int, bottom: int, ground: Colour) -> None:
    scale = max(0.33, rgb.shape[1] / 1800)
    (across, up), below = cv2.getTextSize(text, cv2.FONT_HERSHEY_SIMPLEX, scale, 1)
    left, top = max(0, min(left, rgb.shape[1] - across - 6)), max(0, bottom - up - below - 4)
    cv2.rectangle(rgb, (left, top), (left + across + 6, top + up + below + 4), ground, cv2.FILLED)
    origin = left + 3, top + up + 2
    ink = (0, 0, 0) if ground == TRACK_COLOUR else (255, 255, 255)
    cv2.putText(rgb, text, origin, cv2.FONT_HERSHEY_SIMPLEX, scale, ink, 1, cv2.LINE_AA)


UNCLASSIFIED = "#2f6fdd"
_USUAL = {"safe": "#12876f", "unsafe": "#d92d20", "vacant": "#737d8c"}
_OTHERS = ("#b4690e", "#7a4bd0", "#0e84a8", "#c2308a", "#5f7f14", "#8a5a44", "#3d4fb8")


def class_colours(classes: Iterable[str]) -> dict[str, str]:
    """Each class once, in order, with its colour as #rrggbb."""
    names = list(dict.fromkeys(classes))
    unusual = sorted(name for name in names if name.lower() not in _USUAL)
    return {name: _USUAL.get(name.lower()) or _OTHERS[unusual.index(name) % len(_OTHERS)] for name in names}


def as_rgb(colour: str) -> tuple[int, int, int]:
    red, green, blue = bytes.fromhex(colour[1:])
    return red, green, blue
