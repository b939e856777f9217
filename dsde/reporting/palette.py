"""The colour of each class, the same in the report and in exported video."""

from collections.abc import Iterable

UNCLASSIFIED = "#2f6fdd"
_USUAL = {"safe": "#12876f", "unsafe": "#d92d20", "vacant": "#737d8c"}
_OTHERS = ("#b4690e", "#7a4bd0", "#0e84a8", "#c2308a", "#5f7f14", "#8a5a44", "#3d4fb8")


def class_colours(classes: Iterable[str]) -> dict[str, str]:
    """Each class once, in order, with its colour as #rrggbb."""
    names = list(dict.fromkeys(classes))
    unusual = sorted(name for name in names if name.lower() not in _USUAL)
    return {name: _USUAL.get(name.lower()) or _OTHERS[unusual.index(name) % len(_OTHERS)] for name in names}


def as_rgb(colour: str) -> tuple[int, int, int]:
    red, green, blue = bytes.fromhex(colour[1:])
    return red, green, blue
