"""Settings of a search."""

import re
from typing import Any

from pydantic import Field, field_validator

from dsde.settings.base import Settings, shortened
from dsde.settings.points import PointsText, on_one_line, read_points, write_points

COLOURS = ("black", "grey", "white", "red", "orange", "yellow", "green", "blue", "purple", "pink", "brown")
LONGEST_PHRASE = 300


class FindSettings(Settings):
    zone: PointsText | None = Field(
        None,
        description="Only tracks whose feet were in this polygon, 'x,y x,y x,y' in source pixels. "
        "Two points are the corners of a rectangle.",
    )
    object: list[str] = Field(
        [], max_length=100, description="Only this class, such as person or vehicle; may be repeated."
    )
    colour: list[str] = Field([], description=f"With this colour; may be repeated: {', '.join(COLOURS)}.")
    like: str | None = Field(
        None, description="Tracks that look like this one: TRACK, or CAMERA:TRACK. Needs a describer."
    )
    limit: int = Field(20, ge=1, le=1000, description="At most so many results.")

    @field_validator("zone")
    @classmethod
    def _encloses_something(cls, zone: str | None) -> str | None:
        if zone is None:
            return None
        if len(points := read_points(zone)) == 2:
            (left, top), (right, bottom) = points
            points = [(left, top), (right, top), (right, bottom), (left, bottom)]
        if on_one_line(points):
            raise ValueError("encloses nothing; give a polygon 'x,y x,y x,y', or two opposite corners")
        return write_points(points)

    @field_validator("object", "colour", mode="before")
    @classmethod
    def _names(cls, given: Any) -> Any:
        names = [] if given is None else [given] if isinstance(given, str) else given
        if not isinstance(names, list | tuple) or not all(isinstance(each, str) for each in names):
            return names
        tidy = (" ".join(name.lower().split()) for each in names for name in each.split(","))
        return list(dict.fromkeys(filter(None, tidy)))

    @field_validator("colour")
    @classmethod
    def _known_colours(cls, names: list[str]) -> list[str]:
        names = list(dict.fromkeys("grey" if name == "gray" else name for name in names))
        for name in set(names) - set(COLOURS):
            raise ValueError(f"{shortened(name)!r} is not one of {', '.join(COLOURS)}")
        return names

    @field_validator("like", mode="before")
    @classmethod
    def _names_a_track(cls, like: Any) -> Any:
        if like is not None and not re.fullmatch(r"(.+:)?[0-9]{1,12}", str(like)):
            raise ValueError(f"{shortened(str(like))!r} names no track; give its number, or CAMERA:NUMBER")
        return None if like is None else str(like)
