"""One pass over the frames for any number of features, on Dask and through the cache.

Workers only read frames and measure. The cache is read and written here, so each page has one writer.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dsde.errors import DamagedStoreError, InputError
from dsde.frames import Frame
from dsde.runtime.cluster import LazyCluster, stop_if_cancelled, submit
from dsde.runtime.frames import read_frames, source_frames
from dsde.runtime.progress import progress_bar
from dsde.stages.describe.feature import Feature, View
from dsde.store.cube import Cube
from dsde.store.features import PAGE_FRAMES, place_keys

Places = NDArray[np.int64]  # a row for each box: its cube frame, then x0 y0 x1 y1 in source pixels
Rows = NDArray[np.intp]

_BATCH = 16


@dataclass
class Request:
    """Boxes to measure, in frame order. `values` is filled in; one stays None where its footage is gone."""

    feature: Feature
    places: Places
    tracks: NDArray[np.int64]
    values: list[NDArray[Any] | None] = field(init=False)
    fresh: int = 0  # how many were not in the cache
    gone: str | None = None  # why some are None

    def __post_init__(self) -> None:
        self.values = [None] * len(self.places)


class _Share(NamedTuple):
    """One feature's part of a task."""

    feature: Feature
    places: Places
    tracks: NDArray[np.int64]


def measure(
    cube: Cube,
    requests: Sequence[Request],
    shared: LazyCluster,
    description: str,
    *,
    task_frames: int = PAGE_FRAMES,
    prepare: Callable[[], None] = lambda: None,
    progress: Callable[[float], None] = lambda share: None,
) -> None:
    """Fill in the requests. Each task's results are cached as it ends, and no cluster starts needlessly.

    `task_frames` divides PAGE_FRAMES. A recording that the cube does not keep is split by pages only.
    `prepare` stores what the workers will need, and is called only if there is work.
    """
    from distributed import as_completed

    tasks: dict[tuple[int, int], list[tuple[Request, Rows]]] = defaultdict(list)
    for request in requests:
        if len(missing := _read_cache(cube, request)):
            for task, rows in _split(cube, request.places[missing, 0], task_frames):
                tasks[task].append((request, missing[rows]))
    if not tasks:
        return
    prepare()
    with shared.use() as client, progress_bar(description, len(tasks)) as advance:
        futures = {}
        for (position, _), parts in sorted(tasks.items()):
            shares = [_Share(each.feature, each.places[rows], each.tracks[rows]) for each, rows in parts]
            futures[submit(client, _measure, cube.narrowed_to(cube.recordings[position]), shares)] = parts
        try:
            for done, future in enumerate(as_completed(futures), 1):
                results, gone = future.result()
                future.release()  # or the death of its worker would have it done again
                for (request, rows), values in zip(futures[future], results, strict=True):
                    request.gone = request.gone or gone
                    _keep(cube, request, rows[: len(values)], values)
                advance(1)
                progress(done / len(tasks))
        except BaseException:
            client.cancel(list(futures))
            raise


def _read_cache(cube: Cube, request: Request) -> Rows:
    """Fill in what the cache has, and return the other rows."""
    cache, pages = request.feature.cache(cube.workspace), request.places[:, 0] // PAGE_FRAMES
    lacking = np.array([each is None for each in request.values], bool)
    for page in np.unique(pages[lacking]).tolist():
        if cached := cache.read(page):
            rows = np.flatnonzero(lacking & (pages == page))
            for row, key in zip(rows, place_keys(cube, request.places[rows]), strict=True):
                request.values[row] = cached.get(key)
    return np.flatnonzero([each is None for each in request.values])


def _split(cube: Cube, frames: NDArray[np.int64], task_frames: int) -> Iterator[tuple[tuple[int, int], Rows]]:
    """For each task, its recording's position and first frame, and its rows of `frames`."""
    positions = cube.locate(frames)
    for rows in np.split(np.arange(len(frames)), np.flatnonzero(np.diff(positions)) + 1):
        position = int(positions[rows[0]])
        span = task_frames if cube.recordings[position].stored else PAGE_FRAMES
        for own in np.split(rows, np.flatnonzero(np.diff(frames[rows] // span)) + 1):
            yield (position, int(frames[own[0]]) // span * span), own


def _keep(cube: Cube, request: Request, rows: Rows, values: list[NDArray[Any]]) -> None:
    if not len(rows):
        return
    for row, value in zip(rows, values, strict=True):
        request.values[row] = value
    request.fresh += len(rows)
    cache, page = request.feature.cache(cube.workspace), int(request.places[rows[0], 0]) // PAGE_FRAMES
    new = dict(zip(place_keys(cube, request.places[rows]), values, strict=True))
    cache.write(page, cache.read(page) | new)


# On the workers


def _measure(cube: Cube, shares: list[_Share]) -> tuple[list[list[NDArray[Any]]], str | None]:
    """Each share's values, as far as the frames could be read; and if they could not, why."""
    shares = [share._replace(feature=deepcopy(share.feature)) for share in shares]
    values: list[list[NDArray[Any]]] = [[] for _ in shares]
    batches: list[list[Any]] = [[] for _ in shares]

    def finish(least: int) -> None:
        for share, batch, done in zip(shares, batches, values, strict=True):
            while len(batch) >= least:
                stop_if_cancelled()
                done += list(share.feature.finish(cube.workspace, batch[:_BATCH]).astype(share.feature.dtype))
                del batch[:_BATCH]

    views, gone = _views(cube, shares), None
    while True:
        stop_if_cancelled()
        try:
            view = next(views, None)
        except InputError as error:  # footage past its retention must not stop every later scan
            view, gone = None, str(error)
        if view is None:
            finish(1)
            return values, gone
        for share, batch in zip(shares, batches, strict=True):
            if len(places := share.places[rows := _rows_in(share, view.number)]):
                batch.extend(share.feature.measure(view, places[:, 1:], share.tracks[rows]))
        finish(_BATCH)


def _rows_in(share: _Share, frame: int) -> slice:
    return slice(*np.searchsorted(share.places[:, 0], [frame, frame + 1]))


def _views(cube: Cube, shares: Sequence[_Share]) -> Iterator[View]:
    """A view of each frame that has a box. A frame is read once, and held only while it is needed."""
    recording = cube.recordings[0]
    needs: dict[int, set[int]] = defaultdict(set)
    sharp = set()
    for share in shares:
        for frame in np.unique(share.places[:, 0]).tolist():
            needs[frame].update(share.feature.frames_needed(recording, frame))
            if share.feature.wants_source(cube, share.places[_rows_in(share, frame), 1:]):
                sharp.add(frame)
    last_use = {needed: frame for frame in sorted(needs) for needed in needs[frame]}
    numbers, colour = sorted(last_use), any(share.feature.colour for share in shares)
    reading = zip(numbers, read_frames(cube, numbers, colour=colour), strict=True)
    sources = _source_frames(cube, sorted(sharp))
    held: dict[int, Frame] = {}
    for frame in sorted(needs):
        while not needs[frame] <= held.keys():
            held.update([next(reading)])
        yield View(cube, frame, held, next(sources, None) if frame in sharp else None)
        held = {number: each for number, each in held.items() if last_use[number] > frame}


def _source_frames(cube: Cube, frames: list[int]) -> Iterator[Frame]:
    """Ends early if the source is gone, or out of this worker's reach: the cube's frames then serve."""
    try:
        yield from source_frames(cube, cube.recordings[0], frames)
    except (InputError, DamagedStoreError):
        return
