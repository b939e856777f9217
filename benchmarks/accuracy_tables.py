"""The Markdown tables of `benchmarks.accuracy`, each rewritten between its markers in the page."""

import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from statistics import fmean
from typing import Any

TUNED_ON = ("highway", "office", "CaVignal", "HallAndMonitor", "HighwayI", "fall", "traffic", "canoe")
LEFT_OUT = ("CAVIAR2", "IBMtest2")
SEQUENCES = (*TUNED_ON, *LEFT_OUT)
PETS = "PETS"

Result = Mapping[str, Mapping[str, Any]]  # by sequence, then by measure

_SMOOTHED_AND_NOT = {
    "`robust`": ("robust", "robust-cd"),
    "`paper`, scaled constants: DS − CD": ("scaled-ds", "scaled-cd"),
    "`paper`, scaled constants: GPA-DS − GPA-CD": ("scaled-gpa-ds", "scaled-gpa-cd"),
}


def rewrite_tables(page: Path, titles: Mapping[str, str], results: Mapping[str, Result]) -> str:
    """A row with no result keeps the figures that the page has. Returns the tables.

    A mean is over the sequences that were measured, and a cell with none is empty.
    """
    summaries = {titles[name]: _summary(result) for name, result in results.items()}
    by_sequence = {titles[name]: list(map(_cell, _pixel_f(result))) for name, result in results.items()}
    gains = {
        title: _gains(results[smoothed], results[plain])
        for title, (smoothed, plain) in _SMOOTHED_AND_NOT.items()
        if smoothed in results and plain in results
    }
    headline = (
        "Pixel F",
        "Pixel F, left out",
        "Image F1",
        "Mean IoU",
        "Median IoU",
        "ms a frame",
        "PETS box F1",
        "PETS IDF1",
        "PETS ms a frame",
    )
    tables = {
        "summary": (headline, list(titles.values()), summaries),
        "sequences": (SEQUENCES, list(titles.values()), by_sequence),
        "ablation": ((*SEQUENCES, "Mean", "PETS box F1"), list(_SMOOTHED_AND_NOT), gains),
    }
    text, shown = page.read_text(encoding="utf-8"), []
    for name, (columns, order, rows) in tables.items():
        block = re.search(rf"<!-- {name} -->\n(.*?)<!-- end -->", text, re.DOTALL)
        if block is None:
            raise SystemExit(f"{page}: has no <!-- {name} --> ... <!-- end --> block")
        shown.append(_markdown(columns, order, _rows_in(block[1]) | rows))
        text = f"{text[: block.start(1)]}\n{shown[-1]}\n{text[block.end(1) :]}"
    page.write_text(text, encoding="utf-8")
    return "\n".join(shown)


def _mean(result: Result, measure: str, sequences: Sequence[str]) -> float:
    values = [value for each in sequences if (value := result.get(each, {}).get(measure)) is not None]
    return fmean(values) if values else math.nan


def _cell(value: float, style: str = ".3f") -> str:
    return "" if math.isnan(value) else format(value, style).replace("-", "−")


def _pixel_f(result: Result) -> list[float]:
    return [_mean(result, "pixel_f1", [sequence]) for sequence in SEQUENCES]


def _summary(result: Result) -> list[str]:
    return [
        *(_cell(_mean(result, "pixel_f1", sequences)) for sequences in (SEQUENCES, LEFT_OUT)),
        *(_cell(_mean(result, measure, SEQUENCES)) for measure in ("image_f1", "mean_iou", "median_iou")),
        _cell(1000 * _mean(result, "seconds_per_frame", SEQUENCES), ".2f"),
        *(_cell(_mean(result, measure, [PETS])) for measure in ("box_f1", "idf1")),
        _cell(1000 * _mean(result, "seconds_per_frame", [PETS]), ".2f"),
    ]


def _gains(smoothed: Result, plain: Result) -> list[str]:
    cells = [*(("pixel_f1", [each]) for each in SEQUENCES), ("pixel_f1", SEQUENCES), ("box_f1", [PETS])]
    return [_cell(_mean(smoothed, *cell) - _mean(plain, *cell), "+z.3f") for cell in cells]


def _rows_in(table: str) -> dict[str, list[str]]:
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in table.strip().splitlines()[2:]]
    return {title: cells for title, *cells in rows}


def _markdown(columns: Sequence[str], order: Sequence[str], rows: Mapping[str, Sequence[str]]) -> str:
    lines = [["Method", *columns], ["---", *["---:"] * len(columns)]]
    lines += [[title, *rows[title]] for title in order if title in rows]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)
