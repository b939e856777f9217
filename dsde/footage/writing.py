"""Writes video that any browser plays."""

import os
from collections.abc import Iterable, Sequence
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
_TICK = Fraction(1, 10_000)


def write_video(
    path: Location,
    frames: Iterable[Image],
    fps: float,
    *,
    crf: int = 23,
    times: Sequence[float] | None = None,
    pixel_aspect: float = 1.0,
) -> int:
    """Write RGB frames as H.264 in MP4, and return how many. The file appears only once it is whole.

    An odd side is made even by repeating the last row or column, so that pixels keep their places.
    With `times`, in seconds, each frame is shown from its time to the next, and the last for 1 / `fps`.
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
            options = {"crf": str(crf), "preset": "veryfast"} | ({} if times is None else {"bf": "0"})
            stream = container.add_stream("libx264", rate, options)
            assert isinstance(stream, av.VideoStream)
            codec = stream.codec_context
            codec.height, codec.width = first.shape[:2]
            codec.pix_fmt = "yuv420p"
            codec.colorspace, codec.color_range = _SMPTE_170M, _LIMITED_RANGE
            codec.thread_count = 1  # the same bytes on any machine
            if pixel_aspect != 1:
                codec.sample_aspect_ratio = Fraction(pixel_aspect).limit_denominator(1000)
            if times is not None:
                codec.time_base = _TICK

            def mux(picture: av.VideoFrame | None) -> None:
                for packet in stream.encode(picture):
                    if times is not None:
                        packet.duration = round(1 / rate / _TICK)
                    container.mux(packet)

            for rgb in chain([first], remaining):
                mux(_picture(rgb, count if times is None else round((times[count] - times[0]) / _TICK)))
                count += 1
            mux(None)
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)
    return count


def _with_even_sides(rgb: Image) -> Image:
    height, width = rgb.shape[:2]
    if height % 2 or width % 2:
        return np.pad(rgb, ((0, height % 2), (0, width % 2), (0, 0)), mode="edge")
    return np.ascontiguousarray(rgb)


def _picture(rgb: Image, stamp: int) -> av.VideoFrame:
    planes = np.asarray(cv2.cvtColor(rgb, cv2.COLOR_RGB2YUV_I420), np.uint8)
    picture = av.VideoFrame.from_ndarray(planes, format="yuv420p")
    picture.pts = stamp
    return picture
