"""Reads a TOML file of settings."""

import re
import tomllib
from pathlib import Path
from typing import Any

from dsde.errors import InputError
from dsde.settings.base import shortened
from dsde.text import read_text

_MAX_BYTES = 4 * 2**20
_DEEPEST = 32  # tomllib's memory grows with the square of a dotted key's length

_PART = r"""[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+"""
_LONG_KEY = re.compile(rf"(?:^|[\[{{,])(?:{_PART}\.){{{_DEEPEST}}}", re.MULTILINE)


def read_toml(file: Path) -> dict[str, Any]:
    """A TOML file, however an editor saved it. An error hints at the usual slips."""
    text = read_text(file, max_bytes=_MAX_BYTES)
    too_deep = f"{file}: not valid TOML: nested more deeply than the limit of {_DEEPEST} levels"
    if _LONG_KEY.search(text):
        raise InputError(too_deep)
    try:
        values = tomllib.loads(text)
    except RecursionError:
        raise InputError(too_deep) from None
    except ValueError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else ""
        hint = "; put a Windows path in 'single quotes'" if "\\" in line else ""
        hint = "; use straight quotes" if re.search("[“”‘’]", line) else hint
        hint = "; it has a no-break space" if "\xa0" in line else hint
        raise InputError(f"{file}: not valid TOML: {shortened(str(error), 200)}{hint}") from None
    if _depth(values) > _DEEPEST:
        raise InputError(too_deep)
    return values


def _depth(values: dict[str, Any]) -> int:
    level, depth = list[Any]([values]), 0
    while level := [each for each in level if isinstance(each, dict | list)]:
        level = [item for each in level for item in (each.values() if isinstance(each, dict) else each)]
        depth += 1
    return depth
