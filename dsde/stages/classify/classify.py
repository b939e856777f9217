"""The classify stage: a label and a confidence for every detection, track and event of a run.

It works period by period. Besides those columns it keeps small tables of its own, so that neither a track
that lasts all day nor the run's totals make it read old detections again.
"""

import logging
from collections import Counter
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dsde.errors import DamagedStoreError, InputError
from dsde.labels.harmless import is_harmless
from dsde.locations import Location
from dsde.runtime.cluster import check_cluster_choice
from dsde.settings.classify import ClassifySettings
from dsde.settings.signatures import takes
from dsde.stages.classify.acts import OUTCOME, find_acts, roll_up, vote
from dsde.stages.classify.assignment import count_classes
from dsde.stages.classify.backbones import open_classifier, weights_for
from dsde.stages.classify.classifier import Classifier
from dsde.stages.classify.context import PLACE, SAMPLE, with_context
from dsde.stages.classify.embeddings import write_embeddings
from dsde.stages.classify.encode import Encoding, next_crops, whole_frames
from dsde.stages.classify.recipes import EMBEDDING_SIZE, POSTURE
from dsde.stages.classify.stored import copy_key, write_classifier
from dsde.stages.describe.naming import DESCRIBED
from dsde.store.classifier_facts import ClassifierFacts
from dsde.store.cube import Cube
from dsde.store.current_verdicts import CurrentVerdicts
from dsde.store.features import forget_scores, keep_weights
from dsde.store.lock import writing
from dsde.store.runs import Run, run_names
from dsde.store.tables import UNKNOWN_OBJECT
from dsde.store.verdicts import Verdicts
from dsde.store.versions import digest
from dsde.store.workspace import Workspace

STAGE = "classify"
ACTS = "acts"
TOTALS = "class_totals"  # in a period's last frame, the counts from the run's start

_APPLIED_VERDICTS = "classify.json"
_HELD_OUT = ("accuracy", "balanced_accuracy", "unit", "groups", "folds")
_FAR_SHARE = 0.5

log = logging.getLogger("dsde")


