"""The dates that `--from` and `--to` name."""

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta, tzinfo
from typing import Self

from dsde.errors import InputError
from dsde.settings.base import shortened
from dsde.settings.timezones import instant_of

When = str | date | datetime | None

_DAY = timedelta(days=1)
_YEARS = range(1971, 3000)
_TIME = r"(?:[ T_]+(?P<time>\d\d?:\d\d.*))?"
_NAMED_MONTHS = ("%d %B %Y", "%d %b %Y", "%B %d %Y", "%b %d %Y")
_EXAMPLE = "write 2026-03-14, '2026-03-14 08:30', today, yesterday or '7 days ago'"

_Edge = datetime | date | timedelta  # a moment, a whole day, or the day so long before today


@dataclass(frozen=True)
class DateRange:
    """Either end may be open. A time with no offset is in the site's zone; a day as the end is included."""

    start: _Edge | None = None
    end: _Edge | None = None

    @classmethod
    def parse(cls, start: When = None, end: When = None) -> Self:
        return cls(_read(start, "from"), _read(end, "to"))

    @property
    def is_open(self) -> bool:
        """Whether it takes in all time."""
        return self.start is None and self.end is None

    def instants(self, zone: tzinfo | None) -> tuple[float | None, float | None]:
        """Its start and the moment after its end, in seconds since 1970. Refuses one that holds no time."""
        start, end = _instant(self.start, zone, "from"), _instant(self.end, zone, "to")
        if start is not None and end is not None and end <= start:
            first, last = _words(self.start, zone), _words(self.end, zone)
            cause = "is empty" if first == last else "ends before it begins"
            raise InputError(
                f"the period from {first} to {last} {cause}; give an earlier from, or a later to"
            )
        return start, end

    def before(self, zone: tzinfo | None, now: float) -> "DateRange | None":
        """The range that ends where this one starts, and is as long by the clock. An open end is `now`."""
        start, until = self.instants(zone)
        end = until or now
        if start is None or end <= start:
            return None
        first, last = (datetime.fromtimestamp(each, zone).replace(tzinfo=None) for each in (start, end))
        length = last - first if last > first else timedelta(seconds=end - start)  # the clocks went back
        earlier = instant_of(max(first - length, datetime(_YEARS[0] - 1, 7, 1)), zone)
        return DateRange(*(datetime.fromtimestamp(each, UTC) for each in (earlier, start)))

    def words(self, zone: tzinfo | None = None) -> str:
        """As "from 2026-03-14 to 2026-03-20"."""
        edges = {"from": self.start, "to" if self.start is not None else "up to": self.end}
        parts = [f"{word} {_words(edge, zone)}" for word, edge in edges.items() if edge is not None]
        return " ".join(parts) or "at any time"


def _read(given: When, name: str) -> _Edge | None:
    if given is None or given == "":
        return None
    text, edge = " ".join(str(given)[:100].split()), None
    with suppress(ValueError, OverflowError):
        edge = _from_text(text, name)
    if edge is None:
        raise InputError(f"{name}: {shortened(text)!r} is no date; {_EXAMPLE}")
    if not isinstance(edge, timedelta) and edge.year not in _YEARS:
        raise InputError(f"{name}: the year of {text!r} must be from {_YEARS[0]} to {_YEARS[-1]}")
    return edge


def _from_text(text: str, name: str) -> _Edge | None:
    if ago := re.fullmatch(r"today|(yesterday)|(\d{1,4}) days? ago", text.lower()):
        return timedelta(days=int(ago[2] or bool(ago[1])))
    if found := re.fullmatch(r"(\d{4})([-/.])(\d\d?)\2(\d\d?)" + _TIME, text):
        day = date(int(found[1]), int(found[3]), int(found[4]))
    elif found := re.fullmatch(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)" + _TIME, text):
        day = _only_reading(int(found[1]), int(found[3]), found[4], f"{name}: {text!r}")
    elif found := re.fullmatch(r"(\w+ \w+,? \d{4})" + _TIME, text):
        day = _with_named_month(found[1].replace(",", ""))
    else:
        return datetime.fromisoformat(text) if len(text) > len("20260314") else date.fromisoformat(text)
    if found["time"] is None:
        return day
    return datetime.combine(day, time.fromisoformat(re.sub(r"^(\d):", r"0\1:", found["time"])))


def _only_reading(first: int, second: int, year: str, origin: str) -> date:
    """The day may come first or second. With two digits, so may the year."""
    if len(year) == 2:
        raise InputError(f"{origin} can be read in more than one way; write it as YYYY-MM-DD")
    if first != second and min(first, second) > 0 and max(first, second) <= 12:
        one, other = date(int(year), second, first), date(int(year), first, second)
        raise InputError(f"{origin} can be read two ways; write {one} or {other}")
    return date(int(year), min(first, second), max(first, second))


def _with_named_month(text: str) -> date:
    for layout in _NAMED_MONTHS:
        with suppress(ValueError):
            return datetime.strptime(text, layout).date()
    raise ValueError(text)


def _dated(edge: _Edge, zone: tzinfo | None) -> date:
    return datetime.now(zone).date() - edge if isinstance(edge, timedelta) else edge


def _instant(edge: _Edge | None, zone: tzinfo | None, name: str) -> float | None:
    if edge is None:
        return None
    if not isinstance(edge, datetime):
        return instant_of(datetime.combine(_dated(edge, zone) + _DAY * (name == "to"), time()), zone)
    first, second = (instant_of(edge.replace(fold=fold), zone) for fold in (0, 1))
    if first < second:
        one, other = (datetime.fromtimestamp(each).astimezone(zone).isoformat() for each in (first, second))
        raise InputError(f"{name}: {edge} came twice, as the clocks went back; write {one} or {other}")
    return first


def _words(edge: _Edge | None, zone: tzinfo | None) -> str:
    return "" if edge is None else str(_dated(edge, zone))
