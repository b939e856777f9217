"""A zone rule on PETS, against the frames in which a labelled person's feet are inside."""

import numpy as np
from matplotlib.path import Path as Polygon

from benchmarks.scoreboard.cameras import choose
from benchmarks.scoreboard.stages import Board
from dsde.store.runs import Run
from dsde.store.workspace import Workspace

NEEDS = "pets2009"
CORNERS = [(0, 400), (380, 400), (600, 576), (0, 576)]
RULE = {"name": "zone", "kind": "zone", "zone": " ".join(f"{x},{y}" for x, y in CORNERS), "seconds": 1}


def measure(board: Board) -> dict[str, str]:
    (pets,) = choose(board.data, ["pets"])
    incidents = Run.open(Workspace(board.run(pets, rules=[RULE]).work), "default").incidents()
    rows = incidents[incidents.reason == "zone"].itertuples()
    flagged = {frame for row in rows for frame in range(row.start_frame, row.end_frame + 1)}
    boxes = np.loadtxt(board.data / str(pets.labels), delimiter=",", usecols=(0, 2, 3, 4, 5))
    frame, left, top, width, height = boxes.T
    feet = np.column_stack([left - 1 + width / 2, top - 1 + height])
    labelled = set((frame[Polygon(CORNERS).contains_points(feet)] - 1).astype(int).tolist())
    f1 = 2 * len(flagged & labelled) / (len(flagged) + len(labelled))
    return {"A one-second `zone` on `pets`, by frame": f"F1 {f1:.2f}"}
