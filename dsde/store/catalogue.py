"""The list of a cube's recordings, split by time so that adding one costs the same at any length.

The newest recordings are held in the cube's head record, each with a timing file of its own. Older ones
are packed into pages, and small pages are merged into large ones. Format 1 is the case of no pages, so
packing is also its migration. Files are written before the head that names them, and removed after it.
"""

import hashlib
import json
import zlib
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, fields, replace
from functools import cached_property, lru_cache
from itertools import groupby
from typing import Any, Literal, NamedTuple, TypeVar, get_args, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dsde.errors import DamagedStoreError
from dsde.store.arrays import compress, decompress
from dsde.store.recordings import Recording
from dsde.store.records import CopiedRecord, read_compressed, write_compressed_json
from dsde.store.versions import FORMAT_VERSION, check_version
from dsde.store.workspace import Workspace

Result = TypeVar("Result")
Field = Literal["id", "content", "path", "name"]
Spans = tuple[tuple[int, int], ...]

HEAD = CopiedRecord("recordings.json", "catalogue/head.zst")
_INDEX_KEY = "catalogue/index"

# A page is full at this many recordings, or this many frames.
_SMALL_PAGE = 32, 2**16
_LARGE_PAGE = 1024, 2**20
_INDEX_BUCKETS = 64
_RECENT_INDEX_ENTRIES = 8192


class Page(NamedTuple):
    """The recordings at positions [start, stop), which hold the frames [offset, end)."""

    start: int
    stop: int
    offset: int
    end: int
    # When they were recorded, in seconds since 1970; not known of a page from format 2 until it is saved.
    began: float | None = None
    ended: float | None = None

    @property
    def key(self) -> str:
        return f"catalogue/{self.start}-{self.stop}.json.zst"

    @property
    def timing_key(self) -> str:
        return f"timing/{self.start}-{self.stop}.parquet"

    def timed(self, recordings: Sequence[Recording]) -> "Page":
        return self._replace(
            began=min(each.began for each in recordings), ended=max(each.ended for each in recordings)
        )

    def is_full(self, limits: tuple[int, int]) -> bool:
        return self.stop - self.start >= limits[0] or self.end - self.offset >= limits[1]


