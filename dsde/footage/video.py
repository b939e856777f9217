"""Reads every picture of a video that will decode, with its time, and accounts for the rest."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import chain, pairwise

import av
import numpy as np
from av.container import InputContainer
from av.video.stream import VideoStream
from numpy.typing import ArrayLike

from dsde.footage.containers import frames_cut_off, has_timestamps, nominal_fps, open_video, packets
from dsde.wording import counted

# These mark a repeated or hidden picture with a packet that gives no frame.
_CODECS_WITH_IDLE_PACKETS = frozenset({"mpeg4", "vp8", "wmv2", "wmv3", "vc1"})
CLOCK_RESET_SECONDS = 1.0
_GAPS_NAMED = 3


@dataclass
class Damage:
    """The times of the packets that would not decode, of the frames patched up, and of those lost."""

    failed_at: list[float] = field(default_factory=list)
    patched_at: list[float] = field(default_factory=list)
    lost: list[float] = field(default_factory=list)

    def problems(self, missing: int, cut_off: int, end: float, origin: float = 0) -> list[str]:
        failed, patched = (
            _spans(np.array(times) - origin) for times in (self.failed_at or self.lost, self.patched_at)
        )
        problems = []
        if missing:
            problems.append(f"{counted(missing, 'frame')} could not be decoded{failed and f' at {failed}'}")
        elif failed:
            problems.append(f"damaged data at {failed}")
        if patched:
            problems.append(f"{counted(len(self.patched_at), 'frame')} decoded with errors at {patched}")
        if cut_off:
            problems.append(f"cut short after {end:.1f} s, with {counted(cut_off, 'frame')} missing")
        return problems


class Timeline:
    """Turns timestamps that may be missing, repeated, wrong or reset into times that only rise, from 0."""

    def __init__(self, fps: float) -> None:
        self.fps = fps
        self.now = 0.0
        self.origin: float | None = None
        self.mended_at: list[float] = []
        self._anchor = 0.0
        self._steps = -1

    def advance(self, stamp: float | None, following: float | None = None) -> float:
        """The time of the next frame. The `following` frame's stamp tells a pause from a wrong stamp."""
        is_wrong = stamp is not None and following is not None and self._is_stray(stamp, following)
        if is_wrong:
            stamp = None
        if stamp is not None and self.origin is not None and stamp - self.origin > self.now:
            self._anchor, self._steps = stamp - self.origin, 0
        else:
            self._steps += 1
        self.now = self._anchor + self._steps / self.fps
        if stamp is not None and (
            self.origin is None or stamp - self.origin < self.now - CLOCK_RESET_SECONDS
        ):
            is_wrong = self.origin is not None
            self.origin = stamp - self.now
        if is_wrong:
            self.mended_at.append(self.now)
        return self.now

    def _is_stray(self, stamp: float, following: float) -> bool:
        if self.origin is None:
            return False
        now = self.origin + self.now
        return now < following and not now - CLOCK_RESET_SECONDS <= stamp <= following + CLOCK_RESET_SECONDS


class VideoReader:
    """Iterates (picture, seconds). Afterwards its attributes say what was wrong, lost or assumed.

    `fps` takes the place of the video's own times.
    """

    def __init__(self, path: str, fps: float | None) -> None:
        self.path = path
        self.fps = fps
        self.problems: list[str] = []
        self.warnings: list[str] = []
        self.lost_frames = 0
        self.assumed_fps: float | None = None
        self._packets = self._hidden = self._decoded = 0
        self._last_stamp: int | None = None
        self._damage = Damage()
        self._read_error: str | None = None
        self._interlaced = False

    def __iter__(self) -> Iterator[tuple[av.VideoFrame, float]]:
        with open_video(self.path) as (container, stream):
            timed = has_timestamps(container)
            timeline = Timeline(self.fps or nominal_fps(stream))
            if not timed and not self.fps:
                self.assumed_fps = timeline.fps
            tick = float(stream.time_base or 0) if timed and not self.fps else 0
            in_stored_order = container.format.name == "avi"  # it has no presentation times

            def stamp(picture: av.VideoFrame | None) -> float | None:
                if picture is None:
                    return None
                ticks = picture.dts if in_stored_order else picture.best_effort_timestamp
                return ticks * tick if tick and ticks is not None else None

            for picture, following in pairwise(
                chain(self._pictures(container, stream, timeline, tick), [None])
            ):
                assert picture is not None
                time = timeline.advance(stamp(picture), stamp(following))
                self._decoded += 1
                self._interlaced = self._interlaced or picture.interlaced_frame
                if picture.is_corrupt:
                    self._damage.patched_at.append(time)
                yield picture, time
            self._account(stream, timeline.now)
            if timeline.mended_at:
                self.warnings.append(
                    f"its timestamps restart or are wrong at {_spans(timeline.mended_at)}; "
                    "time goes on at the usual rate"
                )

    def _pictures(
        self, container: InputContainer, stream: VideoStream, timeline: Timeline, tick: float
    ) -> Iterator[av.VideoFrame]:
        try:
            for packet in packets(container, stream):
                self._packets += 1
                self._hidden += packet.is_discard
                stamp = packet.dts if packet.pts is None else packet.pts
                if stamp is not None:
                    self._last_stamp = max(stamp, self._last_stamp or stamp)
                try:
                    yield from stream.decode(packet)
                except av.FFmpegError:
                    placed = tick and stamp is not None and timeline.origin is not None
                    time = (stamp or 0) * tick - (timeline.origin or 0) if placed else 0
                    self._damage.failed_at.append(max(time, timeline.now))
        except av.FFmpegError as error:
            # A multipart JPEG stream that closes properly ends in this error too.
            self._read_error = None if container.format.name == "mpjpeg" else error.strerror
        # A failure here shows as frames that are missing from the count.
        with suppress(av.FFmpegError):
            yield from stream.decode(None)

    def _account(self, stream: VideoStream, end: float) -> None:
        missing = max(0, self._packets - self._hidden - self._decoded)
        a_packet_per_field = self._interlaced and missing >= self._decoded - 1
        if a_packet_per_field or stream.codec_context.name in _CODECS_WITH_IDLE_PACKETS:
            missing = min(missing, len(self._damage.failed_at))
        cut_off = frames_cut_off(self.path, stream, self._packets, self._last_stamp)
        self.lost_frames = missing + cut_off
        self.problems = self._damage.problems(missing, cut_off, end)
        if self._read_error and not cut_off:
            self.problems.append(f"unreadable after {end:.1f} s ({self._read_error})")


def _spans(times: ArrayLike) -> str:
    """Times as a few stretches: "1.4–1.6 s, 80.0 s"."""
    ordered = np.sort(times)
    stretches = np.split(ordered, np.flatnonzero(np.diff(ordered) > 1) + 1)
    spans = [
        "–".join(dict.fromkeys([f"{part[0]:.1f}", f"{part[-1]:.1f}"])) + " s"
        for part in stretches
        if len(part)
    ]
    more = f" and {len(spans) - _GAPS_NAMED} more places" if len(spans) > _GAPS_NAMED else ""
    return ", ".join(spans[:_GAPS_NAMED]) + more
