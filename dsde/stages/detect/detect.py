"""The detect stage: score the cube, split by time, into a named run."""

import itertools
import logging
from bisect import bisect_right
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from dsde.errors import InputError
from dsde.locations import Location
from dsde.methods.scoring import Scoring, frames_to_score, score_part
from dsde.runtime.cluster import cluster, forget_loaded, run_tasks, worker_count
from dsde.runtime.frames import source_is_there
from dsde.runtime.repair import repair_noted_damage
from dsde.settings.detect import DetectSettings
from dsde.settings.signatures import takes
from dsde.store.cube import Cube
from dsde.store.lock import writing
from dsde.store.models import Model, model_names
from dsde.store.parts import Part, list_parts
from dsde.store.recordings import Recording
from dsde.store.runs import Run, parts_folder, run_folder
from dsde.store.scope import Scope
from dsde.store.workspace import Workspace
from dsde.wording import counted

if TYPE_CHECKING:
    import pandas as pd

    from dsde.tracking.contract import Scene
    from dsde.tracking.follow import Track

_PARTS_PER_WORKER = 12  # enough that workers finish together
_PART_FRAMES = 2048


log = logging.getLogger("dsde")

Gap = tuple[Recording, int, int]  # frames of a recording that have yet to be scored


@takes(DetectSettings)
def detect(
    work: Location,
    *,
    run: str = "default",
    model: Location | None = None,
    keep_scored: bool = False,
    upgrade: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    **settings: Any,
) -> dict[str, Any]:
    """Find objects, tracks and events in a workspace's footage, and store them as a named run.

    Only frames not yet scored with this model and these settings are scored. Where the footage is gone,
    the run keeps the results that it has.

    Args:
        work: The workspace: a folder or an s3:// address.
        run: The run's name.
        model: Another workspace, whose model to use.
        keep_scored: Keep the results of frames that an earlier model scored.
        upgrade: Redo what an earlier version of the method or the tracker made.
        workers: Local workers. Default: one a core.
        scheduler: The address of a Dask scheduler to use instead.

    Returns:
        The run's summary: how many frames were `scored`, its `detections`, `tracks`, `events` and
        `scene_changes`, the CPU `seconds_per_frame`, the `detector_calls` made, and its `path`.

    Example:
        >>> dsde.detect("work", run="keen", sensitivity=0.7)["events"] > 0
        True
    """
    from dsde.stages.detect.advice import advise
    from dsde.stages.detect.publish import publish_parts
    from dsde.tracking.table import Choice

    workspace = Workspace(work)
    model_home = workspace if model is None else Workspace(model)
    options = DetectSettings.parse(with_stored_method(settings, model_home))
    was_skimmed = Cube.open(workspace).recordings[-1].key_frames is not None
    if "skim" not in settings:
        options = options.model_copy(update={"skim": was_skimmed})
    Choice.of(options)  # refuses a wrong name before any work
    detector = _identify(options)
    with writing(workspace):
        Run.find(workspace, run)  # refuses a bad name, and a run from a newer version
        repair_noted_damage(workspace)
        scope = Scope.read(workspace, run)
        cube = scope.shortened(Cube.open(workspace))
        stored = Run.find(workspace, run) or Run.without_record(workspace, run)
        first, is_new = cube.recordings[0], stored.record.fingerprint is None
        scoring = Scoring.prepare(
            run, Model.open(model_home, options.method), options, cube, (first.height, first.width)
        )
        _check_time_range(cube, options)
        accepted = [scoring.id] if upgrade else scope.accepting([scoring.id, *scoring.earlier_ids])
        outdated = scope.within(_outdated(cube, stored, accepted, None if keep_scored else scoring.model.id))
        parts, gaps = _sort_out(cube, scoring, outdated, accepted, keep_scored)
        gaps = _with_footage(
            gaps,
            scoring,
            cube,
            has_results=bool(parts or stored.record.edges or stored.record.parts is not None),
        )
        if gaps:
            processes = scoring.wants_processes(sum(_frames_to_read(gap, scoring) for gap in gaps))
            with cluster(workers, scheduler, processes=processes) as client:
                todo = _divide(cube, scoring, gaps, worker_count(client))
                calls = [(cube.narrowed_to(each), each, scoring, part) for each, part in todo]
                run_tasks(client, score_part, calls, "Detecting")
            forget_loaded()
            parts += [(part, each.offset) for each, part in todo]
        facts: dict[str, Any] = {"method": options.method, "masks": options.masks, "scoring": scoring.id}
        facts["settings"] = options.model_dump(mode="json")
        parts.sort(key=lambda placed: placed[1] + placed[0].start)
        if detector is None:
            summary = summarise(publish_parts(cube, stored, parts, facts, upgrade=upgrade)) | {
                "detector_calls": 0
            }
        else:
            refiner = _Refiner(cube, options, scoring)
            with cluster(workers, scheduler):
                run_made = publish_parts(
                    cube, stored, parts, {**facts, "detector": detector}, refiner, upgrade=upgrade
                )
            summary = summarise(run_made) | {"detector_calls": refiner.calls}
    _say_if_outdated(summary, scoring)
    advice = advise(cube, Run.open(workspace, run), scoring, options, afresh=is_new)
    return summary | ({"advice": advice} if advice else {})


