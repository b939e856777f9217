"""When footage was recorded: the reading of its paths, or else of its metadata, that fits the whole set."""

import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta, tzinfo
from itertools import pairwise
from typing import NamedTuple

from dsde.errors import InputError
from dsde.settings.ingest import ArchiveSettings
from dsde.settings.timezones import clock_at, named_zone

# The length in seconds of the video at a path; None for a still, or a file that cannot be read.
Duration = Callable[[str], float | None]

_FIRST_REAL_YEAR = 2001
_PATHS_TRIED = 400
_PAIRS_TRIED = 12
_SLACK_SECONDS = 2.0
_ALL_BUT_A_FEW = 0.75
_RESET_DAYS = 31  # a clock that was reset is set again within this long
_NEW_YEAR = re.compile(r"(?<!\d)(?:19[78]0|20[012]\d)([-_./]?)01\1(?:01)")
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]


class Zones(NamedTuple):
    """Times are `written` in one zone and shown in the `site`'s. None is the machine's."""

    written: tzinfo | None = None
    site: tzinfo | None = None

    @classmethod
    def of(cls, settings: ArchiveSettings) -> "Zones":
        site = settings.site_timezone or (None if settings.timezone == "UTC" else settings.timezone)
        return cls(named_zone(settings.timezone or site), named_zone(site))


_LOCAL = Zones()


class Clock(NamedTuple):
    """`local` is the wall-clock time to show, and `instant` the same in seconds since 1970."""

    local: datetime
    instant: float
    precision: float = 1.0  # the time was rounded down to this many seconds
    reading: "Reading | None" = None  # None if it is from the metadata

    @property
    def utc_offset(self) -> float:
        return round(self.local.replace(tzinfo=UTC).timestamp() - self.instant)

    def plus(self, seconds: float) -> "Clock":
        return self._replace(local=self.local + timedelta(seconds=seconds), instant=self.instant + seconds)


class Reading(NamedTuple):
    """A way in which paths give times. A `weak` one may as well be looking at a counter."""

    name: str
    pattern: re.Pattern[str]
    in_name: bool = False
    weak: bool = False

    def matches(self, path: str) -> Iterable[re.Match[str]]:
        text = path.replace(os.sep, "/")
        return self.pattern.finditer(text, text.rfind("/") + 1 if self.in_name else 0)

    def spans(self, path: str) -> list[tuple[int, int]]:
        """Where the parts of the time lie in a path that has one."""
        match = next(iter(self.matches(path)))
        return [match.span(name) for name, text in match.groupdict().items() if text]

    def clock(self, path: str, zones: Zones = _LOCAL, fold: int = 0) -> Clock | None:
        """Of two times in a path, such as a start and an end, the first."""
        for match in self.matches(path):
            with suppress(ValueError, OverflowError, OSError):
                return _clock(match.groupdict(), self, zones, fold)
        return None


