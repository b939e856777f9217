"""Learns a recording's size, rate and length, and where its frames lie, without decoding it all."""

import hashlib
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import av
import numpy as np
from av.container import InputContainer
from av.video.frame import PictureType
from av.video.stream import VideoStream
from numpy.typing import ArrayLike, NDArray

from dsde.errors import InputError
from dsde.footage.containers import (
    DEFAULT_FPS,
    frames_cut_off,
    has_timestamps,
    nominal_fps,
    open_video,
    packets,
    stamped,
)
from dsde.footage.discovery import Source
from dsde.footage.key_packets import starts_decoding
from dsde.footage.pixels import Orientation
from dsde.footage.seeking import FrameIndex
from dsde.footage.sizing import source_size_fault
from dsde.footage.stills import UnreadableStillError, open_still, shown_size
from dsde.footage.video import CLOCK_RESET_SECONDS

_HASHED_BYTES = 2**16
_STILLS_MEASURED = 7


@dataclass(frozen=True)
class Probe:
    """`height` and `width` are of the picture turned as a player turns it.

    A video is `regular` if each frame has a time of its own, by which `index` finds it. `unreachable`
    frames come before its first key frame, and `cut_off` ones are promised after its last packet.
    """

    height: int
    width: int
    fps: float
    fps_assumed: bool
    expected_frames: int
    duration: float
    fingerprint: str
    pixel_aspect: float = 1.0
    opening: str | None = None
    timed: bool = False
    regular: bool = False
    origin: float = 0.0  # the first frame's timestamp, in seconds
    unreachable: int = 0
    cut_off: int = 0
    index: FrameIndex | None = field(default=None, compare=False)


def probe(source: Source, fps: float | None = None) -> Probe:
    """Look at a recording, or raise InputError. `fps` takes the place of its own times."""
    return _probe_stills(source, fps) if source.stills else _probe_video(source, fps)


