"""Trying rules on a camera's stored tracks, for the Rules page. Nothing is written."""

from typing import Any

import numpy as np
import pandas as pd

from dsde.frames import BOX
from dsde.settings.floor import Floor
from dsde.settings.incidents import Rule
from dsde.settings.units import FOOT
from dsde.stages.incidents import listing
from dsde.stages.incidents.acts import Criteria
from dsde.stages.incidents.looks import best_matches, check_phrases
from dsde.stages.incidents.passages import find_passages
from dsde.stages.incidents.rules import Rulebook, inside
from dsde.stages.incidents.scene import Scene
from dsde.store.cube import Cube
from dsde.web.review.site import Camera, Results
from dsde.web.review.subjects import as_json, stretch_key

_PREVIEW_FRAMES = 200_000  # the latest; a page waits for this
_SHOWN, _MATCHES, _MOST_PLACES = 12, 18, 500


def _latest(results: Results) -> range:
    record = results.run.record
    return range(max(record.first_frame, record.frames - _PREVIEW_FRAMES), record.frames)


def preview(camera: Camera, rules: list[Rule], floor: Floor | None, areas: list[Rule]) -> dict[str, Any]:
    """What the rules would have flagged. An excluded area takes out the incidents whose middle is in it."""
    results = camera.now().results
    cube, run, frames = results.cube, results.run, _latest(results)
    book = Rulebook.open(cube, run, rules, floor)
    found = listing.preview(cube, run, Criteria(book), frames.start, frames.stop)
    found = found[~_inside(cube, found, areas)].sort_values("start_frame", ascending=False)
    times = [cube.index_between(frame, frame + 1).time.iloc[0] for frame in (frames[0], frames[-1])]
    placed, last = found[:_MOST_PLACES], cube.recordings[-1]
    feet = (
        np.c_[(placed.x0 + placed.x1) / 2, placed.y1]
        / _sizes(cube, placed.peak_frame)
        * [last.width, last.height]
    )
    names = {rule.id: rule.name for rule in book.rules}
    return {
        "total": len(found),
        "reasons": [(rule.name, int((found.reason == rule.name).sum())) for rule in book.listed],
        "counted": _counted(book, frames),
        "rows": _playable(camera, _on_one_track(results, found.groupby("reason").head(_SHOWN))),
        "places": feet.tolist(),
        "placed": placed.reason.tolist(),
        "obstacles": [(names[id], words) for id, words in book.obstacles().items()],
        "caveats": [(names[id], words) for id, words in book.caveats().items()],
        "seconds": times[1] - times[0],
        "whole": frames.start == 0,
        "excluded": int(_inside(cube, results.incidents, areas).sum()) if areas else None,
    }


def _on_one_track(results: Results, incidents: pd.DataFrame) -> pd.DataFrame:
    """The player finds a preview by a point of one track, and the middle of a crowd's box may be on none."""
    incidents = incidents.copy()
    for row in incidents[incidents.kind == "count"].itertuples():
        seen = results.detections(row.peak_frame, row.peak_frame + 1)
        incidents.loc[row.Index, BOX] = seen[seen.track == row.track][BOX].iloc[0]
    return incidents


def _playable(camera: Camera, rows: pd.DataFrame) -> list[dict[str, Any]]:
    places = rows[["start_frame", "end_frame", "peak_frame", *BOX]].to_numpy()
    keys = [stretch_key(start, end, peak, box) for start, end, peak, *box in places]
    return as_json(rows.assign(camera=camera.name, key=keys))


def _counted(book: Rulebook, frames: range) -> list[tuple[str, int, dict[str, int]]]:
    """Each rule that only counts, with its total, and those of each direction."""
    if not (rules := [rule for rule in book.rules if not rule.list]):
        return []
    periods = book.scene.run.periods_between(frames.start, frames.stop)
    found = pd.concat([rows for _, rows in find_passages(book.scene, rules, periods, book.matches)])
    own = [found[(found.rule == rule.id) & (found.frame >= frames.start)] for rule in rules]
    return [
        (rule.name, len(rows), rows.direction.value_counts().sort_index().to_dict())
        for rule, rows in zip(rules, own, strict=True)
    ]


def _sizes(cube: Cube, frames: pd.Series) -> np.ndarray:
    recordings = map(cube.recordings.__getitem__, cube.locate(frames.to_numpy(int)).tolist())
    return np.array([(each.width, each.height) for each in recordings]).reshape(-1, 2)


def _inside(cube: Cube, incidents: pd.DataFrame, areas: list[Rule]) -> np.ndarray:
    """Areas are in the pixels of the first recording."""
    if not areas:
        return np.zeros(len(incidents), bool)
    first, boxes = cube.recordings[0], incidents[BOX].to_numpy(float)
    middles = (
        (boxes[:, :2] + boxes[:, 2:]) / 2 / _sizes(cube, incidents.peak_frame) * [first.width, first.height]
    )
    return np.asarray(np.any([inside(area.corners, middles) for area in areas], axis=0))


def grid(camera: Camera, floor: Floor | None) -> dict[str, Any]:
    """Lines on the floor, in the latest recording's pixels. With no floor they are estimated."""
    results = camera.now().results
    scene, last = Rulebook.open(results.cube, results.run, [], floor).scene, results.cube.recordings[-1]
    if scene.ground is None:
        return {"lines": [], "step": None, "estimated": True}
    unit, size = ("ft", FOOT) if floor and floor.feet else ("m", 1.0)
    lines, step = scene.ground.grid(size)
    return {
        "lines": (lines * [last.width, last.height]).round(1).tolist(),
        "step": f"{step:g} {unit}",
        "estimated": scene.ground.estimated,
    }


def matches(camera: Camera, rule: Rule) -> dict[str, Any]:
    """The tracks that look most like a rule's phrase, in its zone, and whether each passes its strictness."""
    results = camera.now().results
    cube, run, frames = results.cube, results.run, _latest(results)
    check_phrases([rule], camera.workspace, camera.run)
    size = Scene(cube, run).picture(rule)

    def in_zone(crops: pd.DataFrame) -> np.ndarray:
        feet = np.c_[(crops.x0 + crops.x1) / 2, crops.y1 - 0.5]
        return inside(rule.corners, feet / _sizes(cube, crops.frame) * size)

    best = best_matches(cube, run, rule, frames.start, frames.stop, _MATCHES, in_zone if rule.zone else None)
    if best.empty:
        return {"rows": []}
    when = pd.concat([cube.index_between(frame, frame + 1) for frame in best.frame], ignore_index=True)
    rows = best.assign(**when[["source", "source_time", "clock"]], reason=rule.name, kind=rule.kind)
    rows = rows.assign(start_frame=rows.frame, end_frame=rows.frame, peak_frame=rows.frame)
    return {
        "rows": [
            row | {"listed": bool(ok)} for row, ok in zip(_playable(camera, rows), best.listed, strict=True)
        ]
    }
