"""Deciding, before anything is written, which of the offered footage a cube will take."""

import logging
import shlex
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from statistics import mode
from typing import Any, NamedTuple

from dsde.errors import InputError
from dsde.footage.archive import Archive
from dsde.footage.cameras import Camera, find_cameras
from dsde.footage.clocks import Clock
from dsde.footage.discovery import (
    COPY_MARK,
    Found,
    Selection,
    Skipped,
    Source,
    name_shape,
    natural_key,
    search,
)
from dsde.footage.likeness import Clip, repeated_frames
from dsde.footage.probing import Probe, fingerprint, has_grown, probe
from dsde.footage.sizing import working_size
from dsde.locations import Location
from dsde.runtime.frames import source_of
from dsde.settings.ingest import IngestSettings
from dsde.stages.ingest.times import clock_options, site_timezone, when_recorded
from dsde.store.cube import Cube
from dsde.store.recordings import Recording
from dsde.store.unreadable import Unreadable
from dsde.store.versions import digest
from dsde.store.workspace import Workspace
from dsde.wording import counted

log = logging.getLogger("dsde")

_SHAPE_TOLERANCE = 0.03
_RECORDINGS_BEFORE = 4  # of the cube's last, which new files may overlap and help to read their names
_RECORDINGS_SEARCHED = 64
_JOIN_SECONDS = 2.0
_CAMERAS_NAMED = 12


class NothingUsableError(InputError):
    """Every input had to be skipped."""

    def __init__(self, skipped: list[dict[str, Any]], unreadable: Iterable[Unreadable] = ()) -> None:
        super().__init__(skipped)
        self.skipped, self.unreadable = skipped, list(unreadable)

    def __str__(self) -> str:
        first, others = self.skipped[0], len(self.skipped) - 1
        return f"{first['path']}: {first['reason']}" + (
            f" (and {others} more cannot be used)" if others else ""
        )


@dataclass(frozen=True)
class InputFile:
    """A recording that is not in the cube yet, but for any frames before `start` and from `stop` on."""

    source: Source
    probe: Probe
    clock: Clock | None
    size: int
    modified: float
    start: int = 0
    stop: int | None = None
    continues: tuple[Recording, ...] = ()  # what the cube has of it from before it grew

    @property
    def id(self) -> str:
        whole = _recording_id(self.probe.fingerprint, self.source)
        return digest(whole, self.start) if self.start else whole

    @property
    def expected_frames(self) -> int:
        return (self.probe.expected_frames if self.stop is None else self.stop) - self.start


@dataclass
class IngestPlan:
    """`known` recordings are in the cube already; `changed` are those of them that have moved."""

    cube: Cube
    new: list[InputFile] = field(default_factory=list)
    known: list[Recording] = field(default_factory=list)
    changed: list[Recording] = field(default_factory=list)
    skipped: list[dict[str, Any]] = field(default_factory=list)
    passed_over: list[dict[str, Any]] = field(default_factory=list)
    unreadable: list[Unreadable] = field(default_factory=list)  # when the skipped files were recorded
    timezone: str | None = None  # the site's

    @property
    def expected_frames(self) -> int:
        return sum(file.expected_frames for file in self.new)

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
) -> IngestPlan:
    """Sort the inputs, or just `sources` among them, into new, already ingested, needless and unusable."""
    inputs = list(inputs)
    found = search(inputs) if sources is None else Found(list(sources))
    cube = Cube.find(workspace)
    stored = {"site_timezone": site_timezone(settings, cube), "rotate": checked_rotation(cube, settings)}
    settings = settings.model_copy(update=stored)
    seen = _Recognised(cube, settings, inputs)
    found.sources = [rest for source in found.sources if (rest := seen.what_is_new(source))]
    before = list(cube.recordings[-_RECORDINGS_BEFORE:]) if cube else []
    archive = Archive(found, settings, _earlier_files(cube) if cube else {})
    files = [
        file
        for source, facts in archive.probe_all(archive.sources)
        if (file := seen.input(source, facts, archive))
    ]
    files = _without_copies(files, cube, found)

    if cube is None and files:
        files = _of_this_shape(_commonest_shape(files), files, found)
        cube = Cube.empty(
            workspace, *working_size(files[0].probe.height, files[0].probe.width, settings.size)
        )
    elif cube is not None:
        _check_requested_size(cube, settings)
        files = _of_this_shape(cube.recordings[0], files, found)
    if files and len(cameras := find_cameras(archive, [file.source for file in files])) > 1:
        raise InputError(_several_cameras(inputs, cameras))
    skipped = [skip_entry(*each) for each in sorted(found.skipped)]
    unreadable = when_recorded(found.skipped, archive, before[-1].duration if before else None)
    if cube is None or not (files or seen.known or (cube.recordings and found.sources and not skipped)):
        if skipped:
            raise NothingUsableError(skipped, unreadable)
        raise InputError(f"{', '.join(map(str, inputs)) or 'no input given'}: holds no video or stills")
    for note in archive.notes:
        log.warning("%s", note)
    files = _without_overlaps(files, [*seen.known, *before], settings.fps, found)
    if before and not found.in_chosen_order:
        files = _continuation_first(files, before[-1])
    files = _named_apart(cube, files)
    passed_over = [skip_entry(*each) for each in found.passed_over]
    return IngestPlan(
        cube, files, seen.known, seen.changed, skipped, passed_over, unreadable, settings.site_timezone
    )


