"""Draws the report's pictures on Dask, and keeps them beside it so that each is drawn once."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby
from typing import Any, TypedDict

from dsde.errors import DamagedStoreError, InputError
from dsde.frames import Frame, Image
from dsde.runtime.cluster import cluster, run_tasks, stop_if_cancelled
from dsde.runtime.frames import read_frames
from dsde.stages.report.drawing import film_strip, reduced, thumbnail
from dsde.stages.report.run_view import RunView
from dsde.stages.report.shots import Plan, Shot, plan_shots
from dsde.store.cube import Cube
from dsde.store.versions import FORMAT_VERSION, check_version

FOLDER = "pictures"
_INDEX = "index.json"
_FRAMES_PER_TASK = 96


class Drawn(TypedDict):
    """A shot's stored pictures. `frames` are those of its film, counted from the shot's start."""

    name: str
    frames: list[int]


def thumbnail_file(drawn: Drawn) -> str:
    return f"{FOLDER}/{drawn['name']}.jpg"


def film_file(drawn: Drawn) -> str:
    return f"{FOLDER}/{drawn['name']}-film.jpg"


def draw_shots(
    view: RunView, shots: list[Shot], workers: int | None, scheduler: str | None
) -> dict[str, Drawn]:
    """The pictures by subject. Where the footage is gone, earlier pictures of it stay, or there are none."""
    workspace = view.cube.workspace
    present = {f"{FOLDER}/{name}" for name in workspace.names(view.run.key(FOLDER))}
    wanted = {shot.subject: shot for shot in shots}
    drawn = {
        subject: entry
        for subject, entry in _read_index(view).items()
        if subject in wanted and {thumbnail_file(entry), film_file(entry)} <= present
    }
    new = [shot for key, shot in wanted.items() if key not in drawn or drawn[key]["name"] != shot.name]
    if new:
        calls = [(_narrowed(view.cube, batch), view.run.key(""), batch) for batch in _batches(view, new)]
        with cluster(workers, scheduler) as client:
            results = run_tasks(client, draw_batch, calls, "Drawing the report")
        for made, _ in results:
            drawn.update(made)
        if causes := [cause for _, causes in results for cause in causes]:
            logging.getLogger("dsde").warning(
                "some of the report's pictures could not be drawn: %s", causes[0]
            )
    workspace.write_json(
        view.run.key(f"{FOLDER}/{_INDEX}"), {"format_version": FORMAT_VERSION, "shots": drawn}
    )
    used = {name(entry) for entry in drawn.values() for name in (thumbnail_file, film_file)}
    for unused in present - used - {f"{FOLDER}/{_INDEX}"}:
        workspace.remove(view.run.key(unused))
    return drawn


def _read_index(view: RunView) -> dict[str, Any]:
    workspace, key = view.cube.workspace, view.run.key(f"{FOLDER}/{_INDEX}")
    try:
        index = workspace.read_json(key)
        check_version(index, workspace.url(key))
    except DamagedStoreError:
        return {}  # absent or unreadable, so everything is drawn again
    return dict(index["shots"])


def _batches(view: RunView, shots: list[Shot]) -> list[list[Plan]]:
    """Neighbouring shots together. A recording that must be decoded again is one batch, and one pass."""
    batches: list[list[Plan]] = []
    plans = sorted(plan_shots(view, shots), key=lambda plan: plan.frames[0])
    for position, group in groupby(plans, lambda plan: view.cube.locate(plan.frames[0])):
        load = _FRAMES_PER_TASK
        for place, plan in enumerate(group):
            if place == 0 or (load >= _FRAMES_PER_TASK and view.cube.recordings[position].stored):
                batches.append([])
                load = 0
            batches[-1].append(plan)
            load += len(plan.frames)
    return batches


def _narrowed(cube: Cube, plans: list[Plan]) -> Cube:
    first, last = cube.locate([plans[0].frames[0], max(plan.frames[-1] for plan in plans)])
    return replace(cube, recordings=cube.recordings[first : last + 1], skipped=[])


def draw_batch(cube: Cube, run_folder: str, plans: list[Plan]) -> tuple[dict[str, Drawn], list[str]]:
    """Store the plans' pictures. Gives them by subject, and the causes of any that are missing."""
    plans_at: dict[int, list[Plan]] = {}
    for plan in plans:
        for number in plan.frames:
            plans_at.setdefault(number, []).append(plan)
    made: dict[str, Drawn] = {}
    causes: list[str] = []
    films: dict[Shot, dict[int, Image]] = {}
    thumbnails: dict[Shot, bytes] = {}

    def store(shot: Shot) -> None:
        stop_if_cancelled()
        film = films.pop(shot)
        made[shot.subject] = drawn = Drawn(name=shot.name, frames=[number - shot.start for number in film])
        small = thumbnails.pop(shot, None) or thumbnail(film[min(film)], None)
        cube.workspace.write_bytes(run_folder + thumbnail_file(drawn), small)
        cube.workspace.write_bytes(run_folder + film_file(drawn), film_strip(list(film.values())))

    for number, frame in _frames_at_hand(cube, sorted(plans_at), causes):
        for plan in plans_at[number]:
            shot = plan.shot
            films.setdefault(shot, {})[number] = reduced(frame, plan.longest_side)
            if number == shot.peak:
                thumbnails[shot] = thumbnail(frame.to_rgb(), shot.box)
            if number == plan.frames[-1]:
                store(shot)
    for shot in list(films):  # those that run on into footage that is gone
        store(shot)
    return made, causes


def _frames_at_hand(cube: Cube, numbers: list[int], causes: list[str]) -> Iterator[tuple[int, Frame]]:
    for _, group in groupby(numbers, lambda number: cube.locate(number)):
        wanted = list(group)
        try:
            yield from zip(wanted, read_frames(cube, wanted), strict=True)
        except InputError as error:
            causes.append(str(error))
