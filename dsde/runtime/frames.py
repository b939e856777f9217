"""Frames by number: from the cube, or from the source file where the cube does not keep them."""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from dsde.errors import InputError
from dsde.footage.discovery import Source
from dsde.frames import Frame, Image
from dsde.store.blocks import read_stored, read_stored_strip
from dsde.store.cube import Cube
from dsde.store.lone_frames import read_lone_frame
from dsde.store.recordings import Recording

if TYPE_CHECKING:
    from dsde.footage.decoding import Decoding

Item = TypeVar("Item")


def read_frames(cube: Cube, frames: Iterable[int], *, colour: bool = True) -> Iterator[Frame]:
    """The frames, given in ascending order, at the working size. `colour=False` may leave out chroma."""
    for recording, wanted in _by_recording(cube, frames):
        held, lacking = _split(recording, wanted)
        stored = (
            _read_skimmed(cube, recording, held, colour)
            if recording.skimmed
            else read_stored(cube, held, colour=colour)
        )
        yield from _merge(wanted, lacking, stored, decode_again(cube, recording, lacking))


def _read_skimmed(cube: Cube, recording: Recording, frames: list[int], colour: bool) -> Iterator[Frame]:
    def is_alone(frame: int) -> bool:
        start = frame - frame % cube.block_frames - recording.offset
        return start >= 0 and recording.looked_at[start : start + cube.block_frames].sum() == 1

    for alone, group in groupby(frames, is_alone):
        if not alone:
            yield from read_stored(cube, group, colour=colour)
            continue
        for frame in group:
            yield read_lone_frame(cube, frame, colour=colour) or next(
                read_stored(cube, [frame], colour=colour)
            )


def read_luma_strip(cube: Cube, frames: Iterable[int], strip: int) -> Iterator[Image]:
    """As `read_frames`, for one spatial chunk of luma."""
    rows = slice(strip * cube.strip_rows, (strip + 1) * cube.strip_rows)
    for recording, wanted in _by_recording(cube, frames):
        held, lacking = _split(recording, wanted)
        decoded = (frame.luma[rows] for frame in decode_again(cube, recording, lacking))
        yield from _merge(wanted, lacking, read_stored_strip(cube, held, strip), decoded)


def _split(recording: Recording, frames: list[int]) -> tuple[list[int], list[int]]:
    """Those that the cube holds, and the rest."""
    if not (recording.stored and recording.skimmed):
        return (frames, []) if recording.stored else ([], frames)
    numbers = np.array(frames)
    is_held = recording.looked_at[numbers - recording.offset]
    return numbers[is_held].tolist(), numbers[~is_held].tolist()


def _merge(
    wanted: list[int], lacking: list[int], stored: Iterator[Item], decoded: Iterator[Item]
) -> Iterator[Item]:
    from_source = set(lacking)
    return (next(decoded if frame in from_source else stored) for frame in wanted)


def _by_recording(cube: Cube, frames: Iterable[int]) -> Iterator[tuple[Recording, list[int]]]:
    numbers = [int(frame) for frame in frames]
    if numbers and not 0 <= min(numbers) <= max(numbers) < cube.frames:
        raise InputError(f"{cube.workspace.location}: has frames 0 to {cube.frames - 1} only")
    for position, pairs in groupby(zip(cube.locate(numbers), numbers, strict=True), lambda pair: pair[0]):
        yield cube.recordings[position], [number for _, number in pairs]


def source_of(cube: Cube, recording: Recording) -> Source:
    stills = tuple(cube.timing(recording)["offered"]) if recording.stills else ()
    return Source(recording.path, recording.name, stills, rotate=recording.rotate)


def reopen(cube: Cube, recording: Recording, source: Source) -> "Decoding":
    """Decode a recording again, having checked that `source` is the file that was ingested."""
    from dsde.footage.decoding import Decoding

    _check_unchanged(recording, source)
    only = range(recording.first_frame, recording.first_frame + recording.frames)
    return Decoding(source, cube.height, cube.width, recording.fps_setting, only=only)


