"""Which of the workspace's frames a label speaks of: by file name, or else by frame number."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path, PurePosixPath

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from dsde.errors import InputError
from dsde.footage.discovery import STILL_SUFFIXES, VIDEO_SUFFIXES, natural_key
from dsde.labels.tables import refuse, require, whole_numbers
from dsde.locations import Location

UNMATCHED = -1

_SUFFIXES = STILL_SUFFIXES | VIDEO_SUFFIXES | {".txt"}
_NUMBERED = re.compile(r"(.*?)[\W_]*([0-9]{1,18})")
_GENERIC = re.compile("gt|bin|in|mask|frame|img|image|")
_ROBOFLOW = re.compile(r"_(jpe?g|png|bmp|webp)\.rf\.[0-9a-z]+$")
_SAMPLED = re.compile(
    rf"(.*)_({'|'.join(sorted(suffix[1:] for suffix in VIDEO_SUFFIXES))})"
)  # Roboflow's too
_UPLOAD_TAG = re.compile(r"^[0-9a-f]{8}(-|__)(?=.)")  # Label Studio's


class FrameMatcher:
    """Every method gives workspace frames, with UNMATCHED for a label of footage that is not there.

    `index` is the cube's index, and `path` the label file. `first_frame` is the number that the labels
    give to a recording's first frame, and `frame_step` how many frames lie between numbered pictures, if
    the user has said. `notes` gathers what had to be assumed.
    """

    def __init__(
        self,
        index: pd.DataFrame,
        path: Location,
        first_frame: int | None = None,
        frame_step: float | None = None,
    ) -> None:
        self.index, self.path, self.first_frame, self._frame_step = index, path, first_frame, frame_step
        self._frames = len(index)
        self.notes: list[str] = []
        # A file that overlaps the one before is stored without its first frames, which are that one's last.
        begins = ((index.source_frame == 0) | index.source.ne(index.source.shift())).to_numpy()
        stops = np.append(index.frame[begins][1:], len(index))
        files = index[begins].assign(start=(index.frame - index.source_frame)[begins], stop=stops)
        files = files[(files.start >= 0) & ((files.source_frame == 0) | ~files.source.duplicated())]
        self._names = dict(zip(files.start, files.source, strict=True))
        self._lengths = dict(zip(files.start, files.stop - files.start, strict=True))
        self._by_letters: dict[str, list[int]] = defaultdict(list)
        self._by_stem: dict[str, list[int]] = defaultdict(list)
        self._stills_by_number: dict[int, list[int]] = defaultdict(list)
        for frame, name in self._names.items():
            self._by_stem[_parts(name)[-1]].append(frame)
            self._by_letters[_letters(name)].append(frame)
            number = _split_number(name)[1]
            if _is_still(name) and number is not None:
                self._stills_by_number[number].append(frame)

    def rows(self, table: pd.DataFrame, frame_column: str | None = None) -> NDArray[np.int64]:
        """Match a table by its `source` column, its `source_frame` or `frame` column, or both."""
        column = frame_column or next((name for name in ("source_frame", "frame") if name in table), None)
        if column is not None and "source" in table and (table[column] == "").all():
            column = None
        if column is None or "source" in table:
            require(table, "source")
            refuse(table, table.source == "", "names no file")
        if column is None:
            return self.pictures(table.source)
        numbers = whole_numbers(table, column)
        return self.within(table.source, numbers) if "source" in table else self.numbered(numbers)

    def numbered(self, numbers: ArrayLike, first: int = 0) -> NDArray[np.int64]:
        """Frames counted through the whole workspace, from `first` unless the user said otherwise."""
        first = first if self.first_frame is None else self.first_frame
        frames = self._stepped(np.asarray(numbers, np.int64) - first)
        return np.where((frames >= 0) & (frames < self._frames), frames, UNMATCHED)

    def within(self, names: Iterable[str], numbers: ArrayLike) -> NDArray[np.int64]:
        """Frames counted within the named files. A still is itself, whatever the number."""
        starts, lengths = self.files(names)
        stills = np.isin(starts, [frame for frame, name in self._names.items() if _is_still(name)])
        offsets = np.where(stills, 0, self._stepped(np.asarray(numbers, np.int64) - (self.first_frame or 0)))
        return np.where((offsets >= 0) & (offsets < lengths), starts + offsets, UNMATCHED)

    def files(self, names: Iterable[str]) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """Each named file's first frame and number of frames; UNMATCHED and 0 if it is not there."""
        codes, distinct = pd.factorize(np.array(list(names), object))
        starts = np.array([self._file(name) for name in distinct], np.int64)
        lengths = np.array([self._lengths.get(start, 0) for start in starts], np.int64)
        return starts[codes], lengths[codes]

    def pictures(self, names: Iterable[str], first: int | None = None) -> NDArray[np.int64]:
        """Names of single pictures: a still's own name, or else a name that ends in a frame's number.

        `first` is the number of a video's first frame, where the labels' format tells.
        """
        codes, distinct = pd.factorize(np.array(list(names), object))
        frames, lengths = self.files(distinct)
        videos = [name for name in distinct[lengths > 1] if _suffix(name) in VIDEO_SUFFIXES]
        if videos:
            raise InputError(f"{self.path}: '{videos[0]}' is a video, so its labels need a frame column")
        frames[lengths > 1] = UNMATCHED
        if (frames == UNMATCHED).all():
            frames = self._by_number(_without_tags(list(distinct)), first)
        return frames[codes]

    def require_any(self, frames: NDArray[np.int64], example: object = None) -> None:
        if not len(frames):
            raise InputError(f"{self.path}: holds no labels")
        if (frames == UNMATCHED).all():
            sample = "" if example is None else f" (the first is for {example})"
            raise InputError(
                f"{self.path}: none of its {len(frames)} labels{sample} matches the workspace's "
                f"{self._frames} frames, which begin with '{self.index.source.iloc[0]}'"
            )

    def require_distinct(self, frames: NDArray[np.int64], names: Sequence[str]) -> None:
        seen: dict[int, str] = {}
        for frame, name in zip(frames.tolist(), names, strict=True):
            if frame != UNMATCHED and seen.setdefault(frame, name) != name:
                remedy = "; export the data set with no augmentation" if ".rf." in name else ""
                raise InputError(f"{self.path}: '{seen[frame]}' and '{name}' are for the same frame{remedy}")

    def _stepped(self, offsets: NDArray[np.int64]) -> NDArray[np.int64]:
        if self._frame_step is None:
            return offsets
        return np.rint(np.clip(offsets * self._frame_step, -1, 2**53)).astype(np.int64)

    def _file(self, name: str) -> int:
        """The file whose path ends most like `name`. Case and extension count only to break a tie."""
        parts = _parts(name)
        if parts[-1] not in self._by_stem:  # labelling tools rename what is uploaded
            spellings = (name, _UPLOAD_TAG.sub("", _path(name).name))
            return self._only(
                name, next(filter(None, map(self._by_letters.get, map(_letters, spellings))), [])
            )
        likeness = {}
        for frame in self._by_stem.get(parts[-1], []):
            ours = self._names[frame]
            agree = [a == b for a, b in zip(parts[::-1], _parts(ours)[::-1], strict=False)]
            # day1/a.mp4 is not day2/a.mp4, but labels/a.txt does belong to images/a.jpg.
            if all(agree) or _is_still(ours):
                likeness[frame] = ([*agree, False].index(False), ours == name, _suffix(ours) == _suffix(name))
        best = max(likeness.values(), default=None)
        return self._only(name, [frame for frame in likeness if likeness[frame] == best])

    def _only(self, name: str, frames: list[int]) -> int:
        if len(frames) > 1:
            one, other = (self._names[frame] for frame in frames[:2])
            raise InputError(f"{self.path}: '{name}' could be '{one}' or '{other}'; give its full name")
        return frames[0] if frames else UNMATCHED

    def _by_number(self, names: list[str], first: int | None) -> NDArray[np.int64]:
        frames = np.full(len(names), UNMATCHED)
        split = {row: _split_number(name) for row, name in enumerate(names)}
        numbered = {row: (prefix, number) for row, (prefix, number) in split.items() if number is not None}
        rows = list(numbered)
        prefixes = [prefix for prefix, _ in numbered.values()]
        numbers = np.array([number for _, number in numbered.values()], np.int64)
        if any(_SAMPLED.fullmatch(prefix) for prefix in prefixes) and _ROBOFLOW.search(_path(names[0]).stem):
            if self._frame_step is None:
                raise InputError(
                    f"{self.path}: '{names[0]}' counts Roboflow's samples of a video, not its frames; "
                    "give --frame-step, the video's frame rate divided by the rate at which it was sampled"
                )
            prefixes, first = [_SAMPLED.sub(r"\1", prefix) for prefix in prefixes], 0
        starts, lengths = self.files(prefixes)
        if not (lengths > 1).any():
            starts, lengths = self.files(str(_path(names[row]).parent) for row in rows)
        if (lengths > 1).any():  # clip_0012.jpg and clip/0012.jpg are frames of clip.mp4
            offsets = self._stepped(
                numbers - self._first_number(numbers[lengths > 1], lengths[lengths > 1], first)
            )
            frames[rows] = np.where((offsets >= 0) & (offsets < lengths), starts + offsets, UNMATCHED)
        elif len(set(prefixes)) == 1 and len(set(numbers)) == len(numbers):  # one numbered series: its frames
            if not _GENERIC.fullmatch(prefixes[0]):
                self.notes.append(f"No file is named like '{names[rows[0]]}', so only numbers were matched.")
            if self._stills_by_number and self.first_frame is None:
                frames[rows] = [self._still(names[row], *numbered[row]) for row in rows]
            else:
                frames[rows] = self.numbered(numbers, self._first_number(numbers, self._frames, first))
        return frames

    def _still(self, name: str, prefix: str, number: int) -> int:
        """gt000470.png is in000470.jpg; but cam1_0470.jpg is not cam2_0470.jpg."""
        frames = self._stills_by_number.get(number, [])
        digits = re.findall("[0-9]+", prefix)
        if digits:
            found = {frame: re.findall("[0-9]+", _split_number(self._names[frame])[0]) for frame in frames}
            frames = [frame for frame in frames if found[frame] in ([], digits)]
        return self._only(name, frames)

    def _first_number(self, numbers: NDArray[np.int64], lengths: ArrayLike, usual: int | None) -> int:
        if self.first_frame is not None:
            return self.first_frame
        if numbers.min() == 0:
            return 0
        if usual is not None:
            return usual
        if (numbers == lengths).any() and not (numbers > np.asarray(lengths)).any():
            return 1
        self.notes.append(
            "The numbers in the labels' names were taken to count frames from 0; "
            "if they count from 1, pass --first-frame 1."
        )
        return 0