def skip_entry(path: str, reason: str) -> dict[str, Any]:
    return {"path": path, "reason": reason.removeprefix(f"{path}: ")}


def _stamp(path: str) -> tuple[int, float]:
    status = Path(path).stat()
    return status.st_size, status.st_mtime


def _recording_id(content: str, source: Source) -> str:
    """Two files are one recording only if both their content and their names agree."""
    return digest(content, source.stills[0] if source.stills else Path(source.path).name)


def _earlier_files(cube: Cube) -> dict[str, float | None]:
    """The lengths of the last few files, and of the last with a clock, which help to read new names."""
    latest = cube.recordings[-_RECORDINGS_SEARCHED:]
    clocked = [each for each in latest if each.clock][-1:]
    return dict(_last_file(cube, each) for each in (*clocked, *latest[-_RECORDINGS_BEFORE:]))


def _last_file(cube: Cube, recording: Recording) -> tuple[str, float | None]:
    if recording.stills:
        return source_of(cube, recording).files[-1], None
    return recording.path, recording.first_time + recording.duration


class _Recognised:
    """Finds what the cube already has of each source."""

    def __init__(self, cube: Cube | None, settings: IngestSettings, inputs: list[Location]) -> None:
        self._cube, self._settings, self._inputs = cube, settings, [Selection.of(each) for each in inputs]
        self.known: list[Recording] = []
        self.changed: list[Recording] = []
        self._moved: set[str] = set()
        self._grown: dict[str, list[Recording]] = {}

    def what_is_new(self, source: Source) -> Source | None:
        if (cube := self._cube) is None:
            return source
        here = before = cube.recordings.find("path", source.path)
        if source.stills:
            here, taken, before = [], set[str](), before or self._follow_stills(cube, source)
            for each in reversed(before):  # back to the first that is older than all that is offered
                stills = source_of(cube, each)
                if here and max(map(natural_key, stills.stills)) < natural_key(source.stills[0]):
                    break
                if not _stills_were_replaced(stills, each):
                    here.append(each)
                    taken.update(stills.stills)
            self._know(here[::-1])
            source = replace(source, stills=tuple(name for name in source.stills if name not in taken))
            if not source.stills:
                return None
        elif same := [each for each in here if (each.size, each.modified) == _stamp(source.path)]:
            self._know(same)
            return None
        content = fingerprint(source)
        alike, own_id = cube.recordings.find("content", content), _recording_id(content, source)
        if moved := [each for each in alike if each.path not in self._moved and self._has_left(each, source)]:
            name = Path(source.path).name
            old = min(moved, key=lambda each: each.id != own_id and Path(each.path).name != name)
            pieces = [old] if source.stills else [each for each in moved if each.path == old.path]
            self._moved.update(() if source.stills else [old.path])
            self._know([replace(each, path=source.path) for each in pieces], changed=True)
        elif copied := [each for each in alike if each.id == own_id or each.path == source.path]:
            self._know(copied)
        else:
            if here and has_grown(source, here[-1].size, here[-1].content, here[-1].opening):
                self._grown[source.path] = [each for each in here if each.name == here[-1].name]
            elif before and not (source.stills and here):
                log.warning("%s: has changed since it was ingested, so it is added again", source.path)
            return source
        return None

    def _has_left(self, recording: Recording, source: Source) -> bool:
        """Whether it has gone, or was copied from a place that is no longer the footage."""
        old = Path(recording.path)
        is_copy = recording.stills or old.name == Path(source.path).name
        return not old.exists() or (is_copy and not any(each.holds(old) for each in self._inputs))

    def _follow_stills(self, cube: Cube, source: Source) -> list[Recording]:
        """A folder of stills is taken in batches. If it holds the latest of another, all have moved here."""
        latest = {each.path: each for each in cube.recordings.find("name", source.name) if each.stills}
        for old, last in latest.items():
            here = replace(source_of(cube, last), path=source.path)
            if self._has_left(last, source) and fingerprint(here) == last.content:
                moved = [replace(each, path=source.path) for each in cube.recordings.find("path", old)]
                self.changed += moved
                return moved
        return []

    def input(self, source: Source, facts: Probe, archive: Archive) -> InputFile | None:
        try:
            file = InputFile(source, facts, archive.clock(source), *_stamp(source.path))
        except OSError as error:
            archive.found.skipped.append(Skipped(source.path, error.strerror or str(error)))
            return None
        if not (pieces := self._grown.get(source.path)):
            return file
        start = pieces[-1].first_frame + pieces[-1].frames
        file = replace(
            file, source=replace(source, name=pieces[-1].name), start=start, continues=tuple(pieces)
        )
        if file.expected_frames > 0:
            return file
        self._know(as_part_of(file), changed=True)  # only its header was finished
        return None

    def _know(self, recordings: list[Recording], *, changed: bool = False) -> None:
        fps, options = self._settings.fps, clock_options(self._settings)
        for each in recordings:
            if fps and fps not in (each.fps, each.fps_setting):
                raise InputError(
                    f"{each.path}: was ingested at {each.fps:g} fps; for another rate, use a new workspace"
                )
            if options and options != each.clock_options:
                earlier = each.clock_options or "no option"
                raise InputError(
                    f"{each.path}: its time was read with {earlier}; for {options}, use a new workspace"
                )
        self.known += recordings
        self.changed += recordings if changed else []


