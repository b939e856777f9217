"""Large frames are searched on every second pixel; outlines are then settled on all of them."""

from collections.abc import Iterator

import cv2
import numpy as np

from dsde.frames import Frame
from dsde.methods.robust.lattice_kernels import every_second, settle_outline
from dsde.methods.robust.scene import Channel, Scene
from dsde.methods.robust.segmentation import RIM_CONTRAST, RIM_SHARE, Blob, Strictness, find_blobs
from dsde.methods.robust.view import planes


def thinned(scene: Scene) -> Scene:
    """The scene at the pixels of even row and column."""
    return [
        Channel(known[::2, ::2].copy(), bounds[:, ::2, ::2].copy(), surprise[::2, ::2].copy())
        for known, bounds, surprise in scene
    ]


def find_blobs_on_lattice(frame: Frame, scene: Scene, thin: Scene, strictness: Strictness) -> Iterator[Blob]:
    """As `find_blobs`, for a quarter of the work. `thin` is `thinned(scene)`."""
    seen, known = planes(frame), [channel.background for channel in scene]
    strictness = strictness._replace(closing=strictness.closing // 2 | 1)
    luma, *chroma = map(every_second, seen)
    for blob in find_blobs(Frame(luma, np.stack(chroma) if chroma else None), thin, strictness):
        top, left = 2 * blob.top - 2, 2 * blob.left - 2
        samples = np.asarray(
            cv2.copyMakeBorder(blob.mask, 1, 1, 1, 1, cv2.BORDER_CONSTANT, value=0), np.uint8
        )
        three = tuple(seen * 3)[:3], tuple(known * 3)[:3]
        mask = settle_outline(samples, *three, len(seen) > 1, top, left, RIM_SHARE, RIM_CONTRAST)
        yield blob.cropped(mask, top, left)
