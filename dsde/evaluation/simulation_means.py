"""The simulation's mean image μ(s): the user's file, or a drawn laneway."""

from pathlib import Path

import cv2
import numpy as np
from numpy.typing import NDArray

from dsde.errors import InputError

_MOST_PIXELS = 1080 * 1920  # a replication holds 512 bytes a pixel, or more at a narrow bandwidth


def mean_image(path: str | None, window: int) -> NDArray[np.float64]:
    """Values in [0, 1], averaged over the part of a `window` × `window` square that is in the image."""
    image = _drawn_laneway() if path is None else _checked(_read(Path(path).expanduser()), path)
    sums, sizes = (
        cv2.boxFilter(each, -1, (window, window), normalize=False, borderType=cv2.BORDER_CONSTANT)
        for each in (image, np.ones_like(image))
    )
    return np.clip(sums / sizes, 0, 1)


def _drawn_laneway() -> NDArray[np.float64]:
    from dsde.synthetic.laneway import Laneway

    return cv2.cvtColor(next(Laneway().frames()), cv2.COLOR_RGB2GRAY) / np.float64(255)


def _read(path: Path) -> NDArray:
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    try:
        if path.suffix.lower() == ".npy":
            image = np.load(path, mmap_mode="r")
        else:
            image = cv2.imdecode(np.fromfile(path, np.uint8), cv2.IMREAD_GRAYSCALE | cv2.IMREAD_ANYDEPTH)
    except (ValueError, EOFError, OSError, cv2.error):
        image = None
    if not isinstance(image, np.ndarray):
        raise InputError(f"{path}: cannot be read as a NumPy array or a picture")
    return image


def _checked(image: NDArray, path: str) -> NDArray[np.float64]:
    if image.ndim == 3 and 1 in image.shape:
        image = image.squeeze(image.shape.index(1))
    if image.ndim != 2 or not image.size or image.dtype.kind not in "fiu":
        raise InputError(f"{path}: must hold one grey image of numbers (got {image.dtype} {image.shape})")
    if image.size > _MOST_PIXELS:
        raise InputError(f"{path}: is {image.shape[0]}x{image.shape[1]}; shrink it to 1080x1920 or less")
    scale = np.iinfo(image.dtype).max if image.dtype in (np.uint8, np.uint16) else 1
    values = np.array(image, np.float64, order="C") / scale
    if not np.isfinite(values).all():
        raise InputError(f"{path}: has missing or infinite values")
    if values.min() < 0 or values.max() > 1:
        raise InputError(f"{path}: values must lie in [0, 1] (got {values.min():g} to {values.max():g})")
    return values
