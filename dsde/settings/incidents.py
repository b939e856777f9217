"""Settings of incidents: a site's rules, and how many unusual acts are listed."""

import logging
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, Self, get_args

from pydantic import Field, field_validator, model_validator

from dsde.errors import InputError
from dsde.locations import Location
from dsde.settings.base import Settings, nearest_name
from dsde.text import read_text

Kind = Literal["zone", "line", "still", "down", "near"]
Direction = Literal["any", "left", "right", "up", "down"]
Points = list[tuple[float, float]]

UNUSUAL = "unusual"  # the reason of an incident that no rule or class explains
HEADINGS = {"left": (-1, 0), "right": (1, 0), "up": (0, -1), "down": (0, 1)}

_MAX_BYTES = 4 * 2**20
_FARTHEST = 10**6
_DEFAULT_SECONDS = {"still": 10.0, "down": 0.5}
_ONLY_FOR = {"line": "line", "direction": "line", "other": "near", "distance": "near"}
_HOURS = re.compile(r"(\d{1,2})(?:[:.](\d\d))?\s*(?:[-–—]|to)\s*(\d{1,2})(?:[:.](\d\d))?")


class Rule(Settings):
    """One line of a site's safety code. Points are in source pixels, and a track is where its feet are."""

    name: str = Field(min_length=1, max_length=200, description="The reason given for its incidents.")
    kind: Kind = Field(description="zone, line, still, down or near.")
    zone: str | None = Field(None, description="A polygon 'x,y x,y x,y'. It confines any kind of rule.")
    line: str | None = Field(None, description="line: its two ends, 'x,y x,y'.")
    direction: Direction = Field("any", description="line: towards which side of the picture it is crossed.")
    seconds: float | None = Field(
        None, ge=0, le=86_400, description="For at least this long. Default: 10 (still), 0.5 (down), or 0."
    )
    hours: list[str] = Field([], description="Only at these times of day, such as '22:00-06:00'.")
    object: list[str] = Field([], description="Only for these classes of the detector, such as 'person'.")
    other: list[str] = Field([], description="near: the classes of the second track. Default: any.")
    distance: float | None = Field(
        None, gt=0, description="near: the gap in source pixels. Default: half the smaller one's height."
    )

    @field_validator("name", mode="before")
    @classmethod
    def _tidy_name(cls, name: Any) -> Any:
        return " ".join(name.split()) if isinstance(name, str) else name

    @field_validator("kind", "direction", mode="before")
    @classmethod
    def _any_case(cls, word: Any) -> Any:
        return word.strip().lower() if isinstance(word, str) else word

    @field_validator("seconds", "distance", mode="before")
    @classmethod
    def _no_booleans(cls, number: Any) -> Any:
        if isinstance(number, bool):
            raise ValueError("must be a number")
        return number

    @field_validator("hours", "object", "other", mode="before")
    @classmethod
    def _one_or_several(cls, value: Any) -> Any:
        values = value.split(",") if isinstance(value, str) else value
        if not isinstance(values, list | tuple) or not all(isinstance(each, str) for each in values):
            raise ValueError(f"must be text in quotes, or a list of texts (got {value!r})")
        return [" ".join(each.lower().split()) for each in values if each.strip()]

    @field_validator("hours")
    @classmethod
    def _readable_hours(cls, hours: list[str]) -> list[str]:
        for each in hours:
            _seconds_of_day(each)
        return hours

    @field_validator("zone", "line", mode="before")
    @classmethod
    def _points_as_text(cls, points: Any) -> Any:
        return None if points is None else " ".join(f"{x:.10g},{y:.10g}" for x, y in _points(str(points)))

    @model_validator(mode="after")
    def _fits_its_kind(self) -> Self:
        if self.name.casefold() == UNUSUAL:
            raise ValueError(
                f"'{UNUSUAL}' is the reason of incidents that break no rule; choose another name"
            )
        for name, kind in _ONLY_FOR.items():
            if self.kind != kind and getattr(self, name) != type(self).model_fields[name].default:
                raise ValueError(f"'{name}' belongs to a rule of kind '{kind}', and this is '{self.kind}'")
        if self.kind == "zone" and self.zone is None:
            raise ValueError('needs zone = "x,y x,y x,y"')
        if self.zone is not None and _on_one_line(self.corners):
            raise ValueError("zone: has no area; give three or more corners, or two for a rectangle")
        if self.kind == "line":
            if len(self.ends) != 2 or self.ends[0] == self.ends[1]:
                raise ValueError('needs line = "x,y x,y", with two different ends')
            if self.direction != "any" and _on_one_line([*self.ends, self._beside_the_line()]):
                raise ValueError(f"direction: '{self.direction}' runs along this line, and never crosses it")
        return self

    def _beside_the_line(self) -> tuple[float, float]:
        (x, y), (dx, dy) = self.ends[0], HEADINGS[self.direction]
        return x + dx, y + dy

    @property
    def corners(self) -> Points:
        """Of the zone. Two points are opposite corners of a rectangle."""
        points = _points(self.zone or "")
        if len(points) == 2:
            (x0, y0), (x1, y1) = points
            return [(x0, y0), (x1, y0), (x1, y1), (x0, y1)]
        return points

    @property
    def ends(self) -> Points:
        return _points(self.line or "")

    @property
    def least_seconds(self) -> float:
        return _DEFAULT_SECONDS.get(self.kind, 0.0) if self.seconds is None else self.seconds

    @property
    def times_of_day(self) -> list[tuple[int, int]]:
        """From and to, in seconds after midnight. One that ends before it starts runs over midnight."""
        return [_seconds_of_day(each) for each in self.hours]


