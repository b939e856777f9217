"""From the user's labels to encoded examples, with an account of every label."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsde.errors import InputError
from dsde.labels.acts import class_names, read_claims
from dsde.labels.crops import list_crops
from dsde.settings.classify import TrainSettings
from dsde.stages.classify.classifier import alert_classes
from dsde.stages.classify.encode import box_geometry, encode_boxes, encode_files
from dsde.stages.classify.encode_task import Encoded, Job
from dsde.stages.classify.examples import (
    assign_labels,
    count_classes,
    find_bystanders,
    loosely_labelled,
    thin,
)
from dsde.stages.classify.recipes import RECIPES, Features
from dsde.stages.classify.validation import UNITS, coarsest_unit
from dsde.store.cube import Cube
from dsde.store.runs import Run

if TYPE_CHECKING:
    from distributed import Client

_MOST_CLASSES = 100
_EXAMPLES_PER_BYSTANDER = 4
_COUNTS = (
    "bystanders",
    "whole_events",
    "no_detection",
    "vacant_and_empty",
    "not_scored",
    "conflicting",
    "unmatched_rows",
)

log = logging.getLogger("dsde")


@dataclass(frozen=True)
class TrainingSet:
    """`examples` are detections, or with no `cube` picture files. `unit` is what is held out."""

    cube: Cube | None
    examples: pd.DataFrame
    classes: list[str]
    unit: str
    account: dict[str, Any]
    bystanders: pd.DataFrame | None = None

    def encode(self, client: "Client", job: Job) -> tuple[Encoded, NDArray[np.float32]]:
        """The features and geometry of the examples, and then of the bystanders."""
        if self.cube is None:
            return encode_files(client, job, list(self.examples.path))
        crops = pd.concat([self.examples, self.bystanders], ignore_index=True)
        order = np.argsort(crops.frame.to_numpy(), kind="stable")
        vectors, fresh = encode_boxes(client, job, self.cube, crops.iloc[order], "Encoding crops")
        return Encoded(vectors[np.argsort(order)], fresh), box_geometry(crops)

    def encode_frames(self, client: "Client", job: Job) -> tuple[pd.DataFrame, Features] | None:
        """Each of the examples' frames once, labelled as its largest example, and its features."""
        if self.cube is None:
            return None
        frames = self.examples.sort_values(["frame", "area"]).drop_duplicates("frame", keep="last")
        heights, widths = np.array([(each.height, each.width) for each in self.cube.recordings])[
            frames["clip"]
        ].T
        frames = frames.assign(x0=0, y0=0, x1=widths, y1=heights)
        return frames, encode_boxes(client, job, self.cube, frames, "Encoding frames").vectors


def from_folder(folder: Path, settings: TrainSettings) -> TrainingSet:
    crops = list_crops(folder)
    examples = crops.assign(track=np.arange(len(crops)), time=0.0)
    return _finish(None, examples, ["event"], {}, str(folder), settings)


def from_tables(cube: Cube, run: Run, paths: Sequence[Path], settings: TrainSettings) -> TrainingSet:
    index, detections = cube.index(), run.detections()
    read = [
        read_claims(path, index, detections, encoding=settings.encoding, first_frame=settings.first_frame)
        for path in paths
    ]
    claims = pd.concat([each.table for each in read], ignore_index=True)
    assigned = assign_labels(claims.assign(label=class_names(claims.label)), detections, run.scored_frames())
    account = {
        "no_detection": sum(assigned.missed.values()),
        "no_detection_by_class": assigned.missed,
        "vacant_and_empty": assigned.vacant_and_empty,
        "not_scored": assigned.not_scored,
        "conflicting": assigned.conflicting,
        "unmatched_rows": sum(each.unmatched for each in read),
    }
    where = ", ".join(map(str, paths))
    _warn(where, account)
    examples, detections = _with_units(cube, assigned.examples), _with_units(cube, detections)
    if not RECIPES[settings.recipe].refine_labels:
        return _finish(cube, examples, UNITS, account, where, settings)

    alert = alert_classes(count_classes(examples.label))
    stills = np.array([recording.stills for recording in cube.recordings])[examples["clip"]]
    examples["loose"] = loosely_labelled(examples, detections, alert, stills)
    account["whole_events"] = int(examples.event[examples.loose].nunique())
    data = _finish(cube, examples, UNITS, account, where, settings)
    unlabelled = detections[~detections.detection.isin(examples.detection)]
    bystanders = find_bystanders(
        data.examples, unlabelled, alert, len(data.examples) // _EXAMPLES_PER_BYSTANDER
    )
    return replace(data, bystanders=bystanders, account={**data.account, "bystanders": len(bystanders)})


def _with_units(cube: Cube, rows: pd.DataFrame) -> pd.DataFrame:
    """Events and tracks are cut at a recording's end. Detections too brief for an event go by track."""
    clip, clips = cube.locate(rows.frame), len(cube.recordings)
    event = rows.event.where(rows.event >= 0, -1 - rows.track)
    return rows.assign(clip=clip, event=event * clips + clip, track=rows.track * clips + clip)


def _warn(where: str, account: dict[str, Any]) -> None:
    causes = {
        "unmatched_rows": "rows about footage that is not in the workspace",
        "not_scored": "labelled frames that the run did not score",
        "conflicting": "frames or detections with two different labels",
    }
    for key, cause in causes.items():
        if account[key]:
            log.warning("%s: left out %s: %s", where, cause, f"{account[key]:,}")


def _finish(
    cube: Cube | None,
    examples: pd.DataFrame,
    units: Sequence[str],
    account: dict[str, Any],
    where: str,
    settings: TrainSettings,
) -> TrainingSet:
    found, missed = count_classes(examples.label), account.get("no_detection_by_class", {})
    empty = account.get("no_detection", 0) + account.get("vacant_and_empty", 0)
    if len(found) < 2:
        have = f"only '{next(iter(found))}' has examples" if found else "no label falls on a detection"
        note = f" ({empty:,} labelled frames have no detection)" if empty else ""
        raise InputError(f"{where}: {have}{note}; a classifier needs examples of two classes or more")
    if len(found) > _MOST_CLASSES:
        raise InputError(
            f"{where}: has {len(found):,} different labels; the limit is {_MOST_CLASSES} classes"
        )
    if settings.hold_out not in ("auto", *units):
        raise InputError(f"{where}: a folder of crops can be held out by event only")
    for name in sorted(missed.keys() - found.keys()):
        log.warning("%s: no frame labelled '%s' has a detection, so that class is not learnt", where, name)
    examples, classes = thin(examples, max(settings.max_examples, len(found)), "label"), list(found)
    examples = examples.assign(code=examples.label.map({name: code for code, name in enumerate(classes)}))
    nothing: dict[str, Any] = dict.fromkeys(_COUNTS, 0) | {"no_detection_by_class": {}}
    account = {"examples": found, "used": len(examples), **nothing, **account}
    unit = coarsest_unit(examples, units) if settings.hold_out == "auto" else settings.hold_out
    return TrainingSet(cube, examples, classes, unit, account)
