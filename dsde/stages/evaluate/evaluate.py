"""The evaluate stage: runs against labels, all on the same frames."""

import logging
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsde.errors import InputError
from dsde.footage.discovery import printable
from dsde.labels.formats import read_labels
from dsde.labels.truth import NO_TRACK, Labels, listed
from dsde.locations import Location
from dsde.runtime.frames import read_frames
from dsde.runtime.progress import track
from dsde.settings.evaluate import EvaluateSettings
from dsde.settings.signatures import takes
from dsde.stages.evaluate import verdicts
from dsde.stages.evaluate.acts import MEASURES as ACT_MEASURES
from dsde.stages.evaluate.acts import act_measures, labelled_acts
from dsde.stages.evaluate.identity import Overlap, identity_measures
from dsde.stages.evaluate.measures import (
    Found,
    Truth,
    compare,
    findings,
    has_identities,
    judge,
    overlap_of,
    summarise,
    truths,
)
from dsde.stages.evaluate.page import Panel, WorstFrame, choose_worst, draw_errors, render_page
from dsde.store.cube import Cube
from dsde.store.lock import writing
from dsde.store.runs import COMPARISON, EVALUATION, Run
from dsde.store.workspace import Workspace


@takes(EvaluateSettings)
def evaluate(
    work: Location, labels: Location | None = None, *, run: str | Iterable[str] = "default", **settings: Any
) -> dict[str, Any]:
    """Measure one run, or several side by side, against labels, and write a report.

    Boxes, masks and tracks are measured on the labelled frames that every run scored. Acts are measured on
    all labelled frames, since one that was not looked at was missed.

    Args:
        work: The workspace.
        labels: A file or folder of masks, boxes or acts, in any format that the manual lists, or a
            file that `dsde verdicts` exported. Default: the workspace's verdicts.
        run: The name of a run, or several names.

    Returns:
        A dict with `labels` (how many matched), `frames` (how many were measured), `runs` (a dict of
        measures for each; None where the labels cannot give one), `notes`, and the path of the `report`.

    Example:
        >>> result = dsde.evaluate("work", labels="boxes.csv", report=False)
        >>> result["runs"][0]["box_f1"] > 0.5
        True
    """
    options = EvaluateSettings.parse(settings)
    workspace = Workspace(work)
    cube = Cube.open(workspace)
    names = list(dict.fromkeys([run] if isinstance(run, str) else run))
    if not names:
        raise InputError("run: name at least one run")
    with writing(workspace) if options.report else nullcontext():
        runs, worst = [Run.open(workspace, name) for name in names], []
        if labels is None or verdicts.is_export(labels):
            summary = _against_verdicts(cube, runs, labels, options)
        else:
            trial = _Trial.prepare(cube, runs, labels, options)
            tables, identities = trial.measure()
            summary = _summary(trial, tables, identities)
            worst = _worst_frames(trial, tables, summary["notes"]) if options.report else []
        if options.report:
            key = runs[0].key(EVALUATION) if len(names) == 1 else COMPARISON
            workspace.write_bytes(key, render_page(summary, worst).encode(errors="backslashreplace"))
            summary["report"] = workspace.url(key)
    for note in summary["notes"]:
        logging.getLogger("dsde").warning("%s", note)
    return summary


def source_sizes(cube: Cube) -> NDArray[np.int64]:
    """Each frame's (height, width) in its source."""
    sizes = np.array([(each.height, each.width) for each in cube.recordings], np.int64)
    return np.repeat(sizes, [each.frames for each in cube.recordings], axis=0)


@dataclass(frozen=True)
class _Trial:
    cube: Cube
    index: pd.DataFrame
    sizes: NDArray[np.int64]
    runs: Sequence[Run]
    path: str
    labels: Labels
    options: EvaluateSettings

    @classmethod
    def prepare(cls, cube: Cube, runs: Sequence[Run], path: Location, options: EvaluateSettings) -> "_Trial":
        index, sizes = cube.index(), source_sizes(cube)
        labels = read_labels(path, index, sizes, options)
        _refuse_masks_as_footage(cube, labels)
        if options.unlisted is not None:
            given = labels.entries if labels.frame_labels is None else labels.frame_labels.frame.to_numpy()
            frames = np.arange(cube.frames) if options.unlisted == "empty" else listed(given)
            labels = replace(labels, frames=frames)
        return cls(cube, index, sizes, runs, printable(os.fspath(path)), labels, options)

    def pairs(self, frames: NDArray[np.int64]) -> Iterator[tuple[int, Truth, list[Found]]]:
        found = []
        for run in self.runs:
            masks = run.masks(frames) if self.labels.masks and run.record.masks else None
            found.append(findings(run.detections(), frames, masks))
        for frame, truth in zip(frames.tolist(), truths(self.labels, frames, self.sizes), strict=True):
            yield frame, truth, [next(each) for each in found]

    def measure(self) -> tuple[dict[str, pd.DataFrame], dict[str, dict[str, Any]]]:
        """For each run, a table with a row for each frame, and its identity measures."""
        if self.labels.format == "intervals":  # which say what is done, and not who is there
            blank = pd.DataFrame(index=self.labels.frames)
            unknown = identity_measures([], self.options.iou)
            return {run.name: blank for run in self.runs}, {run.name: unknown for run in self.runs}
        frames = reduce(np.intersect1d, [run.scored_frames() for run in self.runs], self.labels.frames)
        threshold, identified = self.options.iou, has_identities(self.labels.boxes)
        rows: dict[int, list[dict[str, float]]] = {}
        met: list[list[Overlap]] = []
        for frame, truth, found in track(self.pairs(frames), "Evaluating", len(frames)):
            if truth.mask is None or truth.mask.scored.any():
                rows[frame] = [compare(truth, each, threshold) for each in found]
            if identified:
                met.append([overlap_of(truth, each, threshold) for each in found])
        if not rows:
            names = " and ".join(f"'{run.name}'" for run in self.runs)
            cause = "has a pixel to score" if len(frames) else f"was scored by {names}"
            raise InputError(f"{self.path}: none of its {len(self.labels.frames)} labelled frames {cause}")
        tables, identities = {}, {}
        for place, run in enumerate(self.runs):
            tables[run.name] = pd.DataFrame([row[place] for row in rows.values()], index=list(rows))
            identities[run.name] = identity_measures([each[place] for each in met], threshold)
        return tables, identities


