"""Finds the recordings among the paths that a user gave."""

import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from dsde.errors import InputError
from dsde.locations import Location

STILL_SUFFIXES = frozenset(
    {".bmp", ".jp2", ".jpeg", ".jpg", ".pgm", ".png", ".pnm", ".ppm", ".tif", ".tiff", ".webp"}
)
VIDEO_SUFFIXES = frozenset(
    {".264", ".265", ".3g2", ".3gp", ".asf", ".avi", ".dav", ".divx", ".dv", ".f4v", ".flv", ".h264"}
    | {".h265", ".hevc", ".ifv", ".ivf", ".m2t", ".m2ts", ".m2v", ".m4v", ".mjpeg", ".mjpg", ".mkv"}
    | {".mov", ".mp4", ".mpeg", ".mpg", ".mts", ".mxf", ".nut", ".ogv", ".ps", ".ts", ".vob", ".webm"}
    | {".wmv", ".y4m"}
)
_SYSTEM_FOLDERS = frozenset(
    {"@eadir", "#recycle", "$recycle.bin", "__macosx", "lost+found", "system volume information"}
)
# Fewer pictures than this beside other footage are snapshots or masks, not a recording.
_FEWEST_STILLS = 10


@dataclass(frozen=True)
class Source:
    """One recording: a video file, or a folder and the names of its stills in order.

    `name` is relative to the input folder; it is "." for stills that lie in the input folder itself.
    """

    path: str
    name: str
    stills: tuple[str, ...] = ()


class Skipped(NamedTuple):
    path: str
    reason: str


def natural_key(name: str) -> tuple[list[str | int], str]:
    """Sorts f2 before f10."""
    parts = re.split(r"([0-9]+)", name.casefold())
    return [int(part) if place % 2 else part for place, part in enumerate(parts)], name


def printable(name: str) -> str:
    """A file name as valid Unicode, even if the file system holds it in a legacy code page."""
    return os.fsencode(name).decode("utf-8", "backslashreplace")


def find_footage(inputs: Iterable[Location]) -> tuple[list[Source], list[Skipped]]:
    """The recordings in `inputs`, each once, and whatever could not be looked at."""
    paths = _in_order([_existing(given) for given in inputs])
    loose_stills: dict[Path, list[str]] = {}
    for path in paths:
        if _is_still(path) and path.is_file():
            loose_stills.setdefault(path.parent, []).append(path.name)

    sources: list[Source] = []
    skipped: list[Skipped] = []
    for path in paths:
        if path.is_dir():
            sources += _search(path, skipped)
        elif not _is_still(path):
            sources.append(Source(str(path), printable(path.name)))
        elif names := loose_stills.pop(path.parent, None):
            sources.append(Source(str(path.parent), ".", tuple(sorted(set(names), key=natural_key))))
    return _named_apart(_each_once(sources)), skipped


def _existing(given: Location) -> Path:
    if "://" in str(given):
        raise InputError(f"{given}: footage must be a file or folder on this machine, not a URL")
    # Not resolve(): a link keeps its own name, which may hold the recording's time.
    path = Path(os.path.normpath(Path(given).expanduser().absolute()))
    try:
        if not str(given) or not path.exists():
            raise InputError(f"{given}: no such file or folder")
    except OSError as error:
        raise InputError(f"{given}: {error.strerror}") from None
    if not (path.is_file() or path.is_dir()):
        raise InputError(f"{given}: not a regular file or folder")
    return path


def _in_order(paths: list[Path]) -> list[Path]:
    """Keep an order that the user chose, but mend a shell's, which puts clip10 before clip2."""
    names = [str(path) for path in paths]
    if names in (sorted(names), sorted(names, key=str.casefold)):
        return sorted(paths, key=lambda path: natural_key(str(path)))
    return paths


def _is_still(path: Path) -> bool:
    return path.suffix.lower() in STILL_SUFFIXES


def _search(root: Path, skipped: list[Skipped]) -> list[Source]:
    found: list[Source] = []
    for folder, files in _walk(root, set(), skipped):
        videos = [file for file in files if file.suffix.lower() in VIDEO_SUFFIXES]
        for video in videos:
            if video.is_file():
                found.append(Source(str(video), printable(video.relative_to(root).as_posix())))
            else:
                skipped.append(Skipped(str(video), "a broken link, or not a regular file"))
        thumbnail_stems = {video.stem for video in videos} | {video.name for video in videos}
        stills = tuple(file.name for file in files if _is_still(file) and file.stem not in thumbnail_stems)
        if stills:
            found.append(Source(str(folder), printable(folder.relative_to(root).as_posix()), stills))
    recordings = [source for source in found if not 0 < len(source.stills) < _FEWEST_STILLS]
    return sorted(recordings or found, key=lambda source: natural_key(source.name))


def _walk(folder: Path, seen: set[Path], skipped: list[Skipped]) -> Iterator[tuple[Path, list[Path]]]:
    """Each folder with its visible files in order. Follows links, but never round a loop."""
    if (real := folder.resolve()) in seen:
        return
    seen.add(real)
    try:
        with os.scandir(folder) as listing:
            is_folder = {entry.name: entry.is_dir() for entry in listing if not entry.name.startswith(".")}
    except OSError as error:
        skipped.append(Skipped(str(folder), f"cannot be listed: {error.strerror}"))
        return
    names = sorted(is_folder, key=natural_key)
    yield folder, [folder / name for name in names if not is_folder[name]]
    for name in names:
        if is_folder[name] and _may_hold_footage(folder / name):
            yield from _walk(folder / name, seen, skipped)


def _may_hold_footage(folder: Path) -> bool:
    is_workspace = os.path.lexists(folder / "frames.zarr")
    return not (is_workspace or folder.suffix == ".zarr" or folder.name.lower() in _SYSTEM_FOLDERS)


def _each_once(sources: list[Source]) -> list[Source]:
    """Drop what was given twice, by any route: a link, or a file and also its folder."""
    taken: set[Path] = set()
    kept = []
    for source in sources:
        real = Path(source.path).resolve()
        files = [real / name for name in source.stills] or [real]
        new = [file for file in files if file not in taken]
        taken.update(new)
        if new:
            kept.append(replace(source, stills=tuple(file.name for file in new if source.stills)))
    return kept


def _named_apart(sources: list[Source]) -> list[Source]:
    """Lengthen the names that clash, such as those of monday/cam.mp4 and tuesday/cam.mp4."""
    for _ in range(max((len(Path(source.path).parts) for source in sources), default=0)):
        uses = Counter(source.name for source in sources)
        if len(uses) == len(sources):
            break
        sources = [_with_parent(source) if uses[source.name] > 1 else source for source in sources]
    return sources


def _with_parent(source: Source) -> Source:
    depth = len(PurePosixPath(source.name).parts) + 1
    return replace(source, name=printable("/".join(Path(source.path).parts[1:][-depth:])))
