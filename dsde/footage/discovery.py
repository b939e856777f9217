"""Finds the footage among the paths that a user gave, and accounts for every other file."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from functools import cache
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from dsde.errors import InputError
from dsde.footage.clocks import clock_from_path
from dsde.locations import Location
from dsde.settings.base import shortened
from dsde.settings.ingest import MOST_ALTERNATIVES

STILL_SUFFIXES = frozenset(
    {".bmp", ".jp2", ".jpeg", ".jpg", ".pgm", ".png", ".pnm", ".ppm", ".tif", ".tiff", ".webp"}
)
FRAGMENT_SUFFIXES = frozenset({".cmfv", ".fmp4", ".m4s"})
VIDEO_SUFFIXES = FRAGMENT_SUFFIXES | frozenset(
    {".264", ".265", ".266", ".3g2", ".3gp", ".asf", ".avi", ".dav", ".divx", ".dv", ".f4v", ".flv", ".h264"}
    | {".h265", ".hevc", ".ifv", ".ivf", ".lvf", ".m2t", ".m2ts", ".m2v", ".m4v", ".mjpeg", ".mjpg", ".mkv"}
    | {".mov", ".mp4", ".mpeg", ".mpg", ".mts", ".mxf", ".mxg", ".nut", ".nuv", ".ogv", ".ps", ".sdr2"}
    | {".ts", ".v264", ".vob", ".webm", ".wmv", ".wtv", ".y4m"}
)
# Fewer pictures than this beside other footage are snapshots or masks, not a recording.
FEWEST_STILLS = 10
# The header that the fragments of an MP4 stream share.
INIT_SEGMENT = re.compile(r"(?:^|[\W_])init(?:[\W_]\w*|\d*)\.(?:mp4|m4s|m4v|cmfv)$", re.I)

# What a browser or a file manager adds to the name of a second download.
COPY_MARK = re.compile(r"(?: ?\(\d+\)|[ _]-? ?copy(?: ?\(?\d+\)?)?)(?=\.\w+$)", re.I)

_SYSTEM_FOLDERS = frozenset(
    {"@eadir", "#recycle", "$recycle.bin", "__macosx", "lost+found", "system volume information"}
)
_PREVIEW_FOLDERS = frozenset({"preview", "previews", "thumb", "thumbs", "thumbnail", "thumbnails"})
_PAINTED = re.compile(r"analy[sz]|annotat|box|debug|detect|mask|overlay|preview|small|thumb|^m$", re.I)
_NUMBERED = re.compile(r"(.*\d)(\D*)$", re.S)
_NUMBERS = re.compile(r"([0-9]+)")
_WILDCARD = re.compile(r"[*?\[]|\{.*,.*\}")


@dataclass(frozen=True, slots=True)
class Source:
    """One recording: a video file, or a folder and the names of its stills in order.

    `name` is relative to the input folder; it is "." for stills that lie in the input folder itself.
    Once the archive's clocks are read, stills have their `times`, in seconds from the first, and a `rate`.
    """

    path: str
    name: str
    stills: tuple[str, ...] = ()
    times: tuple[float, ...] = ()
    rate: float | None = None
    rotate: int = 0  # degrees clockwise, on top of any turn that the files ask for

    @property
    def files(self) -> list[str]:
        return [f"{self.path}{os.sep}{name}" for name in self.stills] or [self.path]


class Skipped(NamedTuple):
    path: str
    reason: str


@dataclass
class Found:
    """`skipped` may have been footage and cannot be read. `passed_over` is known to be none."""

    sources: list[Source] = field(default_factory=list)
    skipped: list[Skipped] = field(default_factory=list)
    passed_over: list[Skipped] = field(default_factory=list)
    folders: list[str] = field(default_factory=list)  # those that were searched
    in_chosen_order: bool = False


def natural_key(name: str) -> tuple[list[str | int], str]:
    """Sorts f2 before f10."""
    parts = _NUMBERS.split(name.casefold())
    return [int(part) if place % 2 else part for place, part in enumerate(parts)], name


def name_shape(name: str) -> str:
    """A name less its numbers: what the files of one series have in common."""
    return _NUMBERS.sub("#", name)


def printable(name: str) -> str:
    """A file name as valid Unicode, even if the file system holds it in a legacy code page."""
    return os.fsencode(name).decode("utf-8", "backslashreplace")


@dataclass(frozen=True)
class Selection:
    """A file, a folder, or the part of a folder that a pattern such as `nvr/*/*/door` picks.

    `**` stands for any folders and `{a,b}` for either. A pattern that picks a folder picks all below it.
    """

    root: Path
    patterns: tuple[tuple[str, ...], ...] = ((),)

    @classmethod
    def of(cls, given: Location) -> "Selection":
        if "://" in str(given):
            raise InputError(f"{given}: footage must be a file or folder on this machine, not a URL")
        # Not resolve(): a link keeps its own name, which may hold the recording's time.
        path = root = Path(os.path.normpath(Path(given).expanduser().absolute()))
        try:
            while not root.exists() and _WILDCARD.search(str(root)):
                root = root.parent
            wild = "/".join(path.parts[len(root.parts) :])
            if not str(given) or not root.exists() or (wild and not root.is_dir()):
                raise InputError(f"{given}: no such file or folder")
        except OSError as error:
            raise InputError(f"{given}: {error.strerror}") from None
        if not (root.is_file() or root.is_dir()):
            raise InputError(f"{given}: not a regular file or folder")
        return cls(root, tuple(tuple(each.split("/")) for each in _alternatives(wild))) if wild else cls(root)

    @classmethod
    def by_pattern(cls, given: str) -> "Selection":
        """Of an absolute path or pattern, without a look at the disk."""
        path = Path(given)
        patterns = {"/".join(path.parts[1:]), *_alternatives("/".join(path.parts[1:]))}
        return cls(Path(path.anchor), tuple(tuple(filter(None, each.split("/"))) for each in patterns))

    def enters(self, folder: Path) -> bool:
        """Whether anything in this folder can be picked."""
        parts = folder.parts[len(self.root.parts) :]
        return any(_fits(parts, pattern, so_far=True) for pattern in self.patterns)

    def holds(self, path: Path) -> bool:
        """Whether this file, or this folder of stills, is among what is picked."""
        parts = path.parts[len(self.root.parts) :]
        return path.is_relative_to(self.root) and any(_fits(parts, pattern) for pattern in self.patterns)

    def picks(self, folder: Path, names: Iterable[str]) -> list[str]:
        """Those of a folder's files that are picked."""
        parts = folder.parts[len(self.root.parts) :]
        if any(_fits(parts, pattern) for pattern in self.patterns):
            return list(names)
        return [name for name in names if any(_fits((*parts, name), each) for each in self.patterns)]


