"""Summaries as Prefect artifacts. The UI renders Markdown, and file names and labels are not Markdown."""

import string
from collections.abc import Iterator, Mapping
from typing import Any

from prefect.artifacts import create_markdown_artifact

_ITEMS_SHOWN = 100


def leave_summary(name: str, summary: Any) -> None:
    lines = [f"# {name.capitalize()}", "", "| Item | Value |", "|---|---|"]
    lines += [f"| {as_text(place)} | {as_text(value)} |" for place, value in _leaves(summary, ())]
    create_markdown_artifact("\n".join(lines), key=f"dsde-{name.replace(' ', '-')}")


def as_text(value: Any) -> str:
    """Character references show as themselves, and cannot make a link, a tag or a table cell."""
    text = f"{value:.6g}" if isinstance(value, float) else str(value)
    if isinstance(value, int | float):
        return text
    visible = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
    return "".join(f"&#{ord(c)};" if c in string.punctuation and c not in "-,/" else c for c in visible)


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
