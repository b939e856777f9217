"""The script that a competent user would write: OpenCV decoding, MOG2, and the same post-processing.

As a command: `python -m benchmarks.peer VIDEO paper|robust|decode|ffmpeg`.
"""

import sys
from collections.abc import Iterable, Iterator

import cv2
import numpy as np

WORKING_SIZE = 960, 540


def boxes_as_paper(frames: Iterable[np.ndarray], window: int = 33, min_area: int = 5500) -> int:
    """Grey frames, with the paper's average, threshold and regions. Gives the number of boxes."""
    subtractor, found = cv2.createBackgroundSubtractorMOG2(detectShadows=False), 0
    for frame in frames:
        average = cv2.blur(subtractor.apply(frame), (window, window))
        found += _count_regions(cv2.threshold(average, (1 - 0.42) * 255, 255, cv2.THRESH_BINARY)[1], min_area)
    return found


def boxes_as_robust(frames: Iterable[np.ndarray]) -> int:
    """Colour frames, with shadows dropped, a median, a closing and regions."""
    subtractor, found = cv2.createBackgroundSubtractorMOG2(), 0
    for frame in frames:
        mask = cv2.threshold(subtractor.apply(frame), 200, 255, cv2.THRESH_BINARY)[1]
        mask = cv2.morphologyEx(cv2.medianBlur(mask, 5), cv2.MORPH_CLOSE, np.ones((7, 7), np.uint8))
        found += _count_regions(mask, 200)
    return found


def _count_regions(mask: np.ndarray, min_area: int) -> int:
    stats = cv2.connectedComponentsWithStats(mask)[2]
    return int((stats[1:, cv2.CC_STAT_AREA] >= min_area).sum())


def decode(path: str, *, grey: bool) -> Iterator[np.ndarray]:
    """Larger footage is reduced to the size at which dsde works."""
    capture = cv2.VideoCapture(path)
    while (frame := capture.read()[1]) is not None:
        if grey:
            frame = cv2.cvtColor(frame, cv2.COLOR_BGR2GRAY)
        if frame.shape[1] > WORKING_SIZE[0]:
            frame = cv2.resize(frame, WORKING_SIZE, interpolation=cv2.INTER_AREA)
        yield frame


def main(path: str, job: str) -> None:
    if job == "ffmpeg":  # on one thread, which takes the least CPU
        import av

        with av.open(path) as video:
            video.streams.video[0].codec_context.thread_count = 1
            print(sum(1 for _ in video.decode(video=0)), "frames")
    elif job == "decode":
        capture = cv2.VideoCapture(path)
        print(sum(1 for _ in iter(capture.grab, False)), "frames")
    else:
        find = boxes_as_paper if job == "paper" else boxes_as_robust
        print(find(decode(path, grey=job == "paper")), "boxes")


if __name__ == "__main__":
    main(*sys.argv[1:])
