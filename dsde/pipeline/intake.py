"""Deciding, before anything is written, which of the offered footage a cube will take."""

import logging
import os
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from dsde.errors import DsdeError, InputError
from dsde.footage.decoding import Decoding
from dsde.footage.discovery import Source, find_footage
from dsde.footage.probing import Probe, probe
from dsde.footage.sizing import working_size
from dsde.pipeline.frames import source_id, source_of
from dsde.settings.stages import IngestSettings
from dsde.store.arrays import compress
from dsde.store.cube import Cube, Recording
from dsde.store.workspace import Workspace

log = logging.getLogger("dsde")

_SHAPE_TOLERANCE = 0.03
_SOURCES_TRIED = 3


class NothingUsableError(InputError):
    """Every input had to be skipped."""

    def __init__(self, skipped: list[dict[str, Any]]) -> None:
        super().__init__(skipped)
        self.skipped = skipped

    def __str__(self) -> str:
        first, others = self.skipped[0], len(self.skipped) - 1
        return f"{first['path']}: {first['reason']}" + (
            f" (and {others} more cannot be used)" if others else ""
        )


@dataclass(frozen=True)
class Arrival:
    """A recording that is not in the cube yet."""

    source: Source
    probe: Probe
    id: str
    size: int
    modified: float


@dataclass
class Intake:
    cube: Cube
    new: list[Arrival] = field(default_factory=list)
    known: list[Recording] = field(default_factory=list)
    skipped: list[dict[str, Any]] = field(default_factory=list)

    @property
    def expected_frames(self) -> int:
        return sum(arrival.probe.expected_frames for arrival in self.new)


def survey(
    inputs: Iterable[str | os.PathLike[str]],
    workspace: Workspace,
    settings: IngestSettings,
    *,
    sources: list[Source] | None = None,
) -> Intake:
    """Sort the inputs, or just `sources` among them, into new, already ingested and unusable."""
    inputs = list(inputs)
    sources, unlisted = find_footage(inputs) if sources is None else (sources, [])
    cube = Cube.find(workspace)
    known, sources = _recognise(cube, sources, settings) if cube else ([], sources)
    with ThreadPoolExecutor(4) as pool:
        examined = list(pool.map(lambda source: _examine(source, settings), sources))
    arrivals = list({each.id: each for each in reversed(examined) if isinstance(each, Arrival)}.values())[
        ::-1
    ]
    skipped = [skip_entry(path, reason) for path, reason in unlisted]
    skipped += [each for each in examined if isinstance(each, dict)]
    _warn_of_copies([each for each in examined if isinstance(each, Arrival)], arrivals)

    if cube is None and arrivals:
        first = arrivals[0].probe
        cube = Cube.empty(workspace, *working_size(first.height, first.width, settings.size))
    if cube is not None:
        _check_requested_size(cube, settings)
        arrivals = _of_this_camera(cube, arrivals, skipped)
    if cube is None or not (arrivals or known):
        if skipped:
            raise NothingUsableError(skipped)
        raise InputError(f"{', '.join(map(str, inputs)) or 'no input given'}: holds no video or stills")
    moved = {recording.id: recording for recording in known}
    cube = replace(cube, recordings=tuple(moved.get(each.id, each) for each in cube.recordings))
    return Intake(cube, _named_apart(cube, arrivals), known, skipped)


def skip_entry(path: str, reason: str) -> dict[str, Any]:
    return {"path": path, "reason": reason.removeprefix(f"{path}: ")}


def _stamp(path: str) -> tuple[int, float]:
    status = Path(path).stat()
    return status.st_size, status.st_mtime


def _recognise(
    cube: Cube, sources: list[Source], settings: IngestSettings
) -> tuple[list[Recording], list[Source]]:
    """The recordings among `sources` that the cube holds, and what is left of the sources."""
    by_id = {recording.id: recording for recording in cube.recordings}
    by_path: dict[str, list[Recording]] = {}
    for recording in cube.recordings:
        by_path.setdefault(recording.path, []).append(recording)
    known, unknown = [], []
    for source in sources:
        here = by_path.get(source.path, [])
        if source.stills:
            here = [each for each in here if each.stills and source_id(source_of(cube, each)) == each.id]
            taken = {name for each in here for name in cube.timing(each)["offered"]}
            known += here
            source = replace(source, stills=tuple(name for name in source.stills if name not in taken))
            if not source.stills:
                continue
        elif same := [each for each in here if (each.size, each.modified) == _stamp(source.path)]:
            known += same
            continue
        if (match := by_id.get(source_id(source))) is None:
            unknown.append(source)
        else:
            known.append(match if Path(match.path).exists() else replace(match, path=source.path))
    for recording in known:
        if settings.fps and settings.fps != recording.fps and (recording.fps_assumed or recording.stills):
            raise InputError(
                f"{recording.path}: was ingested at {recording.fps:g} fps; "
                "for another rate, use a new workspace"
            )
    return known, unknown


