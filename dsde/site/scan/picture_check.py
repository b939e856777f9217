"""Notices a picture that has frozen, or a camera that has been covered or turned."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass, field

import cv2
import numpy as np
from numpy.typing import NDArray

from dsde.errors import DamagedStoreError, InputError
from dsde.frames import Image
from dsde.runtime.frames import read_frames
from dsde.store.cube import Cube
from dsde.store.recordings import Recording
from dsde.store.records import read_compressed_json, write_compressed_json
from dsde.store.workspace import Workspace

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
