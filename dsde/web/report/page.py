"""report.html: the highest incidents and the latest events. It loads the rest from beside it on demand."""

import base64
import hashlib
import re
from collections import Counter
from collections.abc import Mapping
from datetime import datetime
from importlib.resources import files
from itertools import islice
from typing import Any, NamedTuple

from jinja2 import Environment, StrictUndefined

import dsde
from dsde.pictures.drawing import UNCLASSIFIED, class_colours, heat_map
from dsde.pictures.rendering import data_url
from dsde.pictures.sections import FOLDER, PICTURES, Item, Sections, Span, file_of
from dsde.store.cube import Cube
from dsde.store.runs import REPORT, Run
from dsde.web.notices import not_examined
from dsde.web.report.content import describe_recording
from dsde.wording import counted, format_time

SCENE = f"{FOLDER}/scene.jpg"

# Under dsde/web, each after those that it imports.
_SCRIPTS = (
    *(f"static/{name}.js" for name in ("dom", "words", "player", "list")),
    *(f"report/templates/{name}.js" for name in ("store", "labels", "film", "timeline", "report")),
)
_STYLES = ("static/shared.css", "report/templates/report.css")
_FALSE_ALARM = "vacant"
_MOST_DAMAGED = 200


class Room(NamedTuple):
    """How much the page itself holds."""

    picture_bytes: int
    incidents: int
    items: int
    sections: int
    recordings: int


FULL = Room(16 * 2**20, 100, 5000, 32, 5000)
BRIEF = Room(2**18, 12, 24, 8, 50)  # for a page that is written again at every scan


def write_page(cube: Cube, sections: Sections, room: Room) -> None:
    run = sections.run
    items, spans = _held(sections, room)
    _keep_pictures(items, run.record.alert, room.picture_bytes)
    classes = Counter[str](dict.fromkeys(run.record.classes, 0))
    reasons = Counter[str]()
    for entry in sections.entries:
        classes.update(entry["classes"])
        reasons.update(entry["reasons"])
    offered = [*classes] or ["safe", "unsafe"]
    colours = class_colours(offered + [_FALSE_ALARM] * (_FALSE_ALARM not in map(str.lower, offered)))
    stop = int(cube.locate(min(run.record.frames, cube.frames) - 1)) + 1
    latest = range(max(0, stop - room.recordings), stop)
    data = {
        "classes": list(colours),
        "classified": run.record.classifier is not None,
        "reasons": list({**class_colours([*classes, *reasons]), **colours}.items()),
        "alert": run.record.alert,
        "plainColour": UNCLASSIFIED,
        "aspect": cube.recordings[-1].width * cube.recordings[-1].pixel_aspect / cube.recordings[-1].height,
        "recordings": [describe_recording(cube.recordings[position]) for position in latest],
        "sections": [
            {name: entry[name] for name in ("start", "stop", "events", "classes")}
            | {"file": file_of(entry["start"]), "incidents": sum(entry["reasons"].values())}
            | {"coverage": spans.get(entry["start"], entry["coverage"])}
            for entry in sections.entries
        ],
        "items": items,
    }
    run.workspace.write_bytes(run.key(REPORT), _render(_summary(cube, sections, latest), data))


def _held(sections: Sections, room: Room) -> tuple[list[Item], dict[int, list[Span]]]:
    """The items that the page holds, and the detailed coverage of the sections that were read for them."""
    top = {item["key"]: item for item in map(sections.read_ranked, sections.top_incidents(room.incidents))}
    latest: list[Item] = []
    spans = {}
    worth_reading = (each for each in sections.entries[::-1] if each["events"] or each["reasons"])
    for entry in islice(worth_reading, room.sections):
        if len(latest) < room.items:
            section = sections.read(entry)
            latest += sorted(section.items, key=lambda item: -item["endFrame"])
            spans[section.start] = section.coverage
    return list((top | {item["key"]: item for item in latest[: room.items]}).values()), spans


def _keep_pictures(items: list[Item], alert: list[str], room: int) -> None:
    """While there is room: all of the incidents' before the events', and thumbnails before films."""

    def urgency(place: tuple[Item, str]) -> tuple[Any, ...]:
        item, kind = place
        if "incident" in item:
            return 2 * (kind == "film"), -item["priority"], -item["first"]
        return 1 + 2 * (kind == "film"), item["label"] not in alert, -item["first"]

    for item, kind in sorted(
        ((item, kind) for item in items for kind in PICTURES if kind in item), key=urgency
    ):
        if len(item[kind]) <= room:
            room -= len(item[kind])
        else:
            item[kind] = None  # which tells the page to look in the item's section
    for item in items:
        if item.get("film") is None:
            item.pop("boxes", None)


def _summary(cube: Cube, sections: Sections, latest: range) -> dict[str, Any]:
    run, record = sections.run, sections.run.record
    damaged = [position for entry in sections.entries for position in entry["damaged"]][-_MOST_DAMAGED:]
    try:
        scene = run.workspace.read_bytes(run.key(SCENE))
    except FileNotFoundError:
        scene = b""
    return {
        "title": cube.workspace.location.replace("\\", "/").rpartition("/")[2],
        "version": dsde.__version__,
        "made": datetime.now(),
        "run": run.name,
        "record": record,
        "cube": cube,
        "encoder": record.classifier.encoder["name"] if record.classifier else None,
        "held_out": _held_out(run),
        "searched": run.has_done("incidents"),
        "notes": list(
            filter(None, [not_examined(cube, run), *(record.listing.notes * run.has_done("incidents"))])
        ),
        "damaged": sum(entry["damaged_count"] for entry in sections.entries),
        "recordings": [cube.recordings[position] for position in dict.fromkeys([*damaged, *latest])],
        "settings": {name: value for name, value in record.settings.items() if value not in (None, [])},
        "scene": data_url(scene) if scene else None,
        "heat": data_url(heat_map(sections.heat), "png"),
    }


def _held_out(run: Run) -> str | None:
    """The classifier's accuracy, with what it was tested on."""
    if run.record.classifier is None:
        return None
    tested = run.record.classifier.held_out.model_dump()
    if tested.get("balanced_accuracy") is None:
        return "not tested on held-out footage"
    accuracy = f"{tested['balanced_accuracy']:.0%} balanced accuracy"
    if not (tested.get("unit") and tested.get("groups")):
        return f"{accuracy} held out; `dsde classify` will say on what"
    examples = f" ({counted(tested['examples'], 'example')})" if tested.get("examples") else ""
    groups = counted(tested["groups"], tested["unit"])
    return f"{accuracy} on {groups}{examples}, each held out whole from training"


def _render(summary: Mapping[str, Any], data: Mapping[str, Any]) -> bytes:
    """`summary` fills the page's fixed text; `data` is what its script shows."""

    def read(name: str) -> str:
        return (files("dsde.web") / name).read_text("utf-8")

    # A page that is opened from disk cannot import modules, so they are joined into one script.
    script = '"use strict";\n' + re.sub(r"(?m)^(import .*\n|export )", "", "\n".join(map(read, _SCRIPTS)))
    environment = Environment(
        autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters.update(time=format_time, counted=counted)
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    page = environment.from_string(read("report/templates/report.html")).render(
        **summary,
        data=data,
        style="\n".join(map(read, _STYLES)),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )
    return page.encode("utf-8", "backslashreplace")
