"""Reads chosen frames of a video, passing over the packets that they do not need."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from itertools import pairwise

import av
import numpy as np
from av.video.frame import PictureType
from numpy.typing import NDArray

from dsde.footage.containers import has_timestamps, open_video, packets, stamped
from dsde.footage.pixels import Orientation
from dsde.footage.video import Damage

_SAME_TIME = 1e-5  # times are stored to the microsecond
_WORTH_A_SEEK = 10.0  # seconds; nearer key frames are reached by reading on


class IrregularError(Exception):
    """The video is not what its packets promised, so only reading it from the start is certain."""


@dataclass(frozen=True)
class FrameIndex:
    """A video's frames as its packets describe them, in the order shown. Times are the stream's seconds."""

    stamps: NDArray[np.float64]
    keys: NDArray[np.float64]  # the times at which decoding can start
    orientation: Orientation
    size: tuple[int, int] | None = None  # of the first picture, as stored
    sizes: NDArray[np.int32] | None = None  # of the packets, in bytes
    constant_rate: bool = False  # the encoder says so

    def __getitem__(self, frames: slice) -> "FrameIndex":
        stamps = self.stamps[frames]
        first, last = np.searchsorted(self.keys, stamps[[0, -1]] + _SAME_TIME)
        sizes = None if self.sizes is None else self.sizes[frames]
        return replace(self, stamps=stamps, keys=self.keys[max(first - 1, 0) : last], sizes=sizes)

    @property
    def key_frames(self) -> NDArray[np.intp]:
        return np.searchsorted(self.stamps, self.keys[self.keys > self.stamps[0] - _SAME_TIME] - _SAME_TIME)


class Seeker:
    """An open video. With `damage`, a frame that is lost is noted there and a neighbour stands in for it.

    Without, any doubt about a frame raises IrregularError.
    """

    def __init__(self, path: str, index: FrameIndex, damage: Damage | None = None) -> None:
        self._path, self._index, self._damage = path, index, damage
        self._file = ExitStack()
        self._last: av.VideoFrame | None = None
        self._open()

    def __enter__(self) -> "Seeker":
        return self

    def __exit__(self, *exception: object) -> None:
        self._file.close()

    def pictures(self, frames: Sequence[int] | NDArray[np.intp]) -> Iterator[av.VideoFrame]:
        """The pictures at these ascending positions."""
        frames = np.asarray(frames, np.intp)
        if not len(frames):
            return
        wanted, keys = self._index.stamps[frames], self._index.keys
        key = np.maximum(np.searchsorted(keys, wanted + _SAME_TIME) - 1, 0)
        # Decoding goes on through a key frame unless there is something before it to pass over.
        passes = np.searchsorted(self._index.stamps, keys[key[1:]] - _SAME_TIME) > frames[:-1] + 1
        for start, stop in pairwise([0, *np.flatnonzero(passes) + 1, len(frames)]):
            yield from self._run(keys[key[start]], wanted[start:stop].tolist())

    def _open(self) -> None:
        self._file.close()
        self._container, self._stream = self._file.enter_context(open_video(self._path))
        self._packets = stamped(self._container, self._stream, packets(self._container, self._stream))
        self._tick = float(self._stream.time_base or 0)
        self._now = 0.0 if self._container.start_time is None else self._container.start_time / av.time_base

    def _run(self, key: float, wanted: list[float]) -> Iterator[av.VideoFrame]:
        given = 0
        for picture in self._decode(key, wanted):
            time = (picture.pts or 0) * self._tick
            while given < len(wanted) and wanted[given] < time + _SAME_TIME:
                is_own = wanted[given] > time - _SAME_TIME
                if not is_own:
                    self._note().lost.append(wanted[given])
                elif picture.is_corrupt:
                    self._note().patched_at.append(time)
                given += 1
                yield picture if is_own or self._last is None else self._last
            self._last = picture
        for time in wanted[given:]:
            self._note().lost.append(time)
            yield self._last or av.VideoFrame.from_ndarray(np.zeros((16, 16), np.uint8), "gray")

    def _decode(self, key: float, wanted: list[float]) -> Iterator[av.VideoFrame]:
        self._stream.codec_context.flush_buffers()
        unfed = np.array(wanted)
        count, packet = len(unfed), self._reach(key)
        is_first = packet is not None and not packet.is_discard
        while True:
            try:
                pictures = self._stream.decode(packet)
            except av.FFmpegError:
                pictures = []
                self._note().failed_at.append(self._now)
            for picture in pictures:
                if self._damage is None and (
                    picture.is_corrupt or (is_first and picture.pict_type != PictureType.I)
                ):
                    raise IrregularError
                is_first = False
                yield picture
            if packet is None:
                return
            place = unfed.searchsorted(self._now - _SAME_TIME)
            count -= bool(place < len(unfed) and unfed[place] < self._now + _SAME_TIME)
            packet = self._next() if count else None

    def _next(self) -> av.Packet | None:
        with suppress(av.FFmpegError, StopIteration):
            packet = next(self._packets)
            self._now = self._now if packet.pts is None else packet.pts * self._tick
            return packet
        self._now = np.inf
        return None

    def _reach(self, key: float) -> av.Packet | None:
        """The key frame's packet. Some containers seek past the place, so each landing is checked."""
        leads: list[float | None] = [0, 5, 60] if has_timestamps(self._container) else []
        if key - self._now > -_SAME_TIME and (key - self._now < _WORTH_A_SEEK or not leads):
            leads.insert(0, None)
        for lead in [*leads, np.inf]:
            if lead == np.inf:
                self._open()
            elif lead is not None:
                try:
                    self._container.seek(round((key - lead) / self._tick), stream=self._stream)
                except av.FFmpegError:
                    continue
                self._packets = stamped(self._container, self._stream, packets(self._container, self._stream))
            while (packet := self._next()) is not None and self._now < key + _SAME_TIME:
                if self._now > key - _SAME_TIME:
                    return packet
        self._note()
        return None

    def _note(self) -> Damage:
        if self._damage is None:
            raise IrregularError
        return self._damage