def _refuse_masks_as_footage(cube: Cube, labels: Labels) -> None:
    folders = {path.parent for path in labels.masks.values()}
    for folder in folders:
        if any(Path(each.path).resolve() == folder.resolve() for each in cube.recordings if each.stills):
            raise InputError(
                f"{folder}: these pictures are the workspace's footage, so they cannot be its masks; "
                "ingest only the frames (a CDnet sequence's input folder), into a new workspace"
            )


def _summary(
    trial: _Trial, tables: dict[str, pd.DataFrame], identities: dict[str, dict[str, Any]]
) -> dict[str, Any]:
    labels, evaluated = trial.labels, len(tables[trial.runs[0].name])
    notes = list(labels.notes)
    if (labels.boxes.track != NO_TRACK).any() and not has_identities(labels.boxes):
        notes.append(
            "Some labelled boxes have no track id, or share one in a frame, so tracks are not measured."
        )
    acts = labelled_acts(labels, trial.index, trial.options.acts, trial.path)
    for run in trial.runs:
        if acts is not None and not run.has_done("incidents"):
            notes.append(f"Run '{run.name}' has no incidents to measure; run `dsde incidents`.")
        unscored = len(np.setdiff1d(labels.frames, run.scored_frames()))
        if unscored and labels.format != "intervals":
            notes.append(f"Run '{run.name}' did not score {unscored:,} labelled frames; they are left out.")
        if labels.masks and not run.record.masks:
            notes.append(f"Run '{run.name}' was made without --masks, so it has no pixel measures.")
    about = {"path": trial.path, "format": labels.format, "total": len(labels.entries)}
    return {
        "labels": {**about, "matched": labels.matched, "frames": len(labels.frames)},
        "frames": evaluated,
        "iou": trial.options.iou,
        "runs": [
            {
                "run": run.name,
                "method": run.record.method,
                "seconds_per_frame": run.record.seconds_per_frame,
                **summarise(tables[run.name]),
                **identities[run.name],
                **act_measures(acts, labels.frames, trial.index, run),
                **dict.fromkeys(verdicts.MEASURES),
            }
            for run in trial.runs
        ],
        "notes": notes,
        "report": None,
    }


def _against_verdicts(
    cube: Cube, runs: Sequence[Run], file: Location | None, options: EvaluateSettings
) -> dict[str, Any]:
    if unused := sorted(options.model_dump(exclude_defaults=True).keys() - {"report", "worst"}):
        raise InputError(f"{unused[0]}: applies to a file of labels, not to verdicts")
    path = cube.workspace.url("verdicts") if file is None else printable(os.fspath(file))
    said = verdicts.read(cube, file)
    matched, measures = verdicts.measure(cube, runs, said)
    if not matched:
        raise InputError(
            f"{path}: has no verdict on this footage; give some in `dsde review`, or name --labels"
        )
    unknown = summarise(pd.DataFrame()) | identity_measures([], options.iou) | dict.fromkeys(ACT_MEASURES)
    return {
        "labels": {"path": path, "format": "verdicts", "total": len(said), "matched": matched, "frames": 0},
        "frames": 0,
        "iou": options.iou,
        "runs": [
            {"run": run.name, "method": run.record.method, "seconds_per_frame": run.record.seconds_per_frame}
            | unknown
            | own
            for run, own in zip(runs, measures, strict=True)
        ],
        "notes": [],
        "report": None,
    }


def _worst_frames(trial: _Trial, tables: dict[str, pd.DataFrame], notes: list[str]) -> list[WorstFrame]:
    chosen = choose_worst(tables, trial.options.worst)
    frames = np.array(sorted(chosen), np.int64)
    drawn = {}
    try:
        for (frame, truth, found), picture in zip(
            trial.pairs(frames), read_frames(trial.cube, frames), strict=True
        ):
            rgb, (height, width) = picture.to_rgb(), trial.sizes[frame].tolist()
            panels = [
                Panel(
                    run.name,
                    draw_errors(rgb, (height, width), truth, each, judge(truth, each, trial.options.iou)),
                    tables[run.name].loc[frame].to_dict(),
                )
                for run, each in zip(trial.runs, found, strict=True)
            ]
            place = trial.index.iloc[frame]
            within = None if trial.cube.recordings[place.recording].stills else int(place.source_frame)
            drawn[frame] = WorstFrame(frame, place.source, within, chosen[frame], panels)
    except InputError as error:  # the measures need no footage, so they still stand
        notes.append(f"Not all of the worst frames could be drawn: {error}")
    return [drawn[frame] for frame in chosen if frame in drawn]
