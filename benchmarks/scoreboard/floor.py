"""Places and speeds on TUD-Stadtmitte, against its own metres. The floor is fitted to six labelled points."""

from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.scoreboard.rule_trials import applied, labelled_people, tracked
from benchmarks.scoreboard.stages import Board
from dsde.boxes import overlaps
from dsde.frames import BOX
from dsde.settings.points import write_points

NEEDS = "tud-stadtmitte"
FPS, POINTS = 25, 6
RUNNING = {"name": "running", "kind": "speed", "above": "2.5 m/s"}


def floor_of(people: pd.DataFrame) -> dict[str, str]:
    """The feet of people in full view, each as far as can be from those chosen before."""
    whole = people[(people.x0 > 5) & (people.x1 < 635)]
    places = whole[["east", "north"]].to_numpy()
    chosen = [int(whole.y1.argmax())]
    while len(chosen) < POINTS:
        chosen.append(int(np.linalg.norm(places[:, None] - places[chosen], axis=2).min(axis=1).argmax()))
    pixels = whole[["x", "y1"]].to_numpy()
    return {"points": write_points(pixels[chosen].tolist()), "metres": write_points(places[chosen].tolist())}


def matched(people: pd.DataFrame, detections: pd.DataFrame) -> pd.DataFrame:
    """Each labelled box with the detection that overlaps it by half, and its speed over a second."""
    by_person = people.groupby("person")[["east", "north"]]
    moved = by_person.shift(-12) - by_person.shift(12)
    people = people.assign(true_speed=np.hypot(moved.east, moved.north) * FPS / 24)
    pairs = people.merge(detections, on="frame", suffixes=("_true", ""))
    pairs["overlap"] = overlaps(pairs[BOX].to_numpy(), pairs[[f"{each}_true" for each in BOX]].to_numpy())
    pairs = pairs[pairs.overlap >= 0.5].sort_values("overlap", ascending=False)
    return pairs.drop_duplicates(["frame", "person"]).drop_duplicates("detection")


def errors(values: pd.Series, unit: str) -> str:
    return f"median {values.abs().median():.2f} {unit}, nine in ten within {values.abs().quantile(0.9):.2f}"


def study(work: Path, labels: Path, boxes: str) -> dict[str, str]:
    people = labelled_people(labels)
    measured = matched(people, applied(work, "detections", [], floor=floor_of(people)))
    estimated = matched(people, applied(work, "detections", [RUNNING]))
    places = np.hypot(measured.floor_x - measured.east, measured.floor_y - measured.north)
    return {
        f"Error of places on `tud`, {boxes}": errors(places, "m"),
        f"Error of speeds on `tud`, {boxes}": errors(measured.speed - measured.true_speed, "m/s"),
        f"The same with no floor, {boxes}": errors(estimated.speed - estimated.true_speed, "m/s"),
    }


def measure(board: Board) -> dict[str, str]:
    boxes = "with a detector" if board.settings.get("detector") else "with no network"
    return study(tracked(board, "tud"), board.data / NEEDS / "gt.txt", boxes)
