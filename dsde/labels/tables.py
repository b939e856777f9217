"""Tables as text: read as people and spreadsheets save them, and written as CSV or JSON.

A table is a DataFrame of stripped text whose index is the line number. `attrs` holds its `path` and
`delimiter`, so that `refuse` and `numbers` can name the place of a bad value.
"""

import csv
import io
import json
import os
import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import dropwhile, islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from pydantic import ValidationError

from dsde.errors import InputError
from dsde.locations import Location
from dsde.text import read_text
from dsde.wording import inert

Row = tuple[int, list[str]]

MAX_LABEL_BYTES = 128 * 2**20

# Each column's name, and the other names that people and tools give it, the likeliest first.
COLUMNS: Mapping[str, Sequence[str]] = {
    "source": ("file_name", "filename", "file", "image", "image_name", "image_path", "video", "clip", "path"),
    "source_frame": (),
    "frame": ("frame_number", "frame_no", "frame_id", "frame_index", "frame_idx"),
    "start_frame": ("first_frame",),
    "end_frame": ("last_frame",),
    "start_time": ("start",),
    "end_time": ("end",),
    "detection": (),
    "track": ("track_id", "tracker_id", "object_id"),
    "label": ("class_name", "class", "category"),
    "score": ("confidence", "conf"),
    "x0": ("xmin", "x_min"),
    "y0": ("ymin", "y_min"),
    "x1": ("xmax", "x_max"),
    "y1": ("ymax", "y_max"),
    **dict.fromkeys(("x2", "y2", "x", "y", "left", "top", "right", "bottom"), ()),
    "width": ("w",),
    "height": ("h",),
    **dict.fromkeys(("left_x", "left_y", "right_x", "right_y"), ()),
}

_DELIMITERS = ",;\t|"
_MOST_TITLE_ROWS = 50
_UNIT = r"[(\[]?(px|pixels?|s|secs?|seconds)[)\]]?"
_NUMBER = re.compile(r"[-+−]?[\d.,]*\d\.?(e[-+]?\d+)?", re.IGNORECASE)
_FORMULA_GUARD = re.compile(r"^'(?='*\s*[=+\-@\t\r])")


def read_label_text(path: Location, encoding: str | None = None) -> str:
    if os.fspath(path).lower().endswith((".xlsx", ".xls", ".ods")):
        raise InputError(f"{path}: is a workbook; save it as CSV")
    text = read_text(path, encoding, max_bytes=MAX_LABEL_BYTES)
    if not text.strip():
        raise InputError(f"{path}: is empty")
    return text


def read_table(
    path: Location, *, columns: Mapping[str, Sequence[str]] = COLUMNS, encoding: str | None = None
) -> pd.DataFrame:
    """The rows under the header, with lower_case column names.

    The header is the row that names most of `columns`; a column known by another name is renamed.
    """
    return parse_table(read_label_text(path, encoding), path, columns)


def parse_table(text: str, path: Location, columns: Mapping[str, Sequence[str]] = COLUMNS) -> pd.DataFrame:
    delimiter, line, header = find_header(text, path, columns)
    if not header:
        raise InputError(f"{path}: has no header that names its columns, such as source,frame,label")
    repeated = [name for name in columns if header.count(name) > 1]
    if repeated:
        raise InputError(f"{path}: line {line}: two columns are named '{repeated[0]}'")
    rows = [row for row in _rows(text, delimiter, path) if row[0] > line]
    titles = next(cells for number, cells in _rows(text, delimiter, path) if number == line)
    rows = [row for row in rows if row[1] != titles]  # files joined end to end repeat their header
    if rows and all(re.fullmatch(_UNIT, cell) for cell in rows[0][1] if cell not in ("", "-")):
        del rows[0]
    for number, cells in rows:
        if any(cells[len(header) :]):
            raise InputError(
                f"{path}: line {number} has {len(cells)} values under {len(header)} column names; "
                f"put quotes round a value that holds {delimiter!r}"
            )
    table = _frame(rows, header, path, delimiter)
    return table.loc[:, (table.columns != "") & ~table.columns.duplicated()]


