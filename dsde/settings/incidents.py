"""Settings of incidents: a site's rules, and how many unusual acts are listed."""

import hashlib
import logging
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self, cast, get_args

from pydantic import Field, ValidationInfo, field_validator, model_validator

from dsde.errors import InputError
from dsde.locations import Location
from dsde.settings.base import Settings, nearest_name, shortened
from dsde.settings.floor import Floor
from dsde.settings.points import Points, PointsText, SizeText, on_one_line, read_points
from dsde.settings.toml import read_toml as read_toml
from dsde.settings.units import LENGTHS, PIXELS, SPEEDS, Quantity, read_quantity

Kind = Literal["zone", "line", "still", "down", "near", "speed", "count", "left", "looks"]
Direction = Literal["any", "left", "right", "up", "down"]
Severity = Literal["low", "medium", "high"]
Texts = list[str]  # inside Rule, `list` is a key
TimesOfDay = list[tuple[int, int]]

UNUSUAL = "unusual"  # the reason of an incident that no rule or class explains
HEADINGS = {"left": (-1, 0), "right": (1, 0), "up": (0, -1), "down": (0, 1)}


class KindKeys(NamedTuple):
    """What a kind of rule takes beside the keys of every rule, and its defaults."""

    own: tuple[str, ...] = ()
    one_of: tuple[str, ...] = ()  # it needs at least one of these
    example: str = ""
    seconds: float = 0.0
    severity: Severity = "medium"


KEYS: dict[str, KindKeys] = {
    "zone": KindKeys((), ("zone",), 'zone = "x,y x,y x,y"'),
    "line": KindKeys(("line", "direction"), ("line",), 'line = "x,y x,y", with two different ends'),
    "still": KindKeys(seconds=10.0),
    "down": KindKeys(seconds=0.5, severity="high"),
    "near": KindKeys(("other", "distance", "moving")),
    "speed": KindKeys(("above", "below"), ("above", "below"), 'above = "2.5 m/s", or below', 0.5),
    "count": KindKeys(
        ("more_than", "fewer_than"), ("more_than", "fewer_than"), "more_than = 5, or fewer_than", 1
    ),
    "left": KindKeys(("distance",), seconds=60.0),
    "looks": KindKeys(("like", "unlike", "strictness"), ("like",), 'like = "a phrase for what to find"', 1.0),
}

_MOST_RULES, _MOST_TEXTS, _LONGEST_TEXT = 1000, 100, 200
_HOURS = re.compile(r"(\d{1,2})(?:[:.](\d\d))?\s*(?:[-–—]|to)\s*(\d{1,2})(?:[:.](\d\d))?")


