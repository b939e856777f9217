"""The ingest stage: decode recordings in parallel and append them to the cube.

A recording's place in the cube depends on the lengths of those before it, which are certain only once
they are decoded. So places are given out by counting packets, recordings are committed in order, and
where a count proves wrong, those that were started after it start again.
"""

import logging
from collections import deque
from collections.abc import Iterable
from dataclasses import replace
from itertools import groupby
from typing import TYPE_CHECKING, Any

from dsde.errors import InputError
from dsde.locations import Location, as_paths
from dsde.methods.scoring import Scoring
from dsde.runtime.cluster import cluster, shared_progress, submit, worker_count
from dsde.runtime.repair import repair_noted_damage
from dsde.settings.detect import ScoringSettings
from dsde.settings.ingest import IngestSettings
from dsde.settings.signatures import takes
from dsde.stages.ingest.decode_task import Outcome, Placement, decode_recording
from dsde.stages.ingest.plan import (
    Arrival,
    Intake,
    NothingUsableError,
    skip_entry,
    survey,
)
from dsde.stages.ingest.space import check_space, format_bytes
from dsde.store.blocks import read_stored, write_frames
from dsde.store.cube import CUBE_KEY, Cube
from dsde.store.lock import writing
from dsde.store.models import Model
from dsde.store.recordings import Recording
from dsde.store.view import update_view
from dsde.store.workspace import Workspace

if TYPE_CHECKING:
    from distributed import Client, Future


log = logging.getLogger("dsde")

_STARTED_PER_WORKER = 2


@takes(IngestSettings)
def ingest(
    inputs: Location | Iterable[Location],
    work: Location,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    **settings: Any,
) -> dict[str, Any]:
    """Add video files, folders of video and folders of stills to a workspace, creating it if need be.

    Footage that is already there is left alone. `settings` are the options of `dsde ingest`. Returns
    a summary, in which `skipped` and `damaged` list the inputs that were not taken whole.
    """
    workspace, options = Workspace(work), IngestSettings.parse(settings)
    with writing(workspace):
        intake = survey(as_paths(inputs), workspace, options)
        return take_in(intake, options, workers=workers, scheduler=scheduler)


def scoring_while_decoding(
    intake: Intake, run: str, model: Model, options: ScoringSettings
) -> Scoring | None:
    """For frames that will not be kept. None with a time range, which needs every recording's length."""
    scoring = Scoring.prepare(run, model, options, intake.cube, intake.source_size)
    return scoring if options.start is None and options.end is None else None


def take_in(
    intake: Intake,
    options: IngestSettings,
    scoring: Scoring | None = None,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
) -> dict[str, Any]:
    """Carry out a survey. The caller holds the workspace's lock."""
    cube, before = intake.cube, len(intake.cube.recordings)
    if cube.recordings:
        if cube != Cube.find(cube.workspace):  # a source has moved
            cube.save()
        repair_noted_damage(cube.workspace)
    if intake.new:
        if options.keep_frames:
            size = format_bytes(check_space(intake))
            log.info("Ingesting %s frames, which will take about %s.", f"{intake.expected_frames:,}", size)
        scored_at_once = 0 if options.keep_frames or len(intake.new) == 1 else intake.expected_frames
        processes = scoring is not None and scoring.wants_processes(scored_at_once)
        with cluster(workers, scheduler, processes=processes) as client:
            cube = _append(intake, options, scoring, client)
    if not cube.recordings:
        raise NothingUsableError(intake.skipped)

    settled = {entry["path"] for entry in intake.skipped} | {each.path for each in cube.recordings}
    skipped = [entry for entry in cube.skipped if entry["path"] not in settled] + intake.skipped
    if skipped != cube.skipped:
        cube = replace(cube, skipped=skipped)
        cube.save()
    update_view(cube)
    return _summarise(cube, cube.recordings[before:], intake)


