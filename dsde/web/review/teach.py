"""Choosing the tracks whose labels would teach the most, training on verdicts, and finding like tracks."""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from fastapi import APIRouter
from numpy.typing import NDArray
from sklearn.linear_model import LogisticRegression

from dsde.boxes import overlaps
from dsde.errors import BusyError, InputError
from dsde.frames import BOX
from dsde.settings.classify import TrainSettings
from dsde.stages.classify.embeddings import TrackEmbeddings, track_embeddings
from dsde.stages.classify.stored import has_classifier, read_classifier
from dsde.stages.classify.train import accept_candidate, reject_candidate, train_candidate
from dsde.stages.describe.vocabulary import LYING
from dsde.stages.incidents.looks import best_matches
from dsde.stages.incidents.rules import stored_rules
from dsde.store.tables import TRACKS
from dsde.web.review.routing import CAMERA, SUBJECT, Text, TheCamera, TheSite, TheSubject
from dsde.web.review.site import Camera, Results, Site
from dsde.web.review.subjects import Subject, as_json, stretch_row
from dsde.web.review.updating import update_run

Floats = NDArray[np.floating[Any]]

LESSONS = 6  # at a time; the next are chosen in the light of their labels
_POOL_TRACKS, _MOST_CANDIDATES = 400, 3000
_SEARCHED_TRACKS = 5000  # of a run with no classifier, whose tracks have to be encoded first
_SIMILAR = 24
STRETCH_SECONDS = 1.0  # short enough to show one act
_LEAST_DOUBT = 0.1  # a class that has no label yet raises no doubt, and must still be found
_UNSURE = 0.6

router = APIRouter()
_pools: WeakKeyDictionary[Results, tuple[pd.DataFrame, TrackEmbeddings]] = WeakKeyDictionary()


def choose(
    vectors: Floats, labels: pd.Series, tracks: pd.Series, chances: Floats | None, count: int
) -> list[tuple[int, float]]:
    """The positions of the unlabelled rows to ask about, best first, each with its doubt from 0 to 1.

    Greedy facility location: each is the one most like many doubtful rows that nothing labelled is like.
    Doubt alone would pick near-duplicates, and distance alone would pick stray boxes. But first comes
    a likely second track for any class that has only one, which could be learnt but never tested.
    """
    centred = vectors - vectors.mean(axis=0)
    centred /= np.linalg.norm(centred, axis=1, keepdims=True).clip(1e-9)
    labelled = labels.notna().to_numpy().copy()
    if labels.nunique() > 1:
        quick = LogisticRegression(C=10, class_weight="balanced").fit(centred[labelled], labels[labelled])
        chances = quick.predict_proba(centred)
    doubt = np.ones(len(vectors)) if chances is None else 1 - np.diff(np.sort(chances)[:, -2:]).ravel()
    likeness = centred @ centred.T
    covered = likeness[labelled].max(axis=0, initial=0)
    chosen, lone = [], []
    for name in labels.dropna().unique() if labels.nunique() > 1 else ():
        own = (labels == name).to_numpy(bool, na_value=False)
        if tracks[own].nunique() == 1:
            lone.append(np.where(tracks.isin(tracks[own]), -1, likeness[own].max(axis=0)))
    for _ in range(min(count, int((~labelled).sum()))):
        gain = (likeness - covered).clip(0) @ (doubt + _LEAST_DOUBT).astype(likeness.dtype)
        gain = lone.pop() if lone else gain
        best = int(np.where(labelled, -np.inf, gain).argmax())
        chosen.append((best, 0.0 if chances is None else float(doubt[best])))
        covered, labelled[best] = np.maximum(covered, likeness[best]), True
    return chosen


def lessons(site: Site, camera: Camera) -> list[dict[str, Any]]:
    now = camera.now()
    results = now.results
    if not results.exist:
        return []
    if results not in _pools:
        start = _start_of_latest(results, _POOL_TRACKS)
        found = _embeddings(site, camera, start, results.record.frames)
        _pools[results] = _boxes_of(results, found.track, found.frame), found
    pool, found = _pools[results]
    if pool.empty:
        return []
    seen = results.detections(pool.frame.min(), pool.frame.max() + 1)
    labelled = seen[["track", "frame"]].join(now.verdicts.labels(results.cube, seen).label).dropna()
    labels = pool.join(labelled.groupby(["track", "frame"]).label.last(), on=["track", "frame"]).label
    kept = labels.sample(frac=1, random_state=0).sort_values(key=pd.isna, kind="stable")[:_MOST_CANDIDATES]
    chances = None if found.chances is None else found.chances[kept.index]
    rows = [] if labels.nunique() > 1 else _likeliest_by_words(camera, int(pool.frame.min()), labelled.track)
    count = LESSONS - len(rows)
    for position, doubt in choose(found.vectors[kept.index], kept, pool.track[kept.index], chances, count):
        why = "The classifier would be unsure" if doubt > _UNSURE else "Few tracks like it have a label"
        rows.append({**_stretch(camera, pool.loc[kept.index[position]]), "description": why})
    return as_json(pd.DataFrame(rows))


