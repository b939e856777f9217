"""The ingest stage: decode recordings in parallel and append them to the cube.

A recording's place in the cube depends on the lengths of those before it, which are certain only once
they are decoded. So places are given out by counting packets, recordings are committed in order, and
where a count proves wrong, those that were started after it start again.
"""

import logging
from collections import defaultdict, deque
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import groupby, islice
from typing import TYPE_CHECKING, Any

from dsde.errors import InputError
from dsde.footage.decoding import Timing, frames_at
from dsde.footage.likeness import edge_record, runs_on
from dsde.locations import Location, as_paths
from dsde.methods.scoring import Scoring
from dsde.runtime.cluster import cluster, finishes_soon, shared_progress, worker_count
from dsde.runtime.repair import repair_noted_damage
from dsde.settings.detect import ScoringSettings
from dsde.settings.ingest import IngestSettings
from dsde.settings.signatures import takes
from dsde.stages.ingest.decode_task import Outcome, Placement
from dsde.stages.ingest.jobs import Job, frame_times, own_index
from dsde.stages.ingest.plan import (
    IngestPlan,
    InputFile,
    NothingUsableError,
    as_part_of,
    skip_entry,
    survey,
)
from dsde.stages.ingest.space import check_space
from dsde.stages.ingest.times import clock_options, recorded_at, with_timezone
from dsde.store.blocks import Strips, read_stored, write_frames
from dsde.store.cube import CUBE_KEY, Cube
from dsde.store.lock import writing
from dsde.store.models import Model
from dsde.store.recordings import Recording
from dsde.store.unreadable import Unreadable, note_unreadable
from dsde.store.view import update_view
from dsde.store.workspace import Workspace
from dsde.wording import format_bytes

if TYPE_CHECKING:
    from distributed import Client


log = logging.getLogger("dsde")

_STARTED_PER_WORKER = 2
_FEWEST_LOOKS = 24
_COLOUR_LOOKS = 24  # about this many key frames tell whether footage that is not yet decoded has colour


@takes(IngestSettings)
def ingest(
    inputs: Location | Iterable[Location],
    work: Location,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    **settings: Any,
) -> dict[str, Any]:
    """Add one camera's footage to a workspace, creating it if need be.

    Footage that is there already is left alone. Copies and overlaps are taken once.

    Args:
        inputs: Video files, folders of video or stills, or a pattern such as `nvr/*/*/door`.
        work: The workspace: a folder or an `s3://` address.
        workers: How many local workers to use. Default: one a core.
        scheduler: The address of a Dask scheduler, to use its workers instead.

    Returns:
        A summary. `frames`, `height` and `width` are the cube's, and `added_recordings` and `added_frames`
        are new; `skimmed_frames` of those were left out by `skim`. `skipped` and `damaged` list the inputs
        that were not taken whole, and `passed_over` the files that hold no new footage, with the reasons.

    Example:
        >>> dsde.ingest("clip.mp4", "gate")["added_recordings"]
        1
        >>> dsde.ingest("clip.mp4", "gate")["added_recordings"]
        0
    """
    workspace, options = Workspace(work), IngestSettings.parse(settings)
    with writing(workspace):
        plan = survey(as_paths(inputs), workspace, options)
        return take_in(plan, options, workers=workers, scheduler=scheduler)


def scoring_while_decoding(
    plan: IngestPlan, run: str, model: Model, options: ScoringSettings
) -> Scoring | None:
    """For frames that will not be kept. None with a time range, which needs every recording's length."""
    scoring = Scoring.prepare(run, model, options, plan.cube, plan.source_size)
    return scoring if options.start is None and options.end is None else None


