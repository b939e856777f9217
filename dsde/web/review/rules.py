"""A camera's rules and excluded areas: trying them on stored tracks, and saving them in the user's file."""

import threading
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import pandas as pd
from pydantic import BaseModel, Field

from dsde.errors import InputError
from dsde.footage.polygons import is_inline
from dsde.footage.zones import watched_pixels
from dsde.frames import BOX
from dsde.settings.editing import replace_file, table_at, with_list, with_rules
from dsde.settings.incidents import Rule, parse_rules, read_rules
from dsde.settings.site import read_site
from dsde.stages.incidents.incidents import check_rules_fit, preview_rules
from dsde.store.versions import digest
from dsde.text import read_text
from dsde.web.review.queue import as_json, stretch_key
from dsde.web.review.site import Camera, Site
from dsde.web.review.updating import update_run

_PREVIEW_FRAMES = 200_000  # the latest; a page waits for this
_SHOWN, _MOST_PLACES = 12, 500
_saving = threading.Lock()


class Drawn(BaseModel):
    """`earlier_names` has each rule's name in the file, so that a renamed one keeps its comments."""

    rules: list[dict[str, Any]] = Field(max_length=200)
    exclude: list[str] = Field([], max_length=200)
    earlier_names: list[str | None] = []
    version: str = ""


def stored(site: Site, camera: Camera) -> dict[str, Any]:
    return _describe(site, camera, *_current(site, camera))


def _home(site: Site) -> str:
    return str(site.config or site.rules or "the run")


def _describe(site: Site, camera: Camera, rules: list[Rule], exclude: list[str]) -> dict[str, Any]:
    results = camera.now().results
    latest = results.cube.recordings[-1] if results.exist else None
    return {
        "rules": [rule.written() for rule in rules],
        "exclude": [each for each in exclude if is_inline(each)],
        "version": _version(rules, exclude),
        "file": _home(site),
        "width": latest and latest.width,
        "height": latest and latest.height,
    }


def _current(site: Site, camera: Camera) -> tuple[list[Rule], list[str]]:
    if site.config is not None:
        settings = read_site(site.config).chosen([camera.name])[camera.name]
        return settings.rules or [], list(settings.exclude)
    record = camera.now().results.record
    exclude = list(record.settings.get("exclude", []))
    if site.rules is not None and site.rules.is_file():
        return read_rules(site.rules), exclude
    return parse_rules(record.listing.rules), exclude


def _version(rules: list[Rule], exclude: list[str]) -> str:
    return digest(sorted(rule.model_dump_json() for rule in rules), sorted(exclude))


def _area(corners: str) -> Rule:
    return Rule.parse({"name": "area", "kind": "zone", "zone": corners}, "excluded area")


def preview(camera: Camera, drawn: Drawn) -> dict[str, Any]:
    """What the rules would have flagged. An excluded area takes out the incidents whose middle is in it."""
    rules, areas, results = parse_rules(drawn.rules), [*map(_area, drawn.exclude)], camera.now().results
    stop = results.run.record.frames
    start = max(results.run.periods[0].start, stop - _PREVIEW_FRAMES)
    found = preview_rules(camera.workspace.location, rules, run=camera.run, start=start, stop=stop)
    found = found[~_inside(found, areas)].sort_values("start_frame", ascending=False)
    shown = found[:_SHOWN]
    keys = [
        stretch_key(start, end, peak, box)
        for start, end, peak, *box in shown[["start_frame", "end_frame", "peak_frame", *BOX]].to_numpy()
    ]
    times = [results.cube.index_between(frame, frame + 1).time.iloc[0] for frame in (start, stop - 1)]
    return {
        "total": len(found),
        "reasons": [(rule.name, int((found.reason == rule.name).sum())) for rule in rules],
        "rows": as_json(shown.assign(camera=camera.name, key=keys)),
        "places": np.c_[(found.x0 + found.x1) / 2, found.y1][:_MOST_PLACES].tolist(),
        "seconds": times[1] - times[0],
        "whole": start == 0,
        "excluded": int(_inside(results.incidents, areas).sum()) if areas else None,
    }


