"""Reads still pictures, and works out when they were taken."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import cv2
import numpy as np
from PIL import ExifTags, ImageOps, UnidentifiedImageError
from PIL import Image as Pillow

from dsde.footage.pixels import frame_from_planes, frame_from_rgb, resize
from dsde.footage.sizing import source_size_fault
from dsde.frames import Frame, Image

_FORMATS = ("JPEG", "PNG", "BMP", "TIFF", "PPM", "WEBP", "JPEG2000")
_SIDEWAYS_ORIENTATIONS = (5, 6, 7, 8)


class UnreadableStillError(Exception):
    """The message is the cause, without the file's name."""


@contextmanager
def open_still(path: Path) -> Iterator[Pillow.Image]:
    """The picture, not yet decoded. Any failure to decode it becomes an UnreadableStillError."""
    try:
        with Pillow.open(path, formats=_FORMATS) as picture:
            if fault := source_size_fault(picture.height, picture.width):
                raise UnreadableStillError(fault)
            yield picture
    except UnidentifiedImageError:
        raise UnreadableStillError("not a picture") from None
    except (OSError, ValueError, SyntaxError, EOFError, Pillow.DecompressionBombError) as error:
        raise UnreadableStillError(getattr(error, "strerror", None) or str(error)) from None


def shown_size(picture: Pillow.Image) -> tuple[int, int]:
    """(height, width) once the EXIF rotation is applied."""
    sideways = picture.getexif().get(ExifTags.Base.Orientation) in _SIDEWAYS_ORIENTATIONS
    # Pillow turns a TIFF by itself.
    return picture.size if sideways and picture.format != "TIFF" else (picture.height, picture.width)


def read_still(path: Path, height: int, width: int) -> tuple[Frame, tuple[int, int]]:
    """The picture as a Frame of this size, and its own size."""
    with open_still(path) as picture:
        size = shown_size(picture)
        # A JPEG can skip the trip through RGB, and reduce itself while it decodes.
        turned = size != (picture.height, picture.width)
        picture.draft("YCbCr", (height, width) if turned else (width, height))
        ImageOps.exif_transpose(picture, in_place=True)
        if picture.mode == "YCbCr":
            luma, cb, cr = cv2.split(np.asarray(picture))
            return frame_from_planes(luma, cb, cr, height, width), size
        if picture.mode.startswith(("L", "I", "F", "1")) and picture.mode != "LAB":
            return Frame(resize(_grey_levels(picture), height, width).copy()), size
        opaque = picture.convert("RGBA") if picture.mode == "P" else picture
        return frame_from_rgb(np.asarray(opaque.convert("RGB")), height, width), size


def _grey_levels(picture: Pillow.Image) -> Image:
    if not picture.mode.startswith(("I", "F")):
        return np.asarray(picture.convert("L"))
    white = 1 if picture.mode == "F" else 65535
    return np.rint(np.nan_to_num(np.asarray(picture) * (255 / white)).clip(0, 255)).astype(np.uint8)


def taken_at(path: str) -> str | None:
    """When a still's EXIF says that it was taken, in ISO 8601."""
    with suppress(UnreadableStillError), open_still(Path(path)) as picture:
        tags = picture.getexif().get_ifd(ExifTags.IFD.Exif) if "exif" in picture.info else {}
        if text := str(tags.get(ExifTags.Base.DateTimeOriginal, "")).strip("\0 "):
            fraction = str(tags.get(ExifTags.Base.SubsecTimeOriginal, "")).strip("\0 ")
            return text.replace(":", "-", 2) + (f".{fraction}" if fraction.isdigit() else "")
    return None
