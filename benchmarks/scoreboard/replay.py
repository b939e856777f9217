"""What ten verdicts do for the next ten rows, with the labels standing in for a reviewer.

The defaults list too few wrong rows to show it. So each camera's list is made long and noisy: every unusual
act that scores 1 is listed, and a room also has a rule for anyone who keeps still, as a site might write to
catch a collapse. A row is right if it peaks in a labelled frame.
"""

from typing import Any

import numpy as np
import pandas as pd

from benchmarks.scoreboard.cameras import choose
from benchmarks.scoreboard.stages import Board
from benchmarks.scoreboard.unusual import BEHAVIOUR, peaks_in_an_act
from dsde.store.cube import Cube
from dsde.store.ranking import rerank
from dsde.store.verdicts import CONFIRMED, DISMISSED
from dsde.store.workspace import Workspace

NEEDS = "avenue"
CAMERAS = ["avenue", "lecture", "coffee"]
STILL = {"name": "still", "kind": "still", "seconds": 2}
LOOSE: dict[str, Any] = {
    f"{BEHAVIOUR}.SCORING.listed_from": 1.0,
    f"{BEHAVIOUR}.SCORING.held_from": 1.0,
    "unusual_per_day": 1000,
}
ROWS = 10


def measure(board: Board) -> dict[str, str]:
    found = {}
    for camera in choose(board.data, CAMERAS):
        result = board.run(camera, rules=[STILL] * (camera.task == "falls"), **LOOSE)
        for kind in ("unusual", "still"):
            rows, right = peaks_in_an_act(camera, board, result, [kind])
            if len(rows) > 2 * ROWS:
                before, after = replay(rows, right, Cube.open(Workspace(result.work)))
                title = f"Right among the next ten `{kind}` on `{camera.name}`, before and after ten verdicts"
                found[title] = f"{before}; {after} (of {len(rows)} rows, {right.sum()} are right)"
    return found


def replay(rows: pd.DataFrame, right: np.ndarray, cube: Cube) -> tuple[int, int]:
    """How many of the next rows are right before the verdicts on the first rows, and after."""
    order = np.argsort(-rows.priority.to_numpy(), kind="stable")
    judged, waiting = order[:ROWS], order[ROWS:]
    verdicts = pd.Series(np.where(right[judged], CONFIRMED, DISMISSED), rows.index[judged])
    learnt = rerank(rows.assign(verdict=verdicts), cube).priority.to_numpy()[waiting]
    return int(right[waiting[:ROWS]].sum()), int(
        right[waiting[np.argsort(-learnt, kind="stable")[:ROWS]]].sum()
    )
