"""Making a candidate: a run beside the live one, with some settings changed.

Only the candidate is locked, so scans go on meanwhile. They share nothing with it but the frames, the
model, which it copies, and caches whose files are replaced whole.
"""

from bisect import bisect_right
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Self

import dask

from dsde.errors import BusyError, DamagedStoreError, InputError
from dsde.runtime.repair import noted_damage, repair_noted_damage
from dsde.settings.detect import ScoringSettings
from dsde.settings.rescore import RescoreSettings
from dsde.settings.site import CameraSettings
from dsde.settings.stages import after
from dsde.site.rescore.copying import CANDIDATE, MODEL_COPY, copy_findings, fork
from dsde.site.rescore.targets import Target, Values, as_values
from dsde.stages.incidents.identity import share_ids
from dsde.stages.pipeline import bring_up_to_date
from dsde.store.cube import Cube
from dsde.store.dated_frames import frames_between
from dsde.store.lock import without_locking, writing
from dsde.store.models import Model
from dsde.store.run_folders import remove_run, run_folder
from dsde.store.run_record import RunRecord
from dsde.store.runs import Run
from dsde.store.scope import Scope
from dsde.store.swap import Swap
from dsde.store.tables import fixed_edges
from dsde.store.typed_json import StoredRecord, read_record
from dsde.store.workspace import Workspace

_PRIORITY = -10  # on a shared cluster, a scan's tasks go first

Bounds = tuple[float | None, float | None]


class Candidate(StoredRecord):
    """`rescore.json`: what was asked for."""

    against: str
    changes: Values | None = None  # None in format 2
    instants: Bounds = (None, None)  # its period, in seconds since 1970
    seconds: Bounds = (None, None)  # or in seconds into the archive
    upgrade: bool = False
    finished: bool = True

    @classmethod
    def find(cls, workspace: Workspace, name: str) -> Self | None:
        return read_record(workspace, f"{run_folder(name)}/{CANDIDATE}", cls)

    def save(self, workspace: Workspace, name: str) -> None:
        workspace.write_json(f"{run_folder(name)}/{CANDIDATE}", self.model_dump())

    @property
    def is_whole(self) -> bool:
        return self.instants == self.seconds == (None, None)

    @property
    def is_open_ended(self) -> bool:
        return self.instants[1] is None and self.seconds[1] is None

    def spans(self, cube: Cube) -> list[range]:
        first, stop = self.seconds
        by_time = range(_frame_at(cube, first or 0), cube.frames if stop is None else _frame_at(cube, stop))
        return Scope(spans=[(by_time.start, by_time.stop)]).within(frames_between(cube, *self.instants))


def _frame_at(cube: Cube, seconds: float) -> int:
    """The first one at or after this many seconds into the archive."""
    if not seconds:
        return 0
    recording = cube.recordings[bisect_right(cube.recordings, seconds, key=lambda each: each.start_time) - 1]
    return recording.offset + int((cube.index_between(recording.offset, recording.stop).time < seconds).sum())


@contextmanager
def writing_run(workspace: Workspace, name: str) -> Iterator[None]:
    """One writer to this run at a time. Other runs are not locked."""
    if Swap.find(workspace) or noted_damage(workspace):
        with writing(workspace):  # which settles the swap
            repair_noted_damage(workspace)
    with writing(Workspace(workspace.url(f"locks/{name}"))):
        yield


def make_candidate(target: Target, name: str, asked: Candidate) -> Run:
    """Make the run, or go on with it if the same was asked before. The caller holds `writing_run`."""
    workspace, live = target.workspace, Run.open(target.workspace, target.live)
    changes, spans = asked.changes or {}, asked.spans(Cube.open(workspace))
    base = target.settings(live)
    values = base | changes
    keeps_findings = _finds_the_same(live, base, values)
    is_fork = keeps_findings and asked.is_whole and live.record.format_version > 1
    # Earlier days that a promotion left as they were stay so, unless their scoring is asked for.
    scope = Scope() if ScoringSettings.pick(changes) else Scope.read(workspace, live.name)
    scope.spans = None if asked.is_whole else [(each.start, each.stop) for each in spans]
    started = asked.model_copy(update={"finished": False})
    earlier = Candidate.find(workspace, name)
    same_start = (Scope.read(workspace, name).spans or [])[:1] == (scope.spans or [])[:1]
    if not (same_start and (earlier == started or (earlier == asked and not is_fork))):
        _start(live, name, spans, is_fork=is_fork, keeps_findings=keeps_findings)
    scope.save(workspace, name)
    started.save(workspace, name)
    for span in spans:
        share_ids(live, name, span)
    usual_from = None if asked.is_whole else live.name
    update(live, name, values, keep_scored=keeps_findings, upgrade=asked.upgrade, usual_from=usual_from)
    asked.save(workspace, name)
    return Run.open(workspace, name)


