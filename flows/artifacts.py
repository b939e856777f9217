"""Summaries as Prefect artifacts. The UI renders Markdown, and file names and labels are not Markdown."""

import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from prefect.artifacts import create_markdown_artifact

_ITEMS_SHOWN = 100
_INCIDENT_FACTS = ("clock", "severity", "reason", "description", "source", "incident")


def leave_summary(name: str, summary: Any) -> None:
    _leave(name, as_block(summary))


def leave_lines(name: str, lines: Iterable[str]) -> None:
    _leave(name, _fenced(map(_one_line, lines)))


def leave_scan(summaries: Mapping[str, Mapping[str, Any]]) -> None:
    new = [
        "  ".join(_one_line(each) for each in (camera, *map(row.get, _INCIDENT_FACTS)) if each is not None)
        for camera, summary in summaries.items()
        for row in summary.get("new_incidents", ())
    ]
    rest = {
        camera: {key: value for key, value in summary.items() if key != "new_incidents"}
        for camera, summary in summaries.items()
    }
    _leave("scan", "## New incidents", _fenced(new) if new else "None.", "## Cameras", as_block(rest))


def _leave(name: str, *blocks: str) -> None:
    create_markdown_artifact("\n\n".join([f"# {name.capitalize()}", *blocks]), key=f"dsde-{name}")


def as_block(summary: Any) -> str:
    """A line for each value."""
    rows = [(_one_line(place), _one_line(value)) for place, value in _leaves(summary, ())]
    width = max((len(place) for place, _ in rows), default=0)
    return _fenced(f"{place:<{width}}  {value}" for place, value in rows)


def _fenced(lines: Iterable[str]) -> str:
    """A code block is the one form that every renderer shows as it is."""
    text = "\n".join(lines)
    fence = "```" + max(re.findall("`+", text), key=len, default="")
    return f"{fence}\n{text}\n{fence}"


def _one_line(value: Any) -> str:
    text = f"{value:.6g}" if isinstance(value, float) else str(value)
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def _leaves(value: Any, place: tuple[str, ...]) -> Iterator[tuple[str, Any]]:
    if isinstance(value, Mapping):
        for name, inner in value.items():
            yield from _leaves(inner, (*place, str(name)))
    elif isinstance(value, list | tuple):
        for number, inner in enumerate(value[:_ITEMS_SHOWN], 1):
            yield from _leaves(inner, (*place, str(number)))
        if len(value) > _ITEMS_SHOWN:
            yield " / ".join(place), f"and {len(value) - _ITEMS_SHOWN:,} more"
    elif value is not None:
        yield " / ".join(place), value
