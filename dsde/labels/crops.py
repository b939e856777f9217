"""Labels as a folder of crops for each class."""

import logging
import re
from pathlib import Path

import numpy as np
import pandas as pd
from PIL import Image as Pillow
from PIL import ImageOps

from dsde.errors import InputError
from dsde.footage.discovery import STILL_SUFFIXES, printable
from dsde.frames import Image
from dsde.labels.acts import class_names

_NOT_CLASSES = ("unlabelled", "unlabeled", "unclassified")
_EVENT = re.compile(r"event[\W_]?([0-9]+)", re.IGNORECASE)
# A name of numbers alone says nothing of where its picture came from.
_LAST_NUMBER = re.compile(r"^[\W_0-9]*$|[\W_]*[0-9]+[\W_]*$")


def list_crops(folder: Path) -> pd.DataFrame:
    """A row for each picture under a class's folder: its path, label and event."""
    rows = []
    for path in sorted(folder.glob("*/**/*")):
        parts = path.relative_to(folder).parts
        hidden = any(part.startswith((".", "__MACOSX")) for part in parts)
        wanted = path.suffix.lower() in STILL_SUFFIXES and parts[0].casefold() not in _NOT_CLASSES
        if wanted and not hidden and path.is_file():
            rows.append((path, printable(parts[0]), printable(_event_of(parts))))
    if not rows:
        raise InputError(f"{folder}: has no pictures in a folder for each class, such as safe/1.jpg")
    crops = pd.DataFrame(rows, columns=["path", "label", "event"])
    if crops.event.nunique() * 2 > len(crops):
        logging.getLogger("dsde").warning(
            "%s: its names make nearly every picture an event of its own; if some are neighbouring frames, "
            "put those in one subfolder, or the held-out accuracy is too high",
            folder,
        )
    return crops.assign(label=class_names(crops.label))


def _event_of(parts: tuple[str, ...]) -> str:
    """What the picture was cut from: the event in its name, its subfolder, or its name but for a number."""
    if found := _EVENT.search("/".join(parts[1:])):
        return f"event {int(found[1])}"
    return parts[1] if len(parts) > 2 else _LAST_NUMBER.sub("", Path(parts[-1]).stem)


def read_crop(path: Path) -> Image:
    try:
        with Pillow.open(path) as opened:
            picture = ImageOps.exif_transpose(opened)
            if picture.mode.startswith("I"):  # 16 bits, which a conversion would clip
                picture = Pillow.fromarray((np.asarray(picture) >> 8).astype(np.uint8))
            return np.asarray(picture.convert("RGB"))
    except (OSError, ValueError, SyntaxError, Pillow.DecompressionBombError):
        raise InputError(f"{path}: cannot be read as a picture; remove or replace it") from None
