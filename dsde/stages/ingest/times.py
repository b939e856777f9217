"""The site's time zone, and when files were recorded that are not in the cube."""

import logging
import shlex
import time
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from dsde.footage.archive import Archive
from dsde.footage.clocks import Clock
from dsde.footage.discovery import Skipped
from dsde.settings.ingest import ArchiveSettings
from dsde.settings.timezones import clock_at, machine_zone_name, named_zone
from dsde.store.cube import Cube
from dsde.store.recordings import is_plausible
from dsde.store.unreadable import Unreadable

_USUAL_SECONDS = 60.0  # of a recording, where nothing tells


def clock_options(settings: ArchiveSettings) -> str:
    """The settings by which clocks were read, as one would type them."""
    given = {"--timezone": settings.timezone, "--clock-format": settings.clock_format}
    return " ".join(f"{flag} {shlex.quote(value)}" for flag, value in given.items() if value)


def site_timezone(settings: ArchiveSettings, cube: Cube | None) -> str | None:
    """The zone that is named, or else the stored one, or else this machine's.

    Recorders anywhere may name their files in UTC, but any other zone of the names is the site's own.
    """
    stored = cube.timezone if cube else None
    of_names = None if settings.timezone == "UTC" else settings.timezone
    if stored and cube and of_names in shlex.split(cube.recordings[-1].clock_options):
        of_names = None  # it was weighed when the stored zone was chosen
    return settings.site_timezone or of_names or stored or machine_zone_name()


def with_timezone(cube: Cube, name: str | None) -> Cube:
    """The cube, to be saved with its next recording. Stored clocks keep their text and their instant."""
    last = cube.recordings[-1] if cube.recordings and name != cube.timezone else None
    if last and last.clock and last.instant is not None:
        shown = clock_at(last.instant, named_zone(name)).isoformat()
        if shown[:16] != last.clock[:16]:
            logging.getLogger("dsde").warning(
                "%s: clocks are in %s from now on; those up to %s stay as they were stored",
                *(cube.workspace.location, name, last.clock[:16].replace("T", " ")),
            )
    return replace(cube, timezone=name)


def recorded_at(
    path: str, clock: Clock | None, seconds: float | None, usual: float | None
) -> tuple[float, float]:
    """A file's start and end in seconds since 1970. `seconds` is its length if known; `usual` is others'."""
    written = time.time()
    with suppress(OSError):
        written = min(written, Path(path).stat().st_mtime)
    length = seconds or usual or _USUAL_SECONDS
    if clock is None or not is_plausible(clock.instant, written):
        return written - length, written
    return clock.instant, clock.instant + length


def when_recorded(skipped: Iterable[Skipped], archive: Archive, usual: float | None) -> list[Unreadable]:
    sources = {source.path: source for source in archive.sources}
    lengths = archive.known_lengths()
    usual = usual or max(lengths.values(), default=None)
    return [
        Unreadable(
            *recorded_at(path, archive.clock(sources[path]), lengths.get(path), usual),
            path,
            reason.removeprefix(f"{path}: "),
        )
        for path, reason in skipped
        if path in sources
    ]
