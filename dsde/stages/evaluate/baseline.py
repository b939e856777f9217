"""Running another method on a workspace's frames, into an ordinary run."""

import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from dsde.errors import InputError
from dsde.frames import Image
from dsde.locations import Location
from dsde.methods.baselines.rpca import Pursuit
from dsde.methods.baselines.subtractors import Adaptive, Median, Subtractor, clean_regions
from dsde.methods.scoring import frames_to_score
from dsde.regions import FrameResult
from dsde.runtime.frames import read_frames
from dsde.runtime.progress import track
from dsde.settings.classify import EncoderSettings
from dsde.settings.detect import ScoringSettings
from dsde.settings.evaluate import BaselineSettings
from dsde.settings.signatures import takes
from dsde.stages.detect.detect import summarise
from dsde.stages.detect.publish import publish_results
from dsde.store.cube import Cube
from dsde.store.lock import writing
from dsde.store.runs import RECORD, Run
from dsde.store.workspace import Workspace

_SAMPLE_FRAMES = 128
_SAMPLE_BYTES = 2**29


@takes(BaselineSettings)
def baseline(work: Location, *, run: str | None = None, **settings: Any) -> dict[str, Any]:
    """Find objects with MOG2, KNN, a median background, RPCA or PatchCore, to compare with `evaluate`.

    The run is named after the method unless `run` is given. `settings` are the options of
    `dsde baseline`. Returns the run's summary.
    """
    options = BaselineSettings.parse(settings)
    encoding = EncoderSettings.parse(EncoderSettings.pick(options.model_dump(exclude_none=True)))
    if encoding.model_fields_set and options.method != "patchcore":
        raise InputError(f"{min(encoding.model_fields_set)}: applies only to --method patchcore")
    workspace, name = Workspace(work), options.method if run is None else run
    Cube.open(workspace)
    with writing(workspace), one_thread():
        cube = Cube.open(workspace)
        refuse_to_replace_detection(workspace, name)
        frames = _frames_to_score(cube, options)
        recorded = options.model_dump(mode="json")
        subtractor = _prepare(cube, frames, options, encoding, recorded)
        summary = summarise(run_subtractor(cube, name, subtractor, frames, recorded))
    return summary | ({"encoder": recorded["encoder"]} if "encoder" in recorded else {})


def refuse_to_replace_detection(workspace: Workspace, name: str) -> None:
    run = Run.find(workspace, name)
    if run is not None and "models" in run.record:
        raise InputError(
            f"{workspace.location}: run '{name}' was made by `dsde detect`; choose another --run"
        )


@contextmanager
def one_thread() -> Iterator[None]:
    """So that the time per frame compares with that of `dsde detect`, which is for one thread."""
    before = cv2.getNumThreads()
    cv2.setNumThreads(1)
    try:
        with threadpool_limits(1):
            yield
    finally:
        cv2.setNumThreads(before)


def run_subtractor(
    cube: Cube, name: str, subtractor: Subtractor, frames: NDArray[np.int64], settings: Mapping[str, Any]
) -> Run:
    """Clean up and publish a subtractor's masks. The time per frame leaves out reading and storing."""
    scoring, reading = _Stopwatch(), _Stopwatch()
    masks = subtractor.masks(reading.timed(_pictures(cube, frames)))
    results = scoring.timed(FrameResult(clean_regions(mask, settings.get("min_area"))) for mask in masks)
    numbered = zip(frames.tolist(), track(results, "Detecting", len(frames)), strict=True)
    run = publish_results(
        cube, name, numbered, method=settings["method"], settings=settings, masks=settings["masks"]
    )
    run.record["seconds_per_frame"] = (scoring.seconds - reading.seconds) / len(frames)
    cube.workspace.write_json(run.key(RECORD), run.record)
    return run


class _Stopwatch:
    seconds = 0.0

    def timed(self, items: Iterable[Any]) -> Iterator[Any]:
        began = time.thread_time()
        for item in items:
            self.seconds += time.thread_time() - began
            yield item
            began = time.thread_time()


def _frames_to_score(cube: Cube, options: BaselineSettings) -> NDArray[np.int64]:
    span = ScoringSettings.parse(options.model_dump(include={"start", "end", "stride"}))
    frames = np.concatenate([frames_to_score(cube, each, span) + each.offset for each in cube.recordings])
    if not len(frames):
        raise InputError(
            f"{cube.workspace.location}: has no frame in that time range; it is {cube.duration:.1f} s long"
        )
    return frames


def _pictures(cube: Cube, frames: Iterable[int]) -> Iterator[Image]:
    return (frame.to_rgb() for frame in read_frames(cube, frames))


def _prepare(
    cube: Cube,
    frames: NDArray[np.int64],
    options: BaselineSettings,
    encoding: EncoderSettings,
    recorded: dict[str, Any],
) -> Subtractor:
    if options.method in ("mog2", "knn"):
        adaptive = Adaptive(options.method, options.threshold, options.seed)
        adaptive.start_from(next(_pictures(cube, frames[:1])))
        return adaptive
    if options.method == "median":
        return Median(_sample(cube), options.threshold)
    if options.method == "rpca":
        return Pursuit(_sample(cube), options.threshold)

    from dsde.methods.baselines.patchcore import PatchCore, load_patch_encoder

    encoder = load_patch_encoder(encoding)
    recorded["encoder"] = encoder.identity
    return PatchCore(_sample(cube), encoder, options.threshold, options.seed)


def _sample(cube: Cube) -> list[Image]:
    """Frames spread over the whole workspace, as `dsde fit` has."""
    count = min(cube.frames, _SAMPLE_FRAMES, max(9, _SAMPLE_BYTES // (3 * cube.height * cube.width)))
    frames = np.linspace(0, cube.frames - 1, count).round().astype(np.int64)
    return list(track(_pictures(cube, frames), "Sampling", count))