_YEAR = r"(?P<Y>(?:19[89]|20\d)\d)"
_DATE = rf"(?<!\d){_YEAR}(?P<a>[-_./y年])?(?P<m>\d\d)(?(a)[-_./m月])(?P<d>\d\d)[d日]?"
_SHORT_DATE = r"(?<![\d.])(?P<{}>\d\d)(?P<a>[-_./]?)(?P<m>\d\d)(?P=a)(?P<{}>\d\d)"
_YEAR_LAST = r"(?<![\d.])(?P<{}>\d\d|\d(?=\D))(?P<a>[-_./]?)(?P<{}>\d\d|(?<=\D)\d(?=\D))(?P=a)" + _YEAR
_NAMED_MONTH = rf"(?<!\d)(?P<d>\d\d?)[-_. ]?(?P<b>{'|'.join(_MONTHS)})[-_. ]?{_YEAR}"
_FRACTION = r"(?:(?:[.,]|[-_]?(?=\d{3}(?!\d))|(?(s)(?P=s)|)(?=\d{6}))(?P<f>\d{1,9}))?(?!\d)"
_SECONDS = r"(?P<M>\d\d)(?P<s>[-_.:m分])?(?P<S>\d\d)" + _FRACTION
_TIME = r"(?P<H>\d\d|(?<=\D)\d(?=[.:h]))[-_.:h时]?" + _SECONDS
_PARTED_TIME = r"(?P<H>\d\d)[-_.:h](?=\d\d[-_.:m])" + _SECONDS
_MINUTE = r"(?P<H>\d\d)[-_.:h]?(?P<M>\d\d)(?![-_.:]?\d)"
# After a minus, 0830 is more often the end of the recording than an offset.
_ZONE = r"(?:[ _]?(?P<p>[AP]M)(?![a-z]))?(?P<z>Z(?![a-z])|[ _]?UTC(?![a-z+-])|\+\d\d:?\d\d|-\d\d:\d\d(?!:))?"
_THEN = r"(?:[-_T.@, ]{0,3}| at )"
_INTO_NAME = r"(?:/[^/]+){0,3}?/(?:[^/]*?[^/\d])??"
_INTO_HOUR = r"(?:(?:/[^/]+){0,2}?/|[-_T ]?)(?P<H>\d\d)h?/"
_PREFIX = r"(?:[^/]+/)?(?:[^/]*?[^/\d])??"
# From 2014 to 2033; other long numbers are counters.
_EPOCH = r"(?<![\da-z])(?P<epoch>1[4-9]\d{8})(?:(?:\.|(?=(?:\d{3})+(?!\d)))(?P<f>\d{1,9}))?(?![\da-z])"


def _reading(name: str, pattern: str, *, in_name: bool = False, weak: bool = False) -> Reading:
    return Reading(name, re.compile(pattern, re.I), in_name, weak)


def _in_name_or_folder(name: str, day: str, *, weak: bool = False) -> list[Reading]:
    return [
        _reading(name, day + _THEN + _TIME + _ZONE, in_name=True, weak=weak),
        _reading(name, day + _INTO_NAME + _PARTED_TIME + _ZONE + "[^/]*$", weak=weak),
        _reading(name, day + _INTO_NAME + _TIME + "[^/]*$", weak=True),
    ]


# The likelier first. Readings of one name agree wherever both apply.
_READINGS = (
    _reading("year first", _DATE + _THEN + _TIME + _ZONE, in_name=True),
    _reading("year first", _DATE + "[-_T@ ]?" + _MINUTE + _ZONE, in_name=True),
    _reading("the time in the name", _DATE + _INTO_NAME + _PARTED_TIME + _ZONE + "[^/]*$"),
    _reading("the hour in a folder", _DATE + _INTO_HOUR + _PREFIX + r"(?=\d\d[-_.:m])" + _SECONDS + "[^/]*$"),
    _reading(
        "the minute in a folder", _DATE + _INTO_HOUR + r"(?P<M>\d\d)/(?P<S>\d\d)(?!\d)[^/]*(?:/[^/]*)?$"
    ),
    _reading("the time in the name", _DATE + _INTO_NAME + _TIME + r"(?!-video|-capture)[^/]*$", weak=True),
    _reading("the hour in a folder", _DATE + _INTO_HOUR + _PREFIX + _SECONDS + r"\.\w+$", weak=True),
    _reading("the hour in a folder", _DATE + _INTO_HOUR + r"(?:[^/]+/)?(?P<M>\d\d)\.\w+$", weak=True),
    _reading("the minute in the name", _DATE + _INTO_NAME + _MINUTE + r"\.\w+$", weak=True),
    _reading("Unix time", _EPOCH, in_name=True, weak=True),
    _reading("a month's name", _NAMED_MONTH + _THEN + _TIME + _ZONE, in_name=True),
    *_in_name_or_folder("day first", _YEAR_LAST.format("d", "m")),
    *_in_name_or_folder("month first", _YEAR_LAST.format("m", "d")),
    _reading("year first", _SHORT_DATE.format("y", "d") + "[-_T ]" + _TIME, in_name=True, weak=True),
    _reading("day first", _SHORT_DATE.format("d", "y") + "[-_T ]" + _TIME, in_name=True, weak=True),
    _reading(
        "year first", r"/(?P<y>\d\d)/(?P<m>\d\d)/(?P<d>\d\d)/(?P<H>\d\d)/(?P<M>\d\d)/(?P<S>\d\d)/[^/]*$"
    ),
    _reading(
        "the time of a folder", _DATE + f"(?:{_THEN}|/(?=\\d\\d\\D))" + _TIME + "[^/]*/[^/]*$", weak=True
    ),
    _reading("the time of a folder", _EPOCH + "[^/]*/[^/]*$", weak=True),
)
_CODES = {
    "Y": r"\d{4}",
    "H": r"2[0-3]|[01]?\d",
    "j": r"\d{3}",
    "f": r"\d{1,9}",
    "b": "[a-z]{3}",
    "p": "[ap]m",
    "z": r"Z|[+-]\d\d:?\d\d",
}


