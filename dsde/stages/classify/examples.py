"""From label files or verdicts, in one workspace or several, to examples, with an account of every label."""

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsde.errors import InputError
from dsde.labels.acts import claims_on_detections, class_names, read_claims
from dsde.labels.crops import list_crops
from dsde.networks.describer import KIND as DESCRIBER
from dsde.runtime.cuts import is_cut_before
from dsde.settings.classify import TrainSettings
from dsde.stages.classify.assignment import (
    assign_labels,
    count_classes,
    find_negatives,
    thin,
    weakly_labelled,
)
from dsde.stages.classify.classifier import alert_classes
from dsde.stages.classify.context import PLACE, SAMPLE, with_context
from dsde.stages.classify.encode import Encoding, whole_frames
from dsde.stages.classify.kept import PICTURE, read_kept
from dsde.stages.classify.linear import Floats
from dsde.stages.classify.recipes import (
    RECIPES,
    Recipe,
    embed,
    log_aspect,
)
from dsde.stages.classify.scenery import SceneryExamples, empty_boxes, view_frames
from dsde.stages.classify.validation import UNITS, coarsest_unit
from dsde.stages.describe.encoded import Features
from dsde.stages.describe.measuring import Places
from dsde.store.cube import Cube
from dsde.store.runs import Run
from dsde.store.verdicts import Verdicts

_MOST_CLASSES = 100
_EXAMPLES_PER_NEGATIVE = 4
_LEFT_OUT = {
    "unmatched_rows": "rows about footage that is not in the workspace",
    "not_scored": "labelled frames that the run did not score",
    "conflicting": "frames or detections with two different labels",
}
_COUNTS = ("bystanders", "whole_events", "no_detection", "vacant_and_empty", *_LEFT_OUT)

log = logging.getLogger("dsde")


class Camera(NamedTuple):
    """A run and its files of labels. With none, the workspace's verdicts are its labels."""

    cube: Cube
    run: Run
    labels: Sequence[Path]
    encoder: dict[str, Any] | None = None  # a describer has its own choice of crops

    @property
    def origin(self) -> str:
        return ", ".join(map(str, self.labels)) or self.cube.workspace.url("verdicts")


@dataclass(frozen=True)
class Examples:
    """`rows` are detections, whose `camera` is a position in `cubes`; or with no cubes, picture files."""

    cubes: Sequence[Cube]
    rows: pd.DataFrame
    classes: list[str]
    unit: str  # what is held out
    account: dict[str, Any]
    negatives: pd.DataFrame | None = None
    empty: pd.DataFrame | None = None  # the camera and PLACE of boxes with nobody in them

    @property
    def alert(self) -> list[str]:
        return alert_classes(self.account["examples"], self.account.get("harmless", ()))

    @property
    def has_frames(self) -> bool:
        """Whether every example's whole frame can be read."""
        return bool(self.cubes) and not _is_kept(self.rows).any()

    def encode(self, encoding: Encoding, recipe: Recipe) -> tuple[Features, Floats]:
        """The features and geometry of the examples, and then of the negatives."""
        if self.cubes:
            rows = pd.concat([self.rows, self.negatives], ignore_index=True)
            kept, parts = _is_kept(rows), []
            if len(live := rows[~kept]):
                places = live[SAMPLE if recipe.sampled else PLACE].to_numpy(np.int64)
                parts.append(self._encode(encoding, recipe, live.camera, places))
            if kept.any():
                parts.append(encoding.pictures(list(rows[PICTURE][kept]), recipe)[0])
            features = (
                np.concatenate(parts)[np.argsort(np.argsort(kept, kind="stable"))] if kept.any() else parts[0]
            )
        else:
            features, sizes = encoding.pictures(list(self.rows.path), recipe)
            rows = pd.DataFrame({"log_aspect": log_aspect(sizes[:, 1], sizes[:, 0])})
        return features, rows.reindex(columns=[*recipe.geometry], fill_value=0).to_numpy(np.float32)

    def encode_frames(
        self, encoding: Encoding, recipe: Recipe, sampled: bool
    ) -> tuple[pd.DataFrame, Features]:
        """Each of the examples' frames once, labelled as its largest example, and its features."""
        rows = self.rows.sort_values(["camera", "frame", "area"])
        rows = rows.drop_duplicates(["camera", "frame"], keep="last").reset_index(drop=True)
        frames = rows[SAMPLE[0] if sampled else "frame"]
        places = [
            whole_frames(self.cubes[each], frames[rows.camera == each]) for each in rows.camera.unique()
        ]
        return rows, self._encode(encoding, recipe, rows.camera, np.concatenate(places))

    def encode_scenery(self, encoding: Encoding, recipe: Recipe) -> SceneryExamples | None:
        """Embed the empty boxes and a few whole frames. Any whose footage is gone are left out."""
        if self.empty is None or self.empty.empty:
            return None
        empty, views = [], []
        for camera in self.empty.camera.unique():
            cube, frames = self.cubes[camera], self.rows[SAMPLE[0]][self.rows.camera == camera]
            boxes = self.empty[PLACE][self.empty.camera == camera].to_numpy(np.int64)
            places = np.concatenate([boxes, whole_frames(cube, view_frames(frames))])
            features = encoding.features(cube, places, recipe).vectors
            seen, is_box = ~np.isnan(features).all(axis=1), np.arange(len(places)) < len(boxes)
            empty.append(embed(features[seen & is_box]))
            views.append(embed(features[seen & ~is_box]))
        return SceneryExamples(np.concatenate(empty), views)

    def _encode(self, encoding: Encoding, recipe: Recipe, camera: pd.Series, places: Places) -> Features:
        groups = camera.groupby(camera).indices
        parts = [
            encoding.features(self.cubes[number], places[rows], recipe).whole()
            for number, rows in groups.items()
        ]
        if len(parts) == 1:
            return parts[0]
        return np.concatenate(parts)[np.argsort(np.concatenate(list(groups.values())))]


