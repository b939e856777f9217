"""Renders the report as one HTML file that needs no network."""

import base64
import hashlib
from collections.abc import Mapping
from importlib.resources import files
from typing import Any

from jinja2 import Environment, StrictUndefined

from dsde.reporting.wording import counted, format_time

_SCRIPTS = ("common.js", "labels.js", "player.js", "timeline.js", "events.js")


def data_url(picture: bytes, kind: str = "jpeg") -> str:
    return f"data:image/{kind};base64,{base64.b64encode(picture).decode()}"


def render_report(summary: Mapping[str, Any], data: Mapping[str, Any]) -> bytes:
    """`summary` fills the page's fixed text; `data` is what its script shows."""
    templates = files("dsde.reporting") / "templates"
    script = "\n".join((templates / name).read_text("utf-8") for name in _SCRIPTS)
    environment = Environment(
        autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters.update(time=format_time, counted=counted)
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    page = environment.from_string((templates / "report.html").read_text("utf-8")).render(
        **summary,
        data=data,
        style=(templates / "report.css").read_text("utf-8"),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )
    return page.encode("utf-8", "backslashreplace")
