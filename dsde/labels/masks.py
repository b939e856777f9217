"""Folders of mask pictures, with CDnet's grey levels and its temporalROI.txt."""

import re
import warnings
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np
from numpy.typing import NDArray
from PIL import Image

from dsde.errors import InputError
from dsde.footage.discovery import STILL_SUFFIXES
from dsde.labels.matching import UNMATCHED, child, files_in, number_in
from dsde.labels.truth import Labels, Reading, box_table, listed
from dsde.text import read_text

SHADOW, OUTSIDE, UNKNOWN, OBJECT = 50, 85, 170, 255

_MOST_PIXELS = 2**26
_ASPECT_SLACK = 0.02


class Mask(NamedTuple):
    foreground: NDArray[np.bool_]
    scored: NDArray[np.bool_]
    outside: NDArray[np.bool_]  # not scored, because it lies outside the region of interest


def mask_files(folder: Path) -> list[Path]:
    inner = child(folder, "groundtruth", "ground_truth", "gt", "masks")
    files = files_in(inner or folder, STILL_SUFFIXES)
    return [file for file in files if file.stem.lower() != "roi"]


def read_masks(reading: Reading) -> Labels:
    files = mask_files(reading.path)
    if not files:
        raise InputError(f"{reading.path}: holds no mask pictures")
    sequence = files[0].absolute().parent.parent
    first = _first_number(files, sequence)
    span = None
    if not reading.detections:
        span = child(files[0].parent, "temporalroi.txt") or child(sequence, "temporalroi.txt")
    if span is not None:
        files = _inside(files, span)
    names = [file.name for file in files]
    entries = reading.matcher.pictures(names, first)
    reading.matcher.require_any(entries, names[0])
    reading.matcher.require_distinct(entries, names)
    masks = {int(frame): file for frame, file in zip(entries, files, strict=True) if frame != UNMATCHED}
    watched, notes = _region_of_interest(child(sequence, "roi.bmp") if span else None, files[0])
    return Labels("masks", entries, listed(entries), box_table(), masks, watched, notes=notes)


def load_mask(path: Path, size: tuple[int, int], watched: NDArray[np.bool_] | None = None) -> Mask:
    """The mask at `size`. Pictures with other levels than CDnet's are read as plain masks."""
    grey = _grey(path)
    if path.suffix.lower() in (".jpg", ".jpeg"):
        grey = np.where(grey > 127, OBJECT, 0).astype(np.uint8)
    elif grey.max() not in (0, SHADOW, OUTSIDE, UNKNOWN, OBJECT):  # 0 and 1, or a colour for each object
        grey = np.where(grey > 0, OBJECT, 0).astype(np.uint8)
    if watched is not None and watched.shape == grey.shape:
        grey = np.where(watched, grey, OUTSIDE).astype(np.uint8)
    if grey.shape != size:
        if abs(grey.shape[0] * size[1] / (grey.shape[1] * size[0]) - 1) > _ASPECT_SLACK:
            raise InputError(
                f"{path}: is {grey.shape[0]}x{grey.shape[1]}, but its frame is {size[0]}x{size[1]}"
            )
        grey = np.asarray(cv2.resize(grey, size[::-1], interpolation=cv2.INTER_NEAREST_EXACT), np.uint8)
    outside = grey == OUTSIDE
    scored = ~outside & (grey != UNKNOWN)
    return Mask((grey > 127) & scored, scored, outside)


def _grey(path: Path) -> NDArray[np.uint8]:
    try:
        with warnings.catch_warnings(action="ignore"), Image.open(path) as picture:
            if picture.height * picture.width > _MOST_PIXELS:
                raise InputError(f"{path}: has more than {_MOST_PIXELS // 2**20} megapixels")
            return np.asarray(picture.convert("L"))
    except (OSError, SyntaxError, ValueError, Image.DecompressionBombError):
        raise InputError(f"{path}: is not a readable picture") from None


def _first_number(files: list[Path], sequence: Path) -> int | None:
    """The number of the footage's first frame: that of the sequence's own, or CDnet's 1."""
    inputs = files_in(sequence / "input", STILL_SUFFIXES)
    if inputs:
        return number_in(inputs[0].name)
    return 1 if re.fullmatch(r"(gt|bin)\d+", files[0].stem) else None


def _inside(files: list[Path], span: Path) -> list[Path]:
    found = re.fullmatch(r"\s*(\d{1,18})[\s,;]+(\d{1,18})\s*", read_text(span, max_bytes=2**20))
    if not found:
        raise InputError(f"{span}: must hold two frame numbers, the first and the last to score")
    wanted = range(int(found[1]), int(found[2]) + 1)
    inside = [file for file in files if (number := number_in(file.name)) is not None and number in wanted]
    if not inside:
        raise InputError(f"{span}: no mask is numbered from {found[1]} to {found[2]}")
    return inside


def _region_of_interest(path: Path | None, mask: Path) -> tuple[NDArray[np.bool_] | None, tuple[str, ...]]:
    if path is None:
        return None, ()
    watched = _grey(path) > 0
    if watched.shape != _grey(mask).shape:
        return None, (f"{path.name} is not the size of the masks, and was not used.",)
    return (None if watched.all() else watched), ()
