"""Time zones. A clock is a site's wall-clock time, with no zone; an instant is seconds since 1970."""

import warnings
from contextlib import suppress
from datetime import UTC, datetime, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError


def named_zone(name: str | None) -> tzinfo | None:
    """None stands for this machine's zone, as it does in `datetime`."""
    return None if name is None else UTC if name == "UTC" else ZoneInfo(name)


def checked_zone_name(name: str) -> str:
    if name.upper() in ("UTC", "ETC/UTC"):
        return "UTC"
    try:
        ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(f"{name[:80]!r} is no time zone; give one such as UTC or Europe/Berlin") from None
    return name


def machine_zone_name() -> str | None:
    """None if it has no name, as with TZ=CET-1."""
    import tzlocal

    with suppress(LookupError, ValueError, OSError), warnings.catch_warnings(action="ignore"):
        tzlocal.reload_localzone()
        name, now = checked_zone_name(tzlocal.get_localzone_name() or "UTC"), datetime.now(UTC)
        if now.astimezone(named_zone(name)).utcoffset() == now.astimezone().utcoffset():
            return name
    return None


def clock_at(instant: float, zone: tzinfo | None) -> datetime:
    return datetime.fromtimestamp(instant, zone).replace(tzinfo=None)


def instant_of(clock: datetime, zone: tzinfo | None) -> float:
    """A clock that names its own zone is read in that."""
    return (clock if clock.tzinfo else clock.replace(tzinfo=zone)).timestamp()


def iso(instant: float, zone: tzinfo | None) -> str:
    """As 2026-03-14T08:15:00+01:00."""
    return datetime.fromtimestamp(instant, UTC).astimezone(zone).isoformat(timespec="seconds")
