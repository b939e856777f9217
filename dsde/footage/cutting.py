"""Copies a stretch of a video into a file of its own, without decoding it."""

from pathlib import Path
from typing import NamedTuple

import av
import numpy as np

from dsde.footage.containers import has_timestamps, open_video, packets, stamped
from dsde.footage.seeking import FrameIndex

_SAME_TIME = 1e-5
_CONTAINERS = {"mov": ("mp4", ".mp4"), "mpegts": ("mpegts", ".ts"), "avi": ("avi", ".avi")}


class Cut(NamedTuple):
    path: Path
    lead_seconds: float  # from its key frame to the first frame asked for


def copy_stretch(source: str, index: FrameIndex, frames: range, target: Path) -> Cut | None:
    """The packets that these frames need, from the key frame before them. None if it cannot be cut.

    `target` gets the suffix of a container that can hold them.
    """
    first, last = index.stamps[frames.start], index.stamps[frames[-1]]
    key = index.keys[max(np.searchsorted(index.keys, first + _SAME_TIME) - 1, 0)]
    with open_video(source) as (container, stream):
        if not has_timestamps(container):
            return None
        layout, suffix = _CONTAINERS.get(container.format.name.partition(",")[0], ("matroska", ".mkv"))
        target, tick, origin, copied = target.with_suffix(suffix), float(stream.time_base or 0), None, 0
        try:
            with av.open(f"file:{target}", "w", format=layout) as output:
                copy = output.add_stream_from_template(stream, opaque=True)
                for packet in stamped(container, stream, packets(container, stream)):
                    if packet.pts is None:
                        raise ValueError("a packet has no time")
                    if origin is None and packet.is_keyframe and packet.pts * tick > key - _SAME_TIME:
                        origin = packet.pts
                    if origin is None:
                        continue
                    if (packet.pts if packet.dts is None else packet.dts) * tick > last + _SAME_TIME:
                        break
                    copied += first - _SAME_TIME < packet.pts * tick < last + _SAME_TIME
                    packet.pts, packet.dts = (
                        packet.pts - origin,
                        None if packet.dts is None else packet.dts - origin,
                    )
                    packet.stream = copy
                    output.mux(packet)
        except (av.FFmpegError, ValueError):
            copied = 0
    if copied < len(frames):
        target.unlink(missing_ok=True)
        return None
    return Cut(target, float(first - key))