def _is_kept(rows: pd.DataFrame) -> NDArray[np.bool_]:
    return np.asarray(rows.reindex(columns=[PICTURE])[PICTURE].notna())


def from_folder(folder: Path, settings: TrainSettings) -> Examples:
    crops = list_crops(folder)
    rows = crops.assign(track=np.arange(len(crops)), time=0.0)
    return _finish([], rows, ["event"], {}, str(folder), settings)


def from_cameras(cameras: Sequence[Camera], settings: TrainSettings) -> Examples:
    read = [_read_file_labels(each, settings) if each.labels else _read_verdicts(each) for each in cameras]
    spelling = list(class_names(pd.concat([claims.label for _, claims, _, _ in read])))
    counts, missed, tables = Counter[str](), Counter[str](), []
    for number, (camera, (detections, claims, scored, unmatched)) in enumerate(
        zip(cameras, read, strict=True)
    ):
        names, spelling = spelling[: len(claims)], spelling[len(claims) :]
        assigned = assign_labels(claims.assign(label=names), detections, scored)
        own = {name: getattr(assigned, name) for name in ("vacant_and_empty", "not_scored", "conflicting")}
        own |= {"unmatched_rows": unmatched, "no_detection": sum(assigned.missed.values())}
        for name, cause in _LEFT_OUT.items():
            if own[name]:
                log.warning("%s: left out %s: %s", camera.origin, cause, f"{own[name]:,}")
        counts.update(own)
        missed.update(assigned.missed)
        labels = assigned.examples[["detection", "label", "extent", "of_frame"]]
        rows = detections.drop(columns=["label", "confidence"], errors="ignore").merge(labels, how="left")
        tables.append(_with_units(camera.cube, rows).assign(camera=number))
    rows = pd.concat(tables, ignore_index=True)
    for unit in ("clip", "event", "track", "bag"):
        rows[unit] = rows.groupby(["camera", unit]).ngroup()
    examples, unlabelled = rows[rows.label.notna()].reset_index(drop=True), rows[rows.label.isna()]
    examples["of_frame"] = examples.of_frame.astype(bool)
    account: dict[str, Any] = {**counts, "no_detection_by_class": dict(missed)}
    judged = (Verdicts(each.cube.workspace).read().harmless_labels() for each in cameras if not each.labels)
    if harmless := sorted(set[str]().union(*judged)):
        account["harmless"] = harmless
    refine, alert = (
        RECIPES[settings.recipe].refine_labels,
        alert_classes(count_classes(examples.label), harmless),
    )
    if refine:
        examples["weak"] = weakly_labelled(examples, rows, alert, examples.stills)
        account["whole_events"] = int(examples.bag[examples.weak].nunique())
    where, units = ", ".join(each.origin for each in cameras), UNITS[len(cameras) < 2 :]
    cubes = [each.cube for each in cameras]
    data = _finish(cubes, examples, units, account, where, settings, unlabelled if refine else None)
    if not refine or (cameras[0].encoder or {}).get("kind") == DESCRIBER:  # its words tell an empty box
        return data
    frames = data.rows[["camera"]].assign(frame=data.rows[SAMPLE[0]])[~_is_kept(data.rows)].drop_duplicates()
    return replace(data, empty=empty_boxes(rows, frames, settings.seed))


class _Labels(NamedTuple):
    detections: pd.DataFrame
    claims: pd.DataFrame
    scored: NDArray[np.int64]
    unmatched: int


def _read_file_labels(camera: Camera, settings: TrainSettings) -> _Labels:
    cube, run, paths, encoder = camera
    index, detections = cube.index(), with_context(cube, run, range(cube.frames), encoder)
    read = [
        read_claims(path, index, detections, encoding=settings.encoding, first_frame=settings.first_frame)
        for path in paths
    ]
    claims = pd.concat([each.table for each in read], ignore_index=True)
    return _Labels(detections, claims, run.scored_frames(), sum(each.unmatched for each in read))


