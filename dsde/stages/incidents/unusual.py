"""Learning what is usual from a run's tracks, and giving each detection and track its `unusual`.

The counts of the run's settled periods are stored apart, so a scan reads only the periods after them.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from dsde.errors import DamagedStoreError
from dsde.runtime.cluster import LazyCluster
from dsde.settings.incidents import IncidentSettings
from dsde.stages.describe.flow import measure_flow, read_flow
from dsde.stages.incidents import behaviour, causes
from dsde.stages.incidents.behaviour import FEWEST_TRACKS, Counts, Usual
from dsde.stages.incidents.likeness import Likeness, Vectors, choose_examples, vector_source
from dsde.stages.incidents.observations import (
    BINS,
    DIRECTION,
    FEATURES,
    LAYERS,
    Observations,
    grid_shape,
    levels,
)
from dsde.stages.incidents.perspective import Perspective
from dsde.stages.incidents.subjects import Floats, Window, settled_frame, windows
from dsde.store.cube import Cube
from dsde.store.models import Model, behaviour_name, new_model, remove_model
from dsde.store.runs import Run
from dsde.store.tables import DETECTIONS, TRACKS
from dsde.store.versions import digest

STAGE = "unusual"

_ENOUGH_TRACKS = 512  # until it has begun from so many, it begins again whenever the run's tracks double
_NO_PERSPECTIVE = Perspective(row=0.5, size=0.1, slope=0, aspect=1, width=1)  # where nobody is seen upright


@dataclass
class _Learnt:
    """What the frames before `edge` taught."""

    counts: Counts
    perspective: Perspective
    examples: Vectors | None
    began_with: int  # how many tracks the run had when the perspective and the examples were chosen
    edge: int = 0
    tracks: float = 0.0
    peaks: dict[int, float] = field(default_factory=dict)  # the highest scores of tracks that go on past it


class _Seen(NamedTuple):
    window: Window
    likeness: Likeness
    observations: Observations | None


def score_unusual(cube: Cube, run: Run, settings: IncidentSettings, shared: LazyCluster) -> int:
    """Bring the scores up to date. Returns how many tracks the usual was learnt from."""
    key = digest(behaviour.VERSION, settings.unusual_smoothing, settings.optical_flow, vector_source(run))
    with run.stage(STAGE, key) as pending:
        model, frames = _stored_model(run, run.name, key), run.record.frames
        # New labels leave the scores in place. New tracks come without any.
        changed = next((period.start for period in pending if not _is_scored(run, period)), frames)
        if model is not None and changed == model.attrs["frames"] == frames:
            return int(model.attrs["subjects"])
        settled = _resume(run, model, changed)
        if settled is None:
            remove_model(run.workspace, behaviour_name(run.name))  # or a kill would leave it to be built on
        if settings.optical_flow:
            measure_flow(cube, run, run.periods_between(settled.edge if settled else 0, frames), shared)
        if borrowed := _borrow(run, key):
            settled, usual = borrowed, _usual(borrowed, settings)
            for seen in _observe(cube, run, run.periods, settled, settings):
                _write_scores(run, seen, usual, settled.peaks)
        else:
            was_known = model is not None and model.attrs["subjects"] >= FEWEST_TRACKS
            settled, usual = _learn_and_score(cube, run, settled or _begin(cube, run), settings, was_known)
        _save(cube, run, key, usual, settled)
        return int(usual.tracks)


def _learn_and_score(
    cube: Cube, run: Run, settled: _Learnt, settings: IncidentSettings, was_known: bool
) -> tuple[_Learnt, Usual]:
    """Add the periods after the settled edge, and score them. Returns what the new edge has settled."""
    periods, edge = run.periods_between(settled.edge, run.record.frames), settled_frame(run)
    learnt, peaks = settled, dict(settled.peaks)
    held: list[_Seen] = []  # all that a scan needs, so it observes them once
    for seen in _observe(cube, run, periods, settled, settings):
        if new := seen.observations:
            learnt = replace(learnt, counts=learnt.counts + new.counts(), tracks=learnt.tracks + new.tracks)
        if seen.window.stop == edge:
            settled = replace(learnt, edge=edge)
        held = [*held[-1:], seen]
    usual = _usual(learnt, settings)
    if usual.is_known and not was_known:
        periods = run.periods  # what was scored on too little is scored again
    is_held = held[0].window.start == periods[0].start
    for seen in held if is_held else _observe(cube, run, periods, settled, settings):
        _write_scores(run, seen, usual, peaks)
        if seen.window.stop == edge:
            settled.peaks = dict(peaks)
    return settled, usual


def _usual(learnt: _Learnt, settings: IncidentSettings) -> Usual:
    return Usual(learnt.counts, learnt.tracks, settings.unusual_smoothing, learnt.perspective)


def _observe(
    cube: Cube, run: Run, periods: Sequence[range], learnt: _Learnt, settings: IncidentSettings
) -> Iterator[_Seen]:
    for window in windows(cube, run, periods, [settled_frame(run)]):
        rows, observations = window.detections, None
        likeness, flow = Likeness(run, learnt.examples, rows), np.full(len(rows), np.nan)
        if len(rows):
            if settings.optical_flow:
                stored = read_flow(run, int(rows.frame.iloc[0]), int(rows.frame.iloc[-1]) + 1)
                flow = rows[["detection"]].merge(stored, how="left").flow.to_numpy()
            observations = Observations(window, learnt.perspective, flow, likeness.distances())
        yield _Seen(window, likeness, observations)


def _is_scored(run: Run, period: range) -> bool:
    rows = run.stored_rows(DETECTIONS, period)
    return rows is not None and "unusual" in rows.column_names and not rows["unusual"].null_count


def _write_scores(run: Run, seen: _Seen, usual: Usual, peaks: dict[int, float]) -> None:
    window, score = seen.window, np.zeros(len(seen.window.detections))
    reasons = np.full(len(score), causes.TOO_LITTLE, object)
    if seen.observations:
        scores = usual.score(seen.observations)
        score = scores.score.round(4)
        reasons = causes.reasons(scores, seen.likeness.sights()) if usual.is_known else reasons
    detections = window.detections.assign(unusual=score, unusual_reason=reasons).astype(
        {"unusual_reason": str}
    )
    for period in window.periods:
        rows = detections.iloc[slice(*np.searchsorted(detections.frame, [period.start, period.stop]))]
        run.write(DETECTIONS, period, rows)
        if len(rows):
            for track, peak in rows.groupby("track").unusual.max().items():
                peaks[int(track)] = max(float(peak), peaks.get(int(track), 0.0))
            tracks = run.read(TRACKS, period.start, period.stop)
            ended = np.array([peaks.pop(track, 0.0) for track in tracks.track.tolist()], np.float64)
            run.write(TRACKS, period, tracks.assign(unusual=ended))


# The stored model


def _begin(cube: Cube, run: Run) -> _Learnt:
    counts = np.zeros((*grid_shape(cube.height, cube.width), len(LAYERS), BINS), np.float32)
    perspective = Perspective.of(cube, run) or _NO_PERSPECTIVE
    return _Learnt(counts, perspective, choose_examples(run, run.periods), run.record.tracks or 0)


def _stored_model(run: Run, name: str, key: str) -> Model | None:
    with suppress(DamagedStoreError):  # it is learnt again
        model = Model.find(run.workspace, behaviour_name(name))
        if model is not None and model.attrs["key"] == key:
            return model
    return None


def _resume(run: Run, model: Model | None, changed_from: int) -> _Learnt | None:
    if model is None or not 0 < model.attrs["edge"] <= changed_from:
        return None
    began_with = model.attrs["began_with"]
    is_outgrown = began_with < _ENOUGH_TRACKS and (run.record.tracks or 0) > 2 * began_with
    return None if is_outgrown else _load(model)


def _borrow(run: Run, key: str) -> _Learnt | None:
    """A re-score of a period is judged by the live run's model, which has counted that period already."""
    model = _stored_model(run, run.record.usual_from, key) if run.record.usual_from else None
    if model is None or (learnt := _load(model)) is None:
        return None
    counts = learnt.counts + model.array("recent")
    return replace(learnt, counts=counts, tracks=model.attrs["subjects"], edge=0, peaks={})


