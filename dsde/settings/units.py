"""Lengths and speeds, as a safety code gives them."""

import re
from typing import Any, NamedTuple

from dsde.settings.base import shortened

FOOT = 0.3048  # metres
PIXELS = "px"

# Each unit's symbol, its size in metres or metres a second, and the ways of writing it.
Units = dict[str, tuple[float, str]]
LENGTHS: Units = {
    "m": (1.0, r"m|met(re|er)s?"),
    "cm": (0.01, r"cm|centimet(re|er)s?"),
    "ft": (FOOT, r"ft|feet|foot|'|′"),
    "yd": (3 * FOOT, r"yds?|yards?"),
    "in": (FOOT / 12, r"in|inch(es)?"),
    PIXELS: (1.0, r"px|pixels?"),
}
SPEEDS: Units = {
    "m/s": (1.0, r"(m|met(re|er)s?)/s(ec(ond)?)?|mps"),
    "km/h": (1 / 3.6, r"(km|kilomet(re|er)s?)/h(r|our)?|km?ph|kmh"),
    "mph": (5280 * FOOT / 3600, r"mph|mi(les?)?/h(r|our)?"),
    "ft/s": (FOOT, r"(ft|feet|foot)/s(ec(ond)?)?"),
}
_QUANTITY = re.compile(r"([-+−]?[\d.,]*\d) ?([^\d.,].*)?")
_LONGEST = 60


class Quantity(NamedTuple):
    number: float
    unit: str

    @property
    def size_of_unit(self) -> float:
        return (LENGTHS | SPEEDS)[self.unit][0]

    @property
    def si(self) -> float:
        """In metres, or metres a second."""
        return self.number * self.size_of_unit

    def __str__(self) -> str:
        return f"{self.number:.10g} {self.unit}"


def read_quantity(value: Any, units: Units, bare: str | None = None) -> Quantity:
    """A positive number and its unit. `bare` is the unit of a number that has none."""
    text, first = " ".join(str(value).lower().split()), next(iter(units))
    how = f"write it as in '2.5 {first}', in {', '.join(units)}"
    match = _QUANTITY.fullmatch(text) if len(text) <= _LONGEST else None
    if match is None or len(re.findall("[.,]", match[1])) > 1:
        raise ValueError(f"'{shortened(text)}' is not a number and a unit; {how}")
    if re.fullmatch(r"[1-9]\d{0,2},\d{3}", match[1]):
        raise ValueError(f"'{text}' is ambiguous; write it with no thousands separator")
    number = float(match[1].replace(",", ".").replace("−", "-"))
    written = re.sub(r" ?/ ?| (per|an?) ", "/", match[2] or "").removesuffix(".")
    unit = next((name for name, (_, ways) in units.items() if re.fullmatch(ways, written)), None)
    if unit is None and written:
        raise ValueError(f"'{text}' has the unknown unit '{written}'; {how}")
    if (unit := unit or bare) is None:
        raise ValueError(f"'{text}' has no unit; {how}")
    if not 0 < number <= 10**6:
        raise ValueError(f"must be more than 0, and at most a million (got '{text}')")
    return Quantity(number, unit)
