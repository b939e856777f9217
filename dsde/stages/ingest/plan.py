"""Deciding, before anything is written, which of the offered footage a cube will take."""

import logging
from collections import defaultdict
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from pathlib import Path
from statistics import mode
from typing import Any

from dsde.errors import InputError
from dsde.footage.discovery import Source, find_footage
from dsde.footage.probing import Probe, fingerprint, probe
from dsde.footage.sizing import working_size
from dsde.locations import Location
from dsde.runtime.frames import source_of
from dsde.settings.ingest import IngestSettings
from dsde.store.cube import Cube
from dsde.store.recordings import Recording
from dsde.store.versions import digest
from dsde.store.workspace import Workspace

log = logging.getLogger("dsde")

_SHAPE_TOLERANCE = 0.03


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

    @property
    def source_size(self) -> tuple[int, int]:
        """The first recording's, in which regions are drawn."""
        first = self.cube.recordings[0] if self.cube.recordings else self.new[0].probe
        return first.height, first.width


def survey(
    inputs: Iterable[Location],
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
    arrivals = _each_once([each for each in examined if isinstance(each, Arrival)])
    skipped = [skip_entry(path, reason) for path, reason in unlisted]
    skipped += [each for each in examined if isinstance(each, dict)]

    if cube is None and arrivals:
        arrivals = _of_this_camera(_commonest_shape(arrivals), arrivals, skipped)
        first = arrivals[0].probe
        cube = Cube.empty(workspace, *working_size(first.height, first.width, settings.size))
    elif cube is not None:
        _check_requested_size(cube, settings)
        arrivals = _of_this_camera(cube.recordings[0], arrivals, skipped)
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


def _recording_id(content: str, source: Source) -> str:
    """Two files are one recording only if both their content and their names agree."""
    return digest(content, source.stills[0] if source.stills else Path(source.path).name)


def _recognise(
    cube: Cube, sources: list[Source], settings: IngestSettings
) -> tuple[list[Recording], list[Source]]:
    """The recordings among `sources` that the cube holds, and what is left of the sources."""
    by_path, by_content = defaultdict(list), defaultdict(list)
    for recording in cube.recordings:
        by_path[recording.path].append(recording)
        by_content[recording.content].append(recording)
    known, unknown = [], []
    for source in sources:
        here = by_path[source.path]
        if source.stills:
            here = [each for each in here if not _stills_were_replaced(source_of(cube, each), each)]
            taken = {name for each in here for name in cube.timing(each)["offered"]}
            known += here
            source = replace(source, stills=tuple(name for name in source.stills if name not in taken))
            if not source.stills:
                continue
        elif same := [each for each in here if (each.size, each.modified) == _stamp(source.path)]:
            known += same
            continue
        content = fingerprint(source)
        if moved := [each for each in by_content[content] if not Path(each.path).exists()]:
            match = min(moved, key=lambda each: each.id != _recording_id(content, source))
            by_content[content].remove(match)
            known.append(replace(match, path=source.path))
        elif copied := [each for each in cube.recordings if each.id == _recording_id(content, source)]:
            known += copied
        else:
            unknown.append(source)
            if by_path[source.path] and not (source.stills and here):
                log.warning("%s: has changed since it was ingested, so it is added again", source.path)
    for recording in known:
        if settings.fps and settings.fps != recording.fps and (recording.fps_assumed or recording.stills):
            raise InputError(
                f"{recording.path}: was ingested at {recording.fps:g} fps; "
                "for another rate, use a new workspace"
            )
    return known, unknown


def _stills_were_replaced(source: Source, recording: Recording) -> bool:
    """Not so if some are merely gone: a recorder deletes its oldest."""
    all_there = all(Path(source.path, name).exists() for name in source.stills)
    return all_there and fingerprint(source) != recording.content


def _examine(source: Source, settings: IngestSettings) -> Arrival | dict[str, Any]:
    try:
        found = probe(source, settings.fps)
        return Arrival(source, found, _recording_id(found.fingerprint, source), *_stamp(source.path))
    except InputError as error:
        return skip_entry(source.path, str(error))
    except OSError as error:
        return skip_entry(source.path, error.strerror or str(error))


def _each_once(arrivals: list[Arrival]) -> list[Arrival]:
    originals: dict[str, Arrival] = {}
    for arrival in arrivals:
        if (original := originals.setdefault(arrival.id, arrival)) is not arrival:
            log.warning("%s: is a copy of %s; taken once", arrival.source.path, original.source.path)
    return list(originals.values())


def _check_requested_size(cube: Cube, settings: IngestSettings) -> None:
    if settings.size:
        first = cube.recordings[0]
        if working_size(first.height, first.width, settings.size) != (cube.height, cube.width):
            raise InputError(
                f"{cube.workspace.location}: its working size is {cube.height}x{cube.width}; "
                f"for size {settings.size}, use a new workspace"
            )


def _commonest_shape(arrivals: list[Arrival]) -> Probe:
    shapes = [round(arrival.probe.width / arrival.probe.height, 1) for arrival in arrivals]
    return arrivals[shapes.index(mode(shapes))].probe


def _of_this_camera(
    first: Probe | Recording, arrivals: list[Arrival], skipped: list[dict[str, Any]]
) -> list[Arrival]:
    """A camera may record at several sizes, but not in several shapes."""
    kept = []
    for arrival in arrivals:
        this = arrival.probe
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
