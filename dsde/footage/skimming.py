"""Gets through a video without decoding it all: key frames and packet sizes say where something happens."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import groupby, pairwise
from typing import Any

import av
import cv2
import numpy as np
from numpy.typing import NDArray

from dsde.footage.pixels import frame_from_video, luma_of, resize
from dsde.footage.seeking import FrameIndex, Seeker
from dsde.frames import Frame

LOOK_SECONDS = 2.0  # between the frames that are held of a stream whose key frames will not do
_CLOSEST_LOOKS, _FURTHEST_LOOKS = 0.9, 5.0
_GLANCE_SECONDS = 0.2  # between the frames that are compared, where all are decoded
_CELL = 4  # working pixels a side
_FAINTEST_CHANGE = 10.0  # levels, in a cell
_FEWEST_CELLS = 3
_BURST_SECONDS = 0.4, 1.0, 2.0
_BURST_SPREADS = 4.5
_FAINTEST_BURST = 0.05  # of the usual size
_FEWEST_BYTES, _EMPTY_PACKET = 6, 200
_FIGURE_BYTES = 0.015  # a large figure adds at most this share of a key frame to each packet
_FEWEST_GROUPS = 3
_FEWEST_SAMPLES = 4  # key frames, from which to learn what never keeps still
_NEIGHBOURS = 64  # groups of pictures that say what is usual

PacketTable = np.ma.MaskedArray  # sizes, in a row for each group of pictures from its key frame on

_NO_INDEX = "it has no index or timestamps"
_FEW_KEYS = "its key frames are too few"
_ALL_KEYS = "its frames are all key frames, whose sizes show no movement"
_CONSTANT = "its bit rate is constant, which hides movement"
_NOISY = "its packet sizes vary too much to show movement"


@dataclass(frozen=True)
class Skim:
    """How to skim some frames: the `looks` are always decoded and held, and so are any near `bursts`.

    Where packets cannot be trusted, frames are `dense`: all are decoded. `denser` is why, if that is all.
    """

    looks: NDArray[np.bool_]
    bursts: NDArray[np.bool_]
    dense: NDArray[np.bool_]
    is_key: NDArray[np.bool_]
    fps: float
    denser: str = ""

    def __getitem__(self, frames: slice) -> "Skim":
        flags = self.looks, self.bursts, self.dense, self.is_key
        looks, bursts, dense, is_key = (each[frames] for each in flags)
        return replace(self, looks=looks, bursts=bursts, dense=dense, is_key=is_key)

    def around(self, part: range) -> slice:
        """The part with the looks on both sides of it, to which its own are compared."""
        before, after = np.flatnonzero(self.looks[: part.start + 1]), np.flatnonzero(self.looks[part.stop :])
        return slice(int(before[-1]), part.stop + int(after[0]) + 1 if len(after) else len(self.looks))


def plan_skim(index: FrameIndex, fps: float, *, timed: bool, fewest_looks: int) -> Skim:
    """Each group of pictures is judged by its own length, and by the packets of its neighbours."""
    assert index.sizes is not None
    count, keys = len(index.stamps), index.key_frames
    is_key, is_look, bursts, dense = np.zeros((4, count), bool)
    is_key[keys] = is_look[[0, *_thinned(keys, _CLOSEST_LOOKS * fps)]] = True
    starts = np.union1d(keys, [0])
    stops = np.append(starts[1:], count)
    is_long = (stops - starts > _FURTHEST_LOOKS * fps) | (is_look.sum() < min(fewest_looks, count))
    step = max(1, int(min(LOOK_SECONDS * fps, count / max(fewest_looks, 1))))
    for start, stop in _runs(starts[is_long], stops[is_long]):
        dense[start:stop], is_look[start:stop] = True, np.arange(stop - start) % step == 0
    reasons = Counter({_FEW_KEYS: int(dense.sum())})
    short = np.flatnonzero(~is_long)
    for groups in np.array_split(short, max(1, len(short) // _NEIGHBOURS)) if len(short) else ():
        frames = np.concatenate([np.arange(starts[group], stops[group]) for group in groups])
        table = _by_phase(index.sizes, starts[groups], stops[groups])
        if not (reason := _why_blind(table, fps, index.constant_rate)):
            bursts[frames], faintest = _bursts(table, fps)
            reason = _NOISY if faintest > _FIGURE_BYTES * np.ma.median(table[:, 0]) else ""
        if reason:
            dense[frames] = True
            reasons[reason] += len(frames)
    dense |= not timed
    is_look[1:] |= dense[1:] != dense[:-1]
    denser = _NO_INDEX if not timed else reasons.most_common(1)[0][0] if dense.all() else ""
    return Skim(is_look, bursts & ~dense, dense, is_key, fps, denser)


def _runs(starts: NDArray[np.intp], stops: NDArray[np.intp]) -> Iterator[tuple[int, int]]:
    """These stretches, with those that touch joined."""
    return zip(np.setdiff1d(starts, stops).tolist(), np.setdiff1d(stops, starts).tolist(), strict=True)


def _thinned(keys: NDArray[np.intp], apart: float) -> list[int]:
    kept: list[int] = []
    for key in keys.tolist():
        if not kept or key - kept[-1] >= apart:
            kept.append(key)
    return kept


def _by_phase(sizes: NDArray[np.int32], starts: NDArray[np.intp], stops: NDArray[np.intp]) -> PacketTable:
    phase = np.arange((stops - starts).max())
    table = sizes[np.minimum(starts[:, None] + phase, len(sizes) - 1)].astype(float)
    return np.ma.masked_array(table, starts[:, None] + phase >= stops[:, None])


def _why_blind(table: PacketTable, fps: float, constant_rate: bool) -> str:
    """Why these packets' sizes cannot show movement, if they cannot."""
    if len(table) < _FEWEST_GROUPS:
        return _FEW_KEYS
    if len(table) > table.count() / 2:
        return _ALL_KEYS
    return _CONSTANT if constant_rate or _is_rate_controlled(table[:-1, 1:], fps) else ""


