"""An evaluation's summary in words and rows, for the terminal and the report alike."""

from collections.abc import Mapping
from typing import Any, NamedTuple

_MEASURES = {
    "image_f1": "Image F1",
    "mean_iou": "Mean IoU",
    "median_iou": "Median IoU",
    "box_precision": "Box precision",
    "box_recall": "Box recall",
    "box_f1": "Box F1",
    "pixel_precision": "Pixel precision",
    "pixel_recall": "Pixel recall",
    "pixel_f1": "Pixel F-measure",
    "seconds_per_frame": "ms per frame",
}
_UNITS = {"masks": "masks", "coco": "images", "yolo": "files"}


class MeasureRow(NamedTuple):
    title: str
    cells: list[str]
    best: list[bool]


def coverage(summary: Mapping[str, Any]) -> str:
    labels = summary["labels"]
    unit = _UNITS.get(labels["format"], "rows")
    return (
        f"{labels['matched']:,} of {labels['total']:,} {unit} matched (format: {labels['format']}); "
        f"{summary['frames']:,} of {labels['frames']:,} labelled frames evaluated"
    )


def measure_rows(summary: Mapping[str, Any]) -> list[MeasureRow]:
    """A row for each measure that some run has, with a cell for each run."""
    rows = []
    for key, title in _MEASURES.items():
        values = [run[key] for run in summary["runs"]]
        known = [value for value in values if value is not None]
        if known:
            timed = key == "seconds_per_frame"
            cells = ["-" if v is None else f"{v * 1000:.2f}" if timed else f"{v:.3f}" for v in values]
            best = cells[values.index(min(known) if timed else max(known))]
            rows.append(MeasureRow(title, cells, [len(known) > 1 and cell == best for cell in cells]))
    return rows
