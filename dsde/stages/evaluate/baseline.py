"""Running another method on a workspace's frames, into an ordinary run."""

import math
import pkgutil
import time
from collections import deque
from collections.abc import Generator, Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from typing import TYPE_CHECKING, Any, NamedTuple

import cv2
import numpy as np
import pandas as pd
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from dsde.errors import InputError
from dsde.frames import BOX
from dsde.locations import Location
from dsde.methods.baselines.contract import BoxFinder, Footage, Subtractor
from dsde.methods.baselines.subtractors import clean_regions
from dsde.methods.scoring import frames_to_score
from dsde.regions import FrameResult, Region
from dsde.runtime.cluster import check_cluster_choice, cluster, stop_if_cancelled, submit, worker_count
from dsde.runtime.progress import track
from dsde.settings.baseline import BASELINES, BaselineSettings
from dsde.settings.detect import ScoringSettings
from dsde.settings.signatures import takes
from dsde.stages.detect.detect import summarise
from dsde.stages.detect.publish import publish_results
from dsde.store.cube import Cube
from dsde.store.lock import writing
from dsde.store.runs import Run
from dsde.store.tables import UNKNOWN_OBJECT
from dsde.store.workspace import Workspace
from dsde.tracking.contract import Scene
from dsde.tracking.follow import Track

if TYPE_CHECKING:
    from distributed import Client, Future

Method = Subtractor | BoxFinder


class _Found(NamedTuple):
    """In one frame. `seconds` of CPU leave out reading it."""

    regions: list[Region]
    classes: list[str]
    seconds: float


@takes(BaselineSettings)
def baseline(
    work: Location,
    *,
    run: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    **settings: Any,
) -> dict[str, Any]:
    """Find objects with another method, such as MOG2, LRPCA or a detector alone, for comparison.

    Args:
        work: The workspace, which needs only its frames.
        run: The name of the run to make. Default: the method's.
        workers: Local workers for `lrpca`, `b-sssr` and `network`. Default: one a core.
        scheduler: The address of a Dask scheduler to use in their place.

    Returns:
        The run's summary, as `detect` gives it. `seconds_per_frame` is CPU time, without reading and
        storing. PatchCore adds its `encoder`, LRPCA what it `learned`, and a detector its `network`.

    Example:
        >>> summary = dsde.baseline("work", method="median")
        >>> summary["run"], summary["detections"] > 0
        ('median', True)
    """
    options = BaselineSettings.parse(settings)
    check_cluster_choice(workers, scheduler)
    entry, workspace = BASELINES[options.method], Workspace(work)
    name = options.method if run is None else run
    Cube.open(workspace)
    with writing(workspace), one_thread():
        cube = Cube.open(workspace)
        refuse_to_replace_detection(workspace, name)
        frames = _frames_to_score(cube, options)
        # Of equal lengths, since a last window of a few frames could not be decomposed.
        count = math.ceil(len(frames) / (options.window_frames or entry.window or len(frames)))
        footage = Footage(cube, np.array_split(frames, count))
        method = pkgutil.resolve_name(f"dsde.methods.baselines.{entry.prepare}")(footage, options)
        facts = getattr(method, "facts", {})
        recorded = options.model_dump(mode="json") | facts
        if entry.window is None:
            return summarise(run_subtractor(cube, name, method, frames, recorded)) | facts
        with (
            cluster(workers, scheduler) as client,
            closing(_find_on_cluster(client, footage, method, options.min_area)) as found,
        ):
            return summarise(_publish(cube, name, method, frames, found, recorded)) | facts


def refuse_to_replace_detection(workspace: Workspace, name: str) -> None:
    run = Run.find(workspace, name)
    if run is not None and run.record.models is not None:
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
    """Clean up and publish a subtractor's masks, in this process."""
    found = _find(Footage(cube, [frames]), subtractor, settings.get("min_area"))
    return _publish(cube, name, subtractor, frames, found, settings)


def _find(footage: Footage, method: Method, min_area: int | None) -> Iterator[_Found]:
    """In the footage's one window."""
    finding, reading = _Stopwatch(), _Stopwatch()
    pictures = reading.timed(footage.pictures(footage.windows[0]))
    if isinstance(method, BoxFinder):
        large = (
            [pair for pair in each if pair[0].area >= (min_area or 1)] for each in method.boxes(pictures)
        )
        found = (([region for region, _ in each], [name for _, name in each]) for each in large)
    else:
        found = ((clean_regions(mask, min_area), []) for mask in method.masks(pictures))
    for regions, classes in finding.timed(found):
        stop_if_cancelled()
        yield _Found(regions, classes, finding.lap() - reading.lap())


def _find_in_window(footage: Footage, method: Method, min_area: int | None) -> list[_Found]:
    return list(_find(footage, method, min_area))


def _find_on_cluster(
    client: "Client", footage: Footage, method: Method, min_area: int | None
) -> Generator[_Found, None, None]:
    """In order, with only a few windows ahead, so that memory does not grow with the footage."""
    waiting, started = deque(footage.windows), deque["Future"]()
    try:
        while waiting or started:
            while waiting and len(started) < 2 * worker_count(client):
                window = Footage(footage.cube, [waiting.popleft()])
                started.append(submit(client, _find_in_window, window, method, min_area))
            yield from started[0].result()
            started.popleft()
    finally:
        client.cancel(list(started))


def _publish(
    cube: Cube,
    name: str,
    method: Method,
    frames: NDArray[np.int64],
    found: Iterable[_Found],
    settings: Mapping[str, Any],
) -> Run:
    seconds, classes = 0.0, dict[tuple[int, ...], str]()

    def results() -> Iterator[tuple[int, FrameResult]]:
        nonlocal seconds
        for frame, each in zip(frames.tolist(), track(found, "Detecting", len(frames)), strict=True):
            seconds += each.seconds
            classes.update(zip(((frame, *region[:4]) for region in each.regions), each.classes, strict=False))
            yield frame, FrameResult(each.regions)

    def with_classes(regions: pd.DataFrame, scene: Scene, follow: Track) -> pd.DataFrame:
        places = regions[["frame", *BOX]].itertuples(index=False, name=None)
        return follow(regions.assign(object=[classes.get(place, UNKNOWN_OBJECT) for place in places]), scene)

    masks = settings["masks"] and not isinstance(method, BoxFinder)
    run = publish_results(
        cube, name, results(), method=settings["method"], settings=settings, masks=masks, refine=with_classes
    )
    run.record.seconds_per_frame = seconds / len(frames)
    run.save()
    return run


class _Stopwatch:
    seconds = 0.0

    def timed(self, items: Iterable[Any]) -> Iterator[Any]:
        began = time.thread_time()
        for item in items:
            self.seconds += time.thread_time() - began
            yield item
            began = time.thread_time()

    def lap(self) -> float:
        seconds, self.seconds = self.seconds, 0.0
        return seconds


def _frames_to_score(cube: Cube, options: BaselineSettings) -> NDArray[np.int64]:
    span = ScoringSettings.parse(options.model_dump(include={"start", "end", "stride"}))
    frames = np.concatenate([frames_to_score(cube, each, span) + each.offset for each in cube.recordings])
    if not len(frames):
        raise InputError(
            f"{cube.workspace.location}: has no frame in that time range; it is {cube.duration:.1f} s long"
        )
    return frames