def as_part_of(file: InputFile) -> list[Recording]:
    """What was taken of a file before it grew. Any damage that is left is reported with the rest of it."""
    now = [
        replace(each, size=file.size, modified=file.modified, content=file.probe.fingerprint)
        for each in file.continues
    ]
    return [replace(each, lost_frames=0, problems=[]) for each in now]


def _stills_were_replaced(source: Source, recording: Recording) -> bool:
    """Not so if some are merely gone: a recorder deletes its oldest."""
    return all(Path(file).exists() for file in source.files) and fingerprint(source) != recording.content


def _without_copies(files: list[InputFile], cube: Cube | None, found: Found) -> list[InputFile]:
    """The same bytes are a copy if they have the same time; or, with no time, the same name but for "(1)"."""

    def identity(content: str, file: str, instant: float | None) -> tuple[str, float | str]:
        return content, COPY_MARK.sub("", Path(file).name) if instant is None else round(instant)

    originals: dict[tuple[str, float | str], str] = {}
    copies = set()
    for place in sorted(range(len(files)), key=lambda place: len(files[place].source.path)):
        file = files[place]
        for each in cube.recordings.find("content", file.probe.fingerprint) if cube else ():
            start = None if each.instant is None else each.instant - each.first_time
            originals[identity(each.content, each.path, start)] = each.path
        key = identity(file.probe.fingerprint, file.source.files[0], file.clock and file.clock.instant)
        if original := originals.get(key) or originals.get((file.id, "")):
            copies.add(place)
            found.passed_over.append(Skipped(file.source.path, f"a copy: of {original}"))
        else:
            originals[key] = originals[file.id, ""] = file.source.path
    return [file for place, file in enumerate(files) if place not in copies]


class _Stretch(NamedTuple):
    """When a video was recorded, in seconds since 1970. `place` is among the new files, if it is new."""

    start: float
    end: float
    path: str
    place: int | None


def _without_overlaps(
    files: list[InputFile], known: list[Recording], fps: float | None, found: Found
) -> list[InputFile]:
    """Frames that two videos share are taken from the one that the cube has, or else from the earlier."""
    stretches = [
        _Stretch(file.clock.instant, file.clock.instant + file.probe.duration, file.source.path, place)
        for place, file in enumerate(files)
        if file.clock and not file.source.stills
    ]
    new_paths = {each.path for each in stretches}
    stretches += [
        _Stretch(each.instant - each.first_time, each.instant + each.duration, each.path, None)
        for each in known
        if stretches and each.instant is not None and not each.stills and each.path not in new_paths
    ]
    files, furthest = list(files), None
    for later in sorted(stretches, key=lambda each: (each.start, each.place is not None, -each.end)):
        earlier, count = furthest, 0
        if earlier and (place := earlier.place if later.place is None else later.place) is not None:
            count = _shared_frames(earlier, later, files, fps)
            file = files[place]
            if count and later.place is not None:
                files[place] = replace(file, start=max(count, file.start))
            elif count and later.end > earlier.end:
                files[place] = replace(file, stop=max(file.probe.expected_frames - count, file.start))
            if (lost := file.expected_frames - files[place].expected_frames) > 0:
                other = (earlier if later.place is not None else later).path
                reason = f"an overlap: {counted(lost, 'frame')} that {other} has too"
                found.passed_over.append(Skipped(file.source.path, reason))
        if furthest is None or later.end > furthest.end:
            furthest = later
    return [file for file in files if file.expected_frames > 0 or not (file.start or file.stop is not None)]


