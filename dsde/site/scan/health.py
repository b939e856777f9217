"""Notices a camera that has stopped, frozen, been covered or been turned, and the gaps in its footage."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime

import cv2
import numpy as np
from numpy.typing import NDArray

from dsde.errors import DamagedStoreError, InputError
from dsde.frames import Image
from dsde.runtime.frames import read_frames
from dsde.settings.site import CameraSettings
from dsde.site.scan.state import ScanState
from dsde.store.cube import Cube
from dsde.store.recordings import Recording
from dsde.store.records import read_compressed_json, write_compressed_json
from dsde.store.workspace import Workspace

FAULT_WORDS = {
    "stopped": "no new footage",
    "frozen": "the picture is frozen",
    "covered": "the camera is covered, or in the dark",
    "turned": "the camera has been turned",
    "failed": "scans fail",
}

_KEY = "scan/picture.zst"
_THUMBNAIL = 48, 32  # width and height
_MOST_SAMPLES = 24  # in one scan
_SAMPLES_IN_A_FAULT = 4
_MOST_VIEWS = 6  # such as by day, by lamplight and in infrared
_NEW_VIEW_SECONDS = 86_400  # a camera that stays turned for this long was meant to be

_FROZEN_SHARE = 0.01  # of pixels that differ by over one level; noise moves more between key frames
_COVERED_CONTRAST = 0.25  # of the faintest usual view's
_FAINTEST_CONTRAST = 0.3  # grey levels from one thumbnail pixel to the next
_SHAKE = 2  # thumbnail pixels by which a camera may sway on its pole
_TURNED_LIKENESS, _SAME_LIKENESS = 0.4, 0.75

_MOST_GAPS = 20
_SHORTEST_GAP_SECONDS = 10.0


def iso(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).astimezone().isoformat(timespec="seconds")


def silence_limit(camera: CameraSettings, cube: Cube) -> float:
    """In seconds. A recorder may show a file only once it is whole."""
    return max(camera.silence_hours * 3600, min(2 * cube.recordings[-1].duration, 86_400))


def stopped_since(
    camera: CameraSettings, cube: Cube, state: ScanState, newest_write: float | None, now: float
) -> float | None:
    """By when files were written or arrived, since the clock in their names may be wrong."""
    written = cube.recordings[-1].modified
    heard = max(written if written <= now else 0, newest_write or 0, state.last_arrival or 0) or state.started
    return heard if heard and now - heard > silence_limit(camera, cube) else None


def note_gaps(cube: Cube, state: ScanState, first_frame: int) -> None:
    """A late upload fills the gap that it belongs in."""
    for position in cube.positions_between(first_frame, cube.frames):
        recording = cube.recordings[position]
        if recording.clock is None:
            continue
        start, end = recording.began, recording.ended
        gaps = [*state.gaps, [state.footage_until or start, start]]
        left = [part for a, b in gaps for part in ([a, min(b, start)], [max(a, end), b])]
        shortest = max(_SHORTEST_GAP_SECONDS, 3 / recording.fps)
        state.gaps = sorted(gap for gap in left if gap[1] - gap[0] > shortest)[-_MOST_GAPS:]
        state.footage_until = max(end, state.footage_until or end)


@dataclass
class PictureCheck:
    """Compares a frame now and then with the views that the camera usually has. Times are the cube's."""

    views: list[list[int]] = field(default_factory=list)  # thumbnails, the last matched first
    samples: list[list[int]] = field(default_factory=list)  # single pixels of the last few frames
    sampled_at: float | None = None
    seen: str | None = None  # the fault that the last samples showed
    seen_from: float = 0.0
    seen_since: float = 0.0  # the same moment, in seconds since 1970
    fault: str | None = None  # one that has lasted
    since: float = 0.0

    @classmethod
    def read(cls, workspace: Workspace) -> "PictureCheck":
        try:
            return cls(**read_compressed_json(workspace, _KEY)["check"])
        except DamagedStoreError:  # absent or corrupt: the view is learned again
            return cls()

    def update(self, cube: Cube, first_frame: int, fault_seconds: float) -> None:
        """Look at some of the frames from `first_frame` on, and save what was seen."""
        before = self.sampled_at
        for recording, frame, seconds in self._samples(
            cube, first_frame, fault_seconds / _SAMPLES_IN_A_FAULT
        ):
            with suppress(InputError):  # the recorder has deleted it
                (picture,) = read_frames(cube, [frame], colour=False)
                wall_clock = recording.ended - (recording.start_time + recording.duration - seconds)
                self.see(picture.luma, seconds, wall_clock, fault_seconds)
        if self.sampled_at != before:
            write_compressed_json(cube.workspace, _KEY, {"check": asdict(self)})

    def _samples(self, cube: Cube, first_frame: int, step: float) -> Iterator[tuple[Recording, int, float]]:
        for frame in np.unique(np.linspace(first_frame, cube.frames - 1, _MOST_SAMPLES).astype(int)).tolist():
            recording = cube.recordings[int(cube.locate(frame))]
            within = frame - recording.offset
            if recording.key_frames:  # it was skimmed, and only these are sure to be stored
                within = min(recording.key_frames, key=lambda each: abs(each - within))
            seconds = recording.start_time + recording.duration * within / recording.frames
            if self.sampled_at is None or seconds - self.sampled_at >= step:
                yield recording, recording.offset + within, seconds

    def see(self, luma: Image, seconds: float, wall_clock: float, fault_seconds: float) -> None:
        thumbnail = cv2.resize(luma, _THUMBNAIL, interpolation=cv2.INTER_AREA).ravel().astype(int).tolist()
        pixels = cv2.resize(luma, _THUMBNAIL, interpolation=cv2.INTER_NEAREST).ravel().astype(int)
        seen = self._compare(thumbnail)
        if seen is None and any((np.abs(pixels - each) > 1).mean() <= _FROZEN_SHARE for each in self.samples):
            seen = "frozen"
        self.samples, self.sampled_at = [*self.samples, pixels.tolist()][-_SAMPLES_IN_A_FAULT:], seconds
        if seen != self.seen:
            self.seen, self.seen_from, self.seen_since = seen, seconds, wall_clock
        lasted = seconds - self.seen_from
        if seen == "turned" and lasted >= _NEW_VIEW_SECONDS:
            self.views = [thumbnail, *self.views][:_MOST_VIEWS]
        # Recovery takes two samples, so that one odd frame does not end a fault and begin another.
        if seen != self.fault and lasted >= (fault_seconds if seen else fault_seconds / _SAMPLES_IN_A_FAULT):
            self.fault, self.since = seen, self.seen_since

    def _compare(self, thumbnail: list[int]) -> str | None:
        """The fault that it shows; with none, it is learned as a usual view."""
        directions, contrast = _edges(thumbnail)
        usual = [_edges(view) for view in self.views]
        faintest = min((each for _, each in usual), default=0.0)
        if contrast < max(_FAINTEST_CONTRAST, _COVERED_CONTRAST * faintest):
            return "covered"
        middle = directions[_SHAKE:-_SHAKE, _SHAKE:-_SHAKE]
        likeness = [float(cv2.matchTemplate(each, middle, cv2.TM_CCORR_NORMED).max()) for each, _ in usual]
        best = max(likeness, default=_TURNED_LIKENESS)
        if best < _TURNED_LIKENESS:
            return "turned"
        if best >= _SAME_LIKENESS:  # blended, so that passers-by fade out of it
            view = np.array(self.views.pop(likeness.index(best)))
            thumbnail = np.round(0.8 * view + 0.2 * np.array(thumbnail)).astype(int).tolist()
        self.views = [thumbnail, *self.views][:_MOST_VIEWS]
        return None


def _edges(thumbnail: list[int]) -> tuple[NDArray[np.float32], float]:
    """The directions of its gradients, which lighting changes little, and their mean size."""
    gradients = np.dstack(np.gradient(np.reshape(thumbnail, _THUMBNAIL[::-1]).astype(float)))
    sizes = np.linalg.norm(gradients, axis=2, keepdims=True)
    return (gradients / (sizes + sizes.mean() / 2 + 1e-9)).astype(np.float32), float(sizes.mean())