def _finds_the_same(live: Run, base: Values, values: Values) -> bool:
    """Whether the live run's scoring stands. A model that was only refreshed since counts as the same."""
    record = live.record
    model = Model.open(Workspace(values["model"] or live.workspace), values["method"])
    if record.models is None or ScoringSettings.parse(
        ScoringSettings.pick(record.settings)
    ) != ScoringSettings.parse(ScoringSettings.pick(values)):
        return False
    return model.id in record.models or (values["model"] == base["model"] and model.attrs["refreshes"] > 0)


def _start(live: Run, name: str, spans: list[range], *, is_fork: bool, keeps_findings: bool) -> None:
    workspace, unstarted = live.workspace, Candidate(against=live.name, finished=False)
    if is_fork:
        run = fork(live, name)
        unstarted.save(workspace, name)  # before the record, or the name would count as taken
        run.save()
        return
    remove_run(workspace, name)
    start, stop = spans[0].start, spans[-1].stop
    if start or keeps_findings:  # with no record, a run begins at its first file of findings
        run = Run(workspace, name, RunRecord(edges=fixed_edges(start, stop), frames=stop))
        copy_findings(live, run, spans if keeps_findings else [], run.periods)


def update(
    live: Run,
    name: str,
    values: Values,
    *,
    keep_scored: bool,
    upgrade: bool = False,
    usual_from: str | None = None,
) -> None:
    """Bring the run `name` up to date, without the workspace's lock."""
    workspace = live.workspace
    work, copy = workspace.location, f"{run_folder(name)}/{MODEL_COPY}"
    with without_locking(workspace), dask.annotate(priority=_PRIORITY):
        model = values["model"] or _copy_model(workspace, values["method"], copy)
        bring_up_to_date(
            work,
            name,
            values,
            first="detect",
            last="detect",
            model=model,
            keep_scored=keep_scored,
            upgrade=upgrade,
        )
        with Run.open(workspace, name).updating() as record:
            record.model_home, record.usual_from = values["model"], usual_from
            record.stage_settings = live.record.stage_settings | record.stage_settings
            record.describer = record.describer or live.record.describer
        workspace.remove(copy)
        bring_up_to_date(work, name, values, first=after("detect"), classifier=values["classifier"])


def _copy_model(workspace: Workspace, method: str, folder: str) -> str:
    """A scan may refresh the model while workers are reading it. Gives the copy's workspace."""
    copy = Workspace(workspace.url(folder))
    for _ in range(10):
        with suppress(FileNotFoundError, DamagedStoreError):
            if workspace.exists(f"{folder}/whole"):
                return copy.location
            model = Model.open(workspace, method)
            workspace.remove(folder)
            workspace.link(model.key, f"{folder}/{model.key}")
            if Model.open(workspace, method).attrs == model.attrs:
                workspace.write_bytes(f"{folder}/whole", b"")
    raise BusyError(f"{workspace.location}: its model keeps changing; try again when its scan has finished")


def refuse_to_overwrite(workspace: Workspace, name: str, camera: CameraSettings) -> None:
    """Before a scan extends the run `name`: a candidate is taken over only with its own settings."""
    if (asked := Candidate.find(workspace, name)) is None:
        return
    run = Run.find(workspace, name)
    made_with = asked.changes
    if made_with is None:  # format 2, in which a re-score changed only the settings of detect
        made_with = {
            key: value for key, value in (run.record.settings if run else {}).items() if key != "method"
        }
    settings = as_values(RescoreSettings.pick(dict(camera))) | {
        "model": camera.model,
        "classifier": camera.classifier,
    }
    differing = [key for key, value in made_with.items() if settings.get(key) != value]
    if differing or not asked.is_whole:
        cause = f"has another {differing[0]} than dsde.toml" if differing else "covers only a period"
        raise InputError(
            f"{workspace.location}: run '{name}' is a re-score that {cause}, and a scan would overwrite it; "
            f'set run = "{asked.against}" again, and adopt it with `dsde promote dsde.toml {name}`'
        )
    workspace.remove(f"{run_folder(name)}/{CANDIDATE}")
