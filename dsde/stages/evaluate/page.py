"""The evaluation report: one HTML file that needs nothing else."""

import base64
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, zip_longest
from typing import Any, NamedTuple

import cv2
import numpy as np
import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from dsde.frames import Image
from dsde.stages.evaluate.measures import LEVELS, Boxes, Found, Truth, Verdict
from dsde.stages.evaluate.wording import coverage, measure_rows


class Panel(NamedTuple):
    run: str
    jpeg: bytes
    counts: Mapping[str, float]


class WorstFrame(NamedTuple):
    frame: int
    source: str
    source_frame: int | None  # None for a still
    chosen_for: str
    panels: list[Panel]


def render_page(summary: Mapping[str, Any], worst: Sequence[WorstFrame]) -> str:
    templates = Environment(
        loader=PackageLoader("dsde.stages.evaluate"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters["base64"] = lambda data: base64.b64encode(data).decode()
    templates.filters["grouped"] = lambda number: f"{int(number):,}"
    return templates.get_template("evaluation.html").render(
        **summary, coverage=coverage(summary), rows=measure_rows(summary), worst=worst, colours=COLOURS
    )


# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = {"right": (0, 190, 130), "wrong": (240, 90, 0), "missed": (86, 180, 255), "label": (255, 255, 255)}

_PICTURE_SIDE = 480
_TINT = 0.6


def choose_worst(tables: Mapping[str, pd.DataFrame], count: int) -> dict[int, str]:
    """Frames, each with the run that it was chosen for. The runs take turns, from their worst on."""
    chosen: dict[int, str] = {}
    rankings = [[(frame, run) for frame in _ranking(table, count)] for run, table in tables.items()]
    for frame, run in filter(None, chain.from_iterable(zip_longest(*rankings))):
        if len(chosen) < count:
            chosen.setdefault(frame, run)
    return chosen


def _ranking(table: pd.DataFrame, count: int) -> Iterator[int]:
    """By errors at the finest level measured. Neighbours look alike, so only the worst of them is taken."""
    level = next((level for level in reversed(LEVELS) if f"{level}_found" in table), None)
    if level is None:
        return
    errors = (table[f"{level}_false"] + table[f"{level}_missed"]).to_numpy(np.float64)
    if level == "box":
        errors = errors + (errors > 0) * (1 - table.iou.fillna(0).to_numpy()) / 2
    reach = len(table) // (4 * max(count, 1))
    for _ in range(count):
        worst = int(errors.argmax())
        if errors[worst] == 0:
            return
        yield int(table.index[worst])
        errors = np.where(np.abs(np.arange(len(errors)) - worst) <= reach, 0, errors)


def draw_errors(
    rgb: Image, source_size: tuple[int, int], truth: Truth, found: Found, verdict: Verdict
) -> bytes:
    """A JPEG of the frame, with what was right, wrong and missed."""
    scale = _PICTURE_SIDE / max(source_size)
    size = max(1, round(source_size[1] * scale)), max(1, round(source_size[0] * scale))
    picture = np.asarray(
        cv2.resize(rgb, size, interpolation=cv2.INTER_AREA if scale < 1 else cv2.INTER_LINEAR)
    )
    if truth.mask is not None and found.mask is not None:
        true = truth.mask.foreground
        wrong = found.mask & truth.mask.scored & ~true
        for name, pixels in (("right", found.mask & true), ("wrong", wrong), ("missed", true & ~found.mask)):
            where = cv2.resize(pixels.view(np.uint8), size, interpolation=cv2.INTER_NEAREST_EXACT) > 0
            picture[where] = (1 - _TINT) * picture[where] + _TINT * np.array(COLOURS[name])
    if truth.boxes is None:
        _outline(picture, found.boxes * scale, "right" if truth.occupied else "wrong")
    else:
        _outline(picture, truth.boxes[~verdict.missed] * scale, "label", 1)
        _outline(picture, truth.boxes[verdict.missed] * scale, "missed")
        _outline(picture, found.boxes[verdict.right] * scale, "right")
        _outline(picture, found.boxes[verdict.wrong] * scale, "wrong")
    return cv2.imencode(".jpg", picture[..., ::-1], [cv2.IMWRITE_JPEG_QUALITY, 88])[1].tobytes()


def _outline(picture: np.ndarray, boxes: Boxes, colour: str, thickness: int = 2) -> None:
    for x0, y0, x1, y1 in np.rint(boxes).astype(int).tolist():
        cv2.rectangle(picture, (x0, y0), (x1 - 1, y1 - 1), COLOURS[colour], thickness)