def _points(text: str) -> Points:
    if any(word.strip(",").count(",") == 3 for word in text.split()) and len(text.split()) > 1:
        raise ValueError("write decimals with a point, as in '10.5,20.5'")
    words = [word for word in re.split(r"[\s,;()\[\]]+", text.replace("−", "-")) if word]
    for word in words:
        if not re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)(e-\d+)?", word) or abs(float(word)) > _FARTHEST:
            raise ValueError(f"'{word[:40]}' is not a place in pixels; write points as 'x,y x,y'")
    if len(words) % 2:
        raise ValueError(f"has {len(words)} numbers, so one point lacks its x or y")
    return list(zip(map(float, words[::2]), map(float, words[1::2]), strict=True))


def _on_one_line(points: Points) -> bool:
    offsets = [(x - points[0][0], y - points[0][1]) for x, y in points]
    dx, dy = max(offsets, key=lambda offset: abs(offset[0]) + abs(offset[1]), default=(0, 0))
    return all(abs(dx * y - dy * x) < 1e-6 for x, y in offsets)


def _seconds_of_day(hours: str) -> tuple[int, int]:
    if match := _HOURS.fullmatch(hours):
        hour0, minute0, hour1, minute1 = (int(number or 0) for number in match.groups())
        start, end = hour0 * 3600 + minute0 * 60, hour1 * 3600 + minute1 * 60
        if max(minute0, minute1) < 60 and start < 86_400 and end <= 86_400 and start != end:
            return start, end
    raise ValueError(f"'{hours}' is not a time of day from and to; write it as '22:00-06:00'")


def parse_rules(tables: Any, origin: str = "") -> list[Rule]:
    """Rules from TOML's tables. An error names `origin`, the rule and the cause."""
    prefix = f"{origin}: " if origin else ""
    if not isinstance(tables, list | tuple) or not all(isinstance(each, Mapping | Rule) for each in tables):
        raise InputError(f"{prefix}start each rule with a line [[rules]], in double brackets")
    rules: dict[str, Rule] = {}
    for number, table in enumerate(tables, 1):
        values = table.model_dump() if isinstance(table, Rule) else table
        where = f"{prefix}rule {values.get('name') or number!r}"
        if "kind" not in values and set(values) <= set(Rule.model_fields):
            raise InputError(f"{where}: needs a kind: {', '.join(get_args(Kind))}")
        rule = Rule.parse(values, where)
        if rules.setdefault(rule.name.casefold(), rule) is not rule:
            raise InputError(f"{where}: two rules have this name; each needs its own")
    return list(rules.values())


def read_rules(path: Location) -> list[Rule]:
    """The `[[rules]]` of a TOML file."""
    values = read_toml(Path(path).expanduser())
    for name in values.keys() - {"rules"}:
        if name in Rule.model_fields:
            raise InputError(f"{path}: start each rule with a line [[rules]], above its '{name}'")
        if nearest_name(name, ["rules", "cameras", "defaults", "workspaces"]) != "rules":
            raise InputError(f"{path}: has '{name}', but a rules file holds only [[rules]]")
        raise InputError(f"{path}: unknown table '{name}'; did you mean [[rules]]?")
    return parse_rules(values.get("rules", []), str(path))


def read_toml(file: Path) -> dict[str, Any]:
    """A TOML file, however an editor saved it. An error hints at the usual slips."""
    text = read_text(file, max_bytes=_MAX_BYTES)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{file}: not valid TOML: nested too deeply") from None
    except ValueError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else ""
        hint = "; put a Windows path in 'single quotes'" if "\\" in line else ""
        hint = "; use straight quotes" if re.search("[“”‘’]", line) else hint
        hint = "; it has a no-break space" if "\xa0" in line else hint
        raise InputError(f"{file}: not valid TOML: {error}{hint}") from None


class IncidentSettings(Settings):
    rules: list[Rule] | None = Field(
        None, description="A TOML file of [[rules]], or a list of rules. Default: those last used on the run."
    )
    unusual_per_day: int = Field(5, ge=0, description="List at most this many unusual acts a day.")
    unusual_smoothing: float = Field(
        0.5, ge=0, le=10, description="How far places share what is usual, in sizes of a typical box."
    )
    optical_flow: bool = Field(True, description="Measure motion in the frames, which sharpens `unusual`.")

    @field_validator("rules", mode="before")
    @classmethod
    def _file_or_tables(cls, rules: Any) -> Any:
        try:
            if isinstance(rules, str | os.PathLike):
                if not (read := read_rules(rules)):
                    logging.getLogger("dsde").warning("%s: holds no rules, so none are applied", rules)
                return read
            return None if rules is None else parse_rules(rules)
        except InputError as error:
            raise ValueError(str(error)) from None
