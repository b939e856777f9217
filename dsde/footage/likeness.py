"""What thumbnails say of two recordings: the same view, the same moments, or one after the other."""

import base64
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import cv2
import numpy as np
from numpy.typing import NDArray

from dsde.footage.decoding import frames_at
from dsde.footage.discovery import Source
from dsde.footage.pixels import resize
from dsde.footage.probing import Probe, probe
from dsde.frames import Image

THUMBNAIL = 48, 64
EDGE_FRAMES = 5  # how many at a recording's start or end show how fast its picture changes

_OVERSAMPLING = 4
_RECODING_LEVELS = 14  # two encodings of one frame differ by less than this
_JUNCTION_FRAMES = 4
_MOMENTS_COMPARED = 48
_NOISE_LEVELS = 8
_SMALLEST_JUMP = 150  # in levels above the noise, summed over a thumbnail
_FLAT = 1.5  # levels of detail, below which a picture could be of anywhere
_SAME_VIEW, _OTHER_VIEW = 0.5, 0.3
_NUDGE = 4  # cells by which a camera may have been knocked


class Clip(NamedTuple):
    source: Source
    probe: Probe

    def indexed(self) -> "Clip":
        """With the index, which a plan of many files does not keep."""
        is_dropped = self.probe.regular and self.probe.index is None
        return Clip(self.source, probe(self.source, None)) if is_dropped else self

    def thumbnails(self, positions: Sequence[int]) -> NDArray[np.float32]:
        """Of ascending frames; fewer if some do not decode."""
        # The quick scaling of frames aliases, and differently for each size of source.
        found = frames_at(
            self.source, self.probe.index, positions, *(_OVERSAMPLING * side for side in THUMBNAIL)
        )
        small = [cv2.resize(frame.luma, THUMBNAIL[::-1], interpolation=cv2.INTER_AREA) for frame in found]
        return np.array(small, np.float32).reshape(-1, *THUMBNAIL)

    def times(self, fps: float | None) -> NDArray[np.float64]:
        if self.probe.index is None or fps or not self.probe.timed:
            return np.arange(self.probe.expected_frames) / (fps or self.probe.fps)
        return self.probe.index.stamps - self.probe.index.stamps[0]


def same_view(first: NDArray[np.float32], second: NDArray[np.float32]) -> bool | None:
    """Whether any two of these thumbnails have their edges in the same places; None if they do not tell.

    Only the strength of edges counts, since infrared light can reverse their sign.
    """
    likeness = [
        float(cv2.matchTemplate(a, b[_NUDGE:-_NUDGE, _NUDGE:-_NUDGE], cv2.TM_CCOEFF_NORMED).max())
        for a in _edges(first)
        for b in _edges(second)
    ]
    if not likeness or _OTHER_VIEW < max(likeness) < _SAME_VIEW:
        return None
    return max(likeness) >= _SAME_VIEW


def _edges(thumbnails: NDArray[np.float32]) -> list[NDArray[np.float32]]:
    found = []
    for picture in thumbnails:
        detail = np.abs(picture - cv2.blur(picture, (3, 3)))
        if np.quantile(detail, 0.7) >= _FLAT:  # or one figure before a bare wall would pass for a view
            strength = cv2.GaussianBlur(np.sqrt(detail), (0, 0), 0.7)
            found.append(np.asarray(strength - cv2.GaussianBlur(strength, (0, 0), 4), np.float32))
    return found


