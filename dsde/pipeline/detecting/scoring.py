"""Scoring one stretch of one recording: the task that detection is made of."""

import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dsde.detection.results import Detector, FrameResult
from dsde.errors import InputError
from dsde.frames import Frame
from dsde.pipeline.cluster import once_per_worker, stop_if_cancelled, threads_here
from dsde.pipeline.frames import read_frames
from dsde.settings.stages import ScoringSettings
from dsde.store.cube import Cube, Recording
from dsde.store.models import Model
from dsde.store.parts import Findings, Part, write_part
from dsde.store.runs import parts_folder
from dsde.store.versions import digest

_FRAMES_BETWEEN_CHECKS = 64
_FRAMES_WORTH_PROCESSES = 4000  # they take a few seconds to start


@dataclass(frozen=True)
class Scoring:
    """All that a worker needs to score frames. It names the model; the tables stay out of the graph."""

    run: str
    model: Model
    settings: ScoringSettings
    watched: bytes | None  # packed bits

    @classmethod
    def prepare(
        cls, run: str, model: Model, settings: ScoringSettings, cube: Cube, source_size: tuple[int, int]
    ) -> "Scoring":
        size = model.attrs["height"], model.attrs["width"]
        if size != (cube.height, cube.width):
            raise InputError(
                f"{model.workspace.url(model.key)}: is a model of {size[0]}x{size[1]} frames, "
                f"but this footage's working size is {cube.height}x{cube.width}"
            )
        return cls(run, model, settings, watched_bits(settings, source_size, size))

    def wants_processes(self, frames: int) -> bool:
        """`robust` spends much of its time in small calls that hold the GIL."""
        return self.settings.method == "robust" and frames >= _FRAMES_WORTH_PROCESSES * self.settings.stride

    @property
    def id(self) -> str:
        """Changes with anything but the model that changes what is found, a region file's content too."""
        values: dict[str, Any] = self.settings.model_dump(include=set(ScoringSettings.model_fields))
        return digest(values | {"include": None, "exclude": None}, self.watched and self.watched.hex())

    @property
    def folder(self) -> str:
        return parts_folder(self.run, self.id)

    def part(self, recording: str, start: int, stop: int) -> Part:
        return Part(self.folder, recording, start, stop, self.model.id)

    def detector(self) -> Detector:
        return once_per_worker(("detector", self.model.id, self.id), self._load)

    def _load(self) -> Detector:
        watched = None
        if self.watched is not None:
            height, width = self.model.attrs["height"], self.model.attrs["width"]
            bits = np.unpackbits(np.frombuffer(self.watched, np.uint8), count=height * width)
            watched = bits.reshape(height, width).astype(bool)
        if self.settings.method == "paper":
            from dsde.detection.paper import PaperDetector

            return PaperDetector(self.model.array("density", threads_here()), self.settings, watched)
        from dsde.pipeline.fitting.robust_model import load_robust

        return load_robust(self.model, self.settings, watched)

    def find(self, frames: Iterable[Frame], numbers: Iterable[int], keep: range) -> Findings:
        """Score `frames`, keeping the results of those whose number is in `keep`."""
        detector, feed = self.detector(), _TimedFeed(frames)

        def results() -> Iterator[tuple[int, FrameResult]]:
            for result, number in zip(detector.scan(feed), numbers, strict=False):
                if number in keep:
                    yield number, result

        began = time.thread_time()
        findings = Findings.collect(results(), masks=self.settings.masks)
        return replace(findings, seconds=time.thread_time() - began - feed.seconds)


def watched_bits(
    settings: ScoringSettings, source_size: tuple[int, int], size: tuple[int, int]
) -> bytes | None:
    if not (settings.include or settings.exclude):
        return None
    from dsde.footage.zones import watched_pixels

    pixels = watched_pixels(settings.include, settings.exclude, source_size, size)
    return None if pixels is None else np.packbits(pixels).tobytes()


class _TimedFeed:
    """Passes frames on, and times reading them so that it is not counted as scoring."""

    def __init__(self, frames: Iterable[Frame]) -> None:
        self._frames = iter(frames)
        self._count = 0
        self.seconds = 0.0

    def __iter__(self) -> "_TimedFeed":
        return self

    def __next__(self) -> Frame:
        began = time.thread_time()
        self._count += 1
        if self._count % _FRAMES_BETWEEN_CHECKS == 0:
            stop_if_cancelled()
        try:
            return next(self._frames)
        finally:
            self.seconds += time.thread_time() - began


def frames_to_score(cube: Cube, recording: Recording, settings: ScoringSettings) -> NDArray[np.int64]:
    """Numbers within the recording, after the stride and the time range."""
    numbers = np.arange(0, recording.frames, settings.stride)
    if settings.start is None and settings.end is None:
        return numbers
    times = np.round(recording.start_time + np.array(cube.timing(recording)["times"])[numbers], 6)
    return numbers[(times >= (settings.start or 0)) & (times < (settings.end or np.inf))]


def score_part(cube: Cube, recording: Recording, scoring: Scoring, part: Part) -> None:
    """Frames just outside the part are scored too, as context, so the result is the same for any split."""
    numbers = frames_to_score(cube, recording, scoring.settings)
    first, last = np.searchsorted(numbers, [part.start, part.stop])
    context = scoring.detector().context if last > first else 0
    numbers = numbers[max(0, first - context) : last + context]
    frames = read_frames(cube, numbers + recording.offset, colour=scoring.settings.method != "paper")
    write_part(cube.workspace, part, scoring.find(frames, numbers.tolist(), range(part.start, part.stop)))
