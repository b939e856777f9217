"""What the report has to show, stored by time in `runs/NAME/report/`, so that new footage appends.

A section holds the events and incidents that end in a stretch of frames, with their pictures. It is a
script, with a line of JSON for each, since a page opened from disk may load a script but no other file.
`index.json` lists the sections, with what the page's summary and timeline need of each.
"""

import base64
import json
import re
import zlib
from bisect import bisect_right
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import groupby, pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dsde.errors import DamagedStoreError
from dsde.store.runs import Run
from dsde.store.versions import FORMAT_VERSION, check_version, digest

Item = dict[str, Any]  # an event or an incident, as the page's script takes it
Entry = dict[str, Any]  # a section in the index

FOLDER = "report"
PICTURES = ("thumbnail", "film")
OF_PICTURES = (*PICTURES, "name", "frames", "times", "boxes", "poster")
DAY = 86_400

_INDEX = f"{FOLDER}/index.json"
_OPENING, _CLOSING = b"receive(", b");\n"
_MERGED_AT_ONCE = 8
_MOST_BYTES = 4 * 2**20
_LONGEST_MERGED = 2**18  # frames; eight make a few days, which retention can drop
_TOP_LEVEL = 8
_NEVER_MERGED = 2  # the newest, which the next scan may change
_SPANS_IN_INDEX, _SPANS_IN_SECTION = 8, 400
_RANKED = 100  # top incidents indexed: this many overall, and as many of the last day
_MOST_DAMAGED = 20


class Span(NamedTuple):
    """A stretch of the timeline, in seconds into the archive and by the clock, and what it holds."""

    start: float
    end: float
    clock_start: float | None
    clock_end: float | None
    footage: float
    examined: float


@dataclass
class Section:
    start: int
    stop: int
    items: list[Item]
    coverage: list[Span]
    heat: NDArray[np.int64]
    damaged: list[int]  # positions of recordings

    @classmethod
    def join(cls, parts: Sequence["Section"]) -> "Section":
        items = [item for each in parts for item in each.items]
        return cls(
            parts[0].start,
            parts[-1].stop,
            sorted(items, key=lambda item: ("incident" in item, item["endFrame"], item["key"])),
            coarsened([span for each in parts for span in each.coverage], _SPANS_IN_SECTION),
            np.sum([each.heat for each in parts], axis=0),
            [position for each in parts for position in each.damaged],
        )


def coarsened(spans: Sequence[Span], most: int) -> list[Span]:
    """Join neighbours until there are at most so many. The longest gaps are the last to go."""

    def weight(before: Span, after: Span) -> float:
        gap = abs(after.start - before.end)
        if before.clock_end is not None and after.clock_start is not None:
            gap = abs(after.clock_start - before.clock_end)
        differ = abs(before.examined * after.footage - after.examined * before.footage) > 1e-6
        return (gap if gap > 2 else 0) + differ * min(before.footage, after.footage) / 2

    weights = np.array([weight(*pair) for pair in pairwise(spans)])
    cuts = sorted(int(at) + 1 for at in np.argsort(-weights, kind="stable")[: most - 1] if weights[at] > 0)
    joined = []
    for group in filter(None, (spans[a:b] for a, b in zip([0, *cuts], [*cuts, len(spans)], strict=True))):
        clocked = all(each.clock_start is not None for each in group)
        clocks = (group[0].clock_start, group[-1].clock_end) if clocked else (None, None)
        seconds = (round(sum(each[at] or 0 for each in group), 3) for at in (4, 5))
        joined.append(Span(group[0].start, group[-1].end, *clocks, *seconds))
    return joined