def _is_rate_controlled(table: PacketTable, fps: float) -> bool:
    """Such an encoder pads its packets to one size, or starves those after a key frame to pay for it."""
    if table.shape[1] < 2 or not table.count():
        return False
    usual, (low, high) = np.ma.median(table, axis=0), np.quantile(table.compressed(), [0.4, 0.9])
    is_padded = high <= 1.005 * low and low > _EMPTY_PACKET
    is_starved = (
        usual[: max(2, round(0.12 * fps))].mean() < 0.25 * usual.mean() and usual.mean() > _EMPTY_PACKET
    )
    return bool(is_padded or is_starved)


def _bursts(table: PacketTable, fps: float) -> tuple[NDArray[np.bool_], float]:
    """Where packets are larger than is usual so long after a key frame, and the least excess that shows.

    Anything that moves costs bytes for as long as it does, so the excess is averaged over short and
    long windows, and compared with its own spread.
    """
    table = table.copy()
    table[:, 0] = 0
    usual, is_common = np.ma.median(table, axis=0), table.count(axis=0) >= max(_FEWEST_GROUPS, len(table) / 4)
    usual[~is_common] = usual[is_common].mean()  # or the few longer groups would be their own norm
    excess, found = (table - usual).filled(0), np.zeros(table.count(), bool)
    for seconds in _BURST_SECONDS:
        window = max(1, min(round(seconds * fps), excess.shape[1])), 1
        mean = cv2.blur(excess, window, borderType=cv2.BORDER_CONSTANT)[~np.ma.getmaskarray(table)]
        # The lower half is the noise alone, however busy the upper.
        low, middle = np.quantile(mean, [0.16, 0.5])
        limit = max(_BURST_SPREADS * (middle - low), _FAINTEST_BURST * usual.mean(), _FEWEST_BYTES)
        found |= mean > middle + limit
    return found, float(limit)


def merged(stretches: Iterable[list[Any]]) -> list[list[Any]]:
    """[start, stop, reason] in order, with those that touch and have one reason joined."""
    joined: list[list[Any]] = []
    for start, stop, reason in stretches:
        if joined and joined[-1][1:] == [start, reason]:
            joined[-1][1] = stop
        elif start < stop:
            joined.append([start, stop, reason])
    return joined


