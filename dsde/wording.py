"""Times, counts and users' text as pages, exports and commands print them."""

import re

_FORMULA = re.compile(r"^(?=\s*[=+\-@]|[\t\r\n])")


def format_time(seconds: float) -> str:
    """As 04:59 or 1:05:00. Rounding comes before dividing, so 299.9996 s is 05:00."""
    minutes, second = divmod(round(seconds * 1000) // 1000, 60)
    hours, minute = divmod(minutes, 60)
    return f"{hours}:{minute:02}:{second:02}" if hours else f"{minute:02}:{second:02}"


def format_duration(seconds: float) -> str:
    """As 45 s, 12 min, 3.5 h or 1,200 h."""
    if seconds < 90:
        return f"{seconds:.0f} s"
    if seconds < 5400:
        return f"{seconds / 60:.0f} min"
    return f"{seconds / 3600:,.{int(seconds < 36_000)}f} h"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def inert(cell: str) -> str:
    """Text that a spreadsheet shows and does not run."""
    return _FORMULA.sub("'", cell)


def format_bytes(size: float) -> str:
    for unit, scale in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)):
        if size >= scale:
            return f"{size / scale:.1f} {unit}"
    return f"{size / 1e3:.0f} kB"
