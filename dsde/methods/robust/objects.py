"""One box for each object: join the pieces of one, and part people who walk side by side."""

from collections.abc import Iterable, Iterator
from itertools import combinations

import cv2
import numpy as np

from dsde.methods.robust.object_kernels import deepest_dip
from dsde.methods.robust.segmentation import Blob
from dsde.regions import Region

JOIN_GAP = 0.15  # between the boxes, as a share of the joined box's longer side
NEAR = 0.4  # between the outlines, as a share of the root of the larger piece's area
FRAGMENT = 0.25  # of the larger piece's area
MOST_PIECES = 60  # joining is quadratic, and a frame with more is a crowd or a storm

# Shapes, as height over width.
SQUAT, UPRIGHT, WHOLE_FIGURE, TALLEST = 1.0, 1.6, 2.0, 4.5
SOLID = 0.7  # share of its box that a vehicle fills

# Shares of a blob's height, for a pair of figures.
NARROWEST_PAIR, VALLEY, PEAK = 0.45, 0.1, 0.65
SMALLEST_PART = 0.22  # of its area

TELLING_CONTRAST = 40  # levels


def find_objects(blobs: Iterable[Blob], min_area: int) -> list[Region]:
    """Regions of at least `min_area` pixels, in reading order."""
    parts = (part for blob in _joined(list(blobs)) for part in _parted(blob))
    regions = (_region(part, min_area) for part in parts)
    return sorted((each for each in regions if each.area >= min_area), key=lambda each: (each.y0, each.x0))


def _region(blob: Blob, min_area: int) -> Region:
    """The score rises with the mean contrast, and falls for a region that is barely large enough."""
    area = cv2.countNonZero(blob.mask)
    clarity = 1 - np.exp(-blob.contrast / TELLING_CONTRAST)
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
    area = cv2.countNonZero(large.mask)
    if cv2.countNonZero(small.mask) < FRAGMENT * area:
        plausible = stacked or in_a_row or len(small.mask) < 0.4 * len(large.mask)
    else:
        plausible = stacked and not (_looks_whole(large) and _looks_whole(small))
    return plausible and _distance(large, small) <= NEAR * area**0.5


def _looks_whole(blob: Blob) -> bool:
    """Like a standing figure or a vehicle, and not like half of a figure."""
    height, width = blob.mask.shape
    solid = cv2.countNonZero(blob.mask) > SOLID * blob.mask.size
    return height > WHOLE_FIGURE * width or (solid and height <= SQUAT * width)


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
    mask = np.zeros((bottom - top, right - left), np.uint8)
    for blob, (x0, y0, x1, y1) in zip((first, second), corners - (left, top, left, top), strict=True):
        mask[y0:y1, x0:x1] |= blob.mask
    share = cv2.countNonZero(first.mask) / cv2.countNonZero(mask)
    return Blob(top, left, mask, share * first.contrast + (1 - share) * second.contrast)


def _parted(blob: Blob) -> Iterator[Blob]:
    """Cut at the deepest dip between two heads, if that leaves upright figures of like size."""
    height, width = blob.mask.shape
    if not max(12, NARROWEST_PAIR * height) <= width < 2 * height:
        yield blob
        return
    cut, depth, lower_head = deepest_dip(blob.mask, SMALLEST_PART)
    if depth > VALLEY * height and lower_head > PEAK * height:
        sides = (blob.mask[:, :cut], blob.top, blob.left), (blob.mask[:, cut:], blob.top, blob.left + cut)
        halves = [part for side in sides for part in _parted(blob.cropped(*side))]
        if all(half.mask.shape[0] > UPRIGHT * half.mask.shape[1] for half in halves):
            yield from halves
            return
    yield blob