def fingerprint(source: Source, size: int | None = None) -> str:
    """Tells one recording's content from another's, wherever it lies, by its size, head and tail.

    With `size`, it is that of the video's first so many bytes.
    """
    files = [Path(file) for file in source.files]
    sizes = [file.stat().st_size if file.is_file() else 0 for file in files] if size is None else [size]
    digest = hashlib.sha256(repr(sizes).encode())
    for place in sorted({0, len(files) // 2, len(files) - 1}):
        # Whatever cannot be read is reported when it is decoded.
        with suppress(OSError), files[place].open("rb") as file:
            for start in (0, sizes[place] // 2, max(0, sizes[place] - _HASHED_BYTES)):
                file.seek(start)
                digest.update(file.read(min(_HASHED_BYTES, sizes[place] - start)))
    return f"{sum(sizes)}-{digest.hexdigest()[:24]}"


def has_grown(source: Source, size: int, content: str, opening: str | None) -> bool:
    """Whether this video is the one that had this size and these fingerprints, with more after it."""
    if source.stills or Path(source.path).stat().st_size < size:
        return False
    if fingerprint(source, size) == content:
        return True
    if opening is None:
        return False
    # A recorder that finishes a file rewrites its header, but not its packets.
    with suppress(InputError), open_video(source.path) as (container, stream):
        return _Packets(container, stream).opening(int(opening.partition("-")[0])) == opening
    return False


class _Packets:
    """A video's first picture, and what each packet says of itself, in the order stored."""

    def __init__(self, container: InputContainer, stream: VideoStream) -> None:
        pictures: list[av.VideoFrame] = []
        rows = []
        self.head = b""
        self.read_error = False
        try:
            for packet in stamped(container, stream, packets(container, stream)):
                rows.append((packet.pts, packet.size, starts_decoding(packet), packet.is_discard))
                if not pictures:
                    self.head = self.head or bytes(packet)
                    with suppress(av.FFmpegError):
                        pictures = stream.decode(packet)
        except av.FFmpegError:
            self.read_error = True
        if not pictures:
            with suppress(av.FFmpegError):
                pictures = stream.decode(None)
        self.first = pictures[0] if pictures else None
        table = np.array(rows, float).reshape(-1, 4)  # a missing timestamp is NaN
        self.ticks, self.sizes = table[:, 0], table[:, 1].astype(np.int32)
        self.is_key, self.is_hidden = table[:, 2] > 0, table[:, 3] > 0

    def opening(self, count: int) -> str:
        digest = hashlib.sha256(self.head[-64:] + self.sizes[:count].astype("<i4").tobytes())
        return f"{count}-{digest.hexdigest()[:16]}"


def _probe_video(source: Source, fps: float | None) -> Probe:
    with open_video(source.path) as (container, stream):
        found = _Packets(container, stream)
        if (first := found.first) is None:
            raise InputError(f"{source.path}: no frame of it can be decoded")
        if fault := source_size_fault(first.height, first.width):
            raise InputError(f"{source.path}: {fault}")
        timed, stamps = has_timestamps(container), found.ticks * float(stream.time_base or 0)
        # A file that was split between key frames opens with packets that cannot be decoded.
        start = int(found.is_key.argmax()) if first.key_frame and first.pict_type != PictureType.P else 0
        shown = np.flatnonzero(
            ~found.is_hidden & ~(stamps < stamps[start]) & (np.arange(len(stamps)) >= start)
        )
        reordered = stream.codec_context.has_b_frames and (not timed or container.format.name == "avi")
        regular = bool(found.is_key[start] and len(shown) and not reordered and _rise(stamps[start:]))
        if not regular:
            shown = start + np.flatnonzero(~found.is_hidden[start:])
        shown = shown[np.argsort(stamps[shown])]
        measured = usual_rate(stamps[shown]) if timed and not np.isnan(stamps).any() else None
        rate = fps or measured or nominal_fps(stream)
        orientation = Orientation.of(first).rotated(source.rotate)
        aspect = float(stream.sample_aspect_ratio or stream.codec_context.sample_aspect_ratio or 1)
        sideways = orientation.turns % 2
        last = None if np.isnan(stamps).all() else int(np.nanmax(found.ticks))
        # x264 and x265 write their options into the stream.
        is_constant = b"rc=cbr" in found.head[:8192] + (stream.codec_context.extradata or b"")
        size = first.height, first.width
        index = FrameIndex(
            stamps[shown], stamps[found.is_key], orientation, size, found.sizes[shown], is_constant
        )
        by_count = fps or not (timed and len(shown) and (regular or reordered))
        return Probe(
            height=first.width if sideways else first.height,
            width=first.height if sideways else first.width,
            fps=rate,
            fps_assumed=not timed and fps is None,
            expected_frames=len(shown),
            duration=len(shown) / rate if by_count else float(np.ptp(stamps[shown]) + 1 / rate),
            fingerprint=fingerprint(source),
            pixel_aspect=1 / aspect if sideways else aspect,
            opening=found.opening(len(stamps) - 1),  # the last packet may be only partly written
            timed=timed,
            regular=regular,
            origin=float(stamps[shown[0]]) if regular else 0.0,
            unreachable=int((~found.is_hidden).sum()) - len(shown),
            cut_off=frames_cut_off(source.path, stream, len(stamps), last) or found.read_error,
            index=index if regular else None,
        )


def _rise(stamps: NDArray[np.float64]) -> bool:
    """Whether timestamps are all there and all different, and go back no more than reordering explains."""
    if np.isnan(stamps).any() or len(np.unique(stamps)) < len(stamps):
        return False
    out_of_place = np.abs(np.argsort(stamps) - np.arange(len(stamps))).max()
    behind = (np.maximum.accumulate(stamps) - stamps).max()
    return bool(out_of_place <= 32 and behind <= 16 * CLOCK_RESET_SECONDS)


def usual_rate(times: ArrayLike) -> float | None:
    """The rate while frames are coming, whatever the pauses and the rounding of timestamps."""
    gaps = np.diff(np.unique(times))
    if not len(gaps):
        return None
    middle = np.sort(gaps)[len(gaps) // 2]
    return float(f"{1 / gaps[np.abs(gaps - middle) <= 0.6 * middle].mean():.5g}")


def _probe_stills(source: Source, fps: float | None) -> Probe:
    height, width = Orientation().rotated(source.rotate).turned_size(*_usual_still_size(source))
    rate = fps or source.rate or DEFAULT_FPS
    return Probe(
        height=height,
        width=width,
        fps=rate,
        fps_assumed=not (fps or source.rate),
        expected_frames=len(source.stills),
        duration=source.times[-1] + 1 / rate if source.times and not fps else len(source.stills) / rate,
        fingerprint=fingerprint(source),
    )


def _usual_still_size(source: Source) -> tuple[int, int]:
    """The commonest size among a few stills, so that one stray picture does not decide it."""
    sizes: list[tuple[int, int]] = []
    cause = ""
    spread = source.stills[:: max(1, len(source.stills) // _STILLS_MEASURED)]
    for name in dict.fromkeys(spread + source.stills):
        try:
            with open_still(Path(source.path, name)) as picture:
                sizes.append(shown_size(picture))
        except UnreadableStillError as error:
            cause = cause or f"{name}: {error}"
        if len(sizes) == _STILLS_MEASURED:
            break
    if not sizes:
        raise InputError(f"{source.path}: none of its stills can be read ({cause})")
    return Counter(sizes).most_common(1)[0][0]
