"""Turning what was found into a finished run, rewriting only the periods that it changes."""

import copy
import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, replace
from functools import lru_cache
from itertools import groupby, pairwise
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from dsde.errors import DamagedStoreError
from dsde.frames import BOX, UNKNOWN_OBJECT
from dsde.methods.scoring import version_of
from dsde.networks.encoders import fingerprint
from dsde.regions import FrameResult
from dsde.settings.detect import EventSettings, TrackSettings
from dsde.stages.detect.windows import Progress, Tables, WindowMaker, as_recent, context_frames
from dsde.store import tables
from dsde.store.compaction import compact
from dsde.store.cube import Cube
from dsde.store.lock import writing
from dsde.store.parts import Findings, Part, read_part, write_part
from dsde.store.runs import COMPARISON, EVALUATION, RECORD, REPORT, Run, parts_folder, run_folder
from dsde.store.versions import digest
from dsde.tracking.follow import Refiner
from dsde.tracking.table import Choice

# A part, and the cube frame at which its recording starts.
PlacedPart = tuple[Part, int]

_FIRST_TRACKER = {"name": "offline", "version": 1, "parameters": {}}  # of runs that record none


def publish_parts(
    cube: Cube,
    run: Run,
    parts: Sequence[PlacedPart],
    facts: Mapping[str, Any],
    refine: Refiner | None = None,
    *,
    upgrade: bool = False,
) -> Run:
    """Take `parts`, in frame order, into the run, bring its tables up to the cube, and record `facts`.

    Settled tracks from an earlier version of the tracker stay, unless `upgrade` is set.
    """
    record = run.record
    same_tables = record.fingerprint is not None and _grouping(record.as_json()) == _grouping(facts)
    if upgrade and (record.tracker or _FIRST_TRACKER)["version"] != _tracker(facts).identity["version"]:
        same_tables = False
    if same_tables and not parts and record.frames == cube.frames:
        return run
    run.migrate()
    run.remove_obsolete()
    appending = same_tables and all(offset + part.start >= run.record.frames for part, offset in parts)
    _start_changing(run, appending=appending)
    grown = _grown(run, cube.frames)
    _take_in(grown, parts)
    if not appending:
        _salvage(cube, grown)
    _make_tables(cube, run, grown, facts, lru_cache(3)(grown.findings), refine=refine)
    cube.workspace.remove(parts_folder(run.name))
    compact(run)
    return run