@takes(ClassifySettings)
def classify(
    work: Location,
    *,
    run: str = "default",
    classifier: Location | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    **settings: Any,
) -> dict[str, Any]:
    """Add `label` and `confidence` to a run's detections, tracks and events, and count them by class.

    Only what is new since the last call is read and encoded. A reviewer's verdict outranks the model.

    Args:
        work: The workspace.
        run: The run's name.
        classifier: Another workspace, or a classifier's file. Default: this workspace's own.
        workers: The number of local workers. Default: one for each core.
        scheduler: The address of a Dask scheduler to use instead.

    Returns:
        The `classifier`'s id, `encoder`, `classes` and `alert` classes; the run's `detections`, `tracks`
        and `events` counted by label; how many crops were `encoded`, and how many detections are
        `unclassified` as their footage is gone. `distance` has the `mean` distance of the crops from the
        training set, where 1 is as far as held-out crops went, and the share that are `far`, beyond 1.

    Example:
        >>> summary = dsde.classify("work")
        >>> summary["classes"], summary["unclassified"]
        (['safe', 'unsafe'], 0)
    """
    options = ClassifySettings.parse(settings)
    check_cluster_choice(workers, scheduler)
    workspace = Workspace(work)
    Run.open(workspace, run)  # before the lock, which would create a mistyped workspace
    with writing(workspace):
        cube, opened = Cube.open(workspace), Run.open(workspace, run)
        trained, home = open_classifier(workspace, classifier)
        weights = cache(lambda: weights_for(trained, options.backbone, workspace, home))
        record, verdicts = _record(trained, options), Verdicts(workspace).read()
        if options.backbone or not workspace.exists(copy_key(workspace, trained.id)):
            keep_weights(workspace, trained.encoder, weights())
            write_classifier(workspace, trained, copy_key(workspace, trained.id))
        key, said = digest(record), verdicts.fingerprint()
        periods, spans = _periods_to_do(cube, opened, key, verdicts)
        first = periods[0].start if periods else opened.record.frames
        totals, gone = _read_totals(opened, first), opened.record.unclassified
        gone = [frame for frame in gone if not any(frame in period for period in periods)]
        counted = totals.copy()  # the totals as they were stored, up to the period at hand
        with opened.updating() as facts:  # totals are cumulative, so after a kill all from here is done again
            if done := facts.stages.get(STAGE):
                done.until = min(done.until, first)
        with (
            opened.stage(STAGE, key, options),
            Encoding(workspace, trained.encoder, weights, workers, scheduler) as encoding,
        ):
            due, changed_until = set(periods), 0
            following = opened.periods_between(first, opened.record.frames)
            skips = len(following) > len(due)
            for period in following:
                before, counted = counted, _read_totals(opened, period.stop) if skips else Counter()
                if period not in due:
                    totals.update(counted)
                    totals.subtract(before)
                    _carry_over(opened, period, changed_until, record, totals)
                    continue
                rows = _classify_period(cube, opened, period, trained, encoding, verdicts, record, totals)
                changed_until = period.stop
                if len(lost := [*rows.frame[rows.label.isna()].tolist(), *gone]):
                    gone = [min(lost), max(lost)]
            opened.record.note(next_crops(trained))
            if spans is not None:
                workspace.write_json(opened.key(_APPLIED_VERDICTS), spans)
            opened.record.classifier = ClassifierFacts(**record)
            opened.record.verdicts, opened.record.unclassified = said, gone
        if periods:
            _forget_unused_scores(workspace)
    summary = _summarise(run, trained, record, totals, encoding.fresh)
    if periods:
        _warn(cube, summary, gone if gone and gone[-1] >= periods[0].start else [])
    return summary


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
        "recipe": classifier.recipe.name,
        "alert": [spellings[name.casefold()] for name in options.alert]
        or [name for name in classifier.alert if not is_harmless(name)],
        "alert_ranked": bool(options.alert),
        "min_act": options.min_act,
        "min_confidence": options.min_confidence,
        "held_out": {name: held_out.get(name) for name in _HELD_OUT}
        | {"examples": int(np.sum(held_out.get("confusion", 0)))},
    }


def _periods_to_do(
    cube: Cube, run: Run, key: str, verdicts: CurrentVerdicts
) -> tuple[list[range], dict[str, list[int]] | None]:
    """Those that are due, have a changed verdict, or have their footage back.

    If verdicts have changed, also the first and last frame of each that stands, by id.
    """
    periods, spans, frames = set(run.periods_due(STAGE, key)), None, run.record.frames
    if run.record.verdicts != verdicts.fingerprint():
        table = verdicts.spans(cube).dropna(subset="label")
        spans = dict(zip(table.id, table[["start_frame", "end_frame"]].to_numpy().tolist(), strict=True))
        try:
            applied = run.workspace.read_json(run.key(_APPLIED_VERDICTS))
        except DamagedStoreError:  # absent or corrupt, so any frame may have had one
            applied = {"": 0}
        for name in spans.keys() | applied.keys():
            new, old = spans.get(name), applied.get(name)
            if isinstance(old, int):  # format 2 kept only the first frame
                old = new if new and new[0] == old else [old, frames]
            for start, end in filter(None, (old, new)) if old != new else ():
                periods.update(run.periods_between(start, end + 1))
    gone = run.record.unclassified
    if any(Path(cube.recordings[int(cube.locate(frame))].path).exists() for frame in gone):
        periods.update(run.periods_between(gone[0], frames))
    return sorted(periods, key=lambda period: period.start), spans


def _carry_over(
    run: Run, period: range, changed_until: int, record: dict[str, Any], totals: Counter[str]
) -> None:
    """After an earlier period has changed: relabel what began there and ends here, and correct the totals."""
    stored = {table: run.read(table, period.start, period.stop) for table in ("tracks", "events")}
    if any((rows.start_frame < changed_until).any() for rows in stored.values()):
        totals.subtract(_counts({table: rows.label for table, rows in stored.items()}))
        totals.update(_counts(_label_tracks_and_events(run, period, record)))
    _write_totals(run, period, totals)