def _from_format(text: str) -> Reading:
    """`strptime`'s codes, for a part of the path; `*` stands for any text within one name."""

    def translate(token: re.Match[str]) -> str:
        if (code := token[1]) in (None, "%"):
            return "[^/]*?" if token[0] == "*" else re.escape(token[0][-1])
        group = {"I": "H", "s": "epoch"}.get(code, code)
        return r"(?P<{}>{})".format(group, r"\d{10}" if code == "s" else _CODES.get(code, r"\d\d?"))

    return _reading(text, re.sub("%(.)|.", translate, text))


def _clock(parts: Mapping[str, str | None], reading: Reading, zones: Zones, fold: int) -> Clock:
    digits = parts.get("f") or ""
    fraction = int(digits[:6].ljust(6, "0"))
    if epoch := parts.get("epoch"):
        instant = int(epoch) + fraction / 1e6
        return Clock(clock_at(instant, zones.site), instant, 10.0 ** -len(digits), reading)
    hour = int(parts["H"] or 0)
    if (half := parts.get("p")) and hour <= 12:
        hour = hour % 12 + 12 * ("p" in half.lower())
    year = int(parts.get("Y") or 2000 + int(parts["y"] or 0))
    month = _MONTHS.index(name.lower()) + 1 if (name := parts.get("b")) else int(parts.get("m") or 1)
    minute, second = int(parts.get("M") or 0), int(parts.get("S") or 0)
    written = datetime(year, month, int(parts.get("d") or 1), hour, minute, second, fraction, fold=fold)
    if day := parts.get("j"):
        written += timedelta(int(day) - 1)
    precision = 10.0 ** -len(digits) if parts.get("S") else 60.0
    offset = (parts.get("z") or "").replace(":", "")
    if offset[:1] in ("+", "-"):  # the camera's own wall clock, and its place in the world
        return Clock(written, datetime.fromisoformat(f"{written}{offset}").timestamp(), precision, reading)
    return _in_zone(written, zones._replace(written=UTC) if offset else zones, precision, reading)


def _in_zone(written: datetime, zones: Zones, precision: float, reading: Reading | None) -> Clock:
    instant = written.replace(tzinfo=zones.written).timestamp()
    local = written.replace(tzinfo=None) if zones.written == zones.site else clock_at(instant, zones.site)
    return Clock(local, instant, precision, reading)


def clock_from_path(path: str) -> datetime | None:
    """The local time in a path, judged without the rest of its set."""
    return next((clock.local for each in _READINGS if (clock := each.clock(path))), None)


def clock_from_metadata(text: str | None, zones: Zones = _LOCAL) -> Clock | None:
    """A creation time in ISO 8601. A recorder whose clock was never set gives none."""
    try:
        written = datetime.fromisoformat(text or "")
        zones = zones._replace(written=written.tzinfo or zones.written)
        return _in_zone(written, zones, 1.0, None) if written.year >= _FIRST_REAL_YEAR else None
    except (ValueError, OverflowError):
        return None


