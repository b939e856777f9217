"""One box for each object: join the pieces of one, and part people who walk side by side."""

from collections.abc import Iterable, Iterator
from itertools import combinations

import cv2
import numpy as np

from dsde.detection.results import Region
from dsde.detection.robust.segmentation import Blob

JOIN_GAP = 0.15  # of the joined box's longer side
FRAGMENT = 0.25  # of the larger piece's area
TALLEST = 4.5  # height over width
MOST_PIECES = 60  # joining is quadratic, and a frame with more is a crowd or a storm
NEAR = 0.4
WHOLE = 2.0
PEAK = 0.65
UPRIGHT = 1.6
VALLEY = 0.1
NARROWEST_PAIR = 0.45
SMALLEST_PART = 0.22
TELLING_CONTRAST = 40


def find_objects(blobs: Iterable[Blob], min_area: int) -> list[Region]:
    """Regions of at least `min_area` pixels, in reading order."""
    parts = (part for blob in _joined(list(blobs)) for part in _parted(blob))
    regions = (_region(part, min_area) for part in parts)
    return sorted((each for each in regions if each.area >= min_area), key=lambda each: (each.y0, each.x0))


def _region(blob: Blob, min_area: int) -> Region:
    """The score rises with the mean contrast, and falls for a region that is barely large enough."""
    area = cv2.countNonZero(blob.mask)
    clarity = 1 - np.exp(-cv2.mean(blob.contrast, blob.mask)[0] / TELLING_CONTRAST)
    return Region(*blob.box, area, float(clarity * area / (area + min_area)), blob.mask.view(np.bool_))


def _joined(blobs: list[Blob]) -> list[Blob]:
    blobs.sort(key=lambda blob: -cv2.countNonZero(blob.mask))
    pieces, rest = blobs[:MOST_PIECES], blobs[MOST_PIECES:]
    while pair := _first_pair(pieces):
        pieces[pair[0]] = _union(pieces[pair[0]], pieces.pop(pair[1]))
    return pieces + rest


def _first_pair(pieces: list[Blob]) -> tuple[int, int] | None:
    boxes = [piece.box for piece in pieces]
    for i, j in combinations(range(len(pieces)), 2):
        (left, top, right, bottom), (x0, y0, x1, y1) = boxes[i], boxes[j]
        width, height = max(right, x1) - min(left, x0), max(bottom, y1) - min(top, y0)
        gap_x, gap_y = max(left, x0) - min(right, x1), max(top, y0) - min(bottom, y1)
        if max(gap_x, gap_y) > JOIN_GAP * max(width, height):
            continue
        # Pieces of one body line up along its length; neighbours stand side by side.
        stacked = -gap_x > 0.5 * min(right - left, x1 - x0) and height < TALLEST * width
        in_a_row = -gap_y > 0.5 * min(bottom - top, y1 - y0) and right - left > bottom - top
        if _belong_together(pieces[i], pieces[j], stacked, in_a_row):
            return i, j
    return None


def _belong_together(large: Blob, small: Blob, stacked: bool, in_a_row: bool) -> bool:
    (height, width), (small_height, small_width) = large.mask.shape, small.mask.shape
    fragment = cv2.countNonZero(small.mask) < FRAGMENT * cv2.countNonZero(large.mask)
    whole = height > WHOLE * width and small_height > WHOLE * small_width
    if not (fragment and (stacked or in_a_row or small_height < 0.4 * height)) and not (
        stacked and not whole
    ):
        return False
    return _distance(large, small) <= NEAR * cv2.countNonZero(large.mask) ** 0.5


def _distance(large: Blob, small: Blob) -> float:
    """Between the outlines: boxes that overlap may hold objects that are far apart."""
    outlines = []
    for blob in (large, small):
        found = cv2.findContours(blob.mask, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_NONE, offset=blob.box[:2])
        points = np.concatenate(found[0])[:, 0]
        outlines.append((points[:, 0] + 1j * points[:, 1])[:: len(points) // 100 + 1])
    return float(np.abs(outlines[0][:, None] - outlines[1]).min())


def _union(first: Blob, second: Blob) -> Blob:
    corners = np.array([first.box, second.box])
    (left, top), (right, bottom) = corners[:, :2].min(axis=0).tolist(), corners[:, 2:].max(axis=0).tolist()
    mask, contrast = np.zeros((2, bottom - top, right - left), np.uint8)
    for blob, (x0, y0, x1, y1) in zip((first, second), corners - (left, top, left, top), strict=True):
        mask[y0:y1, x0:x1] |= blob.mask
        contrast[y0:y1, x0:x1] |= blob.contrast * blob.mask
    return Blob(top, left, mask, contrast)


def _parted(blob: Blob) -> Iterator[Blob]:
    """Cut at the deepest dip between two heads, if that leaves upright figures of like size."""
    height, width = blob.mask.shape
    if not max(12, NARROWEST_PAIR * height) <= width < 2 * height:
        yield blob
        return
    skyline = (height - blob.mask.argmax(axis=0)) * blob.mask.max(axis=0)
    heads = np.minimum(np.maximum.accumulate(skyline), np.maximum.accumulate(skyline[::-1])[::-1])
    share = np.cumsum(blob.mask.sum(axis=0, dtype=np.int32)) / cv2.countNonZero(blob.mask)
    dips = (heads - skyline) * ((share > SMALLEST_PART) & (share < 1 - SMALLEST_PART))
    cut = int(dips.argmax())
    if dips[cut] > VALLEY * height and heads[cut] > PEAK * height:
        halves = [part for span in ((0, cut), (cut, width)) for part in _parted(_columns(blob, *span))]
        if all(half.mask.shape[0] > UPRIGHT * half.mask.shape[1] for half in halves):
            yield from halves
            return
    yield blob


def _columns(blob: Blob, start: int, stop: int) -> Blob:
    x, y, width, height = cv2.boundingRect(blob.mask[:, start:stop])
    box = slice(y, y + height), slice(start + x, start + x + width)
    return Blob(blob.top + y, blob.left + start + x, blob.mask[box].copy(), blob.contrast[box])