def _counts(labels: dict[str, pd.Series]) -> dict[str, int]:
    return {f"{table}:{name}": n for table, each in labels.items() for name, n in count_classes(each).items()}


def _write_totals(run: Run, period: range, totals: Counter[str]) -> None:
    rows = pd.DataFrame({"frame": period.stop - 1, "name": [*totals], "n": [*totals.values()]})
    run.write(TOTALS, period, rows)


def _classify_period(
    cube: Cube,
    run: Run,
    period: range,
    classifier: Classifier,
    encoding: Encoding,
    verdicts: CurrentVerdicts,
    record: dict[str, Any],
    totals: Counter[str],
) -> pd.DataFrame:
    """Write the period's tables, add its counts to `totals`, and return its detections."""
    rows = with_context(cube, run, period, classifier.encoder)
    own = rows.frame.between(period.start, period.stop - 1)
    said = (
        verdicts.labels(cube, rows).label[own]
        if len(verdicts)
        else pd.Series(index=rows.index[own], dtype=str)
    )
    reach = classifier.recipe.vote_seconds
    rows = rows[rows.time.between(rows.time[own].min() - reach, rows.time[own].max() + reach)]
    predicted, embeddings, chances = _predict(cube, rows, classifier, encoding, record["min_confidence"])
    kept = own[rows.index].to_numpy()
    rows, predicted = rows[kept], predicted[kept]
    if {"label", "confidence"} <= set(rows):  # where the footage is gone, what was found in it stays
        predicted = predicted.fillna(rows[["label", "confidence"]])
    rows = rows.assign(
        label=said.fillna(predicted.label).astype("str").where(said.notna() | predicted.label.notna()),
        confidence=predicted.confidence.astype(float).mask(said.notna(), 1.0),
    )
    run.write("detections", period, rows.drop(columns=["recording", *POSTURE, *SAMPLE]))

    steps = {at: cube.recordings[at].duration / cube.recordings[at].frames for at in rows.recording.unique()}
    seconds = rows.recording.map(steps).astype(float) * run.record.stride
    acts = find_acts(rows.assign(seconds=seconds).dropna(subset="label"))
    run.write(ACTS, period, acts)
    write_embeddings(run, period, rows, embeddings[kept], chances[kept], acts, record["alert"])

    totals.update(_counts({"detections": rows.label} | _label_tracks_and_events(run, period, record)))
    distances = predicted.distance.dropna()
    totals.update(unclassified=int(rows.label.isna().sum()), measured=len(distances))
    totals.update(far=int((distances > 1).sum()), thousandths=round(distances.sum() * 1000))
    _write_totals(run, period, totals)
    return rows


def _predict(
    cube: Cube, rows: pd.DataFrame, classifier: Classifier, encoding: Encoding, min_confidence: float
) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """Each row's label, confidence and distance; its embedding; and its chances. Null if footage is gone."""
    recipe = classifier.recipe
    vectors = encoding.scores(cube, rows[SAMPLE if recipe.sampled else PLACE].to_numpy(np.int64), classifier)
    embeddings, scores = np.split(vectors, [EMBEDDING_SIZE], axis=1)
    seen = ~np.isnan(scores).any(axis=1)
    known, distances = rows[seen], classifier.distances(embeddings[seen])
    # A vote stays within its recording, so that appending footage changes no earlier label.
    tracks = known.groupby(["recording", "track"]).ngroup()
    chances = np.full(scores.shape, np.nan)
    if seen.any():
        single = classifier.chances(scores[seen], known[[*recipe.geometry]].to_numpy(np.float32), distances)
        alerts = np.isin(classifier.labels(single, distances, min_confidence), classifier.alert)
        empty = _chance_of_scenery(cube, known[alerts], embeddings[seen][alerts], classifier, encoding)
        single[alerts] = classifier.without_alerts(single[alerts], empty)
        chances[seen] = vote(single, tracks, known.time, recipe.vote_seconds)
    confidence = chances[seen].max(axis=1)
    labels = classifier.labels(chances[seen], distances, min_confidence)
    predicted = pd.DataFrame(
        {"label": labels, "confidence": confidence.round(6), "distance": distances}, known.index
    )
    return predicted.reindex(rows.index), embeddings, chances