@dataclass
class Sections:
    """A run's index, and the way to its sections. A change is kept by `save`, under the workspace's lock.

    `ranked` has where the highest incidents lie, so that the page reads those lines alone.
    """

    run: Run
    entries: list[Entry] = field(default_factory=list)
    ranked: list[dict[str, Any]] = field(default_factory=list)
    heat: NDArray[np.int64] = field(default_factory=lambda: np.zeros((), np.int64))
    pictures_from: int = 0  # the pictures of what ends before this frame were dropped
    scene_frame: int | None = None
    verdicts: str = ""  # the version of those that the sections show

    @classmethod
    def open(cls, run: Run) -> "Sections":
        """Empty if the index is absent or does not fit the files, whose pictures can still be used."""
        try:
            record = run.workspace.read_json(run.key(_INDEX))
            check_version(record, run.workspace.url(run.key(_INDEX)))
            index = cls(run, record["sections"], record["ranked"], _unpack(record["heat"]))
            index.pictures_from, index.scene_frame = record["pictures_from"], record["scene_frame"]
            index.verdicts = record.get("verdicts", "")
        except (DamagedStoreError, KeyError, TypeError, ValueError, zlib.error):
            return cls(run)
        sizes = run.workspace.sizes(run.key(FOLDER))
        whole = all(sizes.get(run.key(file_of(each["start"]))) == each["bytes"] for each in index.entries)
        return index if whole else index.emptied()

    def emptied(self) -> "Sections":
        return Sections(self.run, pictures_from=self.pictures_from)

    def save(self) -> None:
        workspace = self.run.workspace
        self.ranked = self.top_incidents(_RANKED)
        record = {"format_version": FORMAT_VERSION, "sections": self.entries, "ranked": self.ranked}
        record |= {
            "heat": _pack(self.heat),
            "pictures_from": self.pictures_from,
            "scene_frame": self.scene_frame,
            "verdicts": self.verdicts,
        }
        workspace.write_json(self.run.key(_INDEX), record)
        for start in set(stored_starts(self.run)) - {each["start"] for each in self.entries}:
            workspace.remove(self.run.key(file_of(start)))

    def top_incidents(self, count: int) -> list[dict[str, Any]]:
        """The highest of all, and the highest of the footage's last day."""
        ranked = sorted(self.ranked, key=lambda each: (-each["priority"], -each["frame"]))
        last = next((entry["coverage"][-1] for entry in self.entries[::-1] if entry["coverage"]), None)
        end = 0 if last is None else last[1] if last[3] is None else last[3]
        latest = [each for each in ranked[count:] if each["at"] > end - DAY]
        already = sum(each["at"] > end - DAY for each in ranked[:count])
        return ranked[:count] + latest[: count - already]

    def read(self, entry: Entry) -> Section:
        key = self.run.key(file_of(entry["start"]))
        try:
            head, *items = map(_parse, self.run.workspace.read_required(key).splitlines(keepends=True))
            coverage = [Span(*each) for each in head["coverage"]]
            return Section(
                entry["start"], entry["stop"], items, coverage, _unpack(head["heat"]), head["damaged"]
            )
        except (KeyError, TypeError, ValueError, zlib.error):
            raise self.run.workspace.damaged(key, "is corrupt") from None

    def read_ranked(self, place: dict[str, Any]) -> Item:
        workspace, key = self.run.workspace, self.run.key(file_of(place["section"]))
        start, stop = place["bytes"]
        if workspace.is_local:
            with Path(workspace.url(key)).open("rb") as file:
                file.seek(start)
                line = file.read(stop - start)
        else:
            line = workspace.remote("cat_file", key, start=start, end=stop)
        try:
            return _parse(line)
        except ValueError:
            raise workspace.damaged(key, "is corrupt") from None

    def remove(self, entry: Entry, section: Section) -> None:
        self.entries.remove(entry)
        self.heat = self.heat - section.heat
        self.ranked = [each for each in self.ranked if each["section"] != entry["start"]]

    def add(self, section: Section, level: int = 0, was: Entry | None = None) -> None:
        """Write a section where there is none. If it is as it `was`, its file stays."""
        head = {"section": section.start, "coverage": section.coverage, "damaged": section.damaged}
        lines = [_line({**head, "heat": _pack(section.heat)}), *map(_line, section.items)]
        content, ends = b"".join(lines), np.cumsum([len(line) for line in lines]).tolist()
        entry: Entry = {"start": section.start, "stop": section.stop, "level": level, "bytes": len(content)}
        entry |= {"digest": digest(zlib.crc32(content), len(content)), **self._totals(section)}
        if was is None or was["digest"] != entry["digest"]:
            self.run.workspace.write_bytes(self.run.key(file_of(section.start)), content)
        self.entries.insert(bisect_right(self.entries, section.start, key=lambda each: each["start"]), entry)
        self.heat = self.heat + section.heat
        for item, start, stop in zip(section.items, ends, ends[1:], strict=False):
            if "incident" in item and not item.get("unlisted"):
                place = {
                    "priority": item["priority"],
                    "frame": item["first"],
                    "at": item["clock"] or item["start"],
                }
                self.ranked.append({**place, "section": section.start, "bytes": [start, stop]})

    def _totals(self, section: Section) -> dict[str, Any]:
        incidents = [each for each in section.items if "incident" in each]
        events = [each for each in section.items if "incident" not in each]
        wanted = (each for each in section.items if each["endFrame"] >= self.pictures_from)
        return {
            "events": len(events),
            "classes": Counter(each["label"] for each in events if each["label"] and not each["sceneChange"]),
            "reasons": Counter(each["reason"] for each in incidents if not each.get("unlisted")),
            "judged": joined_marks(each["judged"] for each in incidents if "judged" in each),
            "picture_bytes": sum(len(each.get(kind, "")) for each in section.items for kind in PICTURES),
            "undrawn": sum("film" not in each for each in wanted),
            "coverage": coarsened(section.coverage, _SPANS_IN_INDEX),
            "damaged": section.damaged[-_MOST_DAMAGED:],
            "damaged_count": len(section.damaged),
        }

    def compact(self, settled: int) -> None:
        """Join sections eight at a time, so that each byte is written only a few times.

        The frames from `settled` on are looked at again by the next scan, so they join no older ones.
        """
        for level in range(_TOP_LEVEL):
            for found, group in groupby(self.entries[:-_NEVER_MERGED], lambda each: each["level"]):
                alike = list(group) if found == level else []
                for first in range(0, len(alike) - _MERGED_AT_ONCE + 1, _MERGED_AT_ONCE):
                    eight = alike[first : first + _MERGED_AT_ONCE]
                    if not eight[0]["start"] < settled < eight[-1]["stop"]:
                        self._merge(eight, level)

    def _merge(self, entries: list[Entry], level: int) -> None:
        packs = list(_packs(entries))
        may_grow = len(packs) == 1 and entries[-1]["stop"] - entries[0]["start"] <= _LONGEST_MERGED
        for pack in packs:
            parts = [self.read(entry) for entry in pack]
            for entry, part in zip(pack, parts, strict=True):
                self.remove(entry, part)
            self.add(Section.join(parts), level + 1 if may_grow else _TOP_LEVEL, pack[0])


