"""Retention: drop old frames, pictures and results. Verdicts, clips and sources are never touched."""

import errno
import glob
import re
import time
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from dsde.errors import InputError
from dsde.locations import Location
from dsde.settings.retention import RetentionSettings
from dsde.settings.signatures import takes
from dsde.site.maintain.clips import save_confirmed_clips, unsaved_spans, without_growing
from dsde.store.cube import CUBE_KEY, Cube
from dsde.store.features import PAGE_FRAMES
from dsde.store.lock import writing
from dsde.store.recordings import Recording
from dsde.store.runs import Run, run_names
from dsde.store.view import update_view
from dsde.store.workspace import UNFINISHED_SUFFIX, Workspace

_DAY, _GB = 86_400, 1e9
_BLOCKS_WEIGHED = 64
_LOOK_AHEAD = 64  # recordings that are too young, past which a scan looks for no older one


@takes(RetentionSettings)
def prune(work: Location, **settings: Any) -> dict[str, Any]:
    """Drop a workspace's oldest frames, pictures or results, by age or by size. It needs no free space.

    A recording's age is by its wall-clock time, or else by its file's. A stage that needs dropped
    frames decodes them from the source. The clip of each confirmed incident is saved under `clips/` first.

    Args:
        work: The workspace: a folder or an s3:// address.

    Returns:
        How many `dropped_recordings` lost their frames, the `dropped_frames`, and the
        `dropped_picture_bytes` and `dropped_result_bytes`.

    Example:
        >>> dsde.prune("work", keep_days=36_500, keep_gb=100)["dropped_frames"]
        0
    """
    workspace, limits = Workspace(work), RetentionSettings.parse(settings)
    if limits == RetentionSettings():
        raise InputError("give at least one limit, such as --keep-days or --keep-gb")
    Cube.open(workspace)
    with writing(workspace):
        return prune_all(workspace, limits)


def prune_all(workspace: Workspace, limits: RetentionSettings) -> dict[str, Any]:
    """The caller holds the workspace's lock."""
    cube = Cube.open(workspace)
    _remove_spare_blocks(cube)
    old = retire_frames(cube, frames_to_drop(cube, limits))
    update_view(cube := Cube.open(workspace))
    runs = [Run.open(workspace, name) for name in run_names(workspace)]
    return {
        "dropped_recordings": len(old),
        "dropped_frames": sum(each.frames for each in old),
        "dropped_picture_bytes": _drop_pictures(cube, runs, limits),
        "dropped_result_bytes": _drop_results(cube, runs, limits),
    }


def remove_unfinished(workspace: Workspace) -> None:
    """Remove what killed writers left. Verdicts are written without the lock, and frames go by the block."""
    if not workspace.is_local:
        return
    folders = set(workspace.names("")) - {"verdicts", CUBE_KEY}
    for pattern in ("", *(f"{glob.escape(folder)}/**/" for folder in folders)):
        for path in Path(workspace.location).glob(f"{pattern}.*{UNFINISHED_SUFFIX}"):
            path.unlink(missing_ok=True)


# Frames


def frames_to_drop(cube: Cube, limits: RetentionSettings, *, quick: bool = False) -> list[Recording]:
    """The recordings whose frames are kept, and should not be. `quick` looks only at the first few others."""
    old, patience = [], _LOOK_AHEAD
    for recording in _stored(cube) if limits.keep_days is not None else ():
        if recording.ended <= time.time() - (limits.keep_days or 0) * _DAY:
            old.append(recording)
        elif quick and not (patience := patience - 1):
            break
    if limits.keep_gb is not None:
        left = _without(cube, old)
        while (size := frame_bytes(left)) > limits.keep_gb * _GB:
            # At most half at a time, since the oldest may weigh more than the average.
            excess = _kept_frames(left) * (1 - limits.keep_gb * _GB / size) / 2
            oldest = _stored(left)
            more = list(islice(oldest, 1))
            while (excess := excess - more[-1].frames) > 0:
                more.append(next(oldest))
            old, left = old + more, _without(left, more)
    return old