class Skimmer:
    """After `frames`, `looks` and `decoded` say what was given, and why."""

    def __init__(self, video: Seeker, index: FrameIndex, skim: Skim, size: tuple[int, int]) -> None:
        self._video, self._index, self._skim, self._size = video, index, skim, size
        self._cells = max(size[0] // _CELL, 2), max(size[1] // _CELL, 2)
        self._tolerance: NDArray[np.float32] | float = _FAINTEST_CHANGE
        self.looks: list[int] = []
        self.decoded: list[list[Any]] = []

    def frames(self, part: range) -> Iterator[tuple[int, Frame]]:
        looks = np.flatnonzero(self._skim.looks).tolist()
        self.looks = [look for look in looks if look in part]
        gaps = [range(start, stop) for start, stop in pairwise([*looks, len(self._skim.looks)])]
        # Key frames are compared only where the packets have not settled it.
        settled = self._skim.bursts | self._skim.dense
        ends = {end for gap in gaps if not settled[gap].any() for end in (gap.start, gap.stop)}
        frames, cells, needed = {}, {}, sorted(ends.intersection(looks))
        for look, picture in zip(needed, self._video.pictures(needed), strict=True):
            frames[look], cells[look] = self._frame(picture), self._thumbnail(picture)
        self._learn_restlessness(list(cells.values()))
        for is_dense, group in groupby(gaps, lambda gap: self._skim.dense[gap.start]):
            alike = list(group)
            own = range(max(alike[0].start, part.start), min(alike[-1].stop, part.stop))
            if own:
                yield from self._densely(own) if is_dense else self._by_key_frames(alike, own, frames, cells)

    def _by_key_frames(
        self, gaps: list[range], part: range, frames: dict[int, Frame], cells: dict[int, NDArray[np.float32]]
    ) -> Iterator[tuple[int, Frame]]:
        wanted: list[int] = []
        for gap in gaps:
            burst = self._skim.bursts[gap].any()
            if burst or (gap.stop in cells and self._differ(cells[gap.start], cells[gap.stop])):
                own = range(max(gap.start, part.start), min(gap.stop, part.stop))
                self.decoded.append([own.start, own.stop, "packet sizes" if burst else "key frames"])
                wanted += own
        pictures, in_full = self._video.pictures(wanted), set(wanted)
        for number in sorted(in_full.union(look for look in self.looks if look in part)):
            yield number, self._frame(next(pictures)) if number in in_full else frames[number]

    def _densely(self, part: range) -> Iterator[tuple[int, Frame]]:
        """Each glance is compared with the one before. Only frames near a change are converted and given."""
        if isinstance(self._tolerance, float):
            keys = _thinned(np.flatnonzero(self._skim.is_key), LOOK_SECONDS * self._skim.fps)[:16]
            keys = keys if len(keys) >= _FEWEST_SAMPLES else []
            self._learn_restlessness([self._thumbnail(picture) for picture in self._video.pictures(keys)])
        step, linger = max(1, round(_GLANCE_SECONDS * self._skim.fps)), round(self._skim.fps)
        waiting: list[tuple[int, av.VideoFrame]] = []
        recent: list[NDArray[np.float32]] = []
        busy_until = -1
        for number, picture in zip(part, self._video.pictures(part), strict=True):
            waiting.append((number, picture))
            if (number - part.start) % step and number + 1 < part.stop:
                continue
            cells = self._thumbnail(picture)
            # The glance of a second ago shows what creeps too slowly for the last one to.
            if any(self._differ(earlier, cells) for earlier in recent[:1] + recent[1:][-1:]):
                busy_until = number + linger
            recent = [*recent, cells][-round(1 / _GLANCE_SECONDS) :]
            if is_busy := number <= busy_until:
                self.decoded.append([waiting[0][0], number + 1, "a change of picture"])
            yield from ((n, self._frame(each)) for n, each in waiting if is_busy or self._skim.looks[n])
            waiting = []

    def _frame(self, picture: av.VideoFrame) -> Frame:
        return frame_from_video(picture, *self._size, self._index.orientation)

    def _thumbnail(self, picture: av.VideoFrame) -> NDArray[np.float32]:
        return resize(
            luma_of(picture), *self._cells[:: -1 if self._index.orientation.turns % 2 else 1]
        ).astype(np.float32)

    def _learn_restlessness(self, thumbnails: list[NDArray[np.float32]]) -> None:
        """A burned-in clock, or a tree, differs between most key frames. Its surroundings are excused too."""
        if len(thumbnails) >= _FEWEST_SAMPLES:
            steps = np.abs(np.diff(thumbnails[:: -(-len(thumbnails) // 16)], axis=0))
            usual = np.sort(steps, axis=0)[(len(steps) - 1) // 2]
            self._tolerance = np.maximum(4 * cv2.dilate(usual, np.ones((5, 15), np.uint8)), _FAINTEST_CHANGE)

    def _differ(self, before: NDArray[np.float32], after: NDArray[np.float32]) -> bool:
        gain = (after[::4, ::4].sum() + 1) / (before[::4, ::4].sum() + 1)  # exposure drifts
        changed = (np.abs(after - gain * before) > self._tolerance).astype(np.uint8)
        return bool(cv2.boxFilter(changed, -1, (3, 3), normalize=False).max() >= _FEWEST_CELLS)
