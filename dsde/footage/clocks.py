"""Reads a recording's wall-clock start from its name or its metadata."""

import re
from datetime import UTC, datetime
from pathlib import PurePath

_DATE = r"(?<!\d)(?P<year>(?:19[89]|20\d)\d)(?P<a>[-_./]?)(?P<month>\d\d)(?P=a)(?P<day>\d\d)"
_TIME = r"(?P<hour>\d\d)[-_.:h]?(?P<minute>\d\d)[-_.:m]?(?P<second>\d\d)(?:[.,]?(?P<milli>\d{3}))?(?!\d)"
_MINUTE = r"(?P<hour>\d\d)[-_.:h]?(?P<minute>\d\d)(?![-_.:]?\d)"
_ZONE = r"(?P<half> ?[AP]M(?![a-z]))?(?P<utc>Z(?![a-z]))?"
_BETWEEN = r"(?:[-_T. ]{0,3}| at )"
_FOLDERS = r"(?:/[^/]+){0,3}?/(?:[^/]*?[^/\d])??"

_IN_NAME = [
    re.compile(_DATE + _BETWEEN + _TIME + _ZONE, re.I),
    re.compile(_DATE + r"[-_T ]" + _MINUTE + _ZONE, re.I),
]
_IN_PATH = [
    re.compile(_DATE + _FOLDERS + _TIME + r"[^/]*$"),  # 2026-03-14/cam1/08.15.00.mp4
    re.compile(_DATE + r"/(?P<hour>\d\d)/(?:[^/]+/)?(?P<minute>\d\d)[-_.](?P<second>\d\d)\.\w+$"),
    re.compile(_DATE + r"[/_-]?(?P<hour>\d\d)/(?P<minute>\d\d)(?:M(?P<second>\d\d)S[^/]*|\.\w+)$"),
]
# Seconds or milliseconds since 1970, from 2014 to 2033; other long numbers are counters.
_UNIX_TIME = re.compile(r"(?<![\da-z])(1[4-9]\d{8})(\d{3})?(?![\da-z])", re.I)
_FIRST_REAL_YEAR = 2001


def clock_from_path(path: str) -> datetime | None:
    """The local time in a file's name, or in its date folder and its name. Of two, the first."""
    file = PurePath(path)
    for patterns, text in ((_IN_NAME, file.name), (_IN_PATH, file.as_posix())):
        for pattern in patterns:
            for match in pattern.finditer(text):
                if clock := _matched_time(match.groupdict()):
                    return clock
    if unix := _UNIX_TIME.search(file.name):
        return datetime.fromtimestamp(int(unix[1]) + int(unix[2] or 0) / 1000)
    return None


def clock_from_metadata(creation_time: str | None) -> datetime | None:
    """A container's creation time as local time. A recorder whose clock was never set gives none."""
    try:
        clock = datetime.fromisoformat(creation_time or "")
    except ValueError:
        return None
    if clock.year < _FIRST_REAL_YEAR:
        return None
    return _local(clock) if clock.tzinfo else clock


def _matched_time(parts: dict[str, str | None]) -> datetime | None:
    year, month, day, hour, minute, second, milli = (
        int(parts.get(name) or 0) for name in ("year", "month", "day", "hour", "minute", "second", "milli")
    )
    if (half := parts.get("half")) and hour <= 12:
        hour = hour % 12 + 12 * ("p" in half.lower())
    try:
        clock = datetime(year, month, day, hour, minute, second, milli * 1000)
    except ValueError:
        return None
    return _local(clock.replace(tzinfo=UTC)) if parts.get("utc") else clock


def _local(clock: datetime) -> datetime:
    return clock.astimezone().replace(tzinfo=None)
