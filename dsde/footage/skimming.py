"""Reads a few frames of a video that was read whole before, passing over the packets that they do not need.

Nothing seeks, since some containers land in the wrong place.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain

import av
import numpy as np
from av.video.frame import PictureType
from numpy.typing import NDArray

from dsde.footage.containers import open_video, packets
from dsde.footage.pixels import frame_from_video, quarter_turns
from dsde.frames import Frame

_SAME_TIME = 2e-6  # times are stored to the microsecond


def skim(
    path: str, times: Sequence[float], positions: Sequence[int], height: int, width: int
) -> Iterator[Frame]:
    """The frames at `positions`, which ascend. `times` are those of all frames, from the whole reading.

    It stops early at any doubt about which frame is which. The rest then need the whole reading.
    """
    with suppress(av.FFmpegError):
        if (index := _packet_index(path, times)) is None:
            return
        stamps, is_key = index
        # The first picture says how the others are turned.
        wanted = np.argsort(stamps)[sorted({0, *positions})]
        pictures = _pictures(path, _needed(stamps, is_key, wanted))
        turns = None
        for packet in wanted:
            picture = next(
                (each for each in pictures if each.pts is None or each.pts >= stamps[packet]), None
            )
            if picture is None or picture.pts != stamps[packet]:
                return
            if turns is None:
                turns = quarter_turns(picture)
                if positions[0] > 0:
                    continue
            yield frame_from_video(picture, height, width, turns)


def _packet_index(path: str, times: Sequence[float]) -> tuple[NDArray[np.int64], NDArray[np.bool_]] | None:
    """Each packet's timestamp and key flag, if the packets are the frames at `times`, one for one."""
    with open_video(path) as (container, stream):
        listed = [(packet.pts, packet.is_keyframe) for packet in packets(container, stream)]
        tick = float(stream.time_base or 0)
    if len(listed) != len(times) or any(stamp is None for stamp, _ in listed):
        return None
    stamps, is_key = map(np.array, zip(*listed, strict=True))
    if np.abs((np.sort(stamps) - stamps.min()) * tick - times).max() > _SAME_TIME:
        return None
    return stamps, is_key


def _needed(stamps: NDArray[np.int64], is_key: NDArray[np.bool_], wanted: NDArray) -> NDArray[np.bool_]:
    """The packets from a key frame to each wanted one. A frame shown before its key needs the key before."""
    keys = np.union1d([0], np.flatnonzero(is_key))
    key = np.searchsorted(keys, wanted, side="right") - 1
    key = np.maximum(key - (stamps[wanted] < stamps[keys[key]]), 0)
    begun_less_ended = np.bincount(keys[key], minlength=len(stamps) + 1)
    begun_less_ended[wanted + 1] -= 1
    return np.cumsum(begun_less_ended)[:-1] > 0


def _pictures(path: str, needed: NDArray[np.bool_]) -> Iterator[av.VideoFrame]:
    """Ends at a picture that is damaged, or that follows a gap and does not stand alone."""
    with open_video(path) as (container, stream):
        decoding = after_gap = False
        for packet, is_needed in chain(
            zip(packets(container, stream), needed, strict=False), [(None, False)]
        ):
            if not (is_needed or decoding):
                after_gap = True
                continue
            for picture in stream.decode(packet if is_needed else None):
                if picture.is_corrupt or (after_gap and picture.pict_type != PictureType.I):
                    return
                after_gap = False
                yield picture
            decoding = is_needed
            if not decoding:
                stream.codec_context.flush_buffers()
                after_gap = True