def _chance_of_scenery(
    cube: Cube, rows: pd.DataFrame, embeddings: np.ndarray, classifier: Classifier, encoding: Encoding
) -> np.ndarray:
    """The chance that nobody is in each box.

    It is 0 where it would be under a half, in a view that was not trained on, and for a detector's objects.
    """
    from scipy.special import expit

    if (scenery := classifier.scenery) is None:
        return np.zeros(len(rows))
    emptiness = scenery.emptiness(embeddings)
    named = rows.reindex(columns=["object", DESCRIBED]).fillna({"object": UNKNOWN_OBJECT})
    empty = (emptiness > 0) & np.asarray((named.object == UNKNOWN_OBJECT) | named[DESCRIBED].eq(True))
    if empty.any():
        views = encoding.scores(cube, whole_frames(cube, rows[SAMPLE[0]][empty]), classifier)
        empty[empty] = scenery.knows(views[:, :EMBEDDING_SIZE])
    return np.asarray(expit(emptiness) * empty)


def _label_tracks_and_events(run: Run, period: range, record: dict[str, Any]) -> dict[str, pd.Series]:
    """Those that end in the period, from their acts in it and before. Returns each table's labels."""
    tables = {unit: run.read(f"{unit}s", period.start, period.stop) for unit in ("track", "event")}
    first = min([period.start, *(int(each.start_frame.min()) for each in tables.values() if len(each))])
    acts = run.read(ACTS, first, period.stop)
    for unit, rows in tables.items():
        own = acts[acts[unit].isin(rows[unit])]
        labels = roll_up(own, unit, record["alert"], record["min_act"], ranked=record["alert_ranked"])
        rows[OUTCOME] = labels.reindex(rows[unit]).set_axis(rows.index)
        rows["label_detection"] = rows.label_detection.fillna(-1).astype(np.int64)
        run.write(f"{unit}s", period, rows)
    return {f"{unit}s": rows.label for unit, rows in tables.items()}


def _read_totals(run: Run, stop: int) -> Counter[str]:
    rows = run.read(TOTALS, stop - 1, stop, ["name", "n"]) if stop else None
    return Counter() if rows is None else Counter(dict(zip(rows.name, rows.n.tolist(), strict=True)))


def _summarise(
    run: str, classifier: Classifier, record: dict[str, Any], totals: Counter[str], encoded: int
) -> dict[str, Any]:
    counts = {table: dict.fromkeys(classifier.classes, 0) for table in ("detections", "tracks", "events")}
    for (table, _, label), count in ((name.partition(":"), count) for name, count in totals.items()):
        if table in counts and count:
            counts[table][label] = count
    distance = None
    if measured := totals["measured"]:
        mean, far = totals["thousandths"] / 1000 / measured, totals["far"] / measured
        distance = {"mean": round(mean, 3), "far": round(far, 3)}
    return {
        "run": run,
        "classifier": classifier.id,
        "encoder": classifier.encoder,
        "classes": classifier.classes,
        "alert": record["alert"],
        "encoded": encoded,
        "unclassified": totals["unclassified"],
        "distance": distance,
        **counts,
    }


def _warn(cube: Cube, summary: dict[str, Any], gone: list[int]) -> None:
    where = cube.workspace.location
    if gone:
        first = cube.recordings[int(cube.locate(gone[0]))].name
        message = "%s: %s detections are left unclassified, as their footage is gone; the first is in %s"
        log.warning(message, where, f"{summary['unclassified']:,}", first)
    if summary["distance"] and summary["distance"]["far"] > _FAR_SHARE:
        message = "%s: %s of its crops lie far from the training set; label some of this camera's own"
        log.warning(message, where, f"{summary['distance']['far']:.0%}")


def _forget_unused_scores(workspace: Workspace) -> None:
    """Left alone while a run is unclassified: it may have been extended, and will want its old scores."""
    records = [Run.open(workspace, name).record.classifier for name in run_names(workspace)]
    if all(records):
        forget_scores(workspace, {record.id for record in records if record})
