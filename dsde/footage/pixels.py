"""Turns decoded pictures into Frames: at the working size, upright, in full-range BT.601."""

import math
from functools import cache
from typing import Any, NamedTuple

import cv2
import numpy as np
from av import VideoFrame
from av.video.plane import VideoPlane
from numpy.typing import NDArray

from dsde.frames import NEUTRAL_CHROMA, Frame, Image, chroma_shape

# Grey footage leaves a codec with its chroma this far from neutral.
_GREY_TOLERANCE = 2
_PLANAR_8_BIT = frozenset(f"yuv{j}{layout}p" for j in ("", "j") for layout in (411, 420, 422, 440, 444))
_LIMITED_RANGE, _FULL_RANGE = 1, 2
_LUMA_GAIN, _CHROMA_GAIN, _BLACK = 255 / 219, 255 / 224, 16

# The weights of red and blue in luma, by FFmpeg's colour space number. Untagged video is BT.601.
_BT601 = (0.299, 0.114)
_OTHER_WEIGHTS = {1: (0.2126, 0.0722), 7: (0.212, 0.087), 9: (0.2627, 0.0593), 10: (0.2627, 0.0593)}


def resize(plane: NDArray[Any], height: int, width: int) -> NDArray[Any]:
    """Scale so that every source pixel counts. Halving first is many times quicker than INTER_AREA."""
    while plane.shape[:2] != (height, width):
        rows, columns = plane.shape[:2]
        step = (max(width, (columns + 1) // 2), max(height, (rows + 1) // 2))
        plane = cv2.resize(plane, step, interpolation=cv2.INTER_LINEAR)
    return plane


class Orientation(NamedTuple):
    """A player mirrors the picture left to right, if it does, then turns it anticlockwise by quarters."""

    turns: int = 0
    mirrored: bool = False

    @classmethod
    def of(cls, picture: VideoFrame) -> "Orientation":
        stored = picture.side_data.get("DISPLAYMATRIX")
        if stored is None:
            return cls()
        (a, b), (c, d) = np.frombuffer(bytes(stored), np.int32).reshape(3, 3)[:2, :2].tolist()
        if mirrored := a * d < b * c:
            a, b = -a, -b
        return cls(round(math.atan2(-b, a) / (math.pi / 2)) % 4, mirrored)

    def rotated(self, degrees: int) -> "Orientation":
        """Turned further, clockwise."""
        return self._replace(turns=(self.turns - degrees // 90) % 4)

    def apply(self, planes: Image) -> Image:
        return np.rot90(planes[..., ::-1] if self.mirrored else planes, self.turns, axes=(-2, -1)).copy()

    def upright(self, frame: Frame) -> Frame:
        return Frame(self.apply(frame.luma), None if frame.chroma is None else self.apply(frame.chroma))

    def turned_size(self, height: int, width: int) -> tuple[int, int]:
        return (width, height) if self.turns % 2 else (height, width)


_UPRIGHT = Orientation()


def frame_from_video(
    picture: VideoFrame, height: int, width: int, orientation: Orientation = _UPRIGHT
) -> Frame:
    if orientation != _UPRIGHT:
        return orientation.upright(frame_from_video(picture, *orientation.turned_size(height, width)))
    layout = picture.format
    if layout.name not in _PLANAR_8_BIT:
        if layout.is_rgb or layout.has_palette or layout.is_bayer:
            return frame_from_rgb(picture.to_ndarray(format="rgb24", threads=1), height, width)
        if len(layout.components) < 3:
            # Untagged grey is full range. Naming one range twice keeps FFmpeg from converting it.
            grey = picture.reformat(format="gray", src_color_range=2, dst_color_range=2, threads=1)
            gain, black = (_LUMA_GAIN, _BLACK) if picture.color_range == _LIMITED_RANGE else (1.0, 0)
            return Frame(_stretch(resize(_view(grey.planes[0]), height, width), gain, black))
    limited = picture.color_range != _FULL_RANGE and not layout.name.startswith("yuvj")
    weights = _OTHER_WEIGHTS.get(picture.colorspace)
    if layout.name not in _PLANAR_8_BIT:
        picture = picture.reformat(format="yuv420p", threads=1)
    luma, cb, cr = map(_view, picture.planes)
    return frame_from_planes(luma, cb, cr, height, width, limited=limited, weights=weights)


def luma_of(picture: VideoFrame) -> Image:
    """Its brightness as stored, in whatever range, with no copy where that can be."""
    is_planar = picture.format.name in _PLANAR_8_BIT
    return _view((picture if is_planar else picture.reformat(format="gray", threads=1)).planes[0])


def frame_from_rgb(rgb: NDArray[Any], height: int, width: int) -> Frame:
    luma, cr, cb = cv2.split(cv2.cvtColor(resize(rgb, height, width), cv2.COLOR_RGB2YCrCb))
    return frame_from_planes(luma, cb, cr, height, width)


def frame_from_planes(
    luma: NDArray[Any],
    cb: NDArray[Any],
    cr: NDArray[Any],
    height: int,
    width: int,
    *,
    limited: bool = False,
    weights: tuple[float, float] | None = None,
) -> Frame:
    """Planes of any size and stride to a Frame that shares no memory with them."""
    shape = chroma_shape(height, width)
    luma = resize(luma, height, width)
    cb, cr = (resize(plane, *shape[1:]) for plane in (cb, cr))
    luma_gain, chroma_gain, black = (_LUMA_GAIN, _CHROMA_GAIN, _BLACK) if limited else (1.0, 1.0, 0)
    if _is_neutral(cb) and _is_neutral(cr):
        return Frame(_stretch(luma, luma_gain, black))
    chroma = np.empty(shape, np.uint8)
    mix = _to_bt601(weights or _BT601) * chroma_gain
    for plane, (of_cb, of_cr) in zip(chroma, mix[1:], strict=True):
        cv2.addWeighted(cb, of_cb, cr, of_cr, NEUTRAL_CHROMA * (1 - of_cb - of_cr), dst=plane)
    if weights is None:
        return Frame(_stretch(luma, luma_gain, black), chroma)
    of_cb, of_cr = mix[0]
    shift = cv2.addWeighted(cb, of_cb, cr, of_cr, NEUTRAL_CHROMA * (1 - of_cb - of_cr))
    offset = -black * luma_gain - NEUTRAL_CHROMA
    luma = np.asarray(cv2.addWeighted(luma, luma_gain, _doubled(shift)[:height, :width], 1, offset), np.uint8)
    return Frame(luma, chroma)


def _view(plane: VideoPlane) -> Image:
    rows = np.frombuffer(plane, np.uint8, plane.height * plane.line_size)  # type: ignore[call-overload]
    return rows.reshape(plane.height, plane.line_size)[:, : plane.width]


def _is_neutral(plane: NDArray[Any]) -> bool:
    # One row settles it for nearly all colour frames.
    for part in (plane[len(plane) // 2], plane):
        lowest, highest = cv2.minMaxLoc(part)[:2]
        if max(NEUTRAL_CHROMA - lowest, highest - NEUTRAL_CHROMA) > _GREY_TOLERANCE:
            return False
    return True


def _stretch(luma: NDArray[Any], gain: float, black: int) -> NDArray[Any]:
    """A plane that scaling has just made is changed in place; a view of the picture is copied."""
    if gain == 1:
        return luma if luma.flags.owndata else luma.copy()
    return cv2.addWeighted(luma, gain, luma, 0, -black * gain, dst=luma if luma.flags.owndata else None)


def _doubled(plane: NDArray[Any]) -> NDArray[Any]:
    """Each pixel twice over in both directions."""
    return cv2.merge([plane, plane]).reshape(len(plane), -1).repeat(2, axis=0)


@cache
def _to_bt601(weights: tuple[float, float]) -> NDArray[np.float64]:
    """What the source's Cb and Cr (columns) add to BT.601's Y, Cb and Cr (rows)."""

    def from_rgb(red: float, blue: float) -> NDArray[np.float64]:
        luma = np.array([red, 1 - red - blue, blue])
        return np.array([luma, (np.eye(3)[2] - luma) / (2 - 2 * blue), (np.eye(3)[0] - luma) / (2 - 2 * red)])

    return (from_rgb(*_BT601) @ np.linalg.inv(from_rgb(*weights)))[:, 1:]
