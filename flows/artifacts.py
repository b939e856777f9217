"""Summaries as Prefect artifacts. The UI renders Markdown, and file names and labels are not Markdown."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from prefect.artifacts import create_markdown_artifact

_ITEMS_SHOWN = 100


def leave_summary(name: str, summary: Any) -> None:
    create_markdown_artifact(f"# {name.capitalize()}\n\n{as_block(summary)}", key=f"dsde-{name}")


def as_block(summary: Any) -> str:
    """A line for each value, in a code block: the one form that every renderer shows as it is."""
    rows = [(_one_line(place), _one_line(value)) for place, value in _leaves(summary, ())]
    width = max((len(place) for place, _ in rows), default=0)
    text = "\n".join(f"{place:<{width}}  {value}" for place, value in rows)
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
