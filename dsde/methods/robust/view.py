"""Exposure and shake compensation: every frame is compared with the background on equal terms."""

from functools import partial
from itertools import pairwise
from typing import NamedTuple

import cv2
import numpy as np
from numpy.typing import NDArray

from dsde.frames import NEUTRAL_CHROMA, Frame, Image, chroma_shape
from dsde.methods.robust.view_kernels import best_shift, fit_line, restore_plane, sample_cells

Thumbnail = NDArray[np.float32]
"""(3, rows, columns): the mean Y, Cb and Cr of each cell of a coarse grid."""

Line = tuple[float, float]
"""Gain and offset."""

NEGLIGIBLE = 0.75  # levels of chroma: a quarter of its kernel's width
GREY = 4  # levels of chroma between the cells of a frame that has no colour
GRID = (24, 32)
OVERVIEW = 128  # pixels along the longer side, in which large shifts are sought
GOOD_FIT, POOR_FIT = 1.5, 9.0  # mean misfit of the landmarks, in levels
WORTH_SHIFTING = 0.85
LANDMARK_GRID = 12
LANDMARK_CONTRAST = 12
FEWEST_LANDMARKS = 40


class Pose(NamedTuple):
    """How a frame differs from the background: luma gain and offset, and the camera's shift in pixels."""

    gain: float
    offset: float
    down: int
    across: int


def thumbnail(frame: Frame) -> Thumbnail:
    cells = np.full((3, *GRID), NEUTRAL_CHROMA, np.float32)
    for plane, means in zip(planes(frame), cells, strict=False):
        sample_cells(plane, means)
    return cells


def planes(frame: Frame) -> list[Image]:
    return [frame.luma] if frame.chroma is None else [frame.luma, *frame.chroma]


def with_colour(frame: Frame, colour: bool) -> Frame:
    """The frame with chroma or without: an archive may mix grey and colour recordings."""
    if not colour:
        return Frame(frame.luma)
    if frame.chroma is None:
        return Frame(frame.luma, np.full(chroma_shape(*frame.luma.shape), NEUTRAL_CHROMA, np.uint8))
    return frame


class View:
    """A background, and the means to bring frames to its exposure and position."""

    def __init__(self, background: Frame) -> None:
        self.background = background
        self.cells = thumbnail(background)
        self.level = float(self.cells[0].mean())
        self._places = _landmarks(background.luma)
        self._colourful = np.ptp(self.cells[1:], axis=(1, 2)).max() > 3 * GREY
        self._overview = _overview(background.luma)
        self._levels = background.luma[tuple(self._places.T)].astype(np.float32)

    def restore(self, frame: Frame, cells: Thumbnail | None = None) -> tuple[Frame, Pose]:
        """The frame as the background's camera would have seen it. `cells` is its thumbnail, if at hand."""
        frame = with_colour(frame, self.background.chroma is not None)
        cells = thumbnail(frame) if cells is None else cells
        gain, offset = fit_line(self.cells[0].ravel(), cells[0].ravel(), 0.0)
        down, across = self._find_shift(frame.luma, gain, offset)
        if down or across:
            cells = thumbnail(self._undo(frame, [(1.0, 0.0)] * 3, down, across))
            gain, offset = fit_line(self.cells[0].ravel(), cells[0].ravel(), 0.0)
        lines = [(gain, offset)]
        if self._colourful and np.ptp(cells[1:], axis=(1, 2)).max() < GREY:
            # The camera has dropped its colour, which is no evidence of an object.
            luma = self._undo(Frame(frame.luma), lines, down, across).luma
            return Frame(luma, self.background.chroma), Pose(gain, offset, down, across)
        if frame.chroma is not None:
            lines += [fit_line(self.cells[k].ravel(), cells[k].ravel(), 128.0) for k in (1, 2)]
        return self._undo(frame, lines, down, across), Pose(gain, offset, down, across)

    def _find_shift(self, luma: Image, gain: float, offset: float) -> tuple[int, int]:
        """Each search is tried only if the cheaper one before it leaves the landmarks out of place."""
        if len(self._places) < FEWEST_LANDMARKS:
            return 0, 0
        search = partial(best_shift, luma, self._places, np.clip(self._levels * gain + offset, 0, 255))
        still, contrast = search(0, 0, 0)[0], min(gain, 1)
        if still < GOOD_FIT * contrast:
            return 0, 0
        best = search(0, 0, 1)
        if best[0] > POOR_FIT * contrast or best[1:] != (0, 0):
            # OpenCV may scale its arguments in place, and threads share the overview.
            rough, _ = cv2.phaseCorrelate(self._overview.copy(), _overview(luma))
            scale = np.divide(luma.shape, self._overview.shape)
            down, across = np.rint(np.nan_to_num(rough[::-1]) * scale).astype(int).tolist()
            best = min(search(*best[1:], 1), search(down, across, 2 + int(scale.max() / 4)))
        return best[1:] if best[0] < WORTH_SHIFTING * still - 0.5 else (0, 0)

    def _undo(self, frame: Frame, lines: list[Line], down: int, across: int) -> Frame:
        """Planes that would hardly change are passed on as they are."""
        luma, chroma = frame
        if down or across or _matters(lines[0], (0, 255), 2 * NEGLIGIBLE):
            luma = np.empty_like(luma)
            restore_plane(frame.luma, self.background.luma, *lines[0], down, across, luma)
        tinted = any(_matters(line, (96, 160), NEGLIGIBLE) for line in lines[1:])
        if chroma is not None and (down or across or tinted):
            chroma = np.empty_like(chroma)
            for k, (seen, known) in enumerate(
                zip(planes(frame)[1:], planes(self.background)[1:], strict=True)
            ):
                restore_plane(seen, known, *lines[k + 1], int(down / 2), int(across / 2), chroma[k])
        return Frame(luma, chroma)


def _matters(line: Line, levels: tuple[int, int], tolerance: float) -> bool:
    gain, offset = line
    return any(abs(gain * level + offset - level) > tolerance for level in levels)


def _overview(luma: Image) -> NDArray[np.float32]:
    """A small copy that fades towards its borders, for phase correlation."""
    shrink = max(max(luma.shape) / OVERVIEW, 1)
    height, width = (cv2.getOptimalDFTSize(max(round(side / shrink), 2)) for side in luma.shape)
    small = cv2.resize(cv2.resize(luma, (2 * width, 2 * height)), (width, height)).astype(np.float32)
    return (small - small.mean()) * cv2.createHanningWindow((width, height), cv2.CV_32F)


def _landmarks(luma: Image) -> NDArray[np.int64]:
    """(n, 2) places that show a shift: both sides of the sharpest edges in each part of the frame."""
    smooth = cv2.blur(luma, (3, 3)).astype(np.int16)
    height, width = luma.shape
    rows = np.linspace(2, height - 2, LANDMARK_GRID + 1).astype(int)
    columns = np.linspace(2, width - 2, LANDMARK_GRID + 1).astype(int)
    places = []
    for down, across in ((1, 0), (0, 1)):
        edges = np.abs(np.roll(smooth, (down, across), (0, 1)) - np.roll(smooth, (-down, -across), (0, 1)))
        for top, bottom in pairwise(rows):
            for left, right in pairwise(columns):
                part = edges[top:bottom, left:right]
                if part.size and part.max() >= LANDMARK_CONTRAST:
                    y, x = np.add(np.unravel_index(part.argmax(), part.shape), (top, left))
                    places += [(y - down, x - across), (y, x), (y + down, x + across)]
    return np.array(places, np.int64).reshape(-1, 2)
