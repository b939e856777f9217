"""Numbers in a table's cells, with either decimal mark, and never a guess between the two."""

import re
import unicodedata

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsde.evaluation.labels.tables import refuse, require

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