def with_stored_method(settings: dict[str, Any], model_home: Workspace) -> dict[str, Any]:
    """Where no method is named and the workspace has one model, that is the one meant."""
    stored = model_names(model_home)
    return {"method": stored[0], **settings} if len(stored) == 1 else settings


def _identify(options: DetectSettings) -> dict[str, Any] | None:
    from dsde.stages.detect.pretrained import identify

    return identify(options)


@dataclass
class _Refiner:
    """Asks the pretrained detector about a window's tracks, and counts the pictures that it was shown."""

    cube: Cube
    options: DetectSettings
    scoring: Scoring
    calls: int = 0

    def __call__(self, observations: "pd.DataFrame", scene: "Scene", track: "Track") -> "pd.DataFrame":
        from dsde.stages.detect.pretrained import refine

        boxes, calls = refine(
            self.cube, observations, scene, track, self.options, self.scoring.watched_pixels()
        )
        self.calls += calls
        return boxes


def _check_time_range(cube: Cube, options: DetectSettings) -> None:
    if options.start is None and options.end is None:
        return
    first = max(0, bisect_right(cube.recordings, options.start or 0, key=lambda each: each.start_time) - 1)
    positions = range(first, len(cube.recordings))
    if not any(len(frames_to_score(cube, cube.recordings[position], options)) for position in positions):
        raise InputError(
            f"{cube.workspace.location}: has no frame in that time range; it is {cube.duration:.1f} s long"
        )


def _outdated(cube: Cube, run: Run, accepted: list[str], model: str | None) -> list[range]:
    """The cube frames that the run lacks, or scored with other settings or a model other than `model`."""
    record = run.record
    if record.scoring in accepted and record.fingerprint is not None:
        uniform = record.models == [model] and set(record.scorings) <= set(accepted)
        if uniform or (model is None and len(accepted) > 1):
            return [range(record.frames, cube.frames)]
    whole = run.with_record(frames=record.frames or cube.frames)
    periods = whole.periods
    outdated, reached = [], periods[0].start if periods else 0
    for each in (each for period in periods for each in whole.findings(period).coverage):
        if each.scoring in accepted and model in (None, each.model):
            outdated.append(range(reached, each.start))
            reached = each.stop
    return [*outdated, range(reached, cube.frames)]


