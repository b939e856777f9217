"""What the report and the review application both tell their reader."""

from dsde.store.cube import Cube
from dsde.store.runs import Run


def not_examined(cube: Cube, run: Run) -> str | None:
    """How much of the footage was not looked at, and why; None if all was."""
    record = run.record
    share = 1 - record.scored * record.stride / max(record.frames, 1)
    if share < 0.005:
        return None
    amount = f"{min(max(share, 0.01), 0.99):.0%} of the footage"
    if record.settings.get("skim") or cube.recordings[-1].skimmed:
        return f"{amount} was only skimmed, as its key frames showed nothing. A brief act may be missed."
    if record.settings.get("start") is not None or record.settings.get("end") is not None:
        return f"{amount} lies outside this run's start and end, and was not examined."
    return None