def timing_again(cube: Cube, recording: Recording) -> dict[str, Any]:
    """A recording's timing record, made again from its source."""
    import shlex

    from dsde.footage.archive import Archive
    from dsde.footage.decoding import Timing
    from dsde.footage.discovery import Found, find_footage
    from dsde.footage.probing import probe
    from dsde.settings.ingest import IngestSettings

    source, timing = Source(recording.path, recording.name, rotate=recording.rotate), Timing()
    if recording.stills:
        words = shlex.split(recording.clock_options)
        options = {
            flag[2:].replace("-", "_"): value for flag, value in zip(words[::2], words[1::2], strict=True)
        }
        here = [each for each in find_footage([recording.path])[0] if each.path == recording.path]
        for each in Archive(Found(here), IngestSettings.parse(options)).sources:
            source = replace(each, name=recording.name, rotate=recording.rotate)
    decoding = reopen(cube, recording, source)
    if recording.skimmed and (index := probe(source).index):  # whose frames are its packets, sound or not
        timing.index = index[recording.first_frame : recording.first_frame + recording.frames]
        by_count = recording.fps_setting or recording.fps_assumed
        times = np.arange(recording.frames) / recording.fps if by_count else timing.index.stamps
        timing.times, timing.damaged = times.tolist(), bool(recording.problems)
    else:
        deque(timing.noting(decoding, source), 0)
    return timing.record(source)


def _check_unchanged(recording: Recording, source: Source) -> None:
    from dsde.footage.probing import fingerprint, has_grown

    if not Path(source.path).exists():
        raise InputError(
            f"{source.path}: is gone, and the workspace needs its frames; "
            "if it has moved, run `dsde ingest` on its new place"
        )
    is_same = fingerprint(source) == recording.content
    if not (is_same or has_grown(source, recording.size, recording.content, recording.opening)):
        raise InputError(f"{source.path}: has changed since it was ingested")


def source_is_there(cube: Cube, recording: Recording) -> bool:
    """Whether the recording can be decoded again."""
    try:
        _check_unchanged(recording, source_of(cube, recording))
    except InputError:
        return False
    return True


def source_frames(cube: Cube, recording: Recording, frames: list[int]) -> Iterator[Frame]:
    """Ascending cube frames of one recording, decoded from its source at the source's own size."""
    return decode_again(replace(cube, height=recording.height, width=recording.width), recording, frames)


def decode_again(cube: Cube, recording: Recording, frames: list[int]) -> Iterator[Frame]:
    decoded = _decode_at(cube, recording, sorted({frame - recording.offset for frame in frames}))
    for _, repeats in groupby(frames):
        current = next(decoded, None)
        if current is None:
            raise InputError(f"{recording.path}: gives fewer frames than when it was ingested")
        yield from (current for _ in repeats)


def _decode_at(cube: Cube, recording: Recording, positions: list[int]) -> Iterator[Frame]:
    from dsde.footage.decoding import frames_at, stored_index
    from dsde.footage.probing import probe

    source, timing = source_of(cube, recording), cube.timing(recording)
    _check_unchanged(recording, source)
    index, first = stored_index(timing), recording.first_frame
    if (
        index is None
        and len(positions) < recording.frames
        and not (recording.stills or recording.problems or first)
    ):
        index = probe(source).index  # format 1 kept none
        index = index if index and len(index.stamps) == recording.frames else None
    damaged = bool(recording.skimmed or timing.get("index", {}).get("damaged"))
    yield from frames_at(
        source, index, positions, cube.height, cube.width, first_frame=first, damaged=damaged
    )


def onto_key_frames(cube: Cube, sample: NDArray[np.int64]) -> NDArray[np.int64]:
    """A sample that is even in time, moved to the nearest key frames wherever footage was skimmed.

    The stretches that were decoded in full are the busy ones, and must not weigh more for it.
    """
    moved, others, drawn = [], [], 0
    for recording, frames in _by_recording(cube, sample.tolist()):
        if recording.key_frames and recording.skimmed:
            keys = recording.offset + np.array(recording.key_frames)
            moved += np.unique(keys[np.searchsorted((keys[1:] + keys[:-1]) / 2, frames)]).tolist()
            drawn += len(frames)
        else:
            others += frames
    return np.union1d(moved, others[:: round(drawn / len(moved))]).astype(np.int64) if moved else sample