def _examine(source: Source, settings: IngestSettings) -> Arrival | dict[str, Any]:
    try:
        return Arrival(source, probe(source, settings.fps), source_id(source), *_stamp(source.path))
    except InputError as error:
        return skip_entry(source.path, str(error))
    except OSError as error:
        return skip_entry(source.path, error.strerror or str(error))


def _warn_of_copies(offered: list[Arrival], kept: list[Arrival]) -> None:
    originals = {arrival.id: arrival.source for arrival in kept}
    for arrival in offered:
        if arrival.source != originals[arrival.id]:
            log.warning("%s: is a copy of %s; taken once", arrival.source.path, originals[arrival.id].path)


def _check_requested_size(cube: Cube, settings: IngestSettings) -> None:
    if cube.recordings and settings.size:
        first = cube.recordings[0]
        if working_size(first.height, first.width, settings.size) != (cube.height, cube.width):
            raise InputError(
                f"{cube.workspace.location}: its working size is {cube.height}x{cube.width}; "
                f"for size {settings.size}, use a new workspace"
            )


def _of_this_camera(cube: Cube, arrivals: list[Arrival], skipped: list[dict[str, Any]]) -> list[Arrival]:
    """A camera may record at several sizes, but not in several shapes."""
    kept = []
    for arrival in arrivals:
        first, this = cube.recordings[0] if cube.recordings else arrivals[0].probe, arrival.probe
        if abs(this.width * first.height / (this.height * first.width) - 1) <= _SHAPE_TOLERANCE:
            kept.append(arrival)
        else:
            reason = (
                f"at {this.height}x{this.width}, against {first.height}x{first.width}, "
                "it seems to be from another camera; give it a workspace of its own"
            )
            skipped.append(skip_entry(arrival.source.path, reason))
    return kept


def _named_apart(cube: Cube, arrivals: list[Arrival]) -> list[Arrival]:
    """A recorder may reuse a file name, but a `source` must mean one recording."""
    taken = {recording.name for recording in cube.recordings}
    named = []
    for arrival in arrivals:
        source = arrival.source
        if source.stills:  # each still is named by its own file
            named.append(arrival)
            continue
        name = stem = source.name
        if name in taken and "/" not in name:
            name = stem = f"{Path(source.path).parent.name}/{name}"
        copies = 1
        while name in taken:
            copies += 1
            name = f"{stem} ({copies})"
        taken.add(name)
        named.append(replace(arrival, source=replace(source, name=name)))
    return named


def check_space(intake: Intake) -> int:
    """The bytes that the new frames will take, judged by compressing a few. Raises if they cannot fit."""
    cube, per_frame = intake.cube, []
    for arrival in intake.new[:: -(-len(intake.new) // _SOURCES_TRIED)]:
        decoding = Decoding(arrival.source, cube.height, cube.width)
        frames = [decoded.frame for decoded in islice(decoding, cube.block_frames)]
        planes = [np.stack([frame.luma for frame in frames])] if frames else []
        if frames and all(frame.chroma is not None for frame in frames):
            planes.append(np.stack([np.asarray(frame.chroma) for frame in frames]))
        strips = [
            plane[..., top : top + cube.strip_rows, :]
            for plane in planes
            for top in range(0, plane.shape[-2], cube.strip_rows)
        ]
        per_frame.append(sum(len(compress(strip)) for strip in strips) / max(1, len(frames)))
    needed, free = round(np.mean(per_frame) * intake.expected_frames), cube.workspace.free_bytes()
    if free is not None and needed > free:
        raise DsdeError(
            f"{cube.workspace.location}: not enough space on the disk: the frames need about "
            f"{format_bytes(needed)} and {format_bytes(free)} is free; free some, "
            "choose a smaller --size, or use --no-keep-frames"
        )
    return needed


def format_bytes(size: float) -> str:
    return f"{size / 1e9:.1f} GB" if size >= 1e9 else f"{size / 1e6:.1f} MB"
