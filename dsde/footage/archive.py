"""A set of recordings, read as a whole: when each was made, and what each holds."""

import os
from bisect import bisect_right
from collections.abc import Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import groupby, pairwise

import numpy as np

from dsde.errors import InputError
from dsde.footage.clocks import Clock, Zones, clock_from_metadata, drop_reset_clocks, read_clocks
from dsde.footage.containers import creation_time
from dsde.footage.discovery import Found, Skipped, Source
from dsde.footage.probing import Probe, probe, usual_rate
from dsde.footage.stills import taken_at
from dsde.settings.ingest import IngestSettings

_INDEXED_FRAMES = 2**22  # 50 MB; the indexes of further files are made again when they are needed
_SLOWEST_STILLS = 1 / 900  # pictures further apart than this were set off by something, not by a timer
_SNAPSHOT_SLACK = 5.0


class Archive:
    """Opens a file only when asked about it, or when its time is in doubt.

    `earlier` gives the durations of files that were taken before, which help to read the new ones' names.
    """

    def __init__(
        self, found: Found, settings: IngestSettings, earlier: Mapping[str, float | None] = {}
    ) -> None:
        if settings.rotate:
            found.sources = [replace(source, rotate=settings.rotate) for source in found.sources]
        self.found, self.settings = found, settings
        self._earlier = earlier
        self._probes: dict[tuple[str, tuple[str, ...]], Probe | None] = {}
        self._indexed = 0
        self._videos = {source.path: source for source in found.sources if not source.stills}
        files = [file for source in found.sources for file in source.files]
        paths = [*(path for path in earlier if path not in self._videos), *files]
        self.clocks, self.notes = read_clocks(paths, self._duration, settings)
        self._add_embedded_clocks()
        self.notes += drop_reset_clocks(self.clocks, files)
        self.sources = self._in_order(self._without_snapshots(self._timed(found.sources)))

    def clock(self, source: Source) -> Clock | None:
        return self.clocks.get(f"{source.path}{os.sep}{source.stills[0]}" if source.stills else source.path)

    def probe(self, source: Source) -> Probe | None:
        """None if the recording cannot be used; `found.skipped` then says why."""
        key = source.path, source.stills
        if key not in self._probes:
            try:
                facts = probe(source, self.settings.fps)
                self._indexed += facts.expected_frames
                self._probes[key] = facts if self._indexed < _INDEXED_FRAMES else replace(facts, index=None)
            except (InputError, OSError) as error:
                cause = getattr(error, "strerror", None) or str(error).removeprefix(f"{source.path}: ")
                self.found.skipped.append(Skipped(source.path, cause))
                self._probes[key] = None
        return self._probes[key]

    def probe_all(self, sources: Iterable[Source]) -> list[tuple[Source, Probe]]:
        """Those that can be used."""
        sources = list(sources)
        with ThreadPoolExecutor(4) as pool:
            probes = [
                facts
                for start in range(0, len(sources), 1024)
                for facts in pool.map(self.probe, sources[start : start + 1024])
            ]
        return [(source, facts) for source, facts in zip(sources, probes, strict=True) if facts]

    def known_lengths(self) -> dict[str, float]:
        """In seconds, by path, of the recordings that have been opened."""
        return {path: facts.duration for (path, _), facts in self._probes.items() if facts}

    def _duration(self, path: str) -> float | None:
        facts = self.probe(self._videos[path]) if path in self._videos else None
        return facts.duration if facts else self._earlier.get(path)

    def _add_embedded_clocks(self) -> None:
        zones = Zones.of(self.settings)
        for source in self.found.sources:
            for file in source.files:
                if file not in self.clocks:
                    clock = clock_from_metadata(
                        taken_at(file) if source.stills else creation_time(file), zones
                    )
                    if clock is None:
                        break
                    self.clocks[file] = clock

    def _timed(self, sources: list[Source]) -> list[Source]:
        """Stills in the order taken, with their times. Few stills take their rate from all the rest."""
        timed = [self._timed_stills(source) if source.stills else source for source in sources]
        instants = [self.clocks[path].instant for path in self._earlier if path in self.clocks]
        instants += [
            clock.instant + time for each in timed if (clock := self.clock(each)) for time in each.times
        ]

        def rate(times: Iterable[float]) -> float:
            found = usual_rate(np.round(list(times), 4))
            return found if found and found >= _SLOWEST_STILLS else 1.0

        common = rate(instants)
        return [
            replace(each, rate=rate(each.times) if len(each.times) > 3 else common) if each.times else each
            for each in timed
        ]

    def _timed_stills(self, source: Source) -> Source:
        clocks = [clock for file in source.files if (clock := self.clocks.get(file))]
        if len(clocks) < len(source.stills):
            return source
        order = sorted(range(len(clocks)), key=lambda place: clocks[place].instant)
        ties = [list(tied) for _, tied in groupby(order, lambda place: clocks[place].instant)]
        reading = clocks[0].reading
        if len(ties) == 1 and (len(clocks) > 30 or (reading and reading.name == "the time of a folder")):
            return source  # when the series began, and no more
        # Several in one second, or in one minute, share it evenly.
        times = [
            clocks[place].instant - clocks[order[0]].instant + clocks[place].precision * rank / len(tied)
            for tied in ties
            for rank, place in enumerate(tied)
        ]
        return replace(source, stills=tuple(source.stills[place] for place in order), times=tuple(times))

    def _without_snapshots(self, sources: list[Source]) -> list[Source]:
        """Less the folders of stills that were taken while video was being recorded."""
        if not any(source.times for source in sources):
            return sources
        videos = sorted((self.clocks[path].instant, path) for path in self._videos if path in self.clocks)

        def is_on_video(instant: float) -> bool:
            place = bisect_right(videos, instant + _SNAPSHOT_SLACK, key=lambda each: each[0])
            if not place:
                return False
            start, path = videos[place - 1]
            return instant <= start + (self._duration(path) or 0) + _SNAPSHOT_SLACK

        kept = []
        for source in sources:
            files = source.files[:: len(source.stills) // 8 + 1] if source.times else []
            if files and all(is_on_video(self.clocks[file].instant) for file in files):
                reason = "a snapshot from a time that is on video"
                self.found.passed_over += (Skipped(file, reason) for file in source.files)
            else:
                kept.append(source)
        return kept

    def _in_order(self, sources: list[Source]) -> list[Source]:
        """By time; one with no time keeps its place. Copying rewrites metadata, so that must also fit."""
        if self.found.in_chosen_order:
            return sources
        clocks = {place: clock for place, source in enumerate(sources) if (clock := self.clock(source))}
        order = sorted(clocks, key=lambda place: clocks[place].instant)
        doubtful = [(a, b) for a, b in pairwise(order) if b < a and not clocks[a].reading]
        for a, b in doubtful[:12]:
            if clocks[b].instant - clocks[a].instant < (self._duration(sources[a].path) or 0) / 2:
                return sources
        moved = dict(zip(clocks, order, strict=True))
        return [sources[moved.get(place, place)] for place in range(len(sources))]
