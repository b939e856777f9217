"""A contact sheet of what went wrong on one camera."""

import base64
import re
from collections.abc import Iterator
from pathlib import Path

import cv2
import numpy as np
import pandas as pd

import dsde
from benchmarks.scoreboard.cameras import Camera
from benchmarks.scoreboard.figures import acts_in_cube, judge
from benchmarks.scoreboard.stages import Result, copy_of
from dsde.frames import BOX, Image
from dsde.runtime.frames import read_frames
from dsde.store.cube import Cube
from dsde.store.runs import Run
from dsde.store.workspace import Workspace

TILES, TILE_WIDTH, STRIPS_PER_SHEET = 6, 256, 6
_OWN, _OTHER, _WHITE = (60, 60, 255), (0, 255, 255), (255, 255, 255)  # BGR


def draw_sheets(camera: Camera, data: Path, result: Result, folder: Path) -> list[Path]:
    """A strip of frames for each wrong incident and missed act; for boxes and masks, the worst frames too."""
    strips = []
    if camera.task != "masks" and "incidents" in result.cpu:
        strips += _act_strips(camera, data, result.work)
    if camera.task in ("boxes", "masks"):
        strips += _worst_frames(result.work, data / str(camera.labels))
    folder.mkdir(parents=True, exist_ok=True)
    for old in folder.glob(f"{camera.name}.*.png"):
        old.unlink()
    sheets = []
    for first in range(0, len(strips), STRIPS_PER_SHEET):
        sheets.append(folder / f"{camera.name}.{len(sheets) + 1}.png")
        cv2.imwrite(str(sheets[-1]), np.vstack(strips[first : first + STRIPS_PER_SHEET]))
    return sheets


def _act_strips(camera: Camera, data: Path, work: Path) -> Iterator[Image]:
    cube, run = Cube.open(Workspace(work)), Run.open(Workspace(work), "default")
    judged, detections = judge(camera, acts_in_cube(camera, data, cube), run.incidents()), run.detections()
    for row in judged.rows[judged.rows.outcome != "right"].itertuples():
        title = f"{row.outcome}: {row.reason}, track {row.track}, {row.source}: {row.description}"
        yield _strip(cube, detections, row.start_frame, row.end_frame, title, row.track)
    for act in judged.acts[~judged.acts.found].itertuples():
        yield _strip(cube, detections, act.start_frame, act.end_frame, f"missed: {act.source}", None)


def _strip(
    cube: Cube, detections: pd.DataFrame, start: int, end: int, title: str, track: int | None
) -> Image:
    """One frame from before the stretch, and the rest spread over it."""
    recording = cube.recordings[int(cube.locate(start))]
    frames = np.linspace(start, min(end, cube.frames - 1), TILES - 1).round().astype(int).tolist()
    frames.insert(0, max(recording.offset, start - 25))
    distinct = sorted(set(frames))
    pictures = dict(zip(distinct, read_frames(cube, distinct), strict=True))
    scale, tiles = TILE_WIDTH / recording.width, []
    for frame in frames:
        size = TILE_WIDTH, round(recording.height * scale)
        tile = cv2.resize(pictures[frame].to_rgb()[..., ::-1], size, interpolation=cv2.INTER_AREA)
        for box in detections[detections.frame == frame].itertuples():
            x0, y0, x1, y1 = (round(getattr(box, side) * scale) for side in BOX)
            colour = _OWN if box.track == track else _OTHER
            cv2.rectangle(tile, (x0, y0), (x1, y1), colour)
            _write(tile, str(box.track), x0 + 2, y0 + 11, colour)
        _write(tile, str(frame - recording.offset), 3, size[1] - 4, _WHITE)
        tiles.append(tile)
    return _titled(tiles, title)


def _worst_frames(work: Path, labels: Path) -> Iterator[Image]:
    """As the evaluation's own page draws them."""
    with copy_of(work) as copy:
        page = Path(dsde.evaluate(copy, labels, worst=12)["report"]).read_text(encoding="utf-8")
    tiles, across = [], TILES // 2
    for jpeg, frame in re.findall(r'base64,([^"]+)" alt="[^"]* frame (\d+)"', page):
        picture = cv2.imdecode(np.frombuffer(base64.b64decode(jpeg), np.uint8), cv2.IMREAD_COLOR)
        height = round(picture.shape[0] * 2 * TILE_WIDTH / picture.shape[1])
        tiles.append(cv2.resize(picture, (2 * TILE_WIDTH, height), interpolation=cv2.INTER_AREA))
        _write(tiles[-1], frame, 3, height - 4, _WHITE)
    for first in range(0, len(tiles), across):
        yield _titled(tiles[first : first + across], "worst frames")


def _titled(tiles: list[Image], title: str) -> Image:
    row = np.hstack(tiles)
    strip = np.pad(row, ((18, 2), (0, TILES * TILE_WIDTH - row.shape[1]), (0, 0)))
    _write(strip, title, 3, 13, _WHITE)
    return strip


def _write(picture: Image, text: str, x: int, y: int, colour: tuple[int, int, int]) -> None:
    cv2.putText(picture, text, (x, y), cv2.FONT_HERSHEY_SIMPLEX, 0.45, colour, 1, cv2.LINE_AA)