def number_in(name: str) -> int | None:
    return _split_number(name)[1]


def _path(name: str) -> PurePosixPath:
    return PurePosixPath(unicodedata.normalize("NFKC", name).casefold().replace("\\", "/"))


def _suffix(name: str) -> str:
    return _path(name).suffix


def _is_still(name: str) -> bool:
    return _suffix(name) in STILL_SUFFIXES


def _parts(name: str) -> list[str]:
    """Folders and stem, in one spelling."""
    path = _path(name)
    return [*path.parts[:-1], _ROBOFLOW.sub("", path.stem if path.suffix in _SUFFIXES else path.name)]


def _letters(name: str) -> str:
    """The stem with one spelling for all punctuation."""
    return re.sub(r"[\W_]+", "_", _parts(name)[-1]).strip("_")


def _without_tags(names: list[str]) -> list[str]:
    """Eight digits that all names share are a date, not a tag."""
    tags = [_UPLOAD_TAG.match(_path(name).name) for name in names]
    if all(tags) and len({tag[0] for tag in tags if tag}) == len(names):
        return [_UPLOAD_TAG.sub("", _path(name).name) for name in names]
    return names


def _split_number(name: str) -> tuple[str, int | None]:
    stem = _parts(name)[-1]
    found = _NUMBERED.fullmatch(stem)
    return (found[1], int(found[2])) if found else (stem, None)


def files_in(folder: Path, suffixes: Collection[str], *, deep: bool = False) -> list[Path]:
    """In natural order, without hidden files; none if there is no such folder."""
    if not folder.is_dir():
        return []
    try:
        paths = list(folder.rglob("*") if deep else folder.iterdir())
    except OSError as error:
        raise InputError(f"{folder}: {(error.strerror or str(error)).lower()}") from None
    shown = [path for path in paths if not any(part[0] == "." for part in path.relative_to(folder).parts)]
    wanted = [path for path in shown if path.suffix.lower() in suffixes and path.is_file()]
    return sorted(wanted, key=lambda path: natural_key(str(path)))


def child(folder: Path, *names: str) -> Path | None:
    """The first of `names`, given in lower case, that the folder holds in any case."""
    try:
        present = {path.name.lower(): path for path in folder.iterdir()}
    except OSError:
        return None
    return next((present[name] for name in names if name in present), None)
