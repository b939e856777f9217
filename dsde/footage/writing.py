"""Writes video that any browser plays."""

import os
from collections.abc import Iterable
from fractions import Fraction
from itertools import chain
from pathlib import Path

import av
import cv2
import numpy as np

from dsde.errors import InputError
from dsde.frames import Image
from dsde.locations import Location

_SMPTE_170M = 6  # BT.601, which is what the conversion from RGB uses
_LIMITED_RANGE = 1


def write_video(path: Location, frames: Iterable[Image], fps: float, *, crf: int = 23) -> int:
    """Write RGB frames as H.264 in MP4, and return how many. The file appears only once it is whole.

    An odd side is made even by repeating the last row or column, so that pixels keep their places.
    """
    target = Path(path).absolute()
    remaining = map(_with_even_sides, frames)
    first = next(remaining, None)
    if first is None:
        raise InputError(f"{path}: there are no frames to write")
    partial = target.with_name(f".{target.name}.{os.getpid()}.partial")
    count = 0
    try:
        with av.open(f"file:{partial}", "w", format="mp4", options={"movflags": "+faststart"}) as container:
            rate = Fraction(fps).limit_denominator(1001 if fps >= 1 else 100_000)
            stream = container.add_stream("libx264", rate, {"crf": str(crf), "preset": "veryfast"})
            assert isinstance(stream, av.VideoStream)
            stream.height, stream.width = first.shape[:2]
            stream.pix_fmt = "yuv420p"
            stream.codec_context.colorspace = _SMPTE_170M
            stream.codec_context.color_range = _LIMITED_RANGE
            stream.codec_context.thread_count = 1  # the same bytes on any machine
            for rgb in chain([first], remaining):
                container.mux(stream.encode(_picture(rgb, count)))
                count += 1
            container.mux(stream.encode(None))
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)
    return count


def _with_even_sides(rgb: Image) -> Image:
    height, width = rgb.shape[:2]
    if height % 2 or width % 2:
        return np.pad(rgb, ((0, height % 2), (0, width % 2), (0, 0)), mode="edge")
    return np.ascontiguousarray(rgb)


def _picture(rgb: Image, position: int) -> av.VideoFrame:
    planes = np.asarray(cv2.cvtColor(rgb, cv2.COLOR_RGB2YUV_I420), np.uint8)
    picture = av.VideoFrame.from_ndarray(planes, format="yuv420p")
    picture.pts = position
    return picture