def publish_results(
    cube: Cube,
    name: str,
    results: Iterable[tuple[int, FrameResult]],
    *,
    method: str,
    settings: Mapping[str, Any],
    masks: bool,
    seconds_per_frame: float | None = None,
    refine: Refiner | None = None,
) -> Run:
    """Store as a run the results of a method that is not ours, given by ascending cube frame."""
    with writing(cube.workspace):
        scoring, parts = uuid.uuid4().hex[:16], []
        groups = groupby(results, lambda pair: (int(cube.locate(pair[0])), pair[0] // tables.PERIOD_FRAMES))
        for (position, _), group in groups:
            recording = cube.recordings[position]
            found = Findings.collect(
                ((int(f) - recording.offset, result) for f, result in group), masks=masks
            )
            part = Part(
                parts_folder(name, scoring), recording.id, found.frames[0], found.frames[-1] + 1, scoring
            )
            write_part(cube.workspace, part, found)
            parts.append((Part.from_key(part.key), recording.offset))
        facts = {"method": method, "settings": dict(settings), "masks": masks}
        return publish_parts(
            cube, _emptied(cube, name), parts, {**facts, "seconds_per_frame": seconds_per_frame}, refine
        )


def publish_boxes(
    cube: Cube, name: str, boxes: pd.DataFrame, *, method: str, settings: Mapping[str, Any]
) -> Run:
    """Store as a run boxes in source pixels from another tool, which is taken to have seen every frame.

    With a `track` column, its tracks are kept.
    """
    boxes = boxes.sort_values("frame", kind="stable").reset_index(drop=True)
    table = boxes[["frame", *BOX]].round().astype(np.int64)
    table = table.assign(area=(table.x1 - table.x0) * (table.y1 - table.y0), score=boxes.score.astype(float))
    facts = {"method": method, "settings": dict(settings), "masks": False, "seconds_per_frame": None}
    found = _as_findings(table, np.arange(cube.frames))
    if "track" in boxes:
        found = replace(
            found, regions=found.regions.append_column("track", pa.array(pd.factorize(boxes.track)[0]))
        )
    facts["boxes"] = digest(int(pd.util.hash_pandas_object(table).sum()))
    with writing(cube.workspace):
        run = _emptied(cube, name)
        grown = _grown(run, cube.frames)
        _make_tables(
            cube, run, grown, facts, lambda each: found.between(each.start, each.stop), in_source_pixels=True
        )
        return run


def _tracker(facts: Mapping[str, Any]) -> Choice:
    return Choice.of(TrackSettings.parse(TrackSettings.pick(facts["settings"])))


def _grouping(facts: Mapping[str, Any]) -> tuple[Any, ...]:
    """What decides the tables, besides the regions and the tracker's version."""
    detector, settings = facts.get("detector"), facts["settings"]
    groups = (each.parse(each.pick(settings)) for each in (EventSettings, TrackSettings))
    return *groups, detector and fingerprint(detector) | {"classes": None}


def _emptied(cube: Cube, name: str) -> Run:
    """A run of this name with nothing in it. Its pictures may still serve, and its parts are new."""
    workspace = cube.workspace
    for key in (f"{run_folder(name)}/{RECORD}", COMPARISON):
        workspace.remove(key)
    for each in workspace.names(run_folder(name)):
        if each.endswith((".parquet", ".html")):
            workspace.remove(f"{run_folder(name)}/{each}")
    return Run.without_record(workspace, name)


def _start_changing(run: Run, *, appending: bool) -> None:
    """Remove the pages that show what is replaced. A run that is remade has no record until it is whole."""
    for key in (run.key(EVALUATION), COMPARISON, *([] if appending else [run.key(RECORD), run.key(REPORT)])):
        run.workspace.remove(key)
    if not appending:
        run.record.fingerprint = run.record.resume = None


def _grown(run: Run, frames: int) -> Run:
    """The run as it will lie over the whole cube. It is never saved."""
    edges, settled = run.record.edges, run.record.settled
    if not edges:
        edges = tables.fixed_edges(0, frames)
    elif settled is not None and settled > edges[-1]:  # just migrated
        edges = [*edges, *tables.fixed_edges(settled, frames)]
    else:
        edges = [*edges[:-1], *tables.fixed_edges(edges[-1], frames)]
    return run.with_record(edges=edges, frames=frames)


def _take_in(run: Run, parts: Sequence[PlacedPart]) -> None:
    """Put each part's findings in place of what its frames had."""
    by_period: dict[range, list[PlacedPart]] = {}
    for part, offset in parts:
        for period in run.periods_between(offset + part.start, offset + part.stop):
            by_period.setdefault(period, []).append((part, offset))
    read = lru_cache(1)(lambda part, offset: read_part(run.workspace, part).placed(part, offset))
    for period, own in by_period.items():
        before, pieces, reached = run.findings(period), [], period.start
        for part, offset in own:
            pieces += [before.between(reached, max(reached, offset + part.start))]
            pieces += [read(part, offset).between(period.start, period.stop)]
            reached = min(offset + part.stop, period.stop)
        run.write_findings(period, Findings.join([*pieces, before.between(reached, period.stop)]))


def _salvage(cube: Cube, run: Run) -> None:
    """Where regions were lost to damage and their footage is gone, stored detections stand in."""
    for period in run.periods:
        found, pieces, reached = run.findings(period), [], period.start
        if sum(each.stop - each.start for each in found.coverage) == len(period):
            continue
        try:
            boxes, scored = (
                run.read(tables.DETECTIONS, period.start, period.stop),
                run.scored_frames(period.start, period.stop),
            )
        except DamagedStoreError:  # a period that never had tables
            continue
        scale = np.array(
            [
                [cube.width / each.width, cube.height / each.height]
                for each in map(cube.recordings.__getitem__, cube.locate(boxes.frame).tolist())
            ]
        ).reshape(-1, 2)
        boxes[BOX] = np.rint(boxes[BOX] * np.tile(scale, 2))
        boxes["area"] = np.rint(boxes.area * scale.prod(axis=1))
        stored = _as_findings(boxes, scored)
        for each in found.coverage:
            pieces += [stored.between(reached, each.start), found.between(each.start, each.stop)]
            reached = each.stop
        run.write_findings(period, Findings.join([*pieces, stored.between(reached, period.stop)]))


def _as_findings(boxes: pd.DataFrame, scored: NDArray[np.int64]) -> Findings:
    schema = Findings.join([]).regions.schema
    regions = pa.Table.from_pandas(
        boxes.assign(mask=None, cues=None, still=False), schema
    ).replace_schema_metadata()
    return Findings(regions, scored, np.zeros(len(scored), np.int64))


def _make_tables(
    cube: Cube,
    run: Run,
    grown: Run,
    facts: Mapping[str, Any],
    findings: Callable[[range], Findings],
    **options: Any,
) -> None:
    """Go on from where `run` was settled, or else from its start, and then record it as `grown`."""
    settings = EventSettings.parse(EventSettings.pick(facts["settings"]))
    context, first = context_frames(cube, settings), grown.record.first_frame
    appending = bool(run.record.resume)
    settled = Progress(**run.record.resume) if run.record.resume else Progress(edge=first)
    keeps_tracks = settled.edge > first
    recent = as_recent(pd.DataFrame())
    if appending:
        recent = run.read(tables.DETECTIONS, settled.edge - context, settled.edge)
        recent = as_recent(recent)
    stride, tracker = facts["settings"].get("stride", 1), _tracker(facts)
    maker = WindowMaker(cube, settings, stride, tracker, copy.deepcopy(settled), recent, **options)
    for period in grown.periods_between(settled.edge, cube.frames):
        made = []
        for start, stop in pairwise([*tables.fixed_edges(period.start, period.stop), period.stop]):
            around = range(max(first, start - context), min(cube.frames, stop + context))
            found = Findings.join([*map(findings, grown.periods_between(around.start, around.stop))])
            made.append(maker.make(range(start, stop), around, found.between(around.start, around.stop)))
        _write_period(run, period, made, findings(period), masks=facts["masks"])
        if period.stop + context <= cube.frames:
            settled = copy.deepcopy(maker.progress)
    if not appending:
        _forget_outdated_stages(run, first)
    # The record names the version that made the oldest tracks.
    kept = (run.record.tracker or _FIRST_TRACKER) if keeps_tracks else tracker.identity
    _record(run, grown, {**facts, "tracker": kept}, maker.progress, settled)


def _write_period(run: Run, period: range, made: list[Tables], found: Findings, *, masks: bool) -> None:
    names = tables.DETECTIONS, tables.TRACKS, tables.EVENTS, *[tables.SUPPRESSED] * masks
    new = {name: tables.join(tables.to_arrow(getattr(each, name)) for each in made) for name in names}
    new[tables.SCORED] = tables.scored_table(found.frames)
    # Rows that come out the same keep what later stages added, which may need footage that is gone.
    if not all(_is_stored(run, name, period, rows) for name, rows in new.items()):
        with run.writing_as("detect"):
            for name, rows in new.items():
                run.write_arrow(name, period, rows)


def _is_stored(run: Run, table: str, period: range, rows: pa.Table) -> bool:
    own = [name for name in rows.column_names if name not in ("label", "unusual")]
    try:
        stored = run.workspace.read_arrow(run.file(table, period.start))
    except DamagedStoreError:
        return False
    if "described" in stored.column_names:  # a describer has named some of what was unknown
        names = pc.if_else(stored["described"].fill_null(False), UNKNOWN_OBJECT, stored["object"])
        stored = stored.drop_columns("object").append_column("object", names.cast(stored["object"].type))
    return set(own) <= set(stored.column_names) and bool(stored.select(own).equals(rows.select(own)))


def _forget_outdated_stages(run: Run, first: int) -> None:
    run.record.stages = {name: done for name, done in run.record.stages.items() if done.until > first}
    if not run.has_done("classify"):
        run.record.classifier = None


def _record(run: Run, grown: Run, facts: Mapping[str, Any], totals: Progress, settled: Progress) -> None:
    counts = {
        name: getattr(totals, name) for name in ("scored", "detections", "tracks", "events", "scene_changes")
    }
    record = run.record
    timing = {"seconds_per_frame": totals.seconds / max(1, totals.scored)}
    for name, value in {"detector": None, **timing, **facts, **counts}.items():
        setattr(record, name, value)
    if "scoring" in facts:
        record.models, record.scorings = totals.models, totals.scorings
        record.method_versions = sorted({version_of(each) for each in totals.scorings})
    record.frames, record.edges = grown.record.frames, grown.record.edges
    record.tables = sorted({*record.tables, *grown.record.tables})
    record.resume = asdict(settled)
    record.fingerprint = digest(facts, counts, totals.models, totals.scorings, record.frames)
    run.save()
