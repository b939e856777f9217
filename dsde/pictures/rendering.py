"""Draws the report's pictures on Dask, and gives those of an incident to whoever else shows it."""

import base64
from bisect import bisect_right
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import groupby
from typing import TYPE_CHECKING, Any, TypedDict

import cv2
import numpy as np

from dsde.errors import DamagedStoreError, InputError
from dsde.frames import Frame, Image
from dsde.pictures.blur import REACH_FRAMES, blur_heads, boxes_to_hide
from dsde.pictures.drawing import BOX_UNITS, film_strip, jpeg, mark_track, reduced, thumbnail
from dsde.pictures.sections import Item, stored_items, stored_starts
from dsde.pictures.shots import Plan, Shot
from dsde.runtime.cluster import run_tasks, stop_if_cancelled
from dsde.runtime.frames import read_frames
from dsde.store.catalogue import Catalogue
from dsde.store.cube import Cube
from dsde.store.runs import Run
from dsde.store.tables import DETECTIONS

if TYPE_CHECKING:
    from distributed import Client

FORMAT_1_FOLDER = "pictures"
_FRAMES_PER_TASK = 96


class Drawn(TypedDict):
    """A shot's pictures, as data URLs, and the cube frames of its film."""

    name: str
    frames: list[int]
    thumbnail: str
    film: str


@dataclass(frozen=True)
class Pictures:
    """JPEGs of an incident. `film` is the `frames` one above the other; `still` has the box and the path."""

    thumbnail: bytes
    still: bytes
    film: bytes
    frames: list[int]
    times: list[float]


def incident_pictures(run: Run, incident: Mapping[str, Any], *, blur: bool = False) -> Pictures | None:
    """What the report has stored for a row of the run's incidents. It needs no footage and no lock."""
    starts = stored_starts(run)
    after = bisect_right(starts, incident["end_frame"])
    mark = f'"incident":"{incident["incident"]}"'.encode()
    # One that has grown since the report was made is in an earlier section.
    found = (
        item for start in starts[max(0, after - 2) : after][::-1] for item in stored_items(run, start, mark)
    )
    item = next(found, None)
    if item is None or "film" not in item:
        return None
    small, strip = _content(item["thumbnail"]), _content(item["film"])
    pixels = cv2.imdecode(np.frombuffer(strip, np.uint8), cv2.IMREAD_COLOR)
    if pixels is None:
        return None
    film = np.array_split(np.asarray(cv2.cvtColor(pixels, cv2.COLOR_BGR2RGB), np.uint8), len(item["frames"]))
    box = np.divide(item["box"], BOX_UNITS).tolist()
    if blur:
        _hide_heads(run, item, film)
        small, strip = thumbnail(film[item["poster"]], box), film_strip(film)
    still = mark_track(film[item["poster"]].copy(), box, np.divide(item["path"], BOX_UNITS))
    return Pictures(small, jpeg(still, 85), strip, item["frames"], item["times"])


def _hide_heads(run: Run, item: Item, film: list[Image]) -> None:
    around = run.read(DETECTIONS, item["frames"][0] - REACH_FRAMES, item["frames"][-1] + REACH_FRAMES)
    for rgb, frame, shown in zip(film, item["frames"], item["boxes"], strict=True):
        # The boxes that were stored with the film stand in where the run has changed since.
        stored = np.reshape([box[:4] for box in shown], (-1, 4)) / BOX_UNITS
        shares = np.vstack([boxes_to_hide(around, frame) / np.tile(item["size"], 2), stored])
        blur_heads(rgb, shares * np.tile(rgb.shape[1::-1], 2))


def data_url(picture: bytes, kind: str = "jpeg") -> str:
    return f"data:image/{kind};base64,{base64.b64encode(picture).decode()}"


def _content(url: str) -> bytes:
    return base64.b64decode(url.partition(",")[2])


