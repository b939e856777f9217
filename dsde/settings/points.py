"""Points as users write them: 'x,y x,y'."""

import math
import re
from typing import Annotated, Any

from pydantic import BeforeValidator

from dsde.settings.base import shortened

Points = list[tuple[float, float]]

MOST_POINTS = 1000
_FARTHEST = 10**6
_LONGEST_NUMBER = 40
_NUMBER = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)(e-\d+)?")


def read_points(text: str | None) -> Points:
    text = (text or "").replace("−", "-")
    words = [word for word in re.split(r"[\s,;()\[\]]+", text) if word]
    if len(words) > 2 * MOST_POINTS:
        raise ValueError(f"has more than the limit of {MOST_POINTS:,} points")
    if len(pairs := text.split()) > 1 and any(pair.strip(",").count(",") == 3 for pair in pairs):
        raise ValueError("write decimals with a point, as in '10.5,20.5'")
    for word in words:
        if len(word) > _LONGEST_NUMBER or not _NUMBER.fullmatch(word) or abs(float(word)) > _FARTHEST:
            raise ValueError(f"'{shortened(word)}' is not a coordinate; write points as 'x,y x,y'")
    if len(words) % 2:
        raise ValueError(f"has {len(words)} numbers, so one point lacks its x or y")
    return list(zip(map(float, words[::2]), map(float, words[1::2]), strict=True))


def write_points(points: Points) -> str:
    return " ".join(f"{x:.10g},{y:.10g}" for x, y in points)


def on_one_line(points: Points, tolerance: float = 1e-6) -> bool:
    """Whether all lie within `tolerance` of the line through the two that are farthest apart."""
    if not points:
        return True
    end = max(points, key=lambda point: math.dist(point, points[0]))
    start = max(points, key=lambda point: math.dist(point, end))
    dx, dy = end[0] - start[0], end[1] - start[1]
    limit = tolerance * math.hypot(dx, dy)
    return all(abs(dx * (y - start[1]) - dy * (x - start[0])) <= limit for x, y in points)


def _tidy_points(points: Any) -> str:
    return write_points(read_points(str(points)))


def _tidy_size(size: Any) -> str:
    match = re.fullmatch(r"\W{0,2}(\d{1,5}) ?, ?(\d{1,5})\W{0,2}", str(size))
    if not match or min(map(int, match.groups())) < 2:
        raise ValueError("write the picture's width and height in pixels, as in '1920,1080'")
    return f"{int(match[1])},{int(match[2])}"


PointsText = Annotated[str, BeforeValidator(_tidy_points)]
SizeText = Annotated[str, BeforeValidator(_tidy_size)]