def frame_bytes(cube: Cube) -> int:
    """On disk. Of a long archive, this is estimated from blocks spread evenly over what is kept."""
    depth = cube.block_frames
    spans = np.array([(start // depth, -(-stop // depth)) for start, stop in cube.kept]).reshape(-1, 2)
    ends = np.cumsum(spans[:, 1] - spans[:, 0])
    if not len(ends):
        return 0
    places = np.unique(np.linspace(0, ends[-1] - 1, _BLOCKS_WEIGHED).round().astype(int))
    within = np.searchsorted(ends, places, side="right")
    blocks = spans[within, 1] - (ends[within] - places)
    keys = [
        f"{array.key}/c/{block}" for block in blocks for array in (cube.luma, cube.chroma)[: 1 + cube.colour]
    ]
    return round(sum(sum(cube.workspace.sizes(key).values()) for key in keys) * int(ends[-1]) / len(blocks))


def retire_frames(cube: Cube, old: list[Recording]) -> list[Recording]:
    """Save the clips that are due, and then drop these frames. Gives the recordings that lost theirs."""
    try:
        save_confirmed_clips(cube)
    except OSError as error:
        if not is_disk_full(error):
            raise
        needed = unsaved_spans(cube)
        spare = [each for each in old if not any(a < each.stop and each.offset < b for a, b in needed)]
        cube = drop_frames(cube, spare)
        save_confirmed_clips(cube)
    if old := without_growing(cube, old):
        _keep_examples(cube)
    drop_frames(cube, old)
    return old


def _keep_examples(cube: Cube) -> None:
    from dsde.stages.classify.kept import keep_examples

    try:
        keep_examples(cube)
    except OSError as error:  # pruning must work on a full disk
        if not is_disk_full(error):
            raise


def drop_frames(cube: Cube, old: list[Recording]) -> Cube:
    if not old:
        return cube
    cube = _without(cube, old)
    blocks = {block for each in old for block in cube.blocks_of(each)}
    try:
        cube = cube.save()  # first, so that a kill leaves spare chunks and not missing ones
        _remove_blocks(cube, blocks)
    except OSError as error:
        if not is_disk_full(error):
            raise
        _remove_blocks(cube, blocks)
        cube = cube.save()
    update_view(cube)
    return cube


def is_disk_full(error: BaseException) -> bool:
    return isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT)


def _stored(cube: Cube) -> Iterator[Recording]:
    return (cube.recordings[position] for span in cube.kept for position in cube.positions_between(*span))


def _kept_frames(cube: Cube) -> int:
    return sum(stop - start for start, stop in cube.kept)


def _without(cube: Cube, recordings: Iterable[Recording]) -> Cube:
    spans = ((each.offset, each.stop) for each in recordings)
    return replace(cube, recordings=cube.recordings.without_frames(spans))


def _remove_blocks(cube: Cube, blocks: Iterable[int]) -> None:
    """All but those that also hold frames of a recording that is kept."""
    for block in sorted(blocks):
        for array, is_kept in ((cube.luma, cube.has_luma), (cube.chroma, cube.has_chroma)):
            if not is_kept(block):
                cube.workspace.remove(f"{array.key}/c/{block}")


def _remove_spare_blocks(cube: Cube) -> None:
    """Those that a killed prune or ingest left."""
    names = {name for array in (cube.luma, cube.chroma) for name in cube.workspace.names(f"{array.key}/c")}
    blocks = np.array([int(name) for name in names if name.isdigit()], np.int64)
    is_inside = np.searchsorted(np.ravel(cube.kept), blocks * cube.block_frames, side="right") % 2 == 1
    _remove_blocks(cube, blocks[~is_inside].tolist())


# Pictures and results

Sizes = list[tuple[int, int]]  # for each stretch of time, the cube frame at which it stops, and its bytes


def picture_sizes(run: Run) -> Sizes:
    from dsde.pictures.retention import picture_bytes

    return picture_bytes(run)


def result_sizes(run: Run) -> Sizes:
    tables = run.record.tables or ["detections", "events"]
    sizes = {
        key: size for name in tables for key, size in run.workspace.sizes(run.key(f"{name}.parquet")).items()
    }
    if run.record.format_version == 1:
        return [(run.record.frames, sum(sizes.values()))]
    return [
        (each.stop, sum(sizes.get(run.file(name, each.start), 0) for name in tables)) for each in run.periods
    ]


def cached_pages(workspace: Workspace) -> dict[str, tuple[int, int]]:
    """What networks made of the frames, which counts as results: by key, where it stops and its bytes."""
    sizes = workspace.sizes("cache")
    pages = {key: re.fullmatch(r"cache/\w+/\w+/(\d+)\.parquet", key) for key in sizes}
    return {key: ((int(page[1]) + 1) * PAGE_FRAMES, sizes[key]) for key, page in pages.items() if page}


def _first_to_keep(
    cube: Cube, runs: list[Run], sizes: Sizes, days: float | None, gigabytes: float | None
) -> int:
    """The cube frame before which all must go, for the rest to be young enough and small enough."""
    first, left = 0, sum(size for _, size in sizes)
    for stop, size in sorted(sizes):
        if gigabytes is not None and left > gigabytes * _GB:
            first, left = stop, left - size
    if days is not None and runs:
        # Only up to the first young recording, so that a late upload takes nothing young with it.
        start = first or min(_first_frame(run) for run in runs)
        for position in cube.positions_between(start, cube.frames) if start < cube.frames else ():
            if (recording := cube.recordings[position]).ended > time.time() - days * _DAY:
                break
            first = recording.stop
    return first


def _first_frame(run: Run) -> int:
    return run.periods[0].start if run.periods else 0


def _drop_pictures(cube: Cube, runs: list[Run], limits: RetentionSettings) -> int:
    if limits.keep_pictures_days is None and limits.keep_pictures_gb is None:
        return 0
    from dsde.pictures.retention import drop_pictures

    sizes = [each for run in runs for each in picture_sizes(run)]
    first = _first_to_keep(cube, runs, sizes, limits.keep_pictures_days, limits.keep_pictures_gb)
    return sum(drop_pictures(run, first) for run in runs) if first else 0


def _drop_results(cube: Cube, runs: list[Run], limits: RetentionSettings) -> int:
    if limits.keep_results_days is None and limits.keep_results_gb is None:
        return 0
    from dsde.pictures.retention import drop_pictures, drop_sections

    def weigh() -> Sizes:
        return [*cached_pages(cube.workspace).values(), *(each for run in runs for each in result_sizes(run))]

    sizes = weigh()
    if not (first := _first_to_keep(cube, runs, sizes, limits.keep_results_days, limits.keep_results_gb)):
        return 0
    _keep_examples(cube)
    for key, (stop, _) in cached_pages(cube.workspace).items():
        if stop <= first:
            cube.workspace.remove(key)
    for run in runs:
        left_from = run.drop_before(first)
        drop_pictures(run, left_from)
        drop_sections(run, left_from)
    return max(0, sum(size for _, size in sizes) - sum(size for _, size in weigh()))