class Rule(Settings):
    """One line of a site's safety code. Points are in source pixels, and a track is where its feet are."""

    name: str = Field(min_length=1, max_length=200, description="The reason given for its incidents.")
    kind: Kind = Field(description="zone, line, still, down, near, speed, count, left or looks.")
    zone: PointsText | None = Field(
        None, description="A polygon 'x,y x,y x,y'. It confines any kind of rule."
    )
    line: PointsText | None = Field(None, description="line: its two ends, 'x,y x,y'.")
    direction: Direction = Field("any", description="line: towards which side of the picture it is crossed.")
    seconds: float | None = Field(
        None, ge=0, le=86_400, description="For at least this long. The default depends on the kind."
    )
    hours: Texts = Field([], description="Only at these times of day, such as '22:00-06:00'.")
    object: Texts = Field([], description="Only for these classes, such as 'person' or 'vehicle'.")
    other: Texts = Field([], description="near: the classes of the second track. Default: any.")
    distance: float | str | None = Field(
        None, description="near, left: such as '3 m' or '10 ft'. A bare number is in source pixels."
    )
    moving: bool = Field(False, description="near: only while the second track moves.")
    above: str | None = Field(None, description="speed: faster than this, in m/s, km/h, mph or ft/s.")
    below: str | None = Field(None, description="speed: slower than this.")
    more_than: int | None = Field(None, ge=0, le=10_000, description="count: more than so many.")
    fewer_than: int | None = Field(None, le=10_000, description="count: someone, but fewer than so many.")
    like: Texts = Field([], description="looks: a phrase for what to find, or a list of them.")
    unlike: Texts = Field([], description="looks: what to tell it from. Default: what is usual.")
    strictness: float = Field(0.5, ge=0, le=1, description="looks: higher lists fewer, and surer.")
    severity: Severity = Field(
        cast("Severity", None), description="low, medium or high. Default: high for down, or medium."
    )
    list: bool = Field(True, description="If false, it is only counted, and is never an incident.")
    picture: SizeText | None = Field(
        None,
        description="'WIDTH,HEIGHT' of the picture that it was drawn on. Default: the first recording's.",
    )
    view: int = Field(1, ge=1, le=1000, description="Of a camera that turns: the view that it was drawn on.")
    id: str = Field(
        "", pattern=r"^[A-Za-z0-9_.-]{0,64}$", description="What its verdicts follow. Default: found by dsde."
    )

    @model_validator(mode="before")
    @classmethod
    def _severity_of_its_kind(cls, values: Any) -> Any:
        if isinstance(values, Mapping) and (keys := KEYS.get(str(values.get("kind")).strip().lower())):
            return {"severity": keys.severity, **values}
        return values

    @field_validator("name", mode="before")
    @classmethod
    def _tidy_name(cls, name: Any) -> Any:
        return " ".join(name.split()) if isinstance(name, str) else name

    @field_validator("kind", "direction", "severity", mode="before")
    @classmethod
    def _any_case(cls, word: Any) -> Any:
        return word.strip().lower() if isinstance(word, str) else word

    @field_validator("seconds", "distance", "more_than", "fewer_than", "strictness", "view", mode="before")
    @classmethod
    def _no_booleans(cls, number: Any) -> Any:
        if isinstance(number, bool):
            raise ValueError("must be a number")
        return number

    @field_validator("distance", mode="before")
    @classmethod
    def _length(cls, length: Any) -> Any:
        if length is None or isinstance(length, bool):
            return length
        text = f"{length:.10f}" if isinstance(length, float) else length
        quantity = read_quantity(text, LENGTHS, bare=PIXELS)
        return quantity.number if quantity.unit == PIXELS else str(quantity)

    @field_validator("above", "below", mode="before")
    @classmethod
    def _speed(cls, speed: Any) -> Any:
        return None if speed is None else str(read_quantity(speed, SPEEDS))

    @field_validator("hours", "object", "other", mode="before")
    @classmethod
    def _one_or_several(cls, value: Any) -> Any:
        return [
            each.lower() for each in _texts(value.split(",") if isinstance(value, str) else value) if each
        ]

    @field_validator("like", "unlike", mode="before")
    @classmethod
    def _phrases(cls, value: Any, info: ValidationInfo) -> Any:
        phrases = _texts([value] if isinstance(value, str) else value)
        if not all(any(letter.isalnum() for letter in phrase) for phrase in phrases):
            remedy = "say what to find" if info.field_name == "like" else "leave it out, or say what is usual"
            raise ValueError(f"has an empty phrase; {remedy}")
        return phrases

    @field_validator("hours")
    @classmethod
    def _readable_hours(cls, hours: Texts) -> Texts:
        for each in hours:
            _seconds_of_day(each)
        return hours

    @model_validator(mode="after")
    def _fits_its_kind(self) -> Self:
        if self.name.casefold() == UNUSUAL:
            raise ValueError(
                f"'{UNUSUAL}' is the reason of incidents that break no rule; choose another name"
            )
        keys, given = KEYS[self.kind], self.model_dump(exclude_defaults=True)
        for name in given:
            kinds = [f"'{kind}'" for kind, each in KEYS.items() if name in each.own]
            if kinds and name not in keys.own:
                raise ValueError(
                    f"'{name}' belongs to a rule of kind {' or '.join(kinds)}, and this is '{self.kind}'"
                )
        if keys.one_of and not given.keys() & keys.one_of:
            raise ValueError(f"needs {keys.example}")
        return self

    @model_validator(mode="after")
    def _has_a_shape(self) -> Self:
        if self.zone is not None and on_one_line(self.corners):
            raise ValueError(
                "zone: has no area, as its points lie on one line; "
                "give three or more corners, or two for a rectangle"
            )
        if self.kind == "line":
            if len(self.ends) != 2 or self.ends[0] == self.ends[1]:
                raise ValueError(f"needs {KEYS['line'].example}")
            if self.direction != "any" and on_one_line([*self.ends, self._beside_the_line()]):
                raise ValueError(f"direction: '{self.direction}' runs along this line, and never crosses it")
        return self

    @model_validator(mode="after")
    def _can_be_broken(self) -> Self:
        if self.fewer_than is not None and self.fewer_than < 2:
            raise ValueError("fewer_than: must be 2 or more, since an empty zone breaks no rule")
        if self.more_than is not None and self.fewer_than is not None and self.fewer_than > self.more_than:
            raise ValueError("every count is more than 'more_than' or fewer than 'fewer_than'; swap them")
        if self.fastest and self.slowest and self.slowest.si >= self.fastest.si:
            raise ValueError("every speed is faster than 'above' or slower than 'below'; swap them")
        if same := {each.casefold() for each in self.like} & {each.casefold() for each in self.unlike}:
            raise ValueError(f"'{same.pop()}' is in both 'like' and 'unlike'")
        return self

    def _beside_the_line(self) -> tuple[float, float]:
        (x, y), (dx, dy) = self.ends[0], HEADINGS[self.direction]
        return x + dx, y + dy

    def written(self) -> dict[str, Any]:
        """Its table, with no key that has the default for its kind."""
        values = self.model_dump(exclude_defaults=True, exclude={"severity"})
        return values if self.severity == KEYS[self.kind].severity else values | {"severity": self.severity}

    @property
    def corners(self) -> Points:
        """Of the zone. Two points are opposite corners of a rectangle."""
        points = read_points(self.zone)
        if len(points) == 2:
            (x0, y0), (x1, y1) = points
            return [(x0, y0), (x1, y0), (x1, y1), (x0, y1)]
        return points

    @property
    def ends(self) -> Points:
        return read_points(self.line)

    @property
    def least_seconds(self) -> float:
        return KEYS[self.kind].seconds if self.seconds is None else self.seconds

    @property
    def times_of_day(self) -> TimesOfDay:
        """From and to, in seconds after midnight. One that ends before it starts runs over midnight."""
        return [_seconds_of_day(each) for each in self.hours]

    @property
    def reach(self) -> Quantity | None:
        """`distance`, with its unit."""
        if isinstance(self.distance, str):
            return read_quantity(self.distance, LENGTHS)
        return None if self.distance is None else Quantity(self.distance, PIXELS)

    @property
    def in_metres(self) -> bool:
        """Whether it needs a floor, or an estimate of the scale."""
        return self.kind == "speed" or isinstance(self.distance, str)

    @property
    def fastest(self) -> Quantity | None:
        """The highest speed allowed."""
        return read_quantity(self.above, SPEEDS) if self.above else None

    @property
    def slowest(self) -> Quantity | None:
        return read_quantity(self.below, SPEEDS) if self.below else None