def read_clocks(
    paths: Sequence[str], duration: Duration, settings: ArchiveSettings
) -> tuple[dict[str, Clock], list[str]]:
    """The clock of each path that gives one, and what the user should know. `paths` are in natural order.

    Paths of one layout are read in one way. `duration` is asked only of a few, where there is doubt.
    """
    layouts: dict[str, list[str]] = defaultdict(list)
    words = re.compile(r"[^\W_]+")
    for path in paths:
        layouts[words.sub("", path)].append(path)
    zones, given = Zones.of(settings), [_from_format(settings.clock_format)] if settings.clock_format else []
    clocks: dict[str, Clock] = {}
    notes: list[str] = []
    for members in layouts.values():
        is_given = given and given[0].clock(members[0])
        readings = given if is_given else given + _fitting(members, duration, notes)
        for path in members:
            for reading in readings:
                if clock := reading.clock(path, zones):
                    clocks[path] = clock
                    break
        _drop_counted_fractions(members, clocks)
        _place_repeated_hour(members, clocks, duration, zones)
    if given and paths and not any(clock.reading is given[0] for clock in clocks.values()):
        raise InputError(
            f"{paths[0]}: clock_format {settings.clock_format!r} fits neither this path nor any other"
        )
    return clocks, notes


def drop_reset_clocks(clocks: dict[str, Clock], new: Sequence[str]) -> list[str]:
    """A recorder with no battery starts again from New Year after a power cut. Returns notes.

    Such times lie in one January, with nothing after them for a year, and then the rest of the footage.
    """
    days, wrong = sorted({clock.local.date() for clock in clocks.values()}), set[date]()
    for before, day, after in zip([date.min, *days], days, days[1:], strict=False):
        if (day - before).days > _RESET_DAYS:
            first = day
        new_year = date((first + timedelta(1)).year, 1, 1)  # UTC's may be the day before
        if (after - day).days > 365 and (day - new_year).days < _RESET_DAYS:
            wrong.update(each for each in days if first <= each <= day)
    dropped = [path for path in new if path in clocks and clocks[path].local.date() in wrong]
    if not dropped:
        return []
    more, shown = f" and {len(dropped) - 1:,} more" * (len(dropped) > 1), clocks[dropped[0]].local.date()
    for path in dropped:
        del clocks[path]
    return [
        f"{dropped[0]}{more}: the recorder's clock seems to have been reset, to {shown}, so it is not used"
    ]


class _Fit(NamedTuple):
    """How well a reading fits a set; the greater the better, field by field."""

    share_read: float
    agreement: float  # with the durations: from -1, if all files overlap, to 1, if each follows the last

    @property
    def broadly(self) -> tuple[float, int]:
        """What a few odd names cannot change."""
        return min(self.share_read, _ALL_BUT_A_FEW), (self.agreement >= 0.5) - (self.agreement < -0.5)