def joined_marks(marks: Iterable[str]) -> str | None:
    """Tells whether a section shows the verdicts that stand. None where it has none."""
    return digest(in_order) if (in_order := sorted(marks)) else None


def file_of(start: int) -> str:
    return f"{FOLDER}/{start:012d}.js"


def stored_starts(run: Run) -> list[int]:
    names = run.workspace.names(run.key(FOLDER))
    return [int(name[:-3]) for name in names if re.fullmatch(r"[0-9]{12}\.js", name)]


def stored_items(run: Run, start: int, containing: bytes = b"") -> Iterator[Item]:
    """What can be read of a section's file, with no index and no lock."""
    try:
        lines = run.workspace.read_bytes(run.key(file_of(start))).splitlines(keepends=True)
    except FileNotFoundError:
        return
    for line in lines[1:]:
        try:
            if containing in line[:200]:
                yield _parse(line)
        except ValueError:
            continue


def _packs(entries: list[Entry]) -> Iterator[list[Entry]]:
    pack: list[Entry] = []
    for entry in entries:
        if pack and sum(each["bytes"] for each in (*pack, entry)) > _MOST_BYTES:
            yield pack
            pack = []
        pack.append(entry)
    yield pack


def _line(content: dict[str, Any]) -> bytes:
    return _OPENING + json.dumps(content, separators=(",", ":"), allow_nan=False).encode() + _CLOSING


def _parse(line: bytes) -> dict[str, Any]:
    return dict(json.loads(line[len(_OPENING) : -len(_CLOSING)]))


def _pack(heat: NDArray[np.int64]) -> list[Any]:
    """Differences along both axes, which are mostly 0."""
    steps = np.diff(np.diff(np.atleast_2d(heat), axis=0, prepend=0), axis=1, prepend=0).astype("<i8")
    return [steps.shape, base64.b64encode(zlib.compress(steps.tobytes("F"))).decode()]


def _unpack(packed: list[Any]) -> NDArray[np.int64]:
    steps = np.frombuffer(zlib.decompress(base64.b64decode(packed[1])), "<i8").reshape(packed[0], order="F")
    return np.asarray(steps.cumsum(axis=0).cumsum(axis=1), np.int64)