def _alternatives(pattern: str) -> list[str]:
    patterns, plain = [pattern], []
    for each in patterns:
        if not (braces := re.search(r"\{([^{},]*,[^{}]*)\}", each)):
            plain.append(each)
            continue
        patterns += (
            each[: braces.start()] + choice + each[braces.end() :] for choice in braces[1].split(",")
        )
        if len(patterns) > 2 * MOST_ALTERNATIVES:
            raise InputError(f"{shortened(pattern)}: its braces give over {MOST_ALTERNATIVES:,} patterns")
    return plain


def _fits(parts: Sequence[str], pattern: Sequence[str], *, so_far: bool = False) -> bool:
    if not pattern or not parts:
        return not pattern or so_far
    if pattern[0] == "**":
        return so_far or any(_fits(parts[skip:], pattern[1:]) for skip in range(len(parts)))
    is_same = parts[0] == pattern[0] or fnmatchcase(parts[0], pattern[0])
    return is_same and _fits(parts[1:], pattern[1:], so_far=so_far)


def find_footage(inputs: Iterable[Location]) -> tuple[list[Source], list[Skipped]]:
    """The recordings in `inputs`, each once, and whatever could not be looked at."""
    found = search(inputs)
    return found.sources, found.skipped


def search(inputs: Iterable[Location]) -> Found:
    """Sort every file in `inputs` by its name alone. None is opened."""
    selections = [Selection.of(given) for given in inputs]
    roots = [str(each.root) for each in selections]
    # Keep an order that the user chose, but mend a shell's, which puts clip10 before clip2.
    orders = sorted(roots), sorted(roots, key=str.casefold), sorted(roots, key=natural_key)
    found = Found(in_chosen_order=roots not in orders)
    if not found.in_chosen_order:
        selections.sort(key=lambda each: natural_key(str(each.root)))
    loose_stills: dict[Path, list[str]] = defaultdict(list)
    for path in (each.root for each in selections):
        if _suffix(path.name) in STILL_SUFFIXES and path.is_file():
            loose_stills[path.parent].append(path.name)

    for selection in selections:
        path = selection.root
        if path.is_dir():
            found.folders.append(str(path))
            found.sources += _search_folder(selection, found)
        elif len(selections) > 1 and INIT_SEGMENT.search(path.name):
            continue
        elif _suffix(path.name) not in STILL_SUFFIXES:
            found.sources.append(Source(str(path), printable(path.name)))
        elif names := loose_stills.pop(path.parent, None):
            found.sources.append(Source(str(path.parent), ".", tuple(sorted(set(names), key=natural_key))))
    found.sources = _named_apart(_each_once(found.sources))
    return found


