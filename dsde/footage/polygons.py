"""Reads polygons from an option's text, or from a text, CSV or JSON file."""

import csv
import json
import re
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dsde.errors import InputError
from dsde.text import read_text

Polygon = NDArray[np.float64]
"""Corners as rows of (x, y)."""

MAX_REGION_BYTES = 2**20
_FARTHEST = 10**6
_NUMBER = re.compile(r"[-+]?(?:\d++\.?+\d*+|\.\d++)(?:[eE][-+]?\d+)?")
_SEPARATORS = re.compile(r"[\s,;|()\[\]\"']+")
_NAME_COLUMNS = ("polygon", "region", "zone", "name", "id", "label")


def is_inline(region: str) -> bool:
    """Whether this is a polygon's own text and not the name of a file."""
    return "," in region and not re.search(r"[^\W\d]|[/\\]", region)


def read_polygons(path: str) -> list[Polygon]:
    return parse_polygons(read_text(Path(path).expanduser(), max_bytes=MAX_REGION_BYTES), path)


def parse_polygons(text: str, origin: str) -> list[Polygon]:
    """The polygons in `text`. `origin` names it in errors."""
    text = text.replace("−", "-")
    lines = ["" if line.lstrip().startswith("#") else line.strip(" ") for line in text.split("\n")]
    if text.lstrip().startswith(("[", "{")):
        outlines = _from_json(text, origin)
    elif header := _find_header(lines):
        outlines = _from_table(lines, *header, origin)
    else:
        outlines = _from_lines(lines, origin)
    if not outlines:
        raise InputError(f"{origin}: holds no polygon; write one as 'x,y x,y x,y'")
    return [_polygon(corners, f"{origin}: polygon {number}") for number, corners in enumerate(outlines, 1)]


def _polygon(corners: list[Any], where: str) -> Polygon:
    try:
        points = np.array(corners, float)
    except (TypeError, ValueError):
        raise InputError(f"{where} has a corner that is not a pair of numbers") from None
    if points.size % 2 or points.size < 4 or points.shape[1:] not in ((), (2,)):
        raise InputError(f"{where} needs three or more x,y corners, or two for a rectangle")
    if not (np.abs(points) < _FARTHEST).all():
        raise InputError(f"{where} has a corner that is missing or far outside any frame")
    points = points.reshape(-1, 2)
    if len(points) == 2:
        (x0, y0), (x1, y1) = points
        return np.array([[x0, y0], [x1, y0], [x1, y1], [x0, y1]])
    return points


def _number(word: str, where: str) -> float:
    if not _NUMBER.fullmatch(word):
        raise InputError(f"{where}: '{word[:40]}' is not a number; write corners as 'x,y x,y x,y'")
    return float(word)


def _from_lines(lines: list[str], origin: str) -> list[list[float]]:
    """A polygon on each line, or a corner on each line with blank lines between polygons."""
    rows = []
    for number, line in enumerate(lines, 1):
        line = line.partition("#")[0].strip()
        where = f"{origin}: line {number}" if len(lines) > 1 else origin
        if any(word.count(",") == 3 for word in line.split()) and len(line.split()) > 2:
            raise InputError(f"{where}: write decimals with a point, as in '10.5,20.5'")
        if re.fullmatch(r"[^,;\t]*(,\d+)?[;\t][^,;\t]*(,\d+)?", line) and not re.fullmatch(
            r"\d+,\d+;\d+,\d+", line
        ):
            line = line.replace(",", ".")
        rows.append([_number(word, where) for word in _SEPARATORS.split(line) if word])
    if all(len(row) in (0, 2) for row in rows):
        return [[value for row in block for value in row] for filled, block in groupby(rows, bool) if filled]
    if any(len(row) == 2 for row in rows):
        number = [len(row) for row in rows].index(2) + 1
        raise InputError(f"{origin}: line {number} has one corner, where other lines have whole polygons")
    return [row for row in rows if row]


def _cells(line: str, delimiter: str) -> list[str]:
    return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]


def _find_header(lines: list[str]) -> tuple[int, str] | None:
    """The place of the line that names columns x and y, and its delimiter."""
    for place, line in enumerate(lines[:20]):
        for delimiter in ",;\t| ":
            if {"x", "y"} <= set(_cells(line[:1000].lower(), delimiter)):
                return place, delimiter
    return None


def _from_table(lines: list[str], header: int, delimiter: str, origin: str) -> list[list[float]]:
    """A corner on each row. A column names the polygon; without one, an empty row starts the next."""
    columns = _cells(lines[header].lower(), delimiter)
    name_column = next((name for name in _NAME_COLUMNS if name in columns), None)
    outlines: dict[str, list[float]] = {}
    name = ""
    for number, line in enumerate(lines[header + 1 :], header + 2):
        cells = _cells(line[:10_000], delimiter)
        if not any(cells) or [cell.lower() for cell in cells] == columns:
            name = name if name_column else f"from line {number}"
            continue
        if any(cells[len(columns) :]):
            raise InputError(f"{origin}: line {number} has more cells than the header")
        row = dict(zip(columns, cells, strict=False))
        name = " ".join(row.get(name_column or "#", "").casefold().split()) or name
        for axis in "xy":
            where, value = f"{origin}: line {number}, column {axis}", row.get(axis, "")
            if re.fullmatch(r"[1-9],\d{3}" if delimiter == "," else r"[1-9][.,]\d{3}", value):
                raise InputError(f"{where}: '{value}' is ambiguous; write it with no thousands separator")
            outlines.setdefault(name, []).append(_number(value.replace(",", "."), where))
    if lone := [name for name, values in outlines.items() if len(values) == 2]:
        raise InputError(f"{origin}: polygon '{lone[0]}' has only one corner; is its name misspelt?")
    return list(outlines.values())


def _from_json(text: str, origin: str) -> list[list[Any]]:
    try:
        return _outlines_in(json.loads(text), origin)
    except json.JSONDecodeError as error:
        raise InputError(f"{origin}: line {error.lineno} is not valid JSON: {error.msg}") from None
    except RecursionError:
        raise InputError(f"{origin}: the JSON is nested too deeply") from None


def _outlines_in(node: Any, origin: str) -> list[list[Any]]:
    """Every list of corners in a JSON value, however it is wrapped."""
    if isinstance(node, dict):
        if node.get("shape_type", "polygon") not in ("polygon", "rectangle"):
            raise InputError(f"{origin}: a {node['shape_type']} is not a polygon or a rectangle")
        named = [node[key] for key in ("points", "polygon", "polygons", "shapes") if key in node]
        return [outline for value in named or node.values() for outline in _outlines_in(value, origin)]
    if not isinstance(node, list) or not node:
        return []
    corners = [_corner(item) for item in node]
    if any(corners):
        return [corners]
    if all(isinstance(item, int | float) for item in node):
        return [node]
    return [outline for item in node for outline in _outlines_in(item, origin)]


def _corner(item: Any) -> list[Any] | None:
    if isinstance(item, dict):
        values = {key.strip().lower(): value for key, value in item.items()}
        return [values["x"], values["y"]] if {"x", "y"} <= set(values) else None
    is_pair = isinstance(item, list) and len(item) == 2 and not isinstance(item[0], list | dict)
    return item if is_pair else None
