"""The classify stage: a label and a confidence for every detection and event of a run."""

import logging
from typing import Any

import numpy as np
import pandas as pd

from dsde.errors import InputError
from dsde.locations import Location
from dsde.runtime.cluster import check_cluster_choice, cluster
from dsde.settings.classify import ClassifySettings
from dsde.settings.signatures import takes
from dsde.stages.classify.backbones import open_classifier, weights_for
from dsde.stages.classify.classifier import Classifier
from dsde.stages.classify.encode import box_geometry, encode_boxes, score_job
from dsde.stages.classify.examples import count_classes
from dsde.stages.classify.linear import probabilities
from dsde.stages.classify.voting import roll_up, vote
from dsde.store.cube import Cube
from dsde.store.features import forget_scores
from dsde.store.lock import writing
from dsde.store.runs import Run, run_names
from dsde.store.workspace import Workspace

_EVENT_COLUMNS = ["label", "confidence", "label_detection"]


@takes(ClassifySettings)
def classify(
    work: "Location",
    *,
    run: str = "default",
    classifier: "Location | None" = None,
    workers: int | None = None,
    scheduler: str | None = None,
    **settings: Any,
) -> dict[str, Any]:
    """Add `label` and `confidence` to the run's detections and events, and count them by class.

    `classifier` is another workspace or a classifier's file; the default is this workspace's own.
    Only crops that it has not scored before are encoded. `settings` are the options of `dsde classify`.
    """
    options = ClassifySettings.parse(settings)
    check_cluster_choice(workers, scheduler)
    workspace = Workspace(work)
    Run.open(workspace, run)  # before the lock, which would create a mistyped workspace
    with writing(workspace):
        cube, opened = Cube.open(workspace), Run.open(workspace, run)
        trained, home = open_classifier(workspace, classifier)
        weights = weights_for(trained, options.backbone, workspace, home)
        record = _record(trained, options)
        detections, events, fresh = opened.detections(), opened.events(), 0
        if opened.record.get("classifier") != record or detections.label.isna().any():
            scores = np.empty((0, len(trained.classes)), np.float32)
            if len(detections):
                with cluster(workers, scheduler) as client:
                    job = score_job(workspace, trained, weights)
                    scores, fresh = encode_boxes(client, job, cube, detections, "Classifying")
            detections = _label_detections(cube, detections, trained, scores)
            events = _label_events(cube, opened, detections, events, record)
            opened.write_classes(detections, events, record)
            _forget_unused_scores(workspace)
    return {
        "run": run,
        "classifier": trained.id,
        "encoder": trained.encoder,
        "classes": trained.classes,
        "alert": record["alert"],
        "encoded": fresh,
        "unclassified": int(detections.label.isna().sum()),
        "detections": dict.fromkeys(trained.classes, 0) | count_classes(detections.label),
        "events": dict.fromkeys(trained.classes, 0) | count_classes(events.label),
    }


def _record(classifier: Classifier, options: ClassifySettings) -> dict[str, Any]:
    spellings = {name.casefold(): name for name in classifier.classes}
    for name in options.alert:
        if name.casefold() not in spellings:
            raise InputError(f"alert: no class is named '{name}'; there are {', '.join(classifier.classes)}")
    held_out = classifier.training.get("held_out", {})
    return {
        "id": classifier.id,
        "classes": classifier.classes,
        "encoder": classifier.encoder,
        "recipe": classifier.recipe,
        "alert": [spellings[name.casefold()] for name in options.alert] or classifier.alert,
        "alert_ranked": bool(options.alert),
        "min_act": options.min_act,
        "held_out": {name: held_out.get(name) for name in ("accuracy", "balanced_accuracy", "unit")},
    }


def _label_detections(
    cube: Cube, detections: pd.DataFrame, classifier: Classifier, scores: np.ndarray
) -> pd.DataFrame:
    seen = ~np.isnan(scores).any(axis=1)
    rows = detections[seen]
    if not seen.all():
        logging.getLogger("dsde").warning(
            "%s: %s detections are left unclassified, as their footage is gone; the first is in %s",
            cube.workspace.location,
            f"{(~seen).sum():,}",
            detections.source[~seen].iloc[0],
        )
    chances = probabilities(classifier.model, scores[seen], box_geometry(rows))
    # A vote stays within its recording, so that appending footage changes no earlier label.
    tracks = rows.groupby([cube.locate(rows.frame), rows.track]).ngroup()
    chances = vote(chances, tracks, rows.time, classifier.vote_seconds)
    return detections.assign(
        label=pd.Series(np.array(classifier.classes, object)[chances.argmax(axis=1)], rows.index, str),
        confidence=pd.Series(chances.max(axis=1).round(6), rows.index),
    )


def _label_events(
    cube: Cube, run: Run, detections: pd.DataFrame, events: pd.DataFrame, record: dict[str, Any]
) -> pd.DataFrame:
    frame_seconds = np.array([each.duration / each.frames for each in cube.recordings])
    seconds = frame_seconds[cube.locate(detections.frame)] * run.record["settings"].get("stride", 1)
    columns = ["event", "track", "time", "detection", "area", "label", "confidence"]
    timed = detections[columns].assign(seconds=seconds)
    labels = roll_up(timed.dropna(), record["alert"], record["min_act"], ranked=record["alert_ranked"])
    events = events.drop(columns=_EVENT_COLUMNS, errors="ignore").join(labels, on="event")
    return events.assign(label_detection=events.label_detection.fillna(-1).astype(np.int64))


def _forget_unused_scores(workspace: Workspace) -> None:
    """Left alone while a run is unclassified: it may have been extended, and will want its old scores."""
    records = [Run.open(workspace, name).record.get("classifier") for name in run_names(workspace)]
    if all(records):
        forget_scores(workspace, {record["id"] for record in records if record})