def _suffix(name: str) -> str:
    return name[name.rfind(".") :].lower()


def _search_folder(selection: Selection, found: Found) -> list[Source]:
    sources: list[Source] = []
    for folder, names in _walk(selection, selection.root, set(), found):
        here, skipped = sources_in(selection.root, folder, names, found.passed_over)
        sources += here
        found.skipped += skipped
    # A series that a recorder spreads over many folders is footage, however few each folder holds.
    series = Counter(name_shape(name) for source in sources for name in source.stills)
    few = {
        source.path
        for source in sources
        if are_snapshots(source)
        and not ("#" in (shape := name_shape(source.stills[0])) and series[shape] >= FEWEST_STILLS)
    }
    beside_video = {source.path.rpartition(os.sep)[0] for source in sources if not source.stills}
    few |= {each.path for each in sources if each.path in beside_video and len(each.stills) < FEWEST_STILLS}
    if few and len(few) < len(sources):
        snapshots = (file for source in sources if source.path in few for file in source.files)
        found.passed_over += (Skipped(file, "a snapshot beside other footage") for file in snapshots)
        sources = [source for source in sources if source.path not in few]
    return sorted(sources, key=lambda source: natural_key(source.name))


def are_snapshots(source: Source) -> bool:
    """Whether these are too few stills to be footage, and have no time of their own to say otherwise."""
    return 0 < len(source.stills) < FEWEST_STILLS and clock_from_path(source.files[0]) is None


def sources_in(
    root: Path, folder: Path, names: Iterable[str], passed_over: list[Skipped] | None = None
) -> tuple[list[Source], list[Skipped]]:
    """The footage among these files of one folder, named relative to `root`; its stills are one Source."""
    within = folder.relative_to(root).as_posix()
    place, prefix = str(folder).rstrip(os.sep) + os.sep, f"{within}/"
    videos, stills, reasons = [], [], {}
    for name in sorted(names, key=natural_key):
        if name.startswith("."):
            reasons[name] = "a hidden file"
        elif (suffix := _suffix(name)) in STILL_SUFFIXES:
            stills.append(name)
        elif suffix not in VIDEO_SUFFIXES:
            reasons[name] = "no video or picture, by its extension"
        elif not INIT_SEGMENT.search(name):  # which is read with each of its fragments
            videos.append(name)
    reasons |= _derived_stills(stills, videos)
    if passed_over is not None:
        passed_over += (Skipped(place + name, reason) for name, reason in reasons.items())

    sources, skipped = [], []
    for name in videos:
        if os.path.isfile(place + name):  # noqa: PTH113 (a Path for each of a million files is slow)
            sources.append(Source(place + name, printable(name if within == "." else prefix + name)))
        else:
            skipped.append(Skipped(place + name, "a broken link, or not a regular file"))
    if kept := tuple(name for name in stills if name not in reasons):
        sources.append(Source(str(folder), printable(within), kept))
    return sources, skipped