def _append(intake: Intake, options: IngestSettings, scoring: Scoring | None, client: "Client") -> Cube:
    cube, workers = intake.cube, worker_count(client)
    layout = replace(cube, recordings=(), skipped=[])
    waiting = deque((arrival, arrival.probe.expected_frames) for arrival in intake.new)
    started: deque[tuple[Arrival, int, Future]] = deque()
    spare_core = len(intake.new) < workers
    with shared_progress(client, "Decoding", intake.expected_frames) as topic:
        try:
            while waiting or started:
                while waiting and len(started) < workers * _STARTED_PER_WORKER:
                    arrival, expected = waiting.popleft()
                    offset = cube.frames + sum(count for _, count, _ in started)
                    room = expected if waiting else None
                    place = Placement(layout, offset, room, options.fps, options.keep_frames, spare_core)
                    started.append(
                        (arrival, expected, submit(client, decode_recording, arrival, place, scoring, topic))
                    )

                arrival, expected, future = started.popleft()
                outcome = _outcome(future, arrival, intake)
                decoded = len(outcome.times)
                if decoded != expected and options.keep_frames and (waiting or started):
                    waiting.extendleft(reversed(_abandon(started)))
                    if decoded > expected:
                        waiting.appendleft((arrival, decoded))
                        continue
                if decoded:
                    cube = _commit(cube, arrival, outcome, options)
        except BaseException:
            client.cancel([future for _, _, future in started])
            raise
    return cube


def _outcome(future: "Future", arrival: Arrival, intake: Intake) -> Outcome:
    try:
        outcome: Outcome = future.result()
        if not outcome.times:
            raise InputError("no frame of it can be decoded")
    except InputError as error:
        intake.skipped.append(skip_entry(arrival.source.path, str(error)))
        outcome = Outcome()
    finally:
        future.release()
    return outcome


def _abandon(started: "deque[tuple[Arrival, int, Future]]") -> list[tuple[Arrival, int]]:
    """Let misplaced recordings finish, so that none writes later on; each gives its true length."""
    counted = []
    while started:
        arrival, expected, future = started.popleft()
        counted.append((arrival, expected if future.exception() else len(future.result().times)))
        future.release()
    return counted


def _commit(cube: Cube, arrival: Arrival, outcome: Outcome, options: IngestSettings) -> Cube:
    source, probe = arrival.source, arrival.probe
    recording = Recording(
        id=arrival.id,
        content=probe.fingerprint,
        name=source.name,
        path=source.path,
        offset=cube.frames,
        frames=len(outcome.times),
        height=probe.height,
        width=probe.width,
        fps=probe.fps,
        fps_setting=options.fps,
        fps_assumed=probe.fps_assumed,
        start_time=cube.duration,
        duration=round(outcome.times[-1] + 1 / probe.fps, 6),
        stills=bool(source.stills),
        stored=options.keep_frames,
        colour_from=outcome.colour_from,
        clock=probe.clock.isoformat() if probe.clock else None,
        size=arrival.size,
        modified=arrival.modified,
        **outcome.notes,
    )
    grown = replace(cube, recordings=(*cube.recordings, recording))
    for block, numbers in groupby(outcome.edge_frames, lambda number: number // cube.block_frames):
        earlier = range(block * cube.block_frames, cube.frames) if cube.has_luma(block) else range(0)
        frames = dict(zip(earlier, read_stored(cube, earlier), strict=True))
        write_frames(grown, block, frames | {number: outcome.edge_frames[number] for number in numbers})
    cube.workspace.write_json(recording.timing_key, outcome.timing(source))
    grown.save()
    return grown


def _summarise(cube: Cube, added: tuple[Recording, ...], intake: Intake) -> dict[str, Any]:
    for entry in intake.skipped:
        log.warning("%s: skipped: %s", entry["path"], entry["reason"])
    damaged = [recording for recording in (*intake.known, *added) if recording.problems]
    for recording in damaged:
        log.warning("%s: damaged: %s", recording.path, "; ".join(recording.problems))
    for recording in added:
        for warning in recording.warnings:
            log.warning("%s: %s", recording.path, warning)
    return {
        "frames": cube.frames,
        "height": cube.height,
        "width": cube.width,
        "added_recordings": len(added),
        "added_frames": sum(recording.frames for recording in added),
        "skipped": intake.skipped,
        "damaged": [
            {"path": each.path, "lost_frames": each.lost_frames, "problems": each.problems}
            for each in damaged
        ],
        "path": cube.workspace.url(CUBE_KEY),
    }