@dataclass(frozen=True)
class Catalogue(Sequence[Recording]):
    """The recordings in cube order, read a page at a time as they are asked for."""

    workspace: Workspace
    pages: tuple[Page, ...] = ()
    latest: tuple[Recording, ...] = ()
    not_kept: Spans = ()  # of frames; it outranks a page's `stored`, so that pruning rewrites no page
    skimmed: Spans = ()
    colour: bool = False
    checksum: int = 0
    has_buckets: bool = False

    @classmethod
    def of(cls, workspace: Workspace, recordings: Iterable[Recording]) -> "Catalogue":
        latest = tuple(recordings)
        return cls(
            workspace,
            latest=latest,
            not_kept=_merged((each.offset, each.stop) for each in latest if not each.stored),
            skimmed=_merged((each.offset, each.stop) for each in latest if each.key_frames is not None),
            colour=any(each.colour_from is not None for each in latest),
            checksum=sum(map(_checksum, latest)),
        )

    @classmethod
    def from_record(cls, workspace: Workspace, record: Mapping[str, Any]) -> "Catalogue":
        if "pages" not in record:  # format 1
            return cls.of(workspace, (Recording(**entry) for entry in record["recordings"]))
        return cls(
            workspace,
            tuple(Page(*each) for each in record["pages"]),
            tuple(Recording(**entry) for entry in record["latest"]),
            _merged(record["not_kept"]),
            _merged(record["skimmed"]),
            record["colour"],
            record["checksum"],
            record["has_buckets"],
        )

    def record(self) -> dict[str, Any]:
        shown = {name: getattr(self, name) for name in ("pages", "not_kept", "skimmed", "colour", "checksum")}
        return shown | {"has_buckets": self.has_buckets, "latest": [asdict(each) for each in self.latest]}

    def __getstate__(self) -> dict[str, Any]:
        """A task carries none of the pages that its driver has read."""
        return {each.name: getattr(self, each.name) for each in fields(self)}

    # Reading

    def __len__(self) -> int:
        return self._packed + len(self.latest)

    @overload
    def __getitem__(self, position: int) -> Recording: ...
    @overload
    def __getitem__(self, position: slice) -> tuple[Recording, ...]: ...
    def __getitem__(self, position: int | slice) -> Recording | tuple[Recording, ...]:
        positions = range(len(self))[position]
        if isinstance(positions, range):
            return tuple(self[each] for each in positions)
        if positions >= self._packed:
            return self.latest[positions - self._packed]
        page = self.pages[bisect_right(self.pages, positions, key=lambda page: page.start) - 1]
        found = self._page(page)[positions - page.start]
        stored = not _covers(self.not_kept, found.offset)
        return found if found.stored == stored else replace(found, stored=stored)

    def __iter__(self) -> Iterator[Recording]:
        return (self[position] for position in range(len(self)))

    def locate(self, frames: ArrayLike) -> NDArray[np.intp]:
        wanted = np.asarray(frames)
        flat = wanted.reshape(-1)
        found = self._packed + np.searchsorted(self._latest_offsets, flat, side="right") - 1
        if self.pages and (earlier := np.flatnonzero(flat < self.pages[-1].end)).size:
            numbers = np.searchsorted(self._page_ends, flat[earlier], side="right")
            order = np.argsort(numbers, kind="stable")
            pages, firsts = np.unique(numbers[order], return_index=True)
            for number, among in zip(pages, np.split(earlier[order], firsts[1:]), strict=True):
                page = self.pages[number]
                found[among] = page.start + np.searchsorted(self._offsets(page), flat[among], "right") - 1
        return found.reshape(wanted.shape)[()]

    def find(self, field: Field, value: str) -> list[Recording]:
        """The recordings whose `field` has this value, oldest first."""
        hashed, hints = _hash(field, value), set[int]()
        for key in self._index_keys(hashed % _INDEX_BUCKETS):
            entries = self._index(key)
            first, last = np.searchsorted(entries, np.array([0, 2**32 - 1], np.uint64) + (hashed << 32))
            hints.update((entries[first:last] & 0xFFFFFFFF).tolist())
        packed = (self[position] for position in sorted(hints) if position < self._packed)
        return [each for each in packed if getattr(each, field) == value] + self._latest_by[field, value]

    def recorded_between(self, start: float, end: float) -> Iterator[Recording]:
        """Those with footage between these instants, in cube order. It reads no other page."""
        for page in self._timed_pages:
            if (page.began or -np.inf) < end and (page.ended or np.inf) > start:
                yield from (each for each in self._page(page) if each.began < end and each.ended > start)
        yield from (each for each in self.latest if each.began < end and each.ended > start)

    def recorded_span(self, last: int | None = None) -> tuple[float, float]:
        """When the earliest footage began and the latest ended; or that of at least the `last` recordings."""
        pages = [page for page in self._timed_pages if last is None or page.stop > len(self) - last]
        spans = [(each.began, each.ended) for each in self.latest]
        spans += [(page.began, page.ended) for page in pages if page.began and page.ended]
        return min(began for began, _ in spans), max(ended for _, ended in spans)

    @cached_property
    def _timed_pages(self) -> tuple[Page, ...]:
        def timed(page: Page) -> Page:
            with suppress(DamagedStoreError):
                return page if page.ended is not None else page.timed(self._page(page))
            return page

        return tuple(map(timed, self.pages))

    def timing(self, recording: Recording) -> dict[str, Any]:
        def read(catalogue: Catalogue) -> dict[str, Any]:
            page = catalogue.page_of(recording.offset)
            if page is None:
                return dict(self.workspace.read_json(recording.timing_key))
            if recording.id not in (packed := catalogue._timings(page)):
                raise self.workspace.damaged(page.timing_key, "is corrupt")
            return dict(json.loads(decompress(packed[recording.id])))

        return self._even_if_repacked(read)

    def page_of(self, frame: int) -> Page | None:
        number = bisect_right(self.pages, frame, key=lambda page: page.end)
        return self.pages[number] if number < len(self.pages) else None

    def read_page(self, page: Page) -> tuple[Recording, ...]:
        record = _parse_page(read_compressed(self.workspace, page.key))
        check_version(record, self.workspace.url(page.key))
        return tuple(record["recordings"])

    def _even_if_repacked(self, read: "Callable[[Catalogue], Result]") -> Result:
        """Readers take no lock, so a writer may have packed the file since this head was read."""
        try:
            return read(self)
        except DamagedStoreError:
            now = Catalogue.from_record(self.workspace, HEAD.read(self.workspace))
            if now.pages == self.pages:
                raise
            return now._even_if_repacked(read)

    @property
    def _packed(self) -> int:
        return self.pages[-1].stop if self.pages else 0

    @cached_property
    def _page(self) -> Callable[[Page], tuple[Recording, ...]]:
        def read(page: Page) -> tuple[Recording, ...]:
            return self._even_if_repacked(
                lambda now: (
                    now.read_page(page)
                    if any(page.key == each.key for each in now.pages)
                    else now[page.start : page.stop]
                )
            )

        return lru_cache(4)(read)

    @cached_property
    def _offsets(self) -> Callable[[Page], NDArray[np.int64]]:
        return lru_cache(16)(lambda page: np.array([each.offset for each in self._page(page)], np.int64))

    @cached_property
    def _timings(self) -> Callable[[Page], dict[str, bytes]]:
        def read(page: Page) -> dict[str, bytes]:
            table = self.workspace.read_arrow(page.timing_key)
            return dict(zip(table["id"].to_pylist(), table["timing"].to_pylist(), strict=True))

        return lru_cache(2)(read)

    @cached_property
    def _page_ends(self) -> NDArray[np.int64]:
        return np.array([page.end for page in self.pages], np.int64)

    @cached_property
    def _latest_offsets(self) -> NDArray[np.int64]:
        return np.array([each.offset for each in self.latest], np.int64)

    @cached_property
    def _latest_by(self) -> dict[tuple[str, str], list[Recording]]:
        found = defaultdict(list)
        for each in self.latest:
            for field in get_args(Field):
                found[field, getattr(each, field)].append(each)
        return found

    # Changing. Each gives a new catalogue, which counts once its head is written.

    def extended(self, recording: Recording) -> "Catalogue":
        added = Catalogue.of(self.workspace, [recording])
        return replace(
            self,
            latest=(*self.latest, recording),
            not_kept=_merged([*self.not_kept, *added.not_kept]),
            skimmed=_merged([*self.skimmed, *added.skimmed]),
            colour=self.colour or added.colour,
            checksum=self.checksum + added.checksum,
        )

    def without_frames(self, spans: Iterable[tuple[int, int]]) -> "Catalogue":
        not_kept = _merged([*self.not_kept, *spans])
        latest = (replace(each, stored=not _covers(not_kept, each.offset)) for each in self.latest)
        return replace(self, latest=tuple(latest), not_kept=not_kept)

    def amended(self, recordings: Iterable[Recording]) -> "Catalogue":
        """With these in place of the ones at their offsets. Their pages are rewritten."""
        changed = {each.offset: each for each in sorted(recordings, key=lambda each: each.offset)}
        packed = [each for each in changed.values() if self.page_of(each.offset)]
        positions = self.locate([each.offset for each in packed]).tolist()
        indexed = self._indexed(zip(positions, packed, strict=True)) if packed else self
        for page, _ in groupby(packed, lambda each: self.page_of(each.offset)):
            assert page is not None
            self._write_page(page, [changed.get(each.offset, each) for each in self._page(page)])
        amended = replace(indexed, latest=tuple(changed.get(each.offset, each) for each in self.latest))
        return amended.without_frames(
            (each.offset, each.stop) for each in changed.values() if not each.stored
        )

    def packed(self) -> "Catalogue":
        """With every full page written. The last recording stays in the head, since every stage reads it."""
        now, first = self if self._timed_pages == self.pages else replace(self, pages=self._timed_pages), 0
        for last, recording in enumerate(self.latest[:-1], 1):
            page = Page(self._packed + first, self._packed + last, self.latest[first].offset, recording.stop)
            if page.is_full(_SMALL_PAGE):
                members = self.latest[first:last]
                self.write_timings(page, members, [self.timing(each) for each in members])
                self._write_page(page, members)
                now, first = (
                    replace(
                        now, pages=(*now.pages, page.timed(members)), latest=self.latest[last:]
                    )._compacted(),
                    last,
                )
        return (
            now._indexed(enumerate(self.latest[:first], self._packed), afresh=not self.pages)
            if first
            else now
        )

    def _compacted(self) -> "Catalogue":
        import pyarrow as pa

        keep = len(self.pages)
        while keep and not self.pages[keep - 1].is_full(_LARGE_PAGE):
            keep -= 1
        small = self.pages[keep:]
        if len(small) < 2:
            return self
        large = Page(small[0].start, small[-1].stop, small[0].offset, small[-1].end)
        if not large.is_full(_LARGE_PAGE):
            return self
        timings = pa.concat_tables(self.workspace.read_arrow(page.timing_key) for page in small)
        self.workspace.write_arrow(large.timing_key, timings)
        self._write_page(large, members := self[large.start : large.stop])
        return replace(self, pages=(*self.pages[:keep], large.timed(members)))

    def _write_page(self, page: Page, recordings: Iterable[Recording]) -> None:
        write_compressed_json(self.workspace, page.key, {"recordings": [asdict(each) for each in recordings]})

    def write_timings(
        self, page: Page, recordings: Sequence[Recording], timings: Iterable[Mapping[str, Any]]
    ) -> None:
        """The file also holds each recording's entry, from which a damaged page is restored."""
        import pyarrow as pa

        columns = {
            "id": [each.id for each in recordings],
            "recording": [json.dumps(asdict(each)) for each in recordings],
            "timing": [compress(json.dumps(timing).encode()) for timing in timings],
        }
        self.workspace.write_arrow(page.timing_key, pa.table(columns))

    def restore_page(self, page: Page) -> None:
        entries = self.workspace.read_arrow(page.timing_key)["recording"].to_pylist()
        self._write_page(page, (Recording(**json.loads(entry)) for entry in entries))

    def remove_unlisted(self) -> None:
        """Remove the files that pages have taken the place of."""
        listed = {key for page in self.pages for key in (page.key, page.timing_key)}
        listed |= {HEAD.copy_key, _INDEX_KEY, *(each.timing_key for each in self.latest)}
        for folder in ("catalogue", "timing"):
            for key in {f"{folder}/{name}" for name in self.workspace.names(folder)} - listed:
                self.workspace.remove(key)

    # The index of packed recordings: sorted entries of a 32-bit hash and a position. An entry is only a
    # hint that `find` checks, so a stale one does no harm. New entries gather in one small file.

    def index_keys(self) -> list[str]:
        return self._index_keys(*range(_INDEX_BUCKETS))

    def _index_keys(self, *buckets: int) -> list[str]:
        names = ["recent", *(buckets if self.has_buckets else ())] if self.pages else []
        return [f"{_INDEX_KEY}/{name}.zst" for name in names]

    @cached_property
    def _index(self) -> Callable[[str], NDArray[np.uint64]]:
        return lru_cache(None)(self._read_index)

    def _read_index(self, key: str) -> NDArray[np.uint64]:
        return np.frombuffer(read_compressed(self.workspace, key), "<u8")[1:]

    def _write_index(self, key: str, entries: NDArray[np.uint64]) -> None:
        self.workspace.write_bytes(key, compress(np.insert(entries, 0, FORMAT_VERSION)))

    def _indexed(self, recordings: Iterable[tuple[int, Recording]], *, afresh: bool = False) -> "Catalogue":
        new = (
            _hash(field, getattr(each, field)) << 32 | position
            for position, each in recordings
            for field in get_args(Field)
        )
        recent, (recent_key,) = np.unique(np.fromiter(new, "<u8")), self._index_keys()
        if not afresh:
            recent = np.union1d(recent, self._read_index(recent_key))
        now = self
        if len(recent) > _RECENT_INDEX_ENTRIES or (afresh and self.has_buckets):
            now = replace(self, has_buckets=True)
            for bucket, key in enumerate(now.index_keys()[1:]):
                entries = recent[(recent >> 32) % _INDEX_BUCKETS == bucket]
                if self.has_buckets and not afresh:
                    entries = np.union1d(entries, self._read_index(key))
                self._write_index(key, entries)
            if self.has_buckets:  # or else they are needed until the new head is written
                recent = recent[:0]
        self._write_index(recent_key, recent)
        return now

    def reindexed(self) -> "Catalogue":
        positions = range(self._packed)
        return self._indexed(((each, self[each]) for each in positions), afresh=True) if positions else self


@lru_cache(4)
def _parse_page(content: bytes) -> dict[str, Any]:
    """Cached by content, since each stage of a scan opens the cube again."""
    record = dict(json.loads(content))
    if record["format_version"] <= FORMAT_VERSION:
        record["recordings"] = [Recording(**entry) for entry in record["recordings"]]
    return record


def _hash(field: str, value: str) -> int:
    return zlib.crc32(f"{field}:{value}".encode(errors="backslashreplace"))


def _checksum(recording: Recording) -> int:
    """Summed over the recordings, so that one can be added without reading the others."""
    return int.from_bytes(hashlib.sha256(f"{recording.id}@{recording.offset}".encode()).digest()[:8])


def _merged(spans: Iterable[Sequence[int]]) -> Spans:
    merged: list[tuple[int, int]] = []
    for start, stop in sorted((start, stop) for start, stop in spans if start < stop):
        if merged and start <= merged[-1][1]:
            start, stop = merged[-1][0], max(stop, merged.pop()[1])
        merged.append((start, stop))
    return tuple(merged)


def _covers(spans: Spans, frame: int) -> bool:
    number = bisect_right(spans, frame, key=lambda span: span[1])
    return number < len(spans) and spans[number][0] <= frame