def _load(model: Model) -> _Learnt | None:
    attrs = model.attrs
    with suppress(DamagedStoreError):
        return _Learnt(
            counts=model.array("settled"),
            perspective=Perspective(**attrs["perspective"]),
            examples=model.array("examples") if "examples" in model else None,
            began_with=attrs["began_with"],
            edge=attrs["edge"],
            tracks=attrs["settled_subjects"],
            peaks={int(track): peak for track, peak in attrs["peaks"].items()},
        )
    return None


def _save(cube: Cube, run: Run, key: str, usual: Usual, settled: _Learnt) -> None:
    rows, columns = usual.counts.shape[:2]
    table = ("y", "x", "feature", "bin")
    arrays: dict[str, tuple[Sequence[str], Any]] = {
        "y": (("y",), (np.arange(rows) + 0.5) * cube.height / rows),
        "x": (("x",), (np.arange(columns) + 0.5) * cube.width / columns),
        "value": (table[2:], np.array([levels(name) for name in LAYERS])),
        "settled": (table, settled.counts),
        "recent": (table, usual.counts - settled.counts),
        **{name: (table[:2], values.astype(np.float32)) for name, values in _maps(usual).items()},
    }
    if settled.examples is not None:
        arrays["examples"] = (("example", "component"), settled.examples)
    units = {name: feature.units for name, feature in FEATURES.items()}
    attrs = {
        "id": digest(key, run.record.fingerprint),
        "key": key,
        "frames": run.record.frames,
        "features": LAYERS,
        "units": units | {DIRECTION: "degrees anticlockwise from the right"},
        "subjects": usual.tracks,
        "smoothing": usual.smoothing,
        "perspective": asdict(settled.perspective),
        "began_with": settled.began_with,
        "edge": settled.edge,
        "settled_subjects": settled.tracks,
        "peaks": settled.peaks,
    }
    with new_model(run.workspace, behaviour_name(run.name)) as draft:
        draft.write(arrays)
        draft.finish(attrs)


def _maps(usual: Usual) -> dict[str, Floats]:
    """Each feature's median at each place, the likeliest direction, and how many tracks passed."""
    maps = {"subjects": usual.passers()}
    for name, density in usual.densities().items():
        bins = density.argmax(axis=-1) if name == DIRECTION else (density.cumsum(axis=-1) < 0.5).sum(axis=-1)
        maps[name] = np.where(np.isnan(density[..., 0]), np.nan, levels(name)[bins])
    return maps