def find_header(
    text: str, path: Location, columns: Mapping[str, Sequence[str]] = COLUMNS
) -> tuple[str, int, list[str]]:
    """The delimiter, the header's line and its names; no names if no row is a header."""
    best: tuple[str, int, list[str]] = (",", 0, [])
    most = 0
    for delimiter, (line, cells) in _first_rows(text, _DELIMITERS, path):
        names = _rename([normalise_header(cell) for cell in cells], columns)
        known = len(columns.keys() & set(names))
        if known > most:
            best, most = (delimiter, line, names), known
    return best


def parse_numeric_table(text: str, path: Location, columns: Sequence[str], fewest: int) -> pd.DataFrame:
    """A table with no header, whose rows begin with at least `fewest` numbers. No rows if none does."""

    def numbers_in(cells: list[str]) -> int:
        return sum(bool(_NUMBER.fullmatch(cell)) for cell in cells[:fewest])

    # Spaces come before commas, which may be decimal marks between them.
    fitting = (mark for mark, (_, cells) in _first_rows(text, ";\t ,", path) if numbers_in(cells) == fewest)
    delimiter = next(fitting, None)
    rows = _rows(text, delimiter, path) if delimiter else ()
    below_titles = dropwhile(lambda row: numbers_in(row[1]) < fewest / 2, rows)
    return _frame(list(below_titles), list(columns), path, delimiter or ",")


def normalise_header(cell: str) -> str:
    words = re.sub(rf"\s*(?=[(\[]){_UNIT}$", "", unicodedata.normalize("NFKC", cell).casefold())
    return re.sub(r"[\W_]+", "_", words).strip("_")


def require(table: pd.DataFrame, *names: str) -> None:
    missing = [name for name in names if name not in table]
    if missing:
        raise InputError(
            f"{table.attrs['path']}: has no column '{missing[0]}'; its columns are {', '.join(table.columns)}"
        )


def refuse(table: pd.DataFrame, bad: ArrayLike, cause: str | Callable[[pd.Series], str]) -> None:
    """Raise InputError at the first row where `bad` holds."""
    rows = np.flatnonzero(bad)
    if len(rows):
        text = cause if isinstance(cause, str) else cause(table.iloc[rows[0]])
        raise InputError(f"{table.attrs['path']}: line {table.index[rows[0]]}: {text}")


def _rename(names: list[str], columns: Mapping[str, Sequence[str]]) -> list[str]:
    joined = [name.replace("_", "") for name in names]
    for name, others in columns.items():
        spellings = [each.replace("_", "") for each in (name, *others)]
        found = next((each for each in spellings if each in joined), None)
        names = [name if short == found else old for old, short in zip(names, joined, strict=True)]
    return names


def _first_rows(text: str, delimiters: str, path: Location) -> Iterator[tuple[str, Row]]:
    head = "".join(islice(io.StringIO(text[: 2**16]), 4 * _MOST_TITLE_ROWS))
    for delimiter in delimiters:
        for row in islice(_rows(head, delimiter, path), _MOST_TITLE_ROWS):
            yield delimiter, row