def id_of_name(name: str) -> str:
    """The id that a rule gets when it is first seen, and so that of a rule which a format-2 verdict names."""
    return "r" + hashlib.sha256(name.casefold().encode(errors="replace")).hexdigest()[:11]


def _texts(values: Any) -> Texts:
    if not isinstance(values, list | tuple) or not all(isinstance(each, str) for each in values):
        raise ValueError(f"must be text in quotes, or a list of texts (got {shortened(repr(values))})")
    if len(values) > _MOST_TEXTS:
        raise ValueError(f"has {len(values):,} entries, and the limit is {_MOST_TEXTS}")
    texts = [" ".join(each.split()) for each in values]
    if len(longest := max(texts, key=len, default="")) > _LONGEST_TEXT:
        raise ValueError(f"'{shortened(longest)}' is longer than the limit of {_LONGEST_TEXT} characters")
    return texts


def _seconds_of_day(hours: str) -> tuple[int, int]:
    if match := _HOURS.fullmatch(hours):
        hour0, minute0, hour1, minute1 = (int(number or 0) for number in match.groups())
        start, end = hour0 * 3600 + minute0 * 60, hour1 * 3600 + minute1 * 60
        if max(minute0, minute1) < 60 and start < 86_400 and end <= 86_400 and start != end:
            return start, end
    raise ValueError(f"'{shortened(hours)}' is not a time of day from and to; write it as '22:00-06:00'")


