"""Head counts and passages on PETS, against those of its labelled people."""

from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.scoreboard.rule_trials import applied, labelled_people, tracked
from benchmarks.scoreboard.stages import Board

NEEDS = "pets2009"
LIMITS = (6, 4, 5)
# Across the whole picture: each is the labels' coordinate, and its value on the line.
LINES = [*(("x", x) for x in range(150, 700, 100)), *(("y1", y) for y in range(225, 400, 50))]


def crossings(people: pd.DataFrame, axis: str, at: int) -> int:
    """Feet within a twentieth of the person's height of the line are on neither side."""
    clear = people[(people[axis] - at).abs() > people.height / 20]
    return int(np.sign(clear[axis] - at).groupby(clear.person).diff().abs().eq(2).sum())


def study(work: Path, labels: Path) -> dict[str, str]:
    people, results = labelled_people(labels), {}
    present = people.groupby("frame").size()
    rows = applied(work, "incidents", [{"name": str(n), "kind": "count", "more_than": n} for n in LIMITS])
    for limit in LIMITS:
        own = rows[rows.reason == str(limit)].itertuples()
        flagged = {frame for row in own for frame in range(row.start_frame, row.end_frame + 1)}
        labelled = set(present.index[present > limit])
        f1 = 2 * len(flagged & labelled) / (len(flagged) + len(labelled))
        results[f"`count` with `more_than = {limit}` on `pets`, by frame"] = f"F1 {f1:.2f}"
    ends = [f"{at},0 {at},576" if axis == "x" else f"0,{at} 768,{at}" for axis, at in LINES]
    rules = [{"name": line, "kind": "line", "line": line, "list": False} for line in ends]
    counted = applied(work, "passages", rules).reason.value_counts().reindex(ends, fill_value=0).to_numpy()
    true = np.array([crossings(people, *line) for line in LINES])
    results[f"Passages over {len(LINES)} lines on `pets`"] = (
        f"{counted.sum()} for the labels' {true.sum()} ({counted.sum() / true.sum() - 1:+.1%}); "
        f"one line is off by {np.abs(counted - true).mean():.1f} of {true.mean():.0f} on average, "
        f"and by {np.abs(counted - true).max()} at worst"
    )
    return results


def measure(board: Board) -> dict[str, str]:
    return study(tracked(board, "pets"), board.data / NEEDS / "gt.txt")