def take_in(
    plan: IngestPlan,
    options: IngestSettings,
    scoring: Scoring | None = None,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
) -> dict[str, Any]:
    """Carry out a survey. The caller holds the workspace's lock."""
    cube, before = plan.cube, len(plan.cube.recordings)
    if plan.changed:
        cube = cube.amend(plan.changed)
    if cube.recordings:
        repair_noted_damage(cube.workspace)
    if plan.new:
        cube = with_timezone(cube, plan.timezone)
        if options.keep_frames:
            size, frames = format_bytes(check_space(plan, skim=options.skim)), f"{plan.expected_frames:,}"
            doing = (
                "Skimming %s frames, which will take %s and more for any activity."
                if options.skim
                else "Ingesting %s frames, which will take about %s."
            )
            log.info(doing, frames, size)
        scored_at_once = (
            0 if options.keep_frames or options.skim or len(plan.new) == 1 else plan.expected_frames
        )
        processes = scoring is not None and scoring.wants_processes(scored_at_once)
        with cluster(workers, scheduler, processes=processes) as client:
            cube = _append(cube, plan, options, scoring, client)
    if not cube.recordings:
        raise NothingUsableError(plan.skipped, plan.unreadable)
    note_unreadable(cube.workspace, plan.unreadable, cube.frames)

    again = {entry["path"] for entry in plan.skipped}
    still = [
        each
        for each in cube.skipped
        if not (each["path"] in again or cube.recordings.find("path", each["path"]))
    ]
    if still + plan.skipped != cube.skipped:
        cube = cube.with_skipped(still + plan.skipped)
    update_view(cube)
    return _summarise(cube, cube.recordings[before:], plan)