def _shared_frames(earlier: _Stretch, later: _Stretch, files: list[InputFile], fps: float | None) -> int:
    new = [files[each.place] for each in (earlier, later) if each.place is not None]
    clocks = [file.clock for file in new if file.clock]
    precision = max(clock.precision for clock in clocks)
    if earlier.end - later.start < max(precision, 1 / new[0].probe.fps) - 0.5 / new[0].probe.fps:
        return 0  # names are rounded, so that files which join seem to overlap a little
    names = {name_shape(COPY_MARK.sub("", Path(each.path).name)) for each in (earlier, later)}
    is_sure = all(clock.reading for clock in clocks) and not any(file.probe.fps_assumed for file in new)
    with suppress(InputError, OSError):  # the recorder may have deleted the earlier one
        first, second = (
            Clip(source := Source(each.path, "", rotate=new[0].source.rotate), probe(source, fps))
            if each.place is None
            else Clip(files[each.place].source, files[each.place].probe)
            for each in (earlier, later)
        )
        after = later.start - earlier.start
        trust = is_sure and (len(names) == 1 or after >= 1)
        return repeated_frames(first, second, after, min(precision, 10) + 0.5, fps, trust_clocks=trust)
    return 0


def _continuation_first(files: list[InputFile], last: Recording) -> list[InputFile]:
    """What runs on from the cube's last recording goes before any late upload, so that no act is cut."""
    reached, chain, rest = last.ended, [], []
    for file in files:
        start = file.clock and file.clock.instant + file.start / file.probe.fps
        if file.clock and start and abs(start - reached) <= max(_JOIN_SECONDS, file.clock.precision):
            chain.append(file)
            reached = file.clock.instant + file.probe.duration
        else:
            rest.append(file)
    return chain + rest


def _several_cameras(inputs: list[Location], cameras: list[Camera]) -> str:
    shown = cameras[:_CAMERAS_NAMED]
    names = ", ".join(camera.name for camera in shown) + (" and more" if len(shown) < len(cameras) else "")
    given = shlex.quote(str(inputs[0])) if len(inputs) == 1 else "FOLDER"
    example = f"dsde run {shlex.quote(cameras[0].footage)} -o {shlex.quote(cameras[0].name)}"
    return (
        f"{', '.join(map(str, inputs[:3]))}: holds {len(cameras)} cameras ({names}), which {cameras[0].why}. "
        f"Each needs its own workspace: `dsde init {given}` sets up all, and `{example}` runs one. "
        "If they are one camera, add --one-camera"
    )


def checked_rotation(cube: Cube | None, settings: IngestSettings) -> int | None:
    """A workspace keeps its first rotation, since its model, boxes and rules depend on it."""
    if cube is None:
        return settings.rotate
    if settings.rotate not in (None, stored := cube.recordings[-1].rotate):
        raise InputError(
            f"{cube.workspace.location}: was made with rotate = {stored}; "
            f"for {settings.rotate}, use a new workspace"
        )
    return stored


def _check_requested_size(cube: Cube, settings: IngestSettings) -> None:
    if settings.size:
        first = cube.recordings[0]
        if working_size(first.height, first.width, settings.size) != (cube.height, cube.width):
            raise InputError(
                f"{cube.workspace.location}: its working size is {cube.height}x{cube.width}; "
                f"for size {settings.size}, use a new workspace"
            )


def _commonest_shape(files: list[InputFile]) -> Probe:
    shapes = [round(file.probe.width / file.probe.height, 1) for file in files]
    return files[shapes.index(mode(shapes))].probe


def _of_this_shape(first: Probe | Recording, files: list[InputFile], found: Found) -> list[InputFile]:
    """A camera may record at several sizes, but not in several shapes."""
    kept = []
    for file in files:
        this = file.probe
        if abs(this.width * first.height / (this.height * first.width) - 1) <= _SHAPE_TOLERANCE:
            kept.append(file)
        else:
            reason = (
                f"at {this.height}x{this.width}, against {first.height}x{first.width}, "
                "it seems to be from another camera; give it a workspace of its own"
            )
            found.skipped.append(Skipped(file.source.path, reason))
    return kept


def _named_apart(cube: Cube, files: list[InputFile]) -> list[InputFile]:
    """A recorder may reuse a file name, but a `source` must mean one file."""
    given: dict[str, bool] = defaultdict(bool)

    def is_taken(name: str) -> bool:
        return given[name] or bool(cube.recordings.find("name", name))

    named = []
    for file in files:
        source = file.source
        if source.stills or file.continues:  # each still is named by its own file
            named.append(file)
            continue
        name = stem = source.name
        if "/" not in name and is_taken(name):
            name = stem = f"{Path(source.path).parent.name}/{name}"
        copies = 1
        while is_taken(name):
            copies += 1
            name = f"{stem} ({copies})"
        given[name] = True
        named.append(replace(file, source=replace(source, name=name)))
    return named
