"""One frame of footage, as every stage passes it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Image = NDArray[np.uint8]

NEUTRAL_CHROMA = 128
BOX = ["x0", "y0", "x1", "y1"]  # a half-open box, as columns of a table
UNKNOWN_OBJECT = "unknown"  # the class of what no detector has named


class Frame(NamedTuple):
    """Full-range BT.601 YCbCr 4:2:0, in C-contiguous arrays.

    `luma` is (height, width). `chroma` is (2, ⌈height / 2⌉, ⌈width / 2⌉), Cb then Cr, or None
    for a grey frame, which means the same as chroma of 128 everywhere.
    """

    luma: Image
    chroma: Image | None = None

    def to_rgb(self) -> Image:
        """The frame as (height, width, 3) RGB."""
        import cv2

        if self.chroma is None:
            return np.repeat(self.luma[..., None], 3, axis=2)
        height, width = self.luma.shape
        cb, cr = (cv2.resize(plane, None, fx=2, fy=2)[:height, :width] for plane in self.chroma)
        return np.asarray(cv2.cvtColor(cv2.merge([self.luma, cr, cb]), cv2.COLOR_YCrCb2RGB), np.uint8)


def chroma_shape(height: int, width: int) -> tuple[int, int, int]:
    return 2, (height + 1) // 2, (width + 1) // 2
