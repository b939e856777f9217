"""What a run found, against a camera's labels.

A fall is found if a `down` incident starts in its clip, from 50 frames before it to its end. Every other
`down` incident is wrong, a second one on the same fall too. An unusual act is found if any row overlaps it;
a row that overlaps none is wrong, and a further row on a found act is a repeat. Among the first ten rows, of
any reason, one is right if it is the first to show a labelled act.
"""

import json
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn.metrics import roc_auc_score

import dsde
from benchmarks.scoreboard.cameras import Camera, labelled_acts
from benchmarks.scoreboard.stages import Result, code_digest, source_files
from dsde.stages.incidents.table import ranked
from dsde.store.cube import Cube
from dsde.store.runs import Run
from dsde.store.versions import digest
from dsde.store.workspace import Workspace

LEAD_FRAMES = 50
FIRST_ROWS = 10
_CODE = ("benchmarks/scoreboard/figures.py", "benchmarks/scoreboard/cameras.py", "dsde/stages/evaluate")


@dataclass
class Figures:
    """None where the labels, or the stages that were run, cannot give one."""

    hours: float
    acts: int | None = None
    found: int | None = None
    wrong: int | None = None
    repeats: int | None = None
    first_rows: int | None = None
    first_right: int | None = None
    frame_auc: float | None = None
    idf1: float | None = None
    box_f1: float | None = None
    pixel_f1: float | None = None

    @property
    def act_f1(self) -> float | None:
        """Where there is no act to find, it is 1 with no wrong incident and falls with each."""
        if self.found is None or self.wrong is None:
            return None
        return 2 * self.found / (self.found + self.wrong + self.acts) if self.acts else 1 / (1 + self.wrong)

    @property
    def first_ten(self) -> float | None:
        return self.first_right / max(1, self.first_rows) if self.acts else None


@dataclass(frozen=True)
class Judged:
    """`acts` are in cube frames, with `found`. `rows` are the incidents that count, with `outcome`."""

    acts: pd.DataFrame
    rows: pd.DataFrame
    first_right: list[bool]


def measure(camera: Camera, data: Path, result: Result) -> Figures:
    labels = data / (camera.labels or camera.footage)
    stored = result.work / f"figures-{digest(code_digest(source_files(_CODE)), labels.stat().st_mtime)}.json"
    if stored.exists():
        return Figures(**json.loads(stored.read_text()))
    cube, run = Cube.open(Workspace(result.work)), Run.open(Workspace(result.work), "default")
    figures = Figures(cube.duration / 3600)
    if camera.task in ("boxes", "masks"):
        (measures,) = dsde.evaluate(result.work, labels, report=False)["runs"]
        figures.idf1, figures.pixel_f1 = measures.get("idf1"), measures.get("pixel_f1")
        figures.box_f1 = measures["box_f1"] if camera.task == "boxes" else None
    if camera.task != "masks" and "incidents" in result.cpu:
        judged = judge(camera, acts_in_cube(camera, data, cube), run.incidents())
        figures.acts, figures.found = len(judged.acts), int(judged.acts.found.sum())
        figures.wrong = int((judged.rows.outcome == "wrong").sum())
        if camera.task == "unusual":
            figures.repeats = int((judged.rows.outcome == "repeat").sum())
        if figures.acts:
            figures.first_rows, figures.first_right = len(judged.first_right), sum(judged.first_right)
            figures.frame_auc = frame_auc(judged.acts, run.detections(), cube.frames)
    stored.write_text(json.dumps(asdict(figures)))
    return figures


def acts_in_cube(camera: Camera, data: Path, cube: Cube) -> pd.DataFrame:
    """The labelled acts in cube frames, with `earliest`: the first frame at which an incident may start."""
    acts = labelled_acts(camera, data)
    offsets = acts.source.map({each.name: each.offset for each in cube.recordings}).astype("int64")
    start, end = acts.start_frame.astype("int64"), acts.end_frame.astype("int64")
    earliest = (start - LEAD_FRAMES * (camera.task == "falls")).clip(lower=0)
    return acts.assign(start_frame=offsets + start, end_frame=offsets + end, earliest=offsets + earliest)


def judge(camera: Camera, acts: pd.DataFrame, incidents: pd.DataFrame) -> Judged:
    queue = _one_row_a_moment(ranked(incidents))
    if camera.task == "unusual":
        rows, hits = queue, _overlaps(queue, acts)
        outcome = np.where(_are_first(hits), "right", np.where(hits.any(axis=1), "repeat", "wrong"))
    else:
        rows = incidents[incidents.kind == "down"].sort_values("start_frame")
        hits = _overlaps(rows.assign(end_frame=rows.start_frame), acts)
        outcome = np.where(_are_first(hits), "right", "wrong")
    first_right = _are_first(_overlaps(queue[:FIRST_ROWS], acts))
    return Judged(acts.assign(found=hits.any(axis=0)), rows.assign(outcome=outcome), first_right)


def _one_row_a_moment(queue: pd.DataFrame) -> pd.DataFrame:
    return queue[queue.moment.isna() | ~queue.moment.duplicated()] if "moment" in queue else queue


def _overlaps(rows: pd.DataFrame, acts: pd.DataFrame) -> NDArray[np.bool_]:
    """For each row and each act."""
    start, end = rows.start_frame.to_numpy()[:, None], rows.end_frame.to_numpy()[:, None]
    return np.asarray((start <= acts.end_frame.to_numpy()) & (end >= acts.earliest.to_numpy()), bool)


def _are_first(hits: NDArray[np.bool_]) -> list[bool]:
    """Whether each row shows an act that no row before it does."""
    return (hits & (hits.cumsum(axis=0) == 1)).any(axis=1).tolist()


def frame_auc(acts: pd.DataFrame, detections: pd.DataFrame, frames: int) -> float | None:
    """Each frame takes its highest `unusual`, and 0 if it is empty."""
    truth = np.zeros(frames, bool)
    for start, end in zip(acts.start_frame, acts.end_frame, strict=True):
        truth[start : end + 1] = True
    if truth.all() or "unusual" not in detections:
        return None
    scores = detections.groupby("frame").unusual.max().reindex(range(frames)).fillna(0)
    return float(roc_auc_score(truth, scores))
