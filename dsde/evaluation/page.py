"""The evaluation report: one HTML file that needs nothing else."""

import base64
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from jinja2 import Environment, PackageLoader, StrictUndefined

from dsde.evaluation.wording import coverage, measure_rows
from dsde.evaluation.worst import COLOURS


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
        loader=PackageLoader("dsde.reporting"),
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
