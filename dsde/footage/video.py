"""Reads every picture of a video that will decode, with its time, and accounts for the rest."""

from collections.abc import Iterator
from contextlib import suppress

import av
import numpy as np
from av.container import InputContainer
from av.video.stream import VideoStream

from dsde.footage.containers import frames_cut_off, has_timestamps, nominal_fps, open_video, packets

# These mark a repeated or hidden picture with a packet that gives no frame.
_CODECS_WITH_IDLE_PACKETS = frozenset({"mpeg4", "vp8", "wmv2", "wmv3", "vc1"})
_CLOCK_RESET_SECONDS = 1.0
_GAPS_NAMED = 3


class Timeline:
    """Turns timestamps that may be missing, repeated or reset into times that only rise, from 0."""

    def __init__(self, fps: float) -> None:
        self.fps = fps
        self.now = 0.0
        self.origin: float | None = None
        self._anchor = 0.0
        self._steps = -1

    def advance(self, stamp: float | None) -> float:
        if stamp is not None and self.origin is not None and stamp - self.origin > self.now:
            self._anchor, self._steps = stamp - self.origin, 0
        else:
            self._steps += 1
        self.now = self._anchor + self._steps / self.fps
        if stamp is not None and (
            self.origin is None or stamp - self.origin < self.now - _CLOCK_RESET_SECONDS
        ):
            self.origin = stamp - self.now
        return self.now


class VideoReader:
    """Iterates (picture, seconds). Afterwards `problems`, `lost_frames` and `assumed_fps` are set."""

    def __init__(self, path: str, fps: float | None) -> None:
        self.path = path
        self.fps = fps
        self.problems: list[str] = []
        self.lost_frames = 0
        self.assumed_fps: float | None = None
        self._packets = self._hidden = self._decoded = 0
        self._last_stamp: int | None = None
        self._failed_at: list[float] = []
        self._patched_at: list[float] = []
        self._read_error: str | None = None
        self._interlaced = False

    def __iter__(self) -> Iterator[tuple[av.VideoFrame, float]]:
        with open_video(self.path) as (container, stream):
            timed = has_timestamps(container)
            timeline = Timeline(nominal_fps(stream) if timed or not self.fps else self.fps)
            if not timed and not self.fps:
                self.assumed_fps = timeline.fps
            tick = float(stream.time_base or 0) if timed else 0
            in_stored_order = container.format.name == "avi"  # it has no presentation times
            for picture in self._pictures(container, stream, timeline, tick):
                stamp = picture.dts if in_stored_order else picture.best_effort_timestamp
                time = timeline.advance(stamp * tick if tick and stamp is not None else None)
                self._decoded += 1
                self._interlaced = self._interlaced or picture.interlaced_frame
                if picture.is_corrupt:
                    self._patched_at.append(time)
                yield picture, time
            self._account(stream, timeline.now)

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
                    self._failed_at.append(max(time, timeline.now))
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
            missing = min(missing, len(self._failed_at))
        cut_off = frames_cut_off(self.path, stream, self._packets, self._last_stamp)
        self.lost_frames = missing + cut_off
        if missing:
            where = f" at {_spans(self._failed_at)}" if self._failed_at else ""
            self.problems.append(f"{count_frames(missing)} could not be decoded{where}")
        elif self._failed_at:
            self.problems.append(f"damaged data at {_spans(self._failed_at)}")
        if self._patched_at:
            self.problems.append(
                f"{count_frames(len(self._patched_at))} decoded with errors at {_spans(self._patched_at)}"
            )
        if cut_off:
            self.problems.append(f"cut short after {end:.1f} s, with {count_frames(cut_off)} missing")
        elif self._read_error:
            self.problems.append(f"unreadable after {end:.1f} s ({self._read_error})")


def count_frames(count: int) -> str:
    return f"{count:,} frame{'' if count == 1 else 's'}"


def _spans(times: list[float]) -> str:
    """Times as a few stretches: "1.4–1.6 s, 80.0 s"."""
    ordered = np.sort(times)
    stretches = np.split(ordered, np.flatnonzero(np.diff(ordered) > 1) + 1)
    spans = ["–".join(dict.fromkeys([f"{part[0]:.1f}", f"{part[-1]:.1f}"])) + " s" for part in stretches]
    more = f" and {len(spans) - _GAPS_NAMED} more places" if len(spans) > _GAPS_NAMED else ""
    return ", ".join(spans[:_GAPS_NAMED]) + more