class Format1Pictures:
    """The pictures that release 0.1 kept as files. Their footage may be gone, so they are taken over."""

    def __init__(self, run: Run) -> None:
        self._run = run
        try:
            self._shots = dict(run.workspace.read_json(run.key(f"{FORMAT_1_FOLDER}/index.json"))["shots"])
        except (DamagedStoreError, KeyError, TypeError):
            self._shots = {}

    def of(self, shot: Shot) -> Drawn | None:
        if (entry := self._shots.get(shot.subject)) is None:
            return None
        small, film = self._read(f"{entry['name']}.jpg"), self._read(f"{entry['name']}-film.jpg")
        frames = [shot.start + each for each in entry["frames"]]
        drawn = Drawn(name=entry["name"], frames=frames, thumbnail=data_url(small), film=data_url(film))
        return drawn if small and film else None

    def scene(self) -> bytes:
        return self._read(f"{self._shots['scene']['name']}-film.jpg") if "scene" in self._shots else b""

    def _read(self, name: str) -> bytes:
        try:
            return self._run.workspace.read_bytes(self._run.key(f"{FORMAT_1_FOLDER}/{name}"))
        except FileNotFoundError:
            return b""


def draw_plans(client: "Client", cube: Cube, plans: list[Plan]) -> tuple[dict[Shot, Drawn], list[str]]:
    """The pictures, and the causes of any that are missing."""
    calls = [(_narrowed(cube, batch), batch) for batch in _batches(cube, plans)]
    results = run_tasks(client, draw_batch, calls, "Drawing the report")
    drawn = {shot: pictures for made, _ in results for shot, pictures in made.items()}
    return drawn, [cause for _, causes in results for cause in causes]


def _batches(cube: Cube, plans: list[Plan]) -> list[list[Plan]]:
    """Neighbouring shots together. A recording that must be decoded again is one batch, and one pass."""
    batches: list[list[Plan]] = []
    plans = sorted(plans, key=lambda plan: plan.frames[0])
    for position, group in groupby(plans, lambda plan: int(cube.locate(plan.frames[0]))):
        load = _FRAMES_PER_TASK
        for place, plan in enumerate(group):
            if place == 0 or (load >= _FRAMES_PER_TASK and cube.recordings[position].stored):
                batches.append([])
                load = 0
            batches[-1].append(plan)
            load += len(plan.frames)
    return batches


def _narrowed(cube: Cube, plans: list[Plan]) -> Cube:
    first, last = cube.locate([plans[0].frames[0], max(plan.frames[-1] for plan in plans)]).tolist()
    return replace(
        cube, recordings=Catalogue.of(cube.workspace, cube.recordings[first : last + 1]), skipped=[]
    )


def draw_batch(cube: Cube, plans: list[Plan]) -> tuple[dict[Shot, Drawn], list[str]]:
    plans_at: dict[int, list[Plan]] = {}
    for plan in plans:
        for number in plan.frames:
            plans_at.setdefault(number, []).append(plan)
    made: dict[Shot, Drawn] = {}
    causes: list[str] = []
    films: dict[Shot, dict[int, Image]] = {}
    thumbnails: dict[Shot, bytes] = {}

    def finish(shot: Shot) -> None:
        stop_if_cancelled()
        film = films.pop(shot)
        small, strip = (
            thumbnails.pop(shot, None) or thumbnail(film[min(film)], None),
            film_strip([*film.values()]),
        )
        made[shot] = Drawn(name=shot.name, frames=list(film), thumbnail=data_url(small), film=data_url(strip))

    for number, frame in frames_at_hand(cube, sorted(plans_at), causes):
        for plan in plans_at[number]:
            shot = plan.shot
            films.setdefault(shot, {})[number] = reduced(frame, plan.longest_side)
            if number == shot.peak:
                thumbnails[shot] = thumbnail(frame.to_rgb(), shot.box)
            if number == plan.frames[-1]:
                finish(shot)
    for shot in list(films):  # those that run on into footage that is gone
        finish(shot)
    return made, causes


def frames_at_hand(cube: Cube, numbers: list[int], causes: list[str]) -> Iterator[tuple[int, Frame]]:
    """Those of the frames that can still be read. Why the others cannot is added to `causes`."""
    for _, group in groupby(numbers, lambda number: int(cube.locate(number))):
        wanted = list(group)
        try:
            yield from zip(wanted, read_frames(cube, wanted), strict=True)
        except InputError as error:
            causes.append(str(error))