def repeated_frames(
    earlier: Clip, later: Clip, after: float, slack: float, fps: float | None, *, trust_clocks: bool
) -> int:
    """How many of `later`'s first frames `earlier` has too, given that it starts about `after` seconds later.

    Clocks only say where to look: none is a repeat unless the pictures agree all along. Where nothing
    moves the pictures cannot prove it, so then it takes `trust_clocks`.
    """
    earlier, later = earlier.indexed(), later.indexed()
    old, new = earlier.times(fps), later.times(fps)
    half_step = 0.5 / later.probe.fps
    # The one that ends first has its last frames looked for in the other.
    if after + new[-1] > old[-1]:
        aligned = _align(earlier, old, later, new, -after, slack)
        start = None if aligned is None else -aligned[0]
    else:
        aligned = _align(later, new, earlier, old, after, slack)
        start = None if aligned is None else aligned[0]
    if aligned is None or start is None or start < -half_step:
        return 0
    count = int(np.searchsorted(start + new, old[-1] + half_step))
    moments = np.unique(np.linspace(0, count - 1, _MOMENTS_COMPARED).round().astype(int))
    twins, first = np.unique(np.abs(old - (start + new[moments, None])).argmin(axis=1), return_index=True)
    theirs, ours = earlier.thumbnails(twins.tolist()), later.thumbnails(moments[first].tolist())
    if len(theirs) != len(ours) or not len(ours) or _distance(theirs, ours) > _RECODING_LEVELS:
        return 0
    moves = aligned[1] or np.ptp(ours, axis=0).max() > 2 * _RECODING_LEVELS
    return count if moves or trust_clocks else 0


def _distance(first: NDArray[np.float32], second: NDArray[np.float32]) -> float:
    """The largest difference between two series of thumbnails, less a codec's ringing at single cells."""
    return max(float(np.abs(cv2.blur(each, (2, 2))).max()) for each in first - second)


def _align(
    ending: Clip,
    times: NDArray[np.float64],
    other: Clip,
    other_times: NDArray[np.float64],
    shift: float,
    slack: float,
) -> tuple[float, bool] | None:
    """What to add to `ending`'s times to get `other`'s, near `shift`; and whether movement proves it."""
    last = ending.thumbnails(range(max(0, len(times) - _JUNCTION_FRAMES), len(times)))
    away = np.abs(other_times - (times[-1] + shift))
    ends = np.flatnonzero(away <= slack + 1 / other.probe.fps)
    if not len(ends) or not len(last):
        return None
    first = max(0, ends[0] - len(last) + 1)
    pictures = other.thumbnails(range(first, ends[-1] + 1))
    if len(pictures) <= ends[-1] - first:
        return None
    windows = [pictures[max(0, end - first + 1 - len(last)) : end - first + 1] for end in ends]
    errors = np.array([_distance(window, last[-len(window) :]) for window in windows])
    if errors.min() > _RECODING_LEVELS:
        return None
    as_good = errors <= max(1.5 * errors.min(), _RECODING_LEVELS / 2)
    end = ends[as_good][away[ends[as_good]].argmin()]
    return float(other_times[end] - times[-1]), bool(errors.max() > 2 * _RECODING_LEVELS)


def edge_record(thumbnails: Sequence[Image]) -> dict[str, float | str]:
    """What `runs_on` needs of a recording's last frames, for keeping as JSON."""
    return {
        "picture": base64.b64encode(_halved(thumbnails[-1]).tobytes()).decode(),
        "step": _fastest_change(thumbnails),
    }


def runs_on(ending: dict[str, float | str], thumbnails: Sequence[Image]) -> bool:
    """Whether a recording's first frames follow from that ending as smoothly as frames do on each side."""
    first = _halved(thumbnails[0])
    last = np.frombuffer(base64.b64decode(str(ending["picture"])), np.uint8).reshape(first.shape)
    return (
        _change(last, first) <= 2.5 * max(float(ending["step"]), _fastest_change(thumbnails)) + _SMALLEST_JUMP
    )


def _halved(thumbnail: Image) -> Image:
    return np.ascontiguousarray(resize(thumbnail, THUMBNAIL[0] // 2, THUMBNAIL[1] // 2))


def _fastest_change(thumbnails: Sequence[Image]) -> float:
    return max((_change(_halved(a), _halved(b)) for a, b in pairwise(thumbnails)), default=0.0)


def _change(before: Image, after: Image) -> float:
    """Less a change of exposure, which is common where a recorder starts a new file."""
    gain = np.median((after + 1.0) / (before + 1.0))
    return float(np.maximum(np.abs(after - gain * before) - _NOISE_LEVELS, 0).sum())
