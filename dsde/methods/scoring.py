"""Scoring one stretch of one recording: the task that detection is made of."""

import time
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from dsde.errors import InputError
from dsde.frames import Frame
from dsde.methods.contract import Detector, KeepsHistory, Method, find_method
from dsde.methods.skimmed import find_skimming
from dsde.methods.spans import SPAN_FRAMES, scan_in_spans, spans_of
from dsde.regions import FrameResult
from dsde.runtime.cluster import once_per_worker, stop_if_cancelled
from dsde.runtime.frames import read_frames
from dsde.settings.detect import ScoringSettings
from dsde.store.cube import Cube
from dsde.store.models import Model
from dsde.store.parts import Findings, Part, write_part
from dsde.store.recordings import Recording
from dsde.store.runs import parts_folder
from dsde.store.versions import digest

_FRAMES_BETWEEN_CHECKS = 64
_FRAMES_WORTH_PROCESSES = 4000  # they take a few seconds to start
_COMMON_OPTIONS = {"method", "min_area", "start", "end", "stride", "masks"}
_FORMAT_1_OPTIONS = {*_COMMON_OPTIONS, "sensitivity", "alpha1", "alpha2", "window"}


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

    @property
    def method(self) -> Method:
        return find_method(self.settings.method)

    def wants_processes(self, frames: int) -> bool:
        return self.method.holds_gil and frames >= _FRAMES_WORTH_PROCESSES * self.settings.stride

    @property
    def id(self) -> str:
        """Changes with anything but the model that changes what is found, a region file's content too."""
        return self._id_at(self.method.version)

    @property
    def earlier_ids(self) -> list[str]:
        """What `id` was for the same settings in earlier releases, newest first."""
        values = self.settings.model_dump(include=_FORMAT_1_OPTIONS) | {"include": None, "exclude": None}
        format_1 = digest(values, self.watched and self.watched.hex())
        return [*map(self._id_at, range(self.method.version - 1, 0, -1)), format_1]

    def _id_at(self, version: int) -> str:
        values = self.settings.model_dump(include={*_COMMON_OPTIONS, *self.method.options})
        values |= {"skim": True} if self.settings.skim else {}
        return f"{digest(values, self.watched and self.watched.hex())}-v{version}"

    @property
    def folder(self) -> str:
        return parts_folder(self.run, self.id)

    def part(self, recording: str, start: int, stop: int) -> Part:
        return Part(self.folder, recording, start, stop, self.model.id)

    def detector(self) -> Detector:
        return once_per_worker(("detector", self.model.id, self.id), self._load)

    def _load(self) -> Detector:
        return self.method.load(self.model, self.settings, self.watched_pixels())

    def watched_pixels(self) -> NDArray[np.bool_] | None:
        if self.watched is None:
            return None
        height, width = self.model.attrs["height"], self.model.attrs["width"]
        bits = np.unpackbits(np.frombuffer(self.watched, np.uint8), count=height * width)
        return bits.reshape(height, width).astype(bool)

    @property
    def detector_has_context(self) -> bool:
        return self.detector().context > 0

    def spans(self, frames: int) -> list[range]:
        """The stretches of a recording of this length that must each be scored whole."""
        return spans_of(frames, self._span_frames)

    @property
    def _span_frames(self) -> int:
        return SPAN_FRAMES * self.settings.stride

    def find(
        self,
        frames: Iterable[Frame],
        numbers: Iterable[int],
        keep: range,
        fps: float,
        *,
        one_span: bool = False,
    ) -> Findings:
        """Score `frames`, keeping the results of those whose number is in `keep`.

        They are whole spans of one recording, or with `one_span`, any frames that are to be judged together.
        """
        detector, feed = self.detector(), _TimedFeed(frames)
        scored: Iterable[tuple[FrameResult, int]]
        if isinstance(detector, KeepsHistory):
            scored = scan_in_spans(detector, feed, numbers, fps, None if one_span else self._span_frames)
        else:
            scored = zip(detector.scan(feed), numbers, strict=False)
        results = ((number, result) for result, number in scored if number in keep)
        began = time.thread_time()
        findings = Findings.collect(results, masks=self.settings.masks)
        return replace(findings, seconds=time.thread_time() - began - feed.seconds)


def version_of(scoring_id: str) -> int:
    """The version of the method that scored under this id. Format 1 had only first versions."""
    return int(scoring_id.partition("-v")[2] or 1)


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
    own = range(part.start, part.stop)
    spans = scoring.spans(int(numbers[-1]) + 1 if len(numbers) else 0)
    spans = [each for each in spans if each.start < own.stop and own.start < each.stop]
    skimming = scoring.settings.skim and recording.skimmed

    def find(chosen: NDArray[np.int64], keep: range) -> Findings:
        frames = read_frames(cube, chosen + recording.offset, colour=scoring.method.uses_colour)
        return scoring.find(frames, chosen.tolist(), keep, recording.fps, one_span=skimming)

    if skimming:
        write_part(cube.workspace, part, find_skimming(recording, numbers, spans, own, find))
        return
    first, last = np.searchsorted(numbers, [own.start, own.stop])
    if last > first and isinstance(detector := scoring.detector(), KeepsHistory):
        first, last = np.searchsorted(numbers, [spans[0].start, spans[-1].stop])
    elif last > first:
        first, last = max(0, first - detector.context), last + detector.context
    write_part(cube.workspace, part, find(numbers[first:last], own))
