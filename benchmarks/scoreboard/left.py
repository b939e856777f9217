"""A three-second `left`, where a case is put down, and where people only walk and stand."""

from benchmarks.scoreboard.rule_trials import applied, tracked
from benchmarks.scoreboard.stages import Board

NEEDS = "masks/HallAndMonitor"
RULE = {"name": "left", "kind": "left", "seconds": 3}
CASE = (120, 137)  # model-labelled: a pixel of the case, once it is put down


def measure(board: Board) -> dict[str, str]:
    rows = applied(tracked(board, "HallAndMonitor"), "incidents", [RULE])
    x, y = CASE
    found = ((rows.x0 <= x) & (x < rows.x1) & (rows.y0 <= y) & (y < rows.y1)).any()
    results = {
        "A three-second `left` on `HallAndMonitor`": (
            f"{'the case' if found else 'not the case'}, and {len(rows) - found} other incidents"
        )
    }
    if (board.data / "pets2009").exists():
        results["The same on `pets`"] = (
            f"{len(applied(tracked(board, 'pets'), 'incidents', [RULE]))} incidents"
        )
    return results
