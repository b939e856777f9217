"""Verdicts on a run's stored incidents, as the review application gives them."""

from dsde.store.cube import Cube
from dsde.store.runs import Run
from dsde.store.verdicts import Verdicts
from dsde.store.workspace import Workspace


def judge(work, position, verdict, **said):
    """On the incident at this position in order of time, whose id it returns."""
    workspace = Workspace(work)
    run = Run.open(workspace, "default")
    row = run.incidents().sort_values("start_frame").iloc[position]
    path = run.detections().query("track == @row.track and @row.start_frame <= frame <= @row.end_frame")
    facts = {"reason": row.reason, "rule": row.kind != "unusual", "incident": row.incident, "by": "ana"}
    Verdicts(workspace).add(Cube.open(workspace), path, verdict=verdict, **facts | said)
    return row.incident