def _derived_stills(stills: list[str], videos: list[str]) -> dict[str, str]:
    """The pictures that a recorder made from its footage, each with what it is."""
    if not stills:
        return {}
    of_videos = {video.rpartition(".")[0] for video in videos} | set(videos)
    reasons, unnumbered, every = {}, [], set(stills)
    by_ending: dict[str, dict[str, str]] = defaultdict(dict)
    for name in stills:
        stem = name.rpartition(".")[0]
        numbered = _NUMBERED.match(stem)
        if stem in of_videos or (numbered and numbered[1] in of_videos) or Path(stem).stem in of_videos:
            reasons[name] = "a video's thumbnail"
        elif (first := COPY_MARK.sub("", name)) != name and first in every and _NUMBERS.search(first):
            reasons[name] = "a second download"
        elif numbered:
            by_ending[numbered[2]][numbered[1]] = name
        else:
            unnumbered.append(name)
    if len(stills) - len(unnumbered) >= max(FEWEST_STILLS, 2 * len(unnumbered)) or by_ending.keys() - {""}:
        reasons |= dict.fromkeys(unnumbered, "a snapshot beside other footage")

    def is_painted(ending: str) -> bool:
        return bool(_PAINTED.search(ending))

    # 00075-analyse.jpg beside 00075-capture.jpg
    main = min(by_ending, key=lambda each: (is_painted(each), -len(by_ending[each]), len(each)), default="")
    for ending, series in by_ending.items():
        twins = series.keys() & by_ending[main].keys()
        if ending != main and (is_painted(ending) or not main):
            reasons |= {
                series[number]: "a painted or reduced copy of another still" for number in sorted(twins)
            }
    return reasons


def _walk(
    selection: Selection, folder: Path, seen: set[Path], found: Found
) -> Iterator[tuple[Path, list[str]]]:
    """Each folder with the names of its picked files. Follows links, but never round a loop."""
    if (real := folder.resolve()) in seen:
        return
    seen.add(real)
    try:
        with os.scandir(folder) as listing:
            is_folder = {entry.name: entry.is_dir() for entry in listing}
    except OSError as error:
        found.skipped.append(Skipped(str(folder), f"cannot be listed: {error.strerror}"))
        return
    yield folder, selection.picks(folder, (name for name in is_folder if not is_folder[name]))
    for name in sorted((name for name in is_folder if is_folder[name]), key=natural_key):
        if not selection.enters(inner := folder / name):
            continue
        if reason := _why_no_footage(inner):
            found.passed_over.append(Skipped(str(inner), reason))
        else:
            yield from _walk(selection, inner, seen, found)


def may_hold_footage(folder: Path) -> bool:
    return _why_no_footage(folder) is None


def _why_no_footage(folder: Path) -> str | None:
    if folder.name.startswith(".") or folder.name.lower() in _SYSTEM_FOLDERS:
        return "a hidden or system folder"
    if folder.name.lower() in _PREVIEW_FOLDERS:
        return "a folder of previews"
    if folder.suffix == ".zarr" or os.path.lexists(folder / "frames.zarr"):
        return "a workspace"
    return None


def _each_once(sources: list[Source]) -> list[Source]:
    """Drop what was given twice, by any route: a link, or a file and also its folder."""
    real_folder = cache(os.path.realpath)
    taken: set[str] = set()
    kept = []
    for source in sources:
        if source.stills:
            files = [f"{real_folder(source.path)}{os.sep}{name}" for name in source.stills]
        elif os.path.islink(source.path):  # noqa: PTH114
            files = [os.path.realpath(source.path)]
        else:
            folder, name = os.path.split(source.path)
            files = [f"{real_folder(folder)}{os.sep}{name}"]
        new = [place for place, file in enumerate(files) if file not in taken]
        taken.update(files)
        if len(new) == len(files):
            kept.append(source)
        elif new:
            kept.append(replace(source, stills=tuple(source.stills[place] for place in new)))
    return kept


def _named_apart(sources: list[Source]) -> list[Source]:
    """Lengthen the names that clash, such as those of monday/cam.mp4 and tuesday/cam.mp4."""
    for _ in range(max((source.path.count(os.sep) + 1 for source in sources), default=0)):
        uses = Counter(source.name for source in sources)
        if len(uses) == len(sources):
            break
        sources = [_with_parent(source) if uses[source.name] > 1 else source for source in sources]
    return sources


def _with_parent(source: Source) -> Source:
    depth = len(PurePosixPath(source.name).parts) + 1
    return replace(source, name=printable("/".join(Path(source.path).parts[1:][-depth:])))
