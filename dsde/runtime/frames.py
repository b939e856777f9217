"""Frames by number: from the cube, or from the source file where the cube does not keep them."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from dsde.errors import InputError
from dsde.footage.discovery import Source
from dsde.frames import Frame, Image
from dsde.store.blocks import read_stored, read_stored_strip
from dsde.store.cube import Cube
from dsde.store.recordings import Recording

if TYPE_CHECKING:
    from dsde.footage.decoding import Decoding


def read_frames(cube: Cube, frames: Iterable[int], *, colour: bool = True) -> Iterator[Frame]:
    """The frames, given in ascending order, at the working size. `colour=False` may leave out chroma."""
    for recording, wanted in _by_recording(cube, frames):
        if recording.stored:
            yield from read_stored(cube, wanted, colour=colour)
        else:
            yield from decode_again(cube, recording, wanted)


def read_luma_strip(cube: Cube, frames: Iterable[int], strip: int) -> Iterator[Image]:
    """As `read_frames`, for one spatial chunk of luma."""
    rows = slice(strip * cube.strip_rows, (strip + 1) * cube.strip_rows)
    for recording, wanted in _by_recording(cube, frames):
        if recording.stored:
            yield from read_stored_strip(cube, wanted, strip)
        else:
            yield from (frame.luma[rows] for frame in decode_again(cube, recording, wanted))


def _by_recording(cube: Cube, frames: Iterable[int]) -> Iterator[tuple[Recording, list[int]]]:
    numbers = [int(frame) for frame in frames]
    if numbers and not 0 <= min(numbers) <= max(numbers) < cube.frames:
        raise InputError(f"{cube.workspace.location}: has frames 0 to {cube.frames - 1} only")
    for position, pairs in groupby(zip(cube.locate(numbers), numbers, strict=True), lambda pair: pair[0]):
        yield cube.recordings[position], [number for _, number in pairs]


def source_of(cube: Cube, recording: Recording) -> Source:
    stills = tuple(cube.timing(recording)["offered"]) if recording.stills else ()
    return Source(recording.path, recording.name, stills)


def reopen(cube: Cube, recording: Recording, source: Source, only: set[int] | None = None) -> "Decoding":
    """Decode a recording again, having checked that `source` is the file that was ingested."""
    from dsde.footage.decoding import Decoding

    _check_unchanged(recording, source)
    return Decoding(source, cube.height, cube.width, recording.fps_setting, only=only)


def _check_unchanged(recording: Recording, source: Source) -> None:
    from dsde.footage.probing import fingerprint

    if not Path(source.path).exists():
        raise InputError(
            f"{source.path}: is gone, and the workspace needs its frames; "
            "if it has moved, run `dsde ingest` on its new place"
        )
    if fingerprint(source) != recording.content:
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
    from dsde.footage.skimming import skim

    source, given = source_of(cube, recording), 0
    if len(positions) < recording.frames and not (recording.stills or recording.problems):
        _check_unchanged(recording, source)
        for frame in skim(source.path, cube.timing(recording)["times"], positions, cube.height, cube.width):
            given += 1
            yield frame
    if rest := set(positions[given:]):
        yield from (each.frame for each in reopen(cube, recording, source, rest))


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