def _fitting(paths: list[str], duration: Duration, notes: list[str]) -> list[Reading]:
    """The readings that these paths allow, the best first."""
    paths = [path for path in paths if not _NEW_YEAR.search(path)] or paths  # a reset clock is no evidence
    tried = paths[:: -(-len(paths) // _PATHS_TRIED)]
    if all(_READINGS[0].clock(path) for path in tried):
        return list(_READINGS[:1])
    step = max(1, len(paths) // _PAIRS_TRIED)
    pairs = list(zip(paths[::step], paths[1::step], strict=False))
    fits: dict[Reading, _Fit] = {}
    spans: dict[Reading, float] = {}
    for reading in _READINGS:
        alike = [path for path in tried if any(reading.matches(path))]
        times = [clock.instant for path in alike if (clock := reading.clock(path))]
        if not times:
            continue
        fit = _Fit(len(times) / len(tried), _agreement(reading, pairs, duration))
        is_counter = (
            len(times) < _ALL_BUT_A_FEW * len(alike) or fit.broadly[1] < 0 or _counts_from_one(reading, alike)
        )
        if not (reading.weak and is_counter):
            fits[reading], spans[reading] = fit, max(times) - min(times)
    ranked = sorted(fits, key=lambda each: fits[each].broadly, reverse=True)
    # Between other readings the likelier stands, but one name can prove the order of a date's parts.
    orders = [each for each in ranked if each.name.endswith(" first")]
    if orders and orders[0] is ranked[0]:
        best_fit = max(fits[each] for each in orders if fits[each].broadly == fits[ranked[0]].broadly)
        orders = [each for each in orders if fits[each] == best_fit]
        future = datetime.now() + timedelta(days=2)
        best = min(orders, key=lambda each: (round(spans[each]), _latest(each, tried) > future))
        ranked.insert(0, best)
        for rival in (each for each in orders if each.name != best.name):
            both = ((path, best.clock(path), rival.clock(path)) for path in tried)
            if doubt := next(((path, a, b) for path, a, b in both if a and b and a.local != b.local), None):
                path, taken, other = doubt
                notes.append(
                    f"{path}: its date was read {best.name}, as {taken.local:%Y-%m-%d}, but {rival.name} "
                    f"({other.local:%Y-%m-%d}) fits too; --clock-format says which"
                )
                break
    return ranked


def _latest(reading: Reading, paths: list[str]) -> datetime:
    return max(clock.local for path in paths if (clock := reading.clock(path)))


def _agreement(reading: Reading, pairs: list[tuple[str, str]], duration: Duration) -> float:
    votes = []
    for path, following in pairs:
        first, second = reading.clock(path), reading.clock(following)
        if not (first and second and (length := duration(path))):
            continue
        step = second.instant - first.instant
        if step == 0:  # a copy, or another camera; but files cannot all start with their folder
            votes.append(-("folder" in reading.name and path.rpartition(os.sep)[0] in following))
        elif 0 < step < length / 2 - first.precision / 2:
            votes.append(-1)
        else:
            votes.append(abs(step - length) <= _SLACK_SECONDS)
    return sum(votes) / max(len(votes), 1)


def _counts_from_one(reading: Reading, paths: list[str]) -> bool:
    """Whether what passes for the first seconds or minutes of an hour are the numbers 1, 2, 3."""
    numbers = [int(found[-1]) for path in paths if (found := re.findall(r"\d+", path.rpartition(".")[0]))]
    return (
        numbers[0] <= 1
        and len(numbers) > 1
        and numbers[1] == numbers[0] + 1
        and "S" in reading.pattern.groupindex
    )


def _drop_counted_fractions(paths: list[str], clocks: dict[str, Clock]) -> None:
    """In 081500_001 and 081500_002 the last number counts pictures, and is no thousandth of a second."""
    fine = [path for path in paths if path in clocks and clocks[path].precision < 1]
    steps = [(clocks[b].instant - clocks[a].instant) / clocks[a].precision for a, b in pairwise(fine)]
    if sum(round(step) == 1 for step in steps) > len(steps) / 3 and clocks[fine[0]].precision < 0.1:
        for path in fine:
            clocks[path] = clocks[path].plus(-clocks[path].local.microsecond / 1e6)._replace(precision=1.0)


def _place_repeated_hour(
    paths: list[str], clocks: dict[str, Clock], duration: Duration, zones: Zones
) -> None:
    """When summer time ends, an hour's names come twice. The file's date tells which, or else the room."""
    repeats: dict[tuple[int, int], bool] = {}

    def is_near_repeat(clock: Clock) -> bool:
        if (key := (int(clock.instant // 3600), int(clock.utc_offset))) not in repeats:
            offsets = [
                datetime.fromtimestamp(clock.instant + s, UTC).astimezone(zones.written).utcoffset()
                for s in (0, 10800)
            ]
            repeats[key] = offsets[0] != offsets[1]
        return repeats[key]

    reached = float("-inf")
    near = [path for path in paths if path in clocks and is_near_repeat(clocks[path])]
    for path in sorted(near, key=lambda path: clocks[path].instant):
        first, length = clocks[path], duration(path) or 0
        second = (first.reading and first.reading.clock(path, zones, fold=1)) or first
        if second.instant > first.instant:
            is_second = first.instant < reached - max(_SLACK_SECONDS, length / 10)
            with suppress(OSError):
                late = os.path.getmtime(path) - length  # noqa: PTH204
                if min(abs(late - each.instant) for each in (first, second)) < 1200:
                    is_second = abs(late - second.instant) < abs(late - first.instant)
            if is_second:
                clocks[path] = second
                continue
        reached = first.instant + length