def parse_rules(tables: Any, origin: str = "") -> list[Rule]:
    """Rules from TOML's tables. An error names `origin`, the rule and the cause."""
    prefix = f"{origin}: " if origin else ""
    if not isinstance(tables, list | tuple) or not all(isinstance(each, Mapping | Rule) for each in tables):
        raise InputError(f"{prefix}start each rule with a line [[rules]], in double brackets")
    if len(tables) > _MOST_RULES:
        raise InputError(f"{prefix}has {len(tables):,} rules, and the limit is {_MOST_RULES:,}")
    rules: dict[str, Rule] = {}
    ids: dict[str, Rule] = {}
    for number, table in enumerate(tables, 1):
        values = table.model_dump() if isinstance(table, Rule) else table
        name = values.get("name")
        where = f"{prefix}rule {shortened(name, 200) if name and isinstance(name, str) else number!r}"
        if "kind" not in values and set(values) <= set(Rule.model_fields):
            raise InputError(f"{where}: needs a kind: {', '.join(get_args(Kind))}")
        rule = Rule.parse(values, where)
        if rules.setdefault(rule.name.casefold(), rule) is not rule:
            raise InputError(f"{where}: two rules have this name; each needs its own")
        if rule.id and ids.setdefault(rule.id, rule) is not rule:
            raise InputError(f"{where}: has the id of rule {ids[rule.id].name!r}; remove it from the copy")

    return list(rules.values())


class RulesFile(NamedTuple):
    rules: list[Rule]
    floor: Floor | None


def read_rules_file(path: Location) -> RulesFile:
    """The `[[rules]]` and the `[floor]` of a TOML file."""
    values = read_toml(Path(path).expanduser())
    for name in map(shortened, sorted(values.keys() - RulesFile._fields)):
        if name in Rule.model_fields:
            raise InputError(f"{path}: start each rule with a line [[rules]], above its '{name}'")
        if name in Floor.model_fields:
            raise InputError(f"{path}: start the floor with a line [floor], above its '{name}'")
        nearest = nearest_name(name, [*RulesFile._fields, "cameras", "defaults", "workspaces"])
        if meant := {"rules": "[[rules]]", "floor": "[floor]"}.get(nearest):
            raise InputError(f"{path}: unknown table '{name}'; did you mean {meant}?")
        raise InputError(f"{path}: has '{name}', but a rules file holds only [[rules]] and a [floor]")
    if not isinstance(values.get("floor", {}), dict):
        raise InputError(f"{path}: start the floor with a line [floor], in single brackets")
    floor = Floor.parse(values["floor"], f"{path}: floor") if "floor" in values else None
    return RulesFile(parse_rules(values.get("rules", []), str(path)), floor)


def read_rules(path: Location) -> list[Rule]:
    return read_rules_file(path).rules


class IncidentSettings(Settings):
    rules: list[Rule] | None = Field(
        None, description="A TOML file of [[rules]], or a list of rules. Default: those last used on the run."
    )
    floor: Floor | None = Field(
        None, description="Points of the picture and their places in metres. The rules file's comes first."
    )
    unusual_per_day: int = Field(5, ge=0, description="List at most this many unusual acts a day.")
    unusual_smoothing: float = Field(
        0.5, ge=0, le=10, description="How far places share what is usual, in sizes of a typical box."
    )
    optical_flow: bool = Field(True, description="Measure motion in the frames, which sharpens `unusual`.")

    @model_validator(mode="before")
    @classmethod
    def _read_the_rules_file(cls, values: Any) -> Any:
        if not isinstance(values, Mapping) or not isinstance(values.get("rules"), str | os.PathLike):
            return values
        try:
            rules, floor = read_rules_file(values["rules"])
        except InputError as error:
            raise ValueError(f"rules: {error}") from None
        if not rules and not floor:
            logging.getLogger("dsde").warning("%s: holds no rules, so none are applied", values["rules"])
        return {**values, "rules": rules, "floor": floor or values.get("floor")}

    @field_validator("rules", mode="before")
    @classmethod
    def _tables(cls, rules: Any) -> Any:
        try:
            return None if rules is None else parse_rules(rules)
        except InputError as error:
            raise ValueError(str(error)) from None
