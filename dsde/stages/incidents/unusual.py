"""Learning what is usual from a run's tracks, and giving each detection and track its `unusual`.

The counts of the run's settled periods are stored apart, so a scan reads only the periods after them.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsde.errors import DamagedStoreError
from dsde.runtime.cluster import LazyCluster
from dsde.settings.incidents import IncidentSettings
from dsde.stages.classify.embeddings import EMBEDDINGS, detection_embeddings
from dsde.stages.describe.flow import measure_flow, read_flow
from dsde.stages.incidents import behaviour
from dsde.stages.incidents.behaviour import BINS, DIRECTION, FEATURES, LAYERS, PLACE, Observations, Usual
from dsde.stages.incidents.subjects import Floats, Window, settled_frame, windows
from dsde.store.cube import Cube
from dsde.store.models import Model, behaviour_name, new_model, remove_model
from dsde.store.runs import Run
from dsde.store.tables import DETECTIONS, TRACKS
from dsde.store.versions import digest

STAGE = "unusual"

_MOST_EXAMPLES = 128
_NEAREST_EXAMPLE = 3  # so that neither a track's own example nor one like it makes it usual


@dataclass
class _Learnt:
    """What the frames before `edge` taught. `peaks` are the highest scores of tracks that go on past it."""

    counts: NDArray[np.float32]
    examples: NDArray[np.float32] | None  # the encoder's view of one crop from each of some tracks
    edge: int = 0
    subjects: float = 0.0
    peaks: dict[int, float] = field(default_factory=dict)


def score_unusual(cube: Cube, run: Run, settings: IncidentSettings, shared: LazyCluster) -> int:
    """Bring the scores up to date. Returns how many subjects the usual was learnt from."""
    encoder = run.record.classifier.encoder if run.record.classifier else {}
    if encoder.get("kind") == "shape" or EMBEDDINGS not in run.record.tables:
        encoder = None  # a shape says no more than the box does
    key = digest(behaviour.VERSION, settings.unusual_smoothing, settings.optical_flow, encoder)
    with run.stage(STAGE, key) as pending:
        return _score(cube, run, key, pending, encoder, settings, shared)


def _score(
    cube: Cube,
    run: Run,
    key: str,
    pending: list[range],
    encoder: object,
    settings: IncidentSettings,
    shared: LazyCluster,
) -> int:
    model = _stored_model(run, key)
    known = 0 if model is None else int(model.attrs["subjects"])
    # New labels leave the scores in place. New tracks come without any.
    changed = next((period for period in pending if not _is_scored(run, period)), None)
    if model is not None and changed is None and model.attrs["frames"] == run.record.frames:
        return known
    settled = None if model is None else _resume(model, changed.start if changed else run.record.frames)
    if settled is None:
        remove_model(run.workspace, behaviour_name(run.name))  # or a kill would leave it to be built on
        shape = (*behaviour.grid_shape(cube.height, cube.width), len(LAYERS), BINS)
        settled = _Learnt(np.zeros(shape, np.float32), None)
    periods, edge = run.periods_between(settled.edge, run.record.frames), settled_frame(run)
    if settings.optical_flow:
        measure_flow(cube, run, periods, shared)
    examples = settled.examples
    if examples is None and encoder is not None:
        examples = _examples(run, periods)

    def observe(periods: Sequence[range]) -> Iterator[tuple[Window, Observations | None]]:
        for window in windows(cube, run, periods, [edge]):
            yield window, _observe(run, window, examples, with_flow=settings.optical_flow)

    usual, peaks = Usual(settled.counts, settled.subjects, settings.unusual_smoothing), dict(settled.peaks)
    held: list[tuple[Window, Observations | None]] = []  # all that a scan needs, so it observes them once
    for window, seen in observe(periods):
        if seen is not None:
            usual = Usual(usual.counts + seen.counts(), usual.subjects + seen.subjects, usual.smoothing)
        if window.stop == edge:
            settled = _Learnt(usual.counts, examples, edge, usual.subjects)
        held = [*held[-1:], (window, seen)]
    if usual.is_known and known < behaviour.FEWEST_SUBJECTS:
        periods = run.periods  # what was scored on too little is scored again, once
    for window, seen in held if held[0][0].start == periods[0].start else observe(periods):
        _write_scores(run, window, None if seen is None else usual.score(seen), peaks)
        if window.stop == edge:
            settled.peaks = dict(peaks)
    _save(cube, run, key, usual, replace(settled, examples=examples))
    return int(usual.subjects)


def _is_scored(run: Run, period: range) -> bool:
    rows = run.stored_rows(DETECTIONS, period)
    return rows is not None and "unusual" in rows.column_names and not rows["unusual"].null_count


def _stored_model(run: Run, key: str) -> Model | None:
    with suppress(DamagedStoreError):  # it is learnt again
        model = Model.find(run.workspace, behaviour_name(run.name))
        if model is not None and model.attrs["key"] == key:
            return model
    return None


def _resume(model: Model, changed_from: int) -> _Learnt | None:
    attrs = model.attrs
    with suppress(DamagedStoreError):
        if 0 < attrs["edge"] <= changed_from:
            examples = model.array("examples") if "examples" in model else None
            peaks = {int(track): peak for track, peak in attrs["peaks"].items()}
            return _Learnt(model.array("settled"), examples, attrs["edge"], attrs["settled_subjects"], peaks)
    return None


def _examples(run: Run, periods: Sequence[range]) -> NDArray[np.float32] | None:
    """One vector from each of some tracks, spread over the periods; None if there are too few."""
    found, stride = [], 1
    for period in periods:
        ids, vectors = detection_embeddings(run, period.start, period.stop) or ((), np.empty(0))
        if len(ids):
            tracks = run.read(DETECTIONS, period.start, period.stop, ["detection", "track"])
            rows = pd.DataFrame({"detection": ids}).merge(tracks, how="left").groupby("track").indices
            found += [
                vectors[each[len(each) // 2]].copy() for track, each in rows.items() if track % stride == 0
            ]
        while len(found) > _MOST_EXAMPLES:
            found, stride = found[::2], 2 * stride
    return np.stack(found) if len(found) >= behaviour.FEWEST_SUBJECTS else None


def _observe(
    run: Run, window: Window, examples: NDArray[np.float32] | None, *, with_flow: bool
) -> Observations | None:
    rows = window.detections
    if not len(rows):
        return None
    frames = int(rows.frame.iloc[0]), int(rows.frame.iloc[-1]) + 1
    flow, appearance = np.full((2, len(rows)), np.nan)
    if with_flow and len(stored := read_flow(run, *frames)):
        flow = rows[["detection"]].merge(stored, how="left").flow.to_numpy()
    if examples is not None and (encoded := detection_embeddings(run, *frames)) is not None:
        ids, vectors = encoded
        distances = np.sort(1 - vectors @ examples.T, axis=1)[:, _NEAREST_EXAMPLE - 1]
        appearance = pd.Series(distances, ids).reindex(rows.detection).to_numpy(np.float64)
    return Observations(window, flow, appearance)


def _write_scores(run: Run, window: Window, scores: pd.DataFrame | None, peaks: dict[int, float]) -> None:
    if scores is None:
        scores = pd.DataFrame({"unusual": pd.Series(dtype=float), "unusual_reason": pd.Series(dtype=str)})
    detections = window.detections.assign(**scores)
    for period in window.periods:
        rows = detections.iloc[slice(*np.searchsorted(detections.frame, [period.start, period.stop]))]
        run.write(DETECTIONS, period, rows)
        if len(rows):
            for track, peak in rows.groupby("track").unusual.max().items():
                peaks[int(track)] = max(float(peak), peaks.get(int(track), 0.0))
            tracks = run.read(TRACKS, period.start, period.stop)
            ended = np.array([peaks.pop(track, 0.0) for track in tracks.track.tolist()], np.float64)
            run.write(TRACKS, period, tracks.assign(unusual=ended))


def _save(cube: Cube, run: Run, key: str, usual: Usual, settled: _Learnt) -> None:
    rows, columns = usual.counts.shape[:2]
    table = ("y", "x", "feature", "bin")
    levels = [behaviour.levels(name) if name != PLACE else np.zeros(BINS) for name in LAYERS]
    arrays: dict[str, tuple[Sequence[str], Any]] = {
        "y": (("y",), (np.arange(rows) + 0.5) * cube.height / rows),
        "x": (("x",), (np.arange(columns) + 0.5) * cube.width / columns),
        "value": (table[2:], np.array(levels)),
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
        "subjects": usual.subjects,
        "smoothing": usual.smoothing,
        "edge": settled.edge,
        "settled_subjects": settled.subjects,
        "peaks": settled.peaks,
    }
    with new_model(run.workspace, behaviour_name(run.name)) as draft:
        draft.write(arrays)
        draft.finish(attrs)


def _maps(usual: Usual) -> dict[str, Floats]:
    """Each feature's median at each place, the likeliest direction, and how many subjects passed."""
    maps = {"subjects": usual.pooled[:, :, LAYERS.index(PLACE), 0].astype(np.float64)}
    for name in [*FEATURES, DIRECTION]:
        density = usual.density(name)
        bins = density.argmax(axis=-1) if name == DIRECTION else (density.cumsum(axis=-1) < 0.5).sum(axis=-1)
        maps[name] = np.where(np.isnan(density[..., 0]), np.nan, behaviour.levels(name)[bins])
    return maps
