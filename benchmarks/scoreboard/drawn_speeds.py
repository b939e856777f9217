"""Speeds on drawn footage with perspective: a camera 5 m up, and people from 6 to 20 m away."""

from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import cv2
import numpy as np
from numpy.typing import NDArray

import dsde
from benchmarks.scoreboard.rule_trials import applied
from benchmarks.scoreboard.stages import Board
from dsde.footage.writing import write_video
from dsde.settings.points import write_points

NEEDS = "."
WIDTH, HEIGHT, FPS = 480, 360, 15
FOCAL, ELEVATION, TILT = 420.0, 5.0, np.radians(22)
# Each walk's ends on the floor, and its speed. They take turns.
WALKS = [
    *(
        ((-0.4 * depth, depth), (0.4 * depth, depth), speed)
        for depth, speed in ((6, 1.2), (10, 3), (15, 1.5), (20, 4))
    ),
    ((-6, 20), (-1, 6), 3.0),
    ((6, 18), (-2, 7), 2.0),
    ((2, 6), (2, 20), 1.5),
]
BANDS = (5, 8, 12, 17, 21)  # of depth


def project(x: float, depth: float, up: float = 0.0) -> tuple[float, float]:
    below = ELEVATION - up
    ahead = depth * np.cos(TILT) + below * np.sin(TILT)
    down = below * np.cos(TILT) - depth * np.sin(TILT)
    return WIDTH / 2 + FOCAL * x / ahead, HEIGHT / 2 + FOCAL * down / ahead


def script() -> NDArray[np.float64]:
    """For each frame, the walker's x, depth and speed; NaN between walks."""
    pause = np.full((FPS, 3), np.nan)
    parts = [pause]
    for start, end, speed in WALKS:
        steps = np.arange(0, 1, speed / FPS / np.hypot(*np.subtract(end, start)))
        parts += [np.c_[start + np.outer(steps, np.subtract(end, start)), np.full(len(steps), speed)], pause]
    return np.concatenate(parts)


def pictures() -> Iterator[NDArray[np.uint8]]:
    random = np.random.default_rng(0)
    scene = 110 + 60 * cv2.GaussianBlur(random.normal(size=(HEIGHT, WIDTH, 3)), (0, 0), 3)
    for x, depth, _ in script():
        picture = (scene + random.normal(0, 2, (HEIGHT, WIDTH, 1))).clip(0, 255).astype(np.uint8)
        parts = (
            (0, 0.85, 0.2, (30, 40, 90)),
            (0.85, 1.45, 0.25, (230, 140, 30)),
            (1.45, 1.7, 0.1, (240, 230, 200)),
        )
        for low, high, half, colour in () if np.isnan(x) else parts:
            corners = [(-half, low), (half, low), (half, high), (-half, high)]
            outline = (np.array([project(x + side, depth, up) for side, up in corners]) - 0.5) * 16
            cv2.fillConvexPoly(picture, outline.round().astype(np.int32), colour, cv2.LINE_AA, 4)
        yield picture


def study(work: Path) -> dict[str, str]:
    corners = [(-2.0, 6.0), (2.0, 6.0), (6.0, 20.0), (-6.0, 20.0)]
    floor = {"points": write_points([project(*each) for each in corners]), "metres": write_points(corners)}
    rule, results = {"name": "running", "kind": "speed", "above": "2.5 m/s"}, {}
    for title, given in (("with a floor", floor), ("with no floor", None)):
        rows = applied(work, "detections", [rule], floor=given)
        _, depth, speed = script()[rows.frame].T
        error = (rows.speed / speed - 1).abs().groupby(np.digitize(depth, BANDS))
        results[f"Error of speeds on drawn footage, {title}, at the worst of four depths"] = (
            f"median {error.median().max():.1%}, nine in ten within {error.quantile(0.9).max():.1%}"
        )
    return results


def track(folder: Path) -> Path:
    write_video(folder / "walks.mp4", pictures(), FPS)
    dsde.ingest(folder / "walks.mp4", folder / "work")
    dsde.fit(folder / "work")
    dsde.detect(folder / "work")
    return folder / "work"


def measure(board: Board) -> dict[str, str]:
    with TemporaryDirectory(dir=board.scratch) as folder:
        return study(track(Path(folder)))
