"""Tables of figures, for the terminal and for the manual, where each stands between two markers."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from dsde.errors import InputError


def cell(value: float | None, style: str = ".3f") -> str:
    return "" if value is None or math.isnan(value) else format(value, style).replace("-", "−")


@dataclass(frozen=True)
class Table:
    heading: str
    columns: Sequence[str]
    rows: Mapping[str, Sequence[str]]

    def aligned(self) -> str:
        """Without the columns that are empty."""
        lines = [[self.heading, *self.columns], *([title, *cells] for title, cells in self.rows.items())]
        columns = [column for column in zip(*lines, strict=True) if any(column[1:])]
        padded = [
            [(text.rjust if place else text.ljust)(max(map(len, column))) for text in column]
            for place, column in enumerate(columns)
        ]
        return "\n".join("  ".join(line).rstrip() for line in zip(*padded, strict=True))

    def write(self, page: Path, marker: str, order: Sequence[str] = ()) -> None:
        """Replace these rows under `<!-- marker -->`. The page's other rows keep their figures."""
        text = page.read_text(encoding="utf-8")
        block = re.search(rf"<!-- {marker} -->\n(.*?)<!-- end -->", text, re.DOTALL)
        if block is None:
            raise InputError(f"{page}: has no <!-- {marker} --> ... <!-- end --> block")
        old = [[each.strip() for each in line.split("|")[1:-1]] for line in block[1].strip().splitlines()[2:]]
        rows = {title: cells for title, *cells in old if len(cells) == len(self.columns)} | dict(self.rows)
        lines = [[self.heading, *self.columns], ["---", *["---:"] * len(self.columns)]]
        lines += [[title, *rows[title]] for title in dict.fromkeys([*order, *rows]) if title in rows]
        table = "".join(f"| {' | '.join(line)} |\n" for line in lines)
        page.write_text(f"{text[: block.start(1)]}\n{table}\n{text[block.end(1) :]}", encoding="utf-8")