def _rows(text: str, delimiter: str, path: Location) -> Iterator[Row]:
    """The rows that hold something, but for a spreadsheet's total and a Markdown fence."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            cells = [cell.strip() for cell in cells]
            first = next(filter(None, cells), "")
            if first and first.casefold() not in ("total", "total:") and not first.startswith("```"):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}: line {line}: {error}; is a quote left open?") from None


def _frame(rows: list[Row], header: list[str], path: Location, delimiter: str) -> pd.DataFrame:
    width = len(header)
    padding = [""] * width
    values = [[_unguard(cell) for cell in (cells + padding)[:width]] for _, cells in rows]
    lines = pd.Index([line for line, _ in rows], name="line", dtype=np.int64)
    table = pd.DataFrame(values, index=lines, columns=header, dtype=str)
    table.attrs.update(path=os.fspath(path), delimiter=delimiter)
    return table


def _unguard(cell: str) -> str:
    """Our exports put an apostrophe before text that a spreadsheet would run."""
    return _FORMULA_GUARD.sub("", cell) if cell[:1] == "'" else cell


_PLAIN = r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?"
# 1,234 and 1.234 are a thousand or one, by country.
_EITHER = r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}"
_MISSING = ("", "NA", "NaN", "nan")  # as R, MATLAB and NumPy write it
_LARGEST_WHOLE = 2**53


def numbers(table: pd.DataFrame, column: str, *, blank: bool = False) -> NDArray[np.float64]:
    """The column as finite numbers. With `blank`, an empty cell gives NaN."""
    require(table, column)
    cells = table[column]
    plain = cells.str.fullmatch(_PLAIN).to_numpy(bool)
    either = cells.str.fullmatch(_EITHER).to_numpy(bool)
    empty = cells.isin(_MISSING if blank else [""]).to_numpy(bool)
    mark = _decimal_mark(table) if either.any() else ""
    if not mark:
        doubtful = either & (~plain | (table.attrs["delimiter"] == ";"))
        refuse(
            table,
            doubtful,
            lambda row: (
                f"{column} '{row[column]}' may have a decimal mark or a thousands separator; "
                "save numbers with a decimal point and no separator"
            ),
        )
    easy = plain & ~(either & (mark == ","))
    values = np.full(len(cells), np.nan)
    values[easy] = cells[easy].astype(float)
    values[~easy & ~empty] = [_number(cell, mark) for cell in cells[~easy & ~empty]]
    refuse(table, empty & (not blank), f"{column} is empty")
    refuse(table, ~np.isfinite(values) & ~empty, lambda row: f"{column} '{row[column][:40]}' is not a number")
    return values


def whole_numbers(table: pd.DataFrame, column: str, *, least: int = 0) -> NDArray[np.int64]:
    values = numbers(table, column)
    refuse(
        table,
        (values != np.rint(values)) | (values < least) | (values > _LARGEST_WHOLE),
        lambda row: f"{column} '{row[column]}' is not a whole number from {least} up",
    )
    return values.astype(np.int64)


def _decimal_mark(table: pd.DataFrame) -> str:
    """The mark that the table's unambiguous numbers use; none if they use both or neither."""
    marks = set()
    for column in table:
        cells = table[column]
        clear = cells[cells.str.fullmatch(r"[-+]?[0-9.,]*[.,][0-9]+") & ~cells.str.fullmatch(_EITHER)]
        marks |= {mark for mark in ".," if clear.str.fullmatch(rf"[^{mark}]*[{mark}][0-9]+").any()}
    return marks.pop() if len(marks) == 1 else ""


def _number(cell: str, mark: str) -> float:
    text = unicodedata.normalize("NFKC", cell).replace("−", "-").removesuffix("px").strip()
    if not (mark and re.fullmatch(_EITHER, text)):
        last = max(".,", key=text.rfind)
        mark = last if text.count(last) == 1 else "," if last == "." else "."
    whole, point, fraction = text.partition(mark)
    if re.fullmatch(r"[-+]?[0-9]{1,3}([., '’][0-9]{3})+", whole):
        whole = re.sub(r"[., '’]", "", whole)
    text = whole + ("." if point else "") + fraction
    return float(text) if re.fullmatch(_PLAIN, text) else np.nan


def csv_text(table: pd.DataFrame) -> str:
    """With no text that a spreadsheet would run."""
    words = table.select_dtypes(exclude=["number", "bool", "datetime"])
    text = {name: words[name].map(lambda cell: inert(str(cell)), na_action="ignore") for name in words}
    return str(table.assign(**text).to_csv(index=False, lineterminator="\r\n"))


def write_csv(path: Path, table: pd.DataFrame) -> None:
    text = csv_text(table)
    # Without the byte-order mark, Excel misreads names that are not ASCII.
    path.write_bytes(text.encode("utf-8" if text.isascii() else "utf-8-sig"))


def write_json(path: Path, head: Mapping[str, Any], **tables: pd.DataFrame) -> None:
    """One object: the entries of `head`, then each table as a list of rows."""
    with path.open("w", encoding="utf-8") as file:
        file.write(json.dumps(head).removesuffix("}"))
        for name, table in tables.items():
            rows = table.to_json(orient="records", date_format="iso", double_precision=6)
            file.write(f',\n"{name}": {rows}')
        file.write("}\n")


def parse_json(text: str, path: Location) -> Any:
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}: line {error.lineno}: is not JSON ({error.msg})") from None
    except (RecursionError, ValueError):
        raise InputError(f"{path}: is not COCO JSON") from None


def first_fault(error: ValidationError) -> str:
    """Where JSON first differs from what its format asks, and how."""
    first = error.errors()[0]
    place = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in first["loc"])
    return f"{place.lstrip('.')}: {first['msg'].lower()}" if place else "it is not an object"