def _likeliest_by_words(camera: Camera, start: int, labelled: pd.Series) -> list[dict[str, Any]]:
    """Before there are two classes to tell apart, the rules' phrases say where the rare one may be."""
    results, rows = camera.now().results, []
    for rule in stored_rules(results.run) if results.record.describer else ():
        if like := list(LYING[:1]) if rule.kind == "down" else rule.like:
            asked = rule.model_copy(update={"like": like})
            best = best_matches(results.cube, results.run, asked, start, count=LESSONS + labelled.nunique())
            for rank, (_, box) in enumerate(best[~best.track.isin(labelled)].iterrows()):
                rows.append((rank, box, f"Looks most like {like[0]}"))
    rows.sort(key=lambda row: row[0])
    return [{**_stretch(camera, box), "description": why} for _, box, why in rows[: LESSONS // 2]]


def similar(site: Site, subject: Subject) -> list[dict[str, Any]]:
    """The tracks that look most like the subject, on every camera that has the same encoder."""
    results, frames = subject.now.results, subject.frames
    periods = results.run.periods_between(frames.start, frames.stop)
    own = _embeddings(site, subject.camera, periods[0].start, periods[-1].stop) if periods else None
    track = subject.row.get("track")
    if own is None or not (own.track == track).any():
        return _in_same_place(subject)
    wanted = own.vectors[
        np.where(own.track == track, abs(own.frame - subject.row.peak_frame), np.inf).argmin()
    ]

    def search(camera: Camera) -> pd.DataFrame | None:
        theirs = camera.now().results
        if camera is not subject.camera and (
            _encoder(theirs) is None or _encoder(theirs) != _encoder(results)
        ):
            return None
        best = []
        for start, stop in _searched(theirs):
            found = _embeddings(site, camera, start, stop)
            rows = pd.DataFrame({"track": found.track, "frame": found.frame, "like": found.vectors @ wanted})
            best.append(
                _best(rows[(rows.track != track) | (camera is not subject.camera)].assign(camera=camera.name))
            )
        return pd.concat(best)

    rows = []
    matches = [found for _, found, _ in site.each(search) if found is not None]
    for match in _best(pd.concat(matches)).itertuples() if matches else ():
        camera = site.camera(match.camera)
        for _, box in _boxes_of(camera.now().results, [match.track], [match.frame]).iterrows():
            rows.append({**_stretch(camera, box), "description": f"{max(match.like, 0):.0%} alike"})
    return as_json(pd.DataFrame(rows))


def _in_same_place(subject: Subject) -> list[dict[str, Any]]:
    """For an act that the run has no picture of: the latest tracks whose boxes best cover its box."""
    results = subject.now.results
    seen = results.detections(_start_of_latest(results, _POOL_TRACKS), results.record.frames)
    like = overlaps(seen[BOX].to_numpy(float), subject.row[BOX].to_numpy(float))
    best = _best(seen.assign(like=like, camera=subject.camera.name)[like > 0])
    words = {"description": "In the same place; the run has no picture of the act to compare"}
    return as_json(pd.DataFrame([{**_stretch(subject.camera, box), **words} for _, box in best.iterrows()]))


def _best(rows: pd.DataFrame) -> pd.DataFrame:
    return rows.sort_values("like", ascending=False).drop_duplicates(["camera", "track"])[:_SIMILAR]


def _encoder(results: Results) -> Any:
    classifier = results.record.classifier
    return classifier.encoder if classifier and results.run.has_done("classify") else None


def _searched(results: Results) -> Iterator[tuple[int, int]]:
    if _encoder(results) is None:
        yield _start_of_latest(results, _SEARCHED_TRACKS), results.record.frames
    else:
        yield from ((period.start, period.stop) for period in results.run.periods)


def _start_of_latest(results: Results, tracks: int) -> int:
    for period in reversed(results.run.periods):
        starts = results.run.read(TRACKS, period.start, period.stop, ["start_frame"]).start_frame
        if len(starts) >= tracks:
            return int(starts.nlargest(tracks).min())
        tracks -= len(starts)
    return 0


def _embeddings(site: Site, camera: Camera, start: int, stop: int) -> TrackEmbeddings:
    return track_embeddings(camera.workspace.location, camera.run, start, stop, **site.cluster)


def _boxes_of(results: Results, tracks: Any, frames: Any) -> pd.DataFrame:
    """Indexed by position in `tracks`. One that a scan has just changed is left out."""
    wanted = pd.DataFrame({"track": tracks, "frame": frames}, dtype=np.int64)
    if wanted.empty:
        return wanted
    seen = results.detections(wanted.frame.min(), wanted.frame.max() + 1)
    boxes = seen.drop_duplicates(["track", "frame"]).set_index(["track", "frame"])[BOX]
    return wanted.join(boxes, on=["track", "frame"], how="inner")


def _stretch(camera: Camera, box: pd.Series) -> pd.Series:
    now, frame = camera.now(), int(box.frame)
    recording = now.results.cube.recordings[int(now.results.cube.locate(frame))]
    reach = math.ceil(STRETCH_SECONDS * recording.fps / 2)
    start, end = max(recording.offset, frame - reach), min(recording.stop - 1, frame + reach)
    return stretch_row(camera, now, start, end, frame, int(box.x0 + box.x1) // 2, int(box.y0 + box.y1) // 2)


def classifiers(camera: Camera) -> dict[str, Any]:
    """The labels so far, the held-out figure of the classifier in use, and any candidate."""
    current, job = None, camera.job
    with suppress(InputError):
        current = read_classifier(camera.workspace).training.get("held_out")
    return {
        "labels": camera.now().verdicts.table.label.value_counts().to_dict(),
        "current": current,
        "candidate": camera.candidate,
        "running": job.running,
        "borrowed": camera.settings and camera.settings.classifier,
    }


def train(site: Site, camera: Camera) -> None:
    own = TrainSettings.pick(camera.settings.model_dump(exclude_unset=True)) if camera.settings else {}
    settings = {**site.cluster, **own, "splits": 0, "baseline": False}
    trained = train_candidate(
        camera.workspace.location, run=camera.run, progress=camera.job.advance, **settings
    )
    camera.candidate = {name: trained[name] for name in ("classifier", "before", "held_out")}


def accept(site: Site, camera: Camera, classifier: str) -> None:
    work, job = camera.workspace.location, camera.job
    with job.writing(camera.workspace):
        accept_candidate(work, classifier)
        camera.candidate = None
        job.advance("Classifying the stored tracks", 0.2)
        update_run(site, camera, {}, first="classify")


def check_undecided(camera: Camera, classifier: str) -> None:
    """Refuse to decide on a candidate that someone else has accepted, rejected or replaced."""
    if not classifier or (camera.candidate or {}).get("classifier") == classifier:
        return
    if has_classifier(camera.workspace) and read_classifier(camera.workspace).id == classifier:
        raise BusyError("someone has accepted this classifier meanwhile, and it is in use")
    raise BusyError(
        f"someone has {'trained again' if camera.candidate else 'rejected this classifier'} meanwhile"
    )


def reject(camera: Camera) -> None:
    reject_candidate(camera.workspace.location)
    camera.candidate = None


@router.get(SUBJECT + "/similar")
def get_similar(site: TheSite, subject: TheSubject) -> Any:
    return similar(site, subject)


@router.get(CAMERA + "/lessons")
def get_lessons(site: TheSite, camera: TheCamera) -> Any:
    return lessons(site, camera)


@router.get(CAMERA + "/classifier")
def get_classifier(camera: TheCamera) -> Any:
    return classifiers(camera)


@router.post(CAMERA + "/classifier/train")
def post_train(site: TheSite, camera: TheCamera) -> None:
    camera.job.start(lambda: train(site, camera))


@router.post(CAMERA + "/classifier/accept")
def post_accept(site: TheSite, camera: TheCamera, classifier: Text) -> None:
    camera.job.start(lambda: accept(site, camera, classifier), lambda: check_undecided(camera, classifier))


@router.post(CAMERA + "/classifier/reject")
def post_reject(camera: TheCamera, classifier: Text = "") -> None:
    camera.job.start(lambda: reject(camera), lambda: check_undecided(camera, classifier))
