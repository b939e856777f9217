"""A running rule with no floor, on two crowds that walk and then run."""

from pathlib import Path

from benchmarks.scoreboard.cameras import CAMERAS
from benchmarks.scoreboard.rule_trials import applied, tracked
from benchmarks.scoreboard.stages import Board

NEEDS = "umn"
RULE = {"name": "running", "kind": "speed", "above": "2.5 m/s"}
_EARLY_FRAMES = 15  # half a second: a speed is taken over a second


def study(work: Path) -> dict[str, str]:
    rows = applied(work, "incidents", [RULE])
    spans = next(camera.spans for camera in CAMERAS if camera.name == NEEDS)
    during = [
        (rows.source == source) & rows.source_frame.between(start - _EARLY_FRAMES, end)
        for source, start, end in spans
    ]
    found, right = sum(each.any() for each in during), sum(each.sum() for each in during)
    result = f"{found} of {len(spans)} stampedes, in {right} incidents; {len(rows) - right} at other times"
    return {"`speed` above 2.5 m/s on `umn`, with no floor": result}


def measure(board: Board) -> dict[str, str]:
    return study(tracked(board, NEEDS))