def foresee(plan: IngestPlan, options: IngestSettings, workspace: Workspace) -> Cube | None:
    """The catalogue that the plan will make if its packets are right, made in `workspace` with no decoding.

    None unless every file has a sound index.
    """
    cube, colour = Cube.empty(workspace, plan.cube.height, plan.cube.width), False
    for number, file in enumerate(plan.new):
        index = None if file.probe.unreachable or file.probe.cut_off else own_index(file)
        if index is None or len(index.stamps) != file.expected_frames:
            return None
        if not colour and number % -(-len(plan.new) // _COLOUR_LOOKS) == 0:
            keys = index.key_frames[
                :: -(-len(index.key_frames) * len(plan.new) // _COLOUR_LOOKS) or 1
            ].tolist()
            looks = frames_at(file.source, index, keys, cube.height, cube.width, first_frame=file.start)
            colour = any(each.chroma is not None for each in looks)
        timing = Timing(frame_times(file, index, options.fps), index=index)
        cube = _commit(cube, file, Outcome(timing, colour_from=0 if colour else None), options)
    return cube


def _append(
    cube: Cube, plan: IngestPlan, options: IngestSettings, scoring: Scoring | None, client: "Client"
) -> Cube:
    layout = Cube.empty(cube.workspace, cube.height, cube.width)
    layout = replace(layout, block_frames=cube.block_frames, strip_rows=cube.strip_rows)
    waiting = deque((file, file.expected_frames) for file in plan.new)
    started: deque[Job] = deque()
    total = plan.expected_frames
    # A first model is fitted on the frames that skimming looks at, so a short archive needs them closer.
    looks_per_frame = 0 if cube.recordings or scoring else _FEWEST_LOOKS / max(total, 1)
    with shared_progress(client, "Skimming" if options.skim else "Decoding", total) as topic:
        try:
            while waiting or started:
                workers = worker_count(client)  # some may join late
                while (
                    waiting
                    and sum(len(job.futures) for job in islice(started, 1, None)) + bool(started)
                    < workers * _STARTED_PER_WORKER
                ):
                    file, expected = waiting.popleft()
                    offset = cube.frames + sum(job.expected for job in started)
                    room, spare_core = expected if waiting else None, len(plan.new) < workers
                    place = Placement(layout, offset, room, options.fps, options.keep_frames, spare_core)
                    looks = int(looks_per_frame * expected) if options.skim else None
                    started.append(
                        Job(
                            client, file, expected, place, scoring, topic, share=total // workers, looks=looks
                        )
                    )
                if waiting and not finishes_soon(started[0].futures[-1]):
                    continue

                outcome = _outcome(started[0], plan)
                job, decoded = started.popleft(), len(outcome.timing.times)
                if decoded != job.expected and options.keep_frames and (waiting or started):
                    waiting.extendleft(reversed(_abandon(started)))
                    if decoded > job.expected:
                        waiting.appendleft((job.file, decoded))
                        continue
                if decoded:
                    cube = _commit(cube, job.file, outcome, options)
        except BaseException:
            client.cancel([future for job in started for future in job.futures])
            raise
    return cube


def _outcome(job: Job, plan: IngestPlan) -> Outcome:
    try:
        return job.outcome()
    except InputError as error:
        if not job.file.start:  # or all that it adds is one frame that is not yet whole
            plan.skipped.append(entry := skip_entry(job.file.source.path, str(error)))
            times = recorded_at(entry["path"], job.file.clock, job.file.probe.duration, None)
            plan.unreadable.append(Unreadable(*times, entry["path"], entry["reason"]))
        return Outcome()


def _abandon(started: deque[Job]) -> list[tuple[InputFile, int]]:
    """Let misplaced recordings finish, so that none writes later on; each gives its true length."""
    counted = []
    while started:
        frames = started[0].expected
        with suppress(InputError):
            frames = len(started[0].outcome().timing.times)
        counted.append((started.popleft().file, frames))
    return counted


def _commit(cube: Cube, file: InputFile, outcome: Outcome, options: IngestSettings) -> Cube:
    source, probe, times = file.source, file.probe, outcome.timing.times
    clock = file.clock and file.clock.plus(times[0])
    timing = outcome.timing.record(source)
    if clock is None and outcome.ending:
        timing["ending"] = edge_record(outcome.ending)
    recording = Recording(
        id=file.id,
        content=probe.fingerprint,
        name=source.name,
        path=source.path,
        offset=cube.frames,
        frames=len(times),
        height=probe.height,
        width=probe.width,
        fps=probe.fps,
        fps_setting=options.fps,
        fps_assumed=probe.fps_assumed,
        start_time=cube.duration,
        duration=round(times[-1] - times[0] + 1 / probe.fps, 6),
        stills=bool(source.stills),
        stored=options.keep_frames,
        colour_from=outcome.colour_from,
        clock=clock.local.isoformat() if clock else None,
        size=file.size,
        modified=file.modified,
        first_frame=file.start,
        first_time=times[0],
        utc_offset=clock.utc_offset if clock else None,
        clock_options=clock_options(options),
        after_gap=_follows_a_gap(cube, file, outcome),
        pixel_aspect=probe.pixel_aspect,
        rotate=source.rotate,
        opening=probe.opening,
        **outcome.notes,
    )
    grown = cube.extended(recording)
    for block, numbers in groupby(outcome.edge_frames, lambda number: number // cube.block_frames):
        earlier = range(block * cube.block_frames, cube.frames) if cube.has_luma(block) else range(0)
        frames = dict(zip(earlier, read_stored(cube, earlier), strict=True))
        write_frames(grown, block, frames | {number: outcome.edge_frames[number] for number in numbers})
    for block in filter(grown.has_chroma, outcome.grey_blocks):  # a grey part, after one in colour
        Strips(grown.chroma).write(block)
    cube = cube.append(recording, timing)
    return cube.amend(as_part_of(file)) if file.continues else cube


def _follows_a_gap(cube: Cube, file: InputFile, outcome: Outcome) -> bool:
    """By the pictures, which is all there is to go by where the recording before has no clock."""
    if not cube.recordings or cube.recordings[-1].clock or cube.recordings[-1].path == file.source.path:
        return False
    ending = cube.timing(cube.recordings[-1]).get("ending")
    return ending is not None and len(outcome.opening) > 1 and not runs_on(ending, outcome.opening)


def _summarise(cube: Cube, added: Sequence[Recording], plan: IngestPlan) -> dict[str, Any]:
    for entry in plan.skipped:
        log.warning("%s: skipped: %s", entry["path"], entry["reason"])
    damaged = [recording for recording in (*plan.known, *added) if recording.problems]
    for recording in damaged:
        log.warning("%s: damaged: %s", recording.path, "; ".join(recording.problems))
    warned = defaultdict(list)
    for recording in added:
        for warning in recording.warnings:
            warned[warning].append(recording.path)
    for warning, (path, *others) in warned.items():
        log.warning("%s%s: %s", path, f" and {len(others):,} more" if others else "", warning)
    return {
        "frames": cube.frames,
        "height": cube.height,
        "width": cube.width,
        "added_recordings": len(added),
        "added_frames": sum(recording.frames for recording in added),
        "skimmed_frames": sum(int((~each.looked_at).sum()) for each in added if each.skimmed),
        "skipped": plan.skipped,
        "passed_over": plan.passed_over,
        "damaged": [
            {"path": each.path, "lost_frames": each.lost_frames, "problems": each.problems}
            for each in damaged
        ],
        "path": cube.workspace.url(CUBE_KEY),
    }