def _inside(incidents: pd.DataFrame, areas: list[Rule]) -> np.ndarray:
    polygons = [np.array(area.corners, np.float32) for area in areas]
    middles = zip((incidents.x0 + incidents.x1) / 2, (incidents.y0 + incidents.y1) / 2, strict=True)
    return np.array(
        [any(cv2.pointPolygonTest(each, at, False) >= 0 for each in polygons) for at in middles], bool
    )


def save(site: Site, camera: Camera, drawn: Drawn) -> dict[str, Any]:
    """Write the file, and start applying the rules to the stored tracks."""
    rules = parse_rules(drawn.rules)
    with _saving:
        old_rules, old_exclude = _current(site, camera)
        if drawn.version != _version(old_rules, old_exclude):
            raise InputError(f"{_home(site)}: has changed since this page read it; reload the page")
        exclude = [each for each in old_exclude if each in drawn.exclude or not is_inline(each)]
        for text in (each for each in drawn.exclude if each not in old_exclude):
            exclude.append(" ".join(f"{x:g},{y:g}" for x, y in _area(text).corners))
        changed = exclude if exclude != old_exclude else None
        cube = camera.now().results.cube
        size = cube.recordings[-1].height, cube.recordings[-1].width
        check_rules_fit(rules, size)
        if changed:
            include = camera.now().results.record.settings.get("include", [])
            watched_pixels(include, exclude, size, (cube.height, cube.width))  # refuses what a scan would
        camera.job.start(
            lambda: _apply(site, camera, rules, changed),
            first=lambda: _write(site, camera, rules, drawn.earlier_names, changed),
        )
        return _describe(site, camera, rules, exclude)


def _apply(site: Site, camera: Camera, rules: list[Rule], exclude: list[str] | None) -> dict[str, Any]:
    job, note = camera.job, None
    with job.writing(camera.workspace):
        if exclude is not None and site.config is not None:
            note = "The next scan applies the excluded areas."
        elif exclude is not None:
            job.advance("Scoring again with the excluded areas", 0.1)
            update_run(site, camera, {"exclude": exclude, "rules": rules}, first="detect")
            note = "Give `dsde run` the same --exclude to keep the excluded areas."
        job.advance("Applying the rules", 0.6)
        update_run(site, camera, {"rules": rules}, first="incidents")
    return {"note": note}


def _write(
    site: Site, camera: Camera, rules: list[Rule], names: list[str | None], areas: list[str] | None
) -> None:
    def write_rules_file(file: Path) -> None:
        replace_file(file, with_rules(read_text(file) if file.exists() else "", (), rules, names), read_rules)

    def check(draft: Path) -> None:
        if sorted(read_site(draft).cameras[camera.name].rules or [], key=str) != sorted(rules, key=str):
            raise InputError(f"{draft}: its layout is not one that can be edited here; edit it by hand")

    if site.config is None:
        if site.rules is not None:  # a run in an object store remembers its rules, and has no file
            write_rules_file(site.rules)
        return
    text, place = read_text(site.config), ("cameras", camera.name)
    document, own = table_at(text, place)
    if areas is not None:
        written = own.get("exclude", document.get("defaults", {}).get("exclude", []))
        files = [
            str(each) for each in ([written] if isinstance(written, str) else written) if not is_inline(each)
        ]
        text = with_list(text, place, "exclude", files + [each for each in areas if is_inline(each)])
    if isinstance(own.get("rules"), str):
        write_rules_file(site.config.parent / Path(own["rules"]).expanduser())
    elif rules != _current(site, camera)[0]:
        text = with_rules(text, place, rules, names)
    replace_file(site.config, text, check)