def _sort_out(
    cube: Cube, scoring: Scoring, outdated: list[range], accepted: list[str], keep_scored: bool
) -> tuple[list[tuple[Part, int]], list[Gap]]:
    """The finished parts that lie in the outdated frames, each with its offset, and what is left over."""
    finished: dict[str, list[Part]] = {}
    for folder in (parts_folder(scoring.run, each) for each in accepted):
        for part in list_parts(cube.workspace, folder):
            if keep_scored or part.model == scoring.model.id:
                finished.setdefault(part.recording, []).append(part)
    parts, gaps = [], []
    for frames in filter(None, outdated):
        for position in cube.positions_between(frames.start, frames.stop):
            recording = cube.recordings[position]
            reached = max(frames.start - recording.offset, 0)
            stop = min(frames.stop - recording.offset, recording.frames)
            own = finished.get(recording.id, [])
            for part in sorted(own, key=lambda part: (part.start, part.model != scoring.model.id)):
                if reached <= part.start and part.stop <= stop:
                    gaps.append((recording, reached, part.start))
                    parts.append((part, recording.offset))
                    reached = part.stop
            gaps.append((recording, reached, stop))
    return parts, [gap for gap in gaps if gap[1] < gap[2]]


def _with_footage(gaps: list[Gap], scoring: Scoring, cube: Cube, *, has_results: bool) -> list[Gap]:
    """A recorder deletes old files, and that must not stop the rest from being scored."""
    wanted = (each for each, _, _ in gaps if not _is_at_hand(cube, each, scoring))
    gone = {each.id: each for each in wanted if len(frames_to_score(cube, each, scoring.settings))}
    left = [gap for gap in gaps if gap[0].id not in gone]
    if not gone or not (left or has_results):
        return gaps  # scoring them gives the error that names the file
    log.warning(
        "%s: the footage of %s is gone or has changed, so it is not scored again, and any results that it "
        "has stay. If it has moved, run `dsde ingest` on its new place. The first is %s",
        cube.workspace.location,
        counted(len(gone), "recording"),
        next(iter(gone.values())).path,
    )
    return left


def _is_at_hand(cube: Cube, recording: Recording, scoring: Scoring) -> bool:
    held = recording.stored and (scoring.settings.skim or not recording.skimmed)
    return held or source_is_there(cube, recording)


def _divide(cube: Cube, scoring: Scoring, gaps: list[Gap], workers: int) -> list[tuple[Recording, Part]]:
    share = sum(_frames_to_read(gap, scoring) for gap in gaps) // (workers * _PARTS_PER_WORKER)
    size = min(max(share, 1), _PART_FRAMES)
    todo = []
    for gap in gaps:
        recording, start, stop = gap
        length = size * (stop - start) // max(1, _frames_to_read(gap, scoring))
        edges = [start]
        if recording.stored or "index" in cube.timing(recording):  # else it can only be read from its start
            for span in scoring.spans(recording.frames):
                if edges[-1] + length <= span.start < stop:
                    edges.append(span.start)
        edges.append(stop)
        todo += [(recording, scoring.part(recording.id, a, b)) for a, b in itertools.pairwise(edges)]
    return todo


def _frames_to_read(gap: Gap, scoring: Scoring) -> int:
    recording, start, stop = gap
    return int(recording.looked_at[start:stop].sum()) if scoring.settings.skim else stop - start


def _say_if_outdated(summary: dict[str, Any], scoring: Scoring) -> None:
    oldest = min(summary["method_versions"], default=scoring.method.version)
    if oldest < scoring.method.version:
        log.info(
            "Run '%s' keeps results from version %d of `%s`; --upgrade scores them with version %d.",
            *(summary["run"], oldest, summary["method"], scoring.method.version),
        )


def summarise(run: Run) -> dict[str, Any]:
    record = run.record
    shown = ("method", "scored", "detections", "events", "scene_changes", "seconds_per_frame")
    behind = "classify" in record.stages and record.stages["classify"].until < record.frames
    return {
        "run": run.name,
        **{name: getattr(record, name) for name in shown},
        "skimmed": record.frames - record.scored if record.settings.get("skim") else 0,
        "tracks": len(run.tracks()) if record.tracks is None else record.tracks,
        "method_versions": record.method_versions or ([] if record.models is None else [1]),
        "classified": record.classifier is not None and not behind,
        "path": run.workspace.url(run_folder(run.name)),
    }
