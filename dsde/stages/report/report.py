"""The report stage: one page in which to review and label a run's events."""

import base64
import hashlib
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from importlib.resources import files
from typing import Any

from jinja2 import Environment, StrictUndefined

from dsde.locations import Location
from dsde.runtime.cluster import check_cluster_choice
from dsde.stages.report.content import describe_run, script_data
from dsde.stages.report.drawing import heat_map
from dsde.stages.report.pictures import draw_shots, film_file
from dsde.stages.report.run_view import RunView
from dsde.stages.report.shots import SCENE, event_shots, scene_shot
from dsde.store.lock import writing
from dsde.store.runs import REPORT, Run
from dsde.store.workspace import Workspace
from dsde.wording import counted, format_time

# Pictures past this stay in the folder beside the page, which keeps the page quick to open.
_EMBEDDED_BYTES = 16 * 2**20
_READ_TOGETHER = 16


def report(
    work: Location,
    *,
    run: str = "default",
    workers: int | None = None,
    scheduler: str | None = None,
) -> str:
    """Write the run's report.html, and return its path.

    The page opens from disk with no network. Only the pictures of new events are drawn.
    """
    workspace = Workspace(work)
    check_cluster_choice(workers, scheduler)
    Run.open(workspace, run)
    with writing(workspace):
        view = RunView.open(workspace, run)
        shots = event_shots(view)
        drawn = draw_shots(view, [scene_shot(view), *shots], workers, scheduler)
        data = script_data(view, shots, drawn)
        _embed_pictures(view.run, data["events"], data["alert"])
        scene = workspace.read_bytes(view.run.key(film_file(drawn[SCENE]))) if SCENE in drawn else None
        pictures = {
            "scene": scene and data_url(scene),
            "heat": data_url(heat_map(view.boxes, view.cube.height, view.cube.width), "png"),
        }
        workspace.write_bytes(view.run.key(REPORT), render_report(describe_run(view) | pictures, data))
    return workspace.url(view.run.key(REPORT))


def _embed_pictures(run: Run, events: list[dict[str, Any]], alert: list[str]) -> None:
    """Put pictures in place of their paths while there is room: thumbnails first, alerts and new first."""
    urgent_first = sorted(events, key=lambda event: (event["label"] not in alert, -event["id"]))
    places = [(event, kind) for kind in ("thumbnail", "film") for event in urgent_first if kind in event]
    room = _EMBEDDED_BYTES
    with ThreadPoolExecutor(1 if run.workspace.is_local else _READ_TOGETHER) as pool:
        for start in range(0, len(places), _READ_TOGETHER):
            batch = places[start : start + _READ_TOGETHER]
            pictures = pool.map(run.workspace.read_bytes, [run.key(event[kind]) for event, kind in batch])
            for (event, kind), picture in zip(batch, pictures, strict=True):
                room -= len(picture)
                if room < 0:
                    return
                event[kind] = data_url(picture)


_SCRIPTS = ("common.js", "labels.js", "player.js", "timeline.js", "events.js")


def data_url(picture: bytes, kind: str = "jpeg") -> str:
    return f"data:image/{kind};base64,{base64.b64encode(picture).decode()}"


def render_report(summary: Mapping[str, Any], data: Mapping[str, Any]) -> bytes:
    """`summary` fills the page's fixed text; `data` is what its script shows."""
    templates = files("dsde.stages.report") / "templates"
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
