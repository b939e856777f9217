"""Patches: the changed parts of a registered frame, which stand in for it until its span is complete."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dsde.compiling import kernel
from dsde.frames import Image
from dsde.methods.robust.illumination import CELL, Planes
from dsde.methods.robust.morphology import components, measure
from dsde.methods.robust.segmentation import near_blocks
from dsde.methods.robust.tables import Channel


class Patches(NamedTuple):
    """The `changed_blocks` of a frame, the boxes round them in luma's pixels, and the boxes' three planes."""

    busy: Image
    boxes: NDArray[np.int64]
    pixels: Image


@kernel
def cut_patches(seen: Planes, busy: Image) -> Patches:
    """They are the windows that `segment` reads."""
    runs, count = components(near_blocks(busy), 1)
    windows, boxes, size = measure(runs, count, busy, 1), np.empty((count, 4), np.int64), 0
    for k in range(count):
        for edge in range(4):
            boxes[k, edge] = min(max((windows[k, edge] - 1) * CELL, 0), seen[0].shape[1 - edge % 2])
        width, height = boxes[k, 2] - boxes[k, 0], boxes[k, 3] - boxes[k, 1]
        size += width * height + 2 * ((width + 1) // 2) * ((height + 1) // 2)
    patches = Patches(busy, boxes, np.empty(size, np.uint8))
    copy_patches(patches, seen, size < 0)
    return patches


@kernel
def copy_patches(patches: Patches, planes: Planes, to_planes: bool) -> None:
    """Paste the patches onto the planes, or else fill them from the planes."""
    at, boxes = 0, patches.boxes
    for k in range(len(boxes)):
        for plane in range(3):
            half = min(plane, 1)
            left, right = boxes[k, 0] >> half, (boxes[k, 2] + half) >> half
            for y in range(boxes[k, 1] >> half, (boxes[k, 3] + half) >> half):
                line, own = planes[plane][y][left:right], patches.pixels[at : at + right - left]
                source, target = (own, line) if to_planes else (line, own)
                for x in range(len(target)):
                    target[x] = source[x]
                at += len(target)


@kernel
def restore_layers(
    seen: Planes,
    fitted: tuple[Channel, Channel, Channel],
    layered: tuple[Channel, Channel, Channel],
    places: NDArray,
) -> None:
    """At each of chroma's `places` (n, 2) that is ordinary for `fitted`, paint the layered background."""
    height, width = seen[0].shape
    for k in range(len(places)):
        y, x, ordinary = places[k, 0], places[k, 1], True
        for plane in range(1, 3):
            ordinary &= fitted[plane].bounds[0, y, x] <= seen[plane][y, x] <= fitted[plane].bounds[1, y, x]
        if ordinary:
            count = 0
            for v in range(2 * y, min(2 * y + 2, height)):
                for u in range(2 * x, min(2 * x + 2, width)):
                    if fitted[0].bounds[0, v, u] <= seen[0][v, u] <= fitted[0].bounds[1, v, u]:
                        seen[0][v, u] = layered[0].background[v, u]
                        count += 1
            for plane in range(1, 3 if count >= 2 else 1):
                seen[plane][y, x] = layered[plane].background[y, x]
