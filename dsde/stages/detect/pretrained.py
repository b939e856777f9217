"""A pretrained detector in the detect stage: when and where it looks, and the cache of its answers."""

from dataclasses import replace
from functools import lru_cache
from itertools import groupby
from typing import Any

import cv2
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsde.boxes import areas, overlaps, same_frame
from dsde.errors import InputError
from dsde.frames import BOX, UNKNOWN_OBJECT, Image
from dsde.networks.detectors import Detector, Found, load_detector, restore_detector
from dsde.networks.encoders import fingerprint
from dsde.runtime.cluster import cluster, once_per_worker, run_tasks, stop_if_cancelled, worker_count
from dsde.runtime.frames import read_frames
from dsde.settings.base import nearest_name
from dsde.settings.detector import DetectorSettings
from dsde.store.cube import Cube
from dsde.store.features import (
    PAGE_FRAMES,
    Vectors,
    answer_cache,
    keep_weights,
    place_keys,
    weights_on_worker,
)
from dsde.store.versions import digest
from dsde.store.workspace import Workspace
from dsde.tracking import contract
from dsde.tracking.contract import DETECTOR, TURNED, Scene
from dsde.tracking.follow import Track

VERSION = 1  # of where it looks

Looks = NDArray[np.int64]  # a row for each: a cube frame, x0 y0 x1 y1 of the part shown, and quarter turns

_COLOURS = 12  # L, a and b of four bands
_ANSWER = 6 + _COLOURS  # the box, the score and the class come first
_ANSWER_VERSION = 1
_FRAMES_PER_CALL = 8  # second looks may bring the calls up to this
_FRAMES_PER_LOOK = 9
_SECONDS_PER_LOOK = 0.4, 1.5  # at the least and the most, whatever the frame rate
_STILL_PIXELS = 2
_MOST_SKIPPED = 12  # looks in a row, while nothing moves
_SMALL_FIGURE = 1 / 12  # of the picture's height
_ZOOMED_FIGURES = 4  # a zoomed view is this many figures high
_SECOND_LOOKS = (0.5, 0.9, 0.1)  # how far along the missed part of a track
_LEAST_MISSES = 2
_FOUND = 0.7  # intersection over union
_BATCH = 4
_TASKS_PER_ROUND = 8  # for each worker; the cache is written after each round


def identify(settings: DetectorSettings) -> dict[str, Any] | None:
    """Check the detector, downloading it if need be, and return all that decides its results."""
    if settings.detector is None:
        return None
    _load.cache_clear()  # its files may have changed
    detector = _load(settings.detector)
    confidence = settings.detector_confidence or detector.confidence
    objects = _wanted(detector, settings)
    settled = {"objects": objects, "confidence": confidence, "version": VERSION}
    return {**detector.identity, **settled, "classes": list(detector.classes)}


