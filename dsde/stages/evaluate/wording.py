"""An evaluation's summary in words and rows, for the terminal and the report alike."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple


class _Measure(NamedTuple):
    title: str
    best: Callable[[list[float]], float] | None = max
    form: str = ".3f"
    scale: float = 1


_MEASURES = {
    "image_f1": _Measure("Image F1"),
    "mean_iou": _Measure("Mean IoU"),
    "median_iou": _Measure("Median IoU"),
    "box_precision": _Measure("Box precision"),
    "box_recall": _Measure("Box recall"),
    "box_f1": _Measure("Box F1"),
    "pixel_precision": _Measure("Pixel precision"),
    "pixel_recall": _Measure("Pixel recall"),
    "pixel_f1": _Measure("Pixel F-measure"),
    "idf1": _Measure("IDF1"),
    "hota": _Measure("HOTA"),
    "id_switches": _Measure("Id switches", min, ","),
    "tracks": _Measure("Tracks", None, ","),
    "frame_auc": _Measure("Frame AUC of unusual"),
    "acts": _Measure("Labelled acts", None, ","),
    "acts_found": _Measure("Share of acts found"),
    "false_incidents": _Measure("False incidents", min, ","),
    "false_incidents_per_hour": _Measure("False incidents an hour", min, ",.1f"),
    "dismissed": _Measure("Dismissed acts", None, ","),
    "unjudged": _Measure("Incidents with no verdict", None, ","),
    "seconds_per_frame": _Measure("ms per frame", min, ".2f", 1000),
}
_UNITS = {"masks": "masks", "coco": "images", "yolo": "files", "cvat": "entries", "label-studio": "tasks"}


class MeasureRow(NamedTuple):
    title: str
    cells: list[str]
    best: list[bool]


def coverage(summary: Mapping[str, Any]) -> str:
    labels = summary["labels"]
    if labels["format"] == "verdicts":
        return f"{labels['matched']:,} of {labels['total']:,} verdicts are on the footage that was scored"
    unit = _UNITS.get(labels["format"], "rows")
    return (
        f"{labels['matched']:,} of {labels['total']:,} {unit} matched (format: {labels['format']}); "
        f"{summary['frames']:,} of {labels['frames']:,} labelled frames evaluated"
    )


def measure_rows(summary: Mapping[str, Any]) -> list[MeasureRow]:
    """A row for each measure that some run has, with a cell for each run."""
    rows = []
    for key, measure in _MEASURES.items():
        values = [run[key] for run in summary["runs"]]
        known = [value for value in values if value is not None]
        if known:
            cells = ["-" if each is None else format(each * measure.scale, measure.form) for each in values]
            best = cells[values.index(measure.best(known))] if measure.best and len(known) > 1 else None
            rows.append(MeasureRow(measure.title, cells, [cell == best for cell in cells]))
    return rows
