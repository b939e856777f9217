"""Learns a recording's size, rate, length and start without decoding it all."""

import hashlib
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import av
import numpy as np
from av.video.stream import VideoStream
from numpy.typing import ArrayLike

from dsde.errors import InputError
from dsde.footage.clocks import clock_from_metadata, clock_from_path
from dsde.footage.containers import DEFAULT_FPS, has_timestamps, nominal_fps, open_video, packets
from dsde.footage.discovery import Source
from dsde.footage.pixels import quarter_turns
from dsde.footage.sizing import source_size_fault
from dsde.footage.stills import UnreadableStillError, open_still, shown_size, still_clocks

_HASHED_BYTES = 2**16
_STILLS_MEASURED = 7


@dataclass(frozen=True)
class Probe:
    """`height` and `width` are as a player shows them. `clock` is the local time of the first frame."""

    height: int
    width: int
    fps: float
    fps_assumed: bool
    expected_frames: int
    clock: datetime | None
    fingerprint: str


def probe(source: Source, fps: float | None = None) -> Probe:
    """Look at a recording, or raise InputError. `fps` is for footage with no timestamps."""
    return _probe_stills(source, fps) if source.stills else _probe_video(source, fps)


def fingerprint(source: Source) -> str:
    """Tells one recording's content from another's, wherever it lies, by its size, head and tail."""
    files = [Path(source.path, name) for name in source.stills] or [Path(source.path)]
    sizes = [file.stat().st_size if file.is_file() else 0 for file in files]
    digest = hashlib.sha256(repr(sizes).encode())
    for place in sorted({0, len(files) // 2, len(files) - 1}):
        # Whatever cannot be read is reported when it is decoded.
        with suppress(OSError), files[place].open("rb") as file:
            for start in (0, sizes[place] // 2, max(0, sizes[place] - _HASHED_BYTES)):
                file.seek(start)
                digest.update(file.read(_HASHED_BYTES))
    return f"{sum(sizes)}-{digest.hexdigest()[:24]}"


def _probe_video(source: Source, fps: float | None) -> Probe:
    with open_video(source.path) as (container, stream):
        first, stamps = _survey(container, stream)
        if first is None:
            raise InputError(f"{source.path}: no frame of it can be decoded")
        if fault := source_size_fault(first.height, first.width):
            raise InputError(f"{source.path}: {fault}")
        timed = has_timestamps(container)
        known = np.array([stamp for stamp in stamps if stamp is not None], float)
        measured = _usual_rate(known * float(stream.time_base or 0)) if len(known) == len(stamps) else None
        sideways = quarter_turns(first) % 2
        return Probe(
            height=first.width if sideways else first.height,
            width=first.height if sideways else first.width,
            fps=(measured if timed else fps) or nominal_fps(stream),
            fps_assumed=not timed and fps is None,
            expected_frames=len(stamps),
            clock=clock_from_path(source.path)
            or clock_from_metadata(container.metadata.get("creation_time")),
            fingerprint=fingerprint(source),
        )


def _survey(
    container: av.container.InputContainer, stream: VideoStream
) -> tuple[av.VideoFrame | None, list[int | None]]:
    """The first picture, and the timestamp of each packet that should give one."""
    pictures: list[av.VideoFrame] = []
    stamps: list[int | None] = []
    first_key = None
    with suppress(av.FFmpegError):
        for packet in packets(container, stream):
            if not packet.is_discard:
                if first_key is None and packet.is_keyframe:
                    first_key = len(stamps)
                stamps.append(packet.dts if container.format.name == "avi" else packet.pts)
            if not pictures:
                with suppress(av.FFmpegError):
                    pictures = stream.decode(packet)
    if not pictures:
        with suppress(av.FFmpegError):
            pictures = stream.decode(None)
    if not pictures:
        return None, []
    # A file that was split between key frames opens with packets that cannot be decoded.
    starts_at_key = pictures[0].key_frame and first_key is not None
    return pictures[0], stamps[first_key:] if starts_at_key else stamps


def _usual_rate(times: ArrayLike) -> float | None:
    """The rate while frames are coming, whatever the pauses and the rounding of timestamps."""
    gaps = np.diff(np.unique(times))
    if not len(gaps):
        return None
    middle = np.sort(gaps)[len(gaps) // 2]
    return float(f"{1 / gaps[np.abs(gaps - middle) <= 0.6 * middle].mean():.5g}")


def _probe_stills(source: Source, fps: float | None) -> Probe:
    height, width = _usual_still_size(source)
    clocks = still_clocks(source)
    measured = _usual_rate([(clock - clocks[0]).total_seconds() for clock in clocks]) if clocks else None
    return Probe(
        height=height,
        width=width,
        fps=fps or measured or DEFAULT_FPS,
        fps_assumed=not (fps or measured),
        expected_frames=len(source.stills),
        clock=clock_from_path(str(Path(source.path, source.stills[0]))) or clock_from_path(source.path),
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
