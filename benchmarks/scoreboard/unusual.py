"""`unusual` on the labelled cameras: with the defaults, and with each camera left out of the choice."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.scoreboard import figures
from benchmarks.scoreboard.cameras import Camera, choose
from benchmarks.scoreboard.stages import Board, Result
from benchmarks.scoreboard.sweep import left_out_choices
from dsde.store.cube import Cube
from dsde.store.runs import Run
from dsde.store.workspace import Workspace

NEEDS = "ped2"
BEHAVIOUR = "dsde.stages.incidents.behaviour"
GRID = {f"{BEHAVIOUR}.WEIGHTS.nearness": (0.1, 0.35, 1.0), f"{BEHAVIOUR}.SCORING.score_seconds": (0.5, 1.0)}


def measure(board: Board) -> dict[str, str]:
    cameras = choose(board.data, ["task:unusual"])
    names = ", ".join(f"`{camera.name}`" for camera in cameras)
    title = f"`unusual` on {names}{', with the describer' if board.settings.get('describer') else ''}:"

    def aucs(**changes: Any) -> dict[str, float]:
        results = {
            each.name: figures.measure(each, board.data, board.run(each, **changes)) for each in cameras
        }
        return {name: each.frame_auc or 0.0 for name, each in results.items()}

    def left_out(**changes: Any) -> dict[str, float]:
        trials = {
            str(each): aucs(**dict(zip(GRID, each, strict=True)), **changes)
            for each in product(*GRID.values())
        }
        return {name: trials[trial][name] for name, trial in left_out_choices(trials).items()}

    rows = {"frame AUC": aucs(), "frame AUC with no optical flow": aucs(optical_flow=False)}
    if len(cameras) > 1:
        rows["frame AUC with that camera left out"] = left_out()
        rows["the same with no spatial smoothing"] = left_out(unusual_smoothing=0)
    found = {
        f"{title} {what}": "; ".join(f"{each[c.name]:.3f}" for c in cameras) for what, each in rows.items()
    }
    peaks = [peaks_in_an_act(camera, board, board.run(camera), ["unusual"])[1] for camera in cameras]
    found[f"{title} rows that peak in a labelled frame"] = "; ".join(f"{p.sum()} of {len(p)}" for p in peaks)
    return found


def peaks_in_an_act(
    camera: Camera, board: Board, result: Result, kinds: Sequence[str]
) -> tuple[pd.DataFrame, np.ndarray]:
    """The incidents of these kinds, and whether each is at its peak in a labelled frame."""
    workspace = Workspace(result.work)
    acts, rows = (
        figures.acts_in_cube(camera, board.data, Cube.open(workspace)),
        Run.open(workspace, "default").incidents(),
    )
    rows = rows[rows.kind.isin(kinds)].reset_index(drop=True)
    peak = rows.peak_frame.to_numpy()[:, None]
    return rows, ((peak >= acts.start_frame.to_numpy()) & (peak <= acts.end_frame.to_numpy())).any(axis=1)
