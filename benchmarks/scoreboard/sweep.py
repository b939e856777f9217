"""Tries every combination of some values, and chooses among them with each camera left out in turn."""

import math
from collections.abc import Mapping, Sequence
from itertools import product
from statistics import fmean
from typing import Any

from benchmarks.scoreboard.cameras import Camera
from benchmarks.scoreboard.figures import Figures, measure
from benchmarks.scoreboard.stages import Board
from benchmarks.scoreboard.tables import Table, cell

MEASURE_OF_TASK = {"falls": "act_f1", "unusual": "frame_auc", "boxes": "idf1", "masks": "pixel_f1"}
MEASURES = (*MEASURE_OF_TASK.values(), "first_ten", "box_f1")

Scores = Mapping[str, Mapping[str, float]]  # by trial, then by camera


def sweep(
    board: Board, cameras: Sequence[Camera], grid: Mapping[str, Sequence[Any]], by: str | None, until: str
) -> str:
    scores: dict[str, dict[str, float]] = {}
    rows: dict[str, list[str]] = {}
    for values in product(*grid.values()):
        changes = dict(zip(grid, values, strict=True))
        trial = ", ".join(f"{name.rpartition('.')[2]}={value}" for name, value in changes.items())
        scores[trial], rows[trial] = {}, []
        for camera in cameras:
            figures = measure(camera, board.data, board.run(camera, until, **changes))
            name = by or MEASURE_OF_TASK[camera.task]
            if (score := getattr(figures, name)) is not None:
                scores[trial][camera.name] = score
            rows[trial].append(cell(score) + _counts(figures, name))
        rows[trial].append(cell(_mean(scores[trial])))
    names = [camera.name for camera in cameras]
    chosen = left_out_choices(scores)
    if chosen:
        held_out = {camera: scores[trial][camera] for camera, trial in chosen.items()}
        rows["Left out"] = [*(cell(held_out.get(name)) for name in names), cell(_mean(held_out))]
        rows["Its choice"] = [*(chosen.get(name, "") for name in names), ""]
    text = Table("Trial", [*names, "Mean"], rows).aligned()
    if len(scores) > 1 and all(each == next(iter(scores.values())) for each in scores.values()):
        text += "\nEvery trial gave the same figures. Is the value read before it is changed, as at import?"
    return text


def left_out_choices(scores: Scores) -> dict[str, str]:
    """For each camera, the trial that is best on the others. The earlier trial wins a tie."""
    cameras = set.intersection(*map(set, scores.values()))
    return {
        camera: max(
            scores, key=lambda trial: fmean(scores[trial][each] for each in sorted(cameras - {camera}))
        )
        for camera in sorted(cameras)
        if len(cameras) > 1
    }


def _mean(scores: Mapping[str, float]) -> float:
    return fmean(scores.values()) if scores else math.nan


def _counts(figures: Figures, name: str) -> str:
    shown = name == "act_f1" and figures.found is not None
    return f" ({figures.found}/{figures.acts}, {figures.wrong} wrong)" if shown else ""