def _read_verdicts(camera: Camera) -> _Labels:
    """Only the periods that hold a verdict are read. Where they are gone, its kept examples serve."""
    cube, run, _, encoder = camera
    verdicts = Verdicts(cube.workspace).read()
    spans = verdicts.spans(cube).dropna(subset="label")
    kept = read_kept(cube, run, spans)
    spans = spans[~spans.id.isin(kept.verdict)]
    ends = zip(spans.start_frame, spans.end_frame + 1, strict=True)
    periods = sorted(
        {period for each in ends for period in run.periods_between(*each)}, key=lambda p: p.start
    )
    if not periods and kept.empty:
        raise InputError(
            f"{cube.workspace.location}: has no verdicts that name a class; give some in `dsde review`, "
            "or name a file with --labels"
        )
    if len(lost := spans[spans.end_frame < run.record.first_frame]):
        log.warning("%s: left out verdicts whose results were dropped: %s", camera.origin, f"{len(lost):,}")
    tables, verdicts = [kept.drop(columns="verdict")] if len(kept) else [], verdicts.only(spans.id)
    for period in periods:
        rows = with_context(cube, run, period, encoder)
        rows["said"] = verdicts.labels(cube, rows).label
        tables.append(rows[rows.frame.between(period.start, period.stop - 1)])
    detections = pd.concat(tables, ignore_index=True)
    detections["detection"] = detections.index  # kept examples have the ids of an earlier run
    said = detections[detections.said.notna()]
    return _Labels(detections, claims_on_detections(said, said.said), said.frame.to_numpy(), 0)


def _with_units(cube: Cube, rows: pd.DataFrame) -> pd.DataFrame:
    """Number what may be held out, so that no event or track lies in two groups.

    Events and tracks end where the footage is cut. Recordings that share a labelled one are a single clip.
    Detections too brief for an event go by track.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    rows = rows.assign(event=rows.event.where(rows.event >= 0, -1 - rows.track))
    labelled, joins = rows.label.notna(), set[int]()
    for unit in ("event", "track"):
        for first, last in rows[labelled].groupby(unit).recording.agg(["min", "max"]).to_numpy():
            joins.update(range(first + 1, last + 1))
    cuts = [position for position in sorted(joins) if is_cut_before(cube, position)]
    rows["take"] = np.searchsorted(cuts, rows.recording, side="right")
    rows["bag"] = rows.groupby(["recording", "event"]).ngroup()
    clips, positions = pd.factorize(rows.recording)
    links = [np.empty((2, 0), np.int64)]
    for unit in ("event", "track"):
        rows[unit] = rows.groupby(["take", unit]).ngroup()
        own = pd.Series(clips, rows.index)[labelled]
        links.append(np.stack([own, own.groupby(rows[unit]).transform("first")]))
    one, other = np.concatenate(links, axis=1)
    graph = coo_array((np.ones(len(one)), (one, other)), (len(positions) + 1,) * 2)
    facts = [cube.recordings[position] for position in positions]
    return rows.assign(
        clip=connected_components(graph, directed=False)[1][clips],
        stills=np.array([bool(each.stills) for each in facts], bool)[clips],
    )


def _finish(
    cubes: Sequence[Cube],
    rows: pd.DataFrame,
    units: Sequence[str],
    account: dict[str, Any],
    where: str,
    settings: TrainSettings,
    unlabelled: pd.DataFrame | None = None,
) -> Examples:
    found, missed = count_classes(rows.label), account.get("no_detection_by_class", {})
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
        if cubes:
            raise InputError("hold_out: a camera can be held out only where several workspaces are named")
        raise InputError(f"{where}: a folder of crops can be held out by event only")
    for name in sorted(missed.keys() - found.keys()):
        log.warning("%s: no frame labelled '%s' has a detection, so that class is not learnt", where, name)
    rows, classes = thin(rows, max(settings.max_examples, len(found)), "label"), list(found)
    rows = rows.assign(code=rows.label.map({name: code for code, name in enumerate(classes)}))
    nothing: dict[str, Any] = dict.fromkeys(_COUNTS, 0) | {"no_detection_by_class": {}}
    account, negatives = {"examples": found, "used": len(rows), **nothing, **account}, None
    if unlabelled is not None:
        negatives = find_negatives(
            rows,
            unlabelled,
            alert_classes(found, account.get("harmless", ())),
            len(rows) // _EXAMPLES_PER_NEGATIVE,
        )
        account["bystanders"] = len(negatives)
    unit = coarsest_unit(rows, units) if settings.hold_out == "auto" else settings.hold_out
    return Examples(cubes, rows, classes, unit, account, negatives)
