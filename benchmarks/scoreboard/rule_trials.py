"""What the studies of rules share."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import dsde
from benchmarks.scoreboard.cameras import choose
from benchmarks.scoreboard.stages import Board, copy_of
from dsde.store.runs import Run
from dsde.store.workspace import Workspace


def tracked(board: Board, camera: str) -> Path:
    return board.run(choose(board.data, [camera])[0], "describe").work


def applied(work: Path, table: str, rules: list[dict[str, Any]], **settings: Any) -> pd.DataFrame:
    """One of the run's tables, once these rules have been applied to a copy of the workspace."""
    with copy_of(work) as copy:
        dsde.incidents(copy, rules=rules, unusual_per_day=0, optical_flow=False, **settings)
        return Run.open(Workspace(copy), "default").read(table)


def labelled_people(file: Path) -> pd.DataFrame:
    """From MOT's format, with frames and pixels from 0. `east` and `north` are metres, where it has them."""
    names = ["frame", "person", "x0", "y0", "width", "height", "counts", "east", "north"]
    rows = pd.DataFrame(np.loadtxt(file, delimiter=",", usecols=range(9)), columns=names)
    rows[["frame", "x0", "y0"]] -= 1
    rows = rows.assign(x1=rows.x0 + rows.width, y1=rows.y0 + rows.height, x=rows.x0 + rows.width / 2)
    return rows.astype({"frame": int}).sort_values(["person", "frame"], ignore_index=True)