def refine(
    cube: Cube,
    observations: pd.DataFrame,
    scene: Scene,
    track: Track,
    settings: DetectorSettings,
    watched: NDArray[np.bool_] | None = None,
) -> tuple[pd.DataFrame, int]:
    """The tracks of the observations and the detector's boxes, and how often the detector had to be asked.

    It looks where the foreground's tracks are. Nothing is added outside the `watched` pixels.
    """
    rows = track(observations, scene)
    if settings.detector is None or rows.empty:
        return rows, 0
    detector, size = _load(settings.detector), scene.size
    confidence, wanted = settings.detector_confidence or detector.confidence, _wanted(detector, settings)
    looks = _first_looks(rows, scene.timeline, size)
    scene = replace(scene, looks=contract.Looks(looks[:, 0], confidence, tuple(wanted)))

    def track_with(*answers: pd.DataFrame) -> pd.DataFrame:
        boxed = pd.concat(answers, ignore_index=True)
        joined = pd.concat([observations, boxed[_is_watched(boxed, watched)]])
        return track(joined.sort_values("frame", kind="stable", ignore_index=True), scene)

    answers, calls = _ask(cube, detector, looks)
    rows = track_with(answers)
    spare = max(len(scene.timeline) // _FRAMES_PER_CALL - len(looks), 0)
    if len(again := _second_looks(_missed(rows, answers, looks), looks, size)[:spare]):
        more, more_calls = _ask(cube, detector, again)
        rows, calls = track_with(answers, more), calls + more_calls
    return rows[rows.object.isin([*wanted, UNKNOWN_OBJECT])] if wanted else rows, calls


def _is_watched(answers: pd.DataFrame, watched: NDArray[np.bool_] | None) -> NDArray[np.bool_]:
    corners = answers[BOX].to_numpy().round().astype(int).tolist()
    return np.array([watched is None or watched[b:d, a:c].mean() >= 0.5 for a, b, c, d in corners], bool)


def _missed(rows: pd.DataFrame, answers: pd.DataFrame, looks: Looks) -> pd.DataFrame:
    """The rows of the frames that were looked at, where the detector did not name what was there."""
    rows = rows[rows.frame.isin(looks[:, 0])]
    row, answer = same_frame(rows.frame.to_numpy(), answers.frame.to_numpy())
    found = overlaps(rows[BOX].to_numpy()[row], answers[BOX].to_numpy()[answer]) >= _FOUND
    found &= rows.object.to_numpy()[row] == answers.object.to_numpy()[answer]
    return rows[np.bincount(row[found], minlength=len(rows)) == 0]


@lru_cache(maxsize=1)
def _load(network: str) -> Detector:
    return load_detector(network)


def _wanted(detector: Detector, settings: DetectorSettings) -> list[str]:
    spellings = {name.casefold(): name for name in detector.classes}
    for name in settings.objects:
        if name.casefold() not in (*spellings, UNKNOWN_OBJECT):
            raise InputError(
                f"objects: {settings.detector} has no class '{name}'; "
                f"did you mean '{nearest_name(name, spellings)}'?"
            )
    return sorted({spellings.get(name.casefold(), UNKNOWN_OBJECT) for name in settings.objects})


def _first_looks(detections: pd.DataFrame, timeline: pd.DataFrame, size: tuple[int, int]) -> Looks:
    """The occupied frame nearest the middle of each cell of a fixed grid, on which re-scores agree."""
    stride, step = (float(np.nan_to_num(timeline[name].diff().median(), nan=1)) for name in ("frame", "time"))
    least, most = (round(seconds / max(step, 1e-6)) for seconds in _SECONDS_PER_LOOK)
    cell = max(1, min(max(_FRAMES_PER_LOOK, least), most)) * round(stride)
    occupied = timeline[timeline.frame.isin(detections.frame)]
    off_centre = (occupied.frame % cell - cell // 2).abs()
    frames = occupied.frame[off_centre.groupby(occupied.frame // cell).idxmin()].to_numpy()
    boxes, rows = detections[BOX].to_numpy(), detections.groupby("frame").indices
    looks, shown, skipped = [], np.empty((0, 4)), 0
    for frame in frames:
        own = np.sort(boxes[rows[frame]], axis=0)
        if (
            own.shape == shown.shape
            and np.abs(own - shown).max() <= _STILL_PIXELS
            and skipped < _MOST_SKIPPED
        ):
            skipped += 1
            continue
        shown, skipped = own, 0
        small = _is_small(boxes[rows[frame]], size).all()
        looks.append([frame, *(_view(boxes[rows[frame]], size) if small else (0, 0, size[1], size[0])), 0])
    return np.array(looks, np.int64)


def _second_looks(missed: pd.DataFrame, looks: Looks, size: tuple[int, int]) -> Looks:
    """Other views of what the first looks missed, the most promising first.

    Detectors learn from photographs, in which people are large and upright. So what is small is zoomed in
    on, and the picture is turned both ways for what lies flat and for someone who was in view until now.
    """
    ranked = []
    for _, rows in missed.groupby("track"):
        lost = rows.object.iloc[0] != UNKNOWN_OBJECT
        if len(rows) < _LEAST_MISSES:
            continue
        for rank, share in enumerate(_SECOND_LOOKS):
            row = rows.iloc[int(share * len(rows))]
            box, order = row[BOX].to_numpy(np.int64)[None], (rank + (not lost), -rows.area.median())
            if _is_small(box, size)[0]:
                ranked.append((order, (row.frame, *_view(box, size), 0)))
            elif lost or row.x1 - row.x0 > row.y1 - row.y0:
                view = (0, 0, size[1], size[0]) if lost else _view(box, size)  # the box may be a mere part
                ranked += [(order, (row.frame, *view, turns)) for turns in (1, 3)]
    asked = set(map(tuple, looks.tolist()))
    return np.array([*dict.fromkeys(look for _, look in sorted(ranked) if look not in asked)], np.int64)


def _is_small(boxes: NDArray[Any], size: tuple[int, int]) -> NDArray[np.bool_]:
    return np.asarray((boxes[:, 2:] - boxes[:, :2]).max(axis=1) < _SMALL_FIGURE * size[0])


def _view(boxes: NDArray[Any], size: tuple[int, int]) -> tuple[int, int, int, int]:
    """A part of the frame, of its shape, with room round the boxes. Its edges lie on a coarse grid."""
    whole, figure = np.array(size[::-1]), (boxes[:, 2:] - boxes[:, :2]).max()
    low, high = boxes[:, :2].min(axis=0), boxes[:, 2:].max(axis=0)
    needed = max(((high - low + 2 * figure) / whole).max(), _ZOOMED_FIGURES * figure / size[0])
    share = min(np.ceil(needed * 8) / 8, 1)
    corner = np.clip(np.round(((low + high) / 2 / whole - share / 2) * 32) / 32, 0, 1 - share)
    x0, y0, x1, y1 = np.rint(np.r_[corner * whole, (corner + share) * whole]).astype(int).tolist()
    return x0, y0, x1, y1


def _ask(cube: Cube, detector: Detector, looks: Looks) -> tuple[pd.DataFrame, int]:
    """An observation for each box that the looks find, and the number of them that were not in the cache."""
    cache = answer_cache(cube.workspace, fingerprint(detector.identity), _ANSWER_VERSION)
    looks = np.unique(looks, axis=0)
    keys, pages = place_keys(cube, looks), (looks[:, 0] // PAGE_FRAMES).tolist()
    known: dict[int, Vectors] = {page: cache.read(page) for page in set(pages)}
    missing = [row for row, key in enumerate(keys) if key not in known[pages[row]]]
    calls = 0
    if missing:
        keep_weights(cube.workspace, detector.identity, detector.weights)
        tasks = []
        for position, group in groupby(missing, lambda row: int(cube.locate(looks[row, 0]))):
            rows, recording = list(group), cube.recordings[position]
            share = _BATCH if recording.stored else len(rows)  # one that is not kept is decoded once
            tasks += [(recording, rows[first : first + share]) for first in range(0, len(rows), share)]
        with cluster() as client:
            step = _TASKS_PER_ROUND * worker_count(client)
            for shares in (tasks[first : first + step] for first in range(0, len(tasks), step)):
                arguments = [
                    (cube.narrowed_to(each), detector.identity, looks[rows]) for each, rows in shares
                ]
                results = run_tasks(client, _look, arguments, "Asking the detector")
                for (_, rows), (found, _) in zip(shares, results, strict=True):
                    for row, answer in zip(rows, found, strict=False):
                        known[pages[row]][keys[row]] = answer.ravel()
                    calls += len(found)
                for page in {pages[row] for _, rows in shares for row in rows}:
                    cache.write(page, known[page])
                if failure := next((error for _, error in results if error), None):
                    raise failure
    found = [
        known[page].get(key, np.empty(0)).reshape(-1, _ANSWER) for page, key in zip(pages, keys, strict=True)
    ]
    values = np.concatenate(found).astype(np.float64)
    of = np.repeat(looks, [len(each) for each in found], axis=0)
    answers = pd.DataFrame(values[:, :5], columns=[*BOX, "score"]).assign(
        frame=of[:, 0],
        area=areas(values[:, :4]),
        origin=np.where(of[:, 5] > 0, TURNED, DETECTOR),
        object=np.array(detector.classes, object)[values[:, 5].astype(np.intp)],
        cues=list(values[:, 6:]),
        still=False,
    )
    return answers, calls


def _look(
    cube: Cube, identity: dict[str, Any], looks: Looks
) -> tuple[list[NDArray[np.float32]], Exception | None]:
    """The answers to as many of the looks as could be had, and the detector's failure if it failed."""
    detector, answers = _on_worker(cube.workspace, identity), list[NDArray[np.float32]]()
    frames = read_frames(cube, looks[:, 0])
    for batch in np.split(looks, range(_BATCH, len(looks), _BATCH)):
        stop_if_cancelled()
        try:
            pictures = [next(frames).to_rgb() for _ in batch]
        except InputError:  # the footage is gone, so what the densities found there stays as it is
            break
        views = [
            np.rot90(rgb[y0:y1, x0:x1], turns)
            for rgb, (_, x0, y0, x1, y1, turns) in zip(pictures, batch, strict=True)
        ]
        try:
            found = detector.detect(views)
        except Exception as error:  # raised again once the other tasks' answers are stored
            return answers, error
        answers += map(_as_answer, found, pictures, batch)
    return answers, None


def _on_worker(workspace: Workspace, identity: dict[str, Any]) -> Detector:
    def load() -> Detector:
        return restore_detector(identity, weights_on_worker(workspace, identity) or b"")

    return once_per_worker(("detector", digest(identity)), load)


def _as_answer(found: Found, rgb: Image, look: Looks) -> NDArray[np.float32]:
    """The boxes in the frame's pixels, less those cut by an edge of the view that is not the frame's."""
    _, x0, y0, x1, y1, turns = look.tolist()
    boxes, width, height = found.boxes, x1 - x0, y1 - y0
    if turns == 1:
        boxes = boxes[:, [3, 0, 1, 2]] * [-1, 1, -1, 1] + [width, 0, width, 0]
    elif turns == 3:
        boxes = boxes[:, [1, 2, 3, 0]] * [1, -1, 1, -1] + [0, height, 0, height]
    boxes = boxes + np.array([x0, y0, x0, y0])
    inner = np.array([x0, y0, x1, y1]) != [0, 0, rgb.shape[1], rgb.shape[0]]
    whole = ~((np.abs(boxes - [x0, y0, x1, y1]) < 1) & inner).any(axis=1)
    whole &= (boxes[:, 2:] - boxes[:, :2]).min(axis=1) >= 2
    colours = np.reshape([_colours(rgb, box) for box in boxes[whole]], (-1, _COLOURS))
    return np.column_stack([boxes[whole], found.scores[whole], found.codes[whole], colours]).astype(
        np.float32
    )


def _colours(rgb: Image, box: NDArray[Any]) -> NDArray[np.float32]:
    """The median CIELAB colour of bands across the box's middle, which holds little of the background."""
    x0, y0, x1, y1 = box
    rows = np.linspace(y0 + 0.15 * (y1 - y0), y1 - 0.1 * (y1 - y0), _COLOURS // 3 * 6, endpoint=False)
    columns = np.linspace(x0 + 0.3 * (x1 - x0), x1 - 0.3 * (x1 - x0), 8)
    patch = cv2.cvtColor(rgb[np.ix_(rows.astype(int), columns.astype(int))], cv2.COLOR_RGB2Lab)
    return np.asarray(np.median(patch.reshape(_COLOURS // 3, -1, 3), axis=1).ravel(), np.float32)
