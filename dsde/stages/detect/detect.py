"""The detect stage: score the cube, split by time, into a named run."""

import itertools
from typing import Any

from dsde.errors import InputError
from dsde.locations import Location
from dsde.methods.scoring import Scoring, frames_to_score, score_part
from dsde.runtime.cluster import cluster, forget_loaded, run_tasks, worker_count
from dsde.runtime.repair import repair_noted_damage
from dsde.settings.detect import DetectSettings
from dsde.settings.signatures import takes
from dsde.store.cube import Cube
from dsde.store.lock import writing
from dsde.store.models import Model, model_names
from dsde.store.parts import Part, list_parts
from dsde.store.recordings import Recording
from dsde.store.runs import Run, parts_folder, run_folder
from dsde.store.workspace import Workspace

_PARTS_PER_WORKER = 12  # enough that workers finish together
_PART_FRAMES = 128, 2048


@takes(DetectSettings)
def detect(
    work: Location,
    *,
    run: str = "default",
    model: Location | None = None,
    keep_scored: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    **settings: Any,
) -> dict[str, Any]:
    """Find objects and events in a workspace's footage, and store them as the run named `run`.

    Only frames not yet scored with this model and these settings are scored. `model` is another
    workspace whose model to use. With `keep_scored`, frames scored by an earlier model keep their
    results. `settings` are the options of `dsde detect`. Returns the run's summary.
    """
    workspace = Workspace(work)
    model_home = workspace if model is None else Workspace(model)
    options = DetectSettings.parse(with_stored_method(settings, model_home))
    Cube.open(workspace)
    with writing(workspace):
        Run.find(workspace, run)  # refuses a bad name, and a run from a newer version
        repair_noted_damage(workspace)
        cube = Cube.open(workspace)
        first = cube.recordings[0]
        stored = Model.open(model_home, options.method)
        scoring = Scoring.prepare(run, stored, options, cube, (first.height, first.width))
        if not any(len(frames_to_score(cube, each, options)) for each in cube.recordings):
            raise InputError(
                f"{workspace.location}: has no frame in that time range; it is {cube.duration:.1f} s long"
            )

        parts, gaps = _sort_out(cube, scoring, keep_scored)
        if gaps:
            processes = scoring.wants_processes(sum(stop - start for _, start, stop in gaps))
            with cluster(workers, scheduler, processes=processes) as client:
                todo = _divide(cube, scoring, gaps, worker_count(client))
                calls = [(cube.narrowed_to(each), each, scoring, part) for each, part in todo]
                run_tasks(client, score_part, calls, "Detecting")
            forget_loaded()
            parts += [part for _, part in todo]
        summary = summarise(_publish(cube, run, parts, options))
    advice = "" if summary["detections"] else scoring.method.advice
    return summary | ({"advice": advice} if advice else {})


def with_stored_method(settings: dict[str, Any], model_home: Workspace) -> dict[str, Any]:
    """Where no method is named and the workspace has one model, that is the one meant."""
    stored = model_names(model_home)
    return {"method": stored[0], **settings} if len(stored) == 1 else settings


def _sort_out(
    cube: Cube, scoring: Scoring, keep_scored: bool
) -> tuple[list[Part], list[tuple[Recording, int, int]]]:
    """The finished parts that still hold, and the stretches that none of them covers."""
    finished: dict[str, list[Part]] = {}
    folders = [parts_folder(scoring.run, each) for each in (scoring.id, *scoring.earlier_ids)]
    for part in (part for folder in folders for part in list_parts(cube.workspace, folder)):
        if keep_scored or part.model == scoring.model.id:
            finished.setdefault(part.recording, []).append(part)
    parts, gaps = [], []
    for recording in cube.recordings:
        reached = 0
        newest_first = sorted(
            finished.get(recording.id, []), key=lambda p: (p.start, p.model != scoring.model.id)
        )
        for part in newest_first:
            if part.start < reached:
                continue
            if part.start > reached:
                gaps.append((recording, reached, part.start))
            parts.append(part)
            reached = part.stop
        if reached < recording.frames:
            gaps.append((recording, reached, recording.frames))
    return parts, gaps


def _divide(
    cube: Cube, scoring: Scoring, gaps: list[tuple[Recording, int, int]], workers: int
) -> list[tuple[Recording, Part]]:
    share = sum(stop - start for _, start, stop in gaps) // (workers * _PARTS_PER_WORKER)
    length = min(max(share, _PART_FRAMES[0]), _PART_FRAMES[1])
    length += -length % cube.block_frames
    todo = []
    for recording, start, stop in gaps:
        # Cut on block edges. A recording that is not kept is read from its start, so it stays whole.
        cuts = range(start + length - (recording.offset + start) % length, stop, length)
        edges = [start, *(cuts if recording.stored else ()), stop]
        todo += [(recording, scoring.part(recording.id, a, b)) for a, b in itertools.pairwise(edges)]
    return todo


def _publish(cube: Cube, run: str, parts: list[Part], options: DetectSettings) -> Run:
    from dsde.stages.detect.publish import publish_parts

    offsets = {recording.id: recording.offset for recording in cube.recordings}
    parts = sorted(parts, key=lambda part: offsets[part.recording] + part.start)
    record = {
        "method": options.method,
        "settings": options.model_dump(mode="json"),
        "masks": options.masks,
        "scoring": parts[0].folder.rpartition("/")[2],
        "models": list(dict.fromkeys(part.model for part in parts)),
    }
    return publish_parts(cube, run, parts, record)


def summarise(run: Run) -> dict[str, Any]:
    shown = ("method", "scored", "detections", "events", "scene_changes", "seconds_per_frame")
    return {
        "run": run.name,
        **{name: run.record[name] for name in shown},
        "classified": "classifier" in run.record,
        "path": run.workspace.url(run_folder(run.name)),
    }
