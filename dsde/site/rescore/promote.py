"""Promotion: a candidate's results and settings become the live ones.

The next live run is made under another name while scans go on. Then all cameras are locked, it takes in
what came meanwhile, and `dsde.store.swap` puts it in place. Undoing promotes the run that was replaced.
"""

import time
import tomllib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Self

import dsde
from dsde.errors import BusyError, InputError
from dsde.locations import Location
from dsde.settings.describe import NO_DESCRIBER
from dsde.settings.editing import replace_file, with_settings
from dsde.settings.site import read_site
from dsde.site.config import open_site
from dsde.site.rescore.candidate import Candidate, make_candidate, update, writing_run
from dsde.site.rescore.copying import PROMOTION, copy_findings, covered_frames, fork
from dsde.site.rescore.targets import Target, Targets, Values
from dsde.stages.incidents.identity import share_ids
from dsde.store.catalogue import HEAD
from dsde.store.cube import Cube
from dsde.store.lock import writing
from dsde.store.run_folders import RECORD, remove_run
from dsde.store.runs import Run, run_names
from dsde.store.scope import Scope
from dsde.store.swap import Swap, redirections, settle_swap
from dsde.store.tables import fixed_edges
from dsde.store.typed_json import StoredRecord, read_record
from dsde.store.versions import digest
from dsde.store.workspace import Workspace
from dsde.text import read_text

Summary = dict[str, Any]

_PATIENCE_SECONDS = 900  # for scans to finish


class Promotion(StoredRecord):
    """`promotion.json`, in the live run: what it was promoted from, and what undoing must restore."""

    run: str
    state: str  # of that candidate
    before: Values  # the settings that were changed, as they were in force
    written: Values  # and as the camera's table in dsde.toml had them; None where it had none

    @classmethod
    def find(cls, live: Run) -> Self | None:
        return read_record(live.workspace, live.key(PROMOTION), cls)

    def is_of(self, candidate: Run) -> bool:
        """False once the candidate has been made again."""
        return (self.run, self.state) == (candidate.name, candidate.state)


def reserved_names(live: str) -> tuple[str, str]:
    """Of the run that a promotion replaced, and of the one that it is making."""
    return f"{live[:60]}-before-promotion", f"{live[:60]}-being-promoted"


def candidates(workspace: Workspace, live: str) -> dict[str, Candidate]:
    found = {name: Candidate.find(workspace, name) for name in run_names(workspace) if name != live}
    return {name: each for name, each in found.items() if each and each.against == live}


def promote(
    work: Location,
    run: str | None = None,
    *,
    undo: bool = False,
    camera: str | Iterable[str] | None = None,
    against: str = "default",
    workers: int | None = None,
    scheduler: str | None = None,
) -> dict[str, Any]:
    """Make a re-score's results and settings the live ones, or go back to those before the last promotion.

    The days that the candidate scored are not scored again, and other days keep what was found in them.
    Incidents keep their ids and verdicts, and nothing old is announced. A site's dsde.toml gets the changed
    settings. If it is stopped, all cameras have their old results and settings, or all their new ones.

    Args:
        work: A workspace, or a site's dsde.toml.
        run: The candidate's name, as given to `dsde.rescore`.
        undo: Go back. It takes no `run`.
        camera: Only these cameras of the site. Default: all that have the candidate.
        against: The live run. In a site, "default" stands for each camera's own.
        workers: Local workers. Default: one a core.
        scheduler: The address of a Dask scheduler to use instead.

    Returns:
        The `status`, which is "promoted", "undone" or "unchanged"; the `settings` that changed; and the
        number of `incidents` before and after. For a site, the same under each camera's name.

    Example:
        >>> _ = dsde.rescore("work", run="brief", min_event=0.1)
        >>> dsde.promote("work", "brief")["settings"]
        {'min_event': {'before': 0.4, 'after': 0.1}}
        >>> dsde.promote("work", undo=True)["status"]
        'undone'
    """
    if undo == (run is not None):
        raise InputError("give the name of a re-score to promote, or else --undo")
    targets = Targets.open(work, camera, against)
    summaries: Summary = {target.name: {"status": "unchanged"} for target in targets.each}
    with ExitStack() as held:
        steps = _steps(targets, run, held)
        if steps:
            held.enter_context(targets.cluster(workers, scheduler)).open()
            chosen = replace(targets, each=[step.target for step in steps.values()])
            chosen.side_by_side(lambda target: steps[target.name].prepare())
            with _all_locked([target.workspace for target in chosen.each]):
                summaries |= _commit(chosen, steps)
    return summaries if targets.site else summaries[targets.each[0].name]


def _steps(targets: Targets, run: str | None, held: ExitStack) -> dict[str, "_Step"]:
    """What is to be done for each camera. Refuses before any is changed."""
    steps, is_done = {}, False
    for target in targets.each:
        workspace, (previous, staged) = target.workspace, reserved_names(target.live)
        if Run.find(workspace, target.live) is None:
            continue
        was_stopped = bool(redirections(workspace))
        held.enter_context(writing_run(workspace, staged))
        held.callback(_discard, workspace, staged)
        last = Promotion.find(Run.open(workspace, target.live))
        if run is None:
            is_done |= was_stopped and last is None
            if last is not None:
                steps[target.name] = _Step(
                    target, previous, Candidate(against=target.live, changes=last.before), last
                )
        elif (asked := Candidate.find(workspace, run)) is not None:
            held.enter_context(writing_run(workspace, run))
            _check(target, run, asked)
            if last and last.is_of(Run.open(workspace, run)):
                is_done = True
            elif last is None and Run.find(workspace, previous):
                raise InputError(f"{workspace.location}: has a run named '{previous}', which promotion needs")
            else:
                steps[target.name] = _Step(target, run, asked)
    if steps or is_done:
        return steps
    where = targets.site.path if targets.site else targets.each[0].workspace.location
    if run is None:
        raise InputError(f"{where}: has no promotion to undo")
    known = sorted({name for target in targets.each for name in candidates(target.workspace, target.live)})
    remedy = f"its re-scores are: {', '.join(known)}" if known else "make one with `dsde rescore`"
    raise InputError(f"{where}: has no re-score named '{run}'; {remedy}")


def _discard(workspace: Workspace, staged: str) -> None:
    """What a failed promotion had prepared, unless a swap has yet to move it."""
    if Swap.find(workspace) is None:
        remove_run(workspace, staged)


def _check(target: Target, run: str, asked: Candidate) -> None:
    where = f"{target.workspace.location}: the re-score '{run}'"
    if asked.against != target.live:
        raise InputError(f"{where} was made against '{asked.against}'; give --against {asked.against}")
    if not asked.finished or asked.changes is None:
        cause = "was made by an earlier release" if asked.finished else "is not finished"
        raise InputError(f"{where} {cause}; run its `dsde rescore` again")


@dataclass
class _Step:
    """One camera's promotion of the run `source`."""

    target: Target
    source: str
    asked: Candidate
    undoes: Promotion | None = None
    _made_from: tuple[Any, ...] = ()

    @property
    def _staged(self) -> str:
        return reserved_names(self.target.live)[1]

    def _open(self, name: str) -> Run:
        return Run.open(self.target.workspace, name)

    def prepare(self) -> None:
        """Make the next live run."""
        workspace, live, source = self.target.workspace, self._open(self.target.live), self._open(self.source)
        if live.record.format_version == 1:
            with _all_locked([workspace]):
                (live := self._open(live.name)).save()
        ours, theirs = source.record, live.record
        scored_alike = (ours.scoring, ours.tracker) == (theirs.scoring, theirs.tracker) and set(
            ours.models or ()
        ) <= set(theirs.models or ())
        is_behind = ours.frames < theirs.frames
        is_complete = self.asked.is_whole and covered_frames(source) >= covered_frames(
            live.with_record(frames=min(ours.frames, theirs.frames))
        )
        if is_complete and not (scored_alike and is_behind):
            self._stage_candidate(live, source)
        else:
            if self.asked.is_open_ended and is_behind and not scored_alike and not self.undoes:
                source = make_candidate(self.target, self.source, self.asked)
            self._stage_live(live, source)
        self.catch_up()

    def _stage_candidate(self, live: Run, source: Run) -> None:
        """Newer footage has the live run's findings, which stay only where it can no longer be scored."""
        staged = fork(source, self._staged)
        record, newer = staged.record, range(source.record.frames, live.record.frames)
        if newer:
            grown = staged.with_record(edges=fixed_edges(record.edges[-1], newer.stop), frames=newer.stop)
            copy_findings(live, grown, [newer], grown.periods)
        staged.save()

    def _stage_live(self, live: Run, source: Run) -> None:
        staged = fork(live, self._staged)
        record, frames = staged.record, range(source.record.first_frame, source.record.frames)
        is_news = copy_findings(source, staged, [frames], staged.periods_between(frames.start, frames.stop))
        if is_news or self.asked.upgrade:
            record.fingerprint = None  # so that detect makes its tables again
        # A run's tables have one stride, so with another the other days are scored again.
        kept = [*record.scorings, *source.record.scorings] if record.stride == source.record.stride else []
        Scope(scoring=source.record.scoring, kept=tuple(sorted(set(kept)))).save(
            staged.workspace, staged.name
        )
        staged.workspace.write_json(staged.key(RECORD), record.as_json())

    def catch_up(self) -> None:
        """Bring the next live run up to the footage and the settings of this moment."""
        workspace, live = self.target.workspace, self._open(self.target.live)
        values = self.target.settings(live) | (self.asked.changes or {})
        now = live.state, Cube.open(workspace).fingerprint, values
        if now != self._made_from:
            share_ids(live, self._staged, range(live.record.frames))
            update(live, self._staged, values, keep_scored=True)
            self._made_from = now

    def changed(self) -> dict[str, dict[str, Any]]:
        before = self.target.settings(self._open(self.target.live))
        changes = (self.asked.changes or {}).items()
        return {name: {"before": before[name], "after": new} for name, new in changes if before[name] != new}

    def begin(self, written: Values, awaits: tuple[str, str] | None) -> Summary:
        """Write the journal. `written` is the camera's table in dsde.toml."""
        live, staged, changed = self._open(self.target.live), self._open(self._staged), self.changed()
        workspace, previous = live.workspace, reserved_names(live.name)[0]
        HEAD.restore(workspace)  # in this format, so that an older release refuses the whole workspace
        with staged.updating() as record:
            record.promoted = datetime.now(UTC).isoformat()
        swap = Swap(live=live.name, new=staged.name, discard=previous, awaits=awaits)
        if not self.undoes:
            before = {name: each["before"] for name, each in changed.items()}
            if "describer" in before:
                before["describer"] = (
                    before["describer"] or live.record.all_settings().get("describer") or NO_DESCRIBER
                )
            promotion = Promotion(
                run=self.source,
                state=self._open(self.source).state,
                before=before,
                written={name: written.get(name) for name in _written_names(changed, written)},
            )
            workspace.write_json(staged.key(PROMOTION), promotion.model_dump())
            swap.keep_as, swap.discard = previous, None
        swap.save(workspace)
        return {
            "status": "undone" if self.undoes else "promoted",
            "run": self.undoes.run if self.undoes else self.source,
            "against": live.name,
            "settings": changed,
            "incidents": {"before": live.record.listing.incidents, "after": staged.record.listing.incidents},
        }

    def to_write(self, written: Values) -> Values:
        """The new entries of the camera's table in dsde.toml."""
        if self.undoes:
            return self.undoes.written
        values = self.target.settings(self._open(self.target.live)) | (self.asked.changes or {})
        return {name: values[name] for name in _written_names(self.changed(), written)}


def _written_names(changed: Iterable[str], written: Values) -> list[str]:
    """New rules go into dsde.toml itself, so a floor that a rules file held must go there too."""
    names = list(changed)
    return [*dict.fromkeys([*names, "floor"])] if "rules" in names and "floor" not in written else names


def _commit(targets: Targets, steps: dict[str, _Step]) -> Summary:
    site, tables, awaits = targets.site, dict[str, Values](), None
    if site is not None:  # a page may have saved it meanwhile
        for name, camera in open_site(site.path).chosen(steps).items():
            steps[name].target = replace(steps[name].target, camera=camera)
    targets.side_by_side(lambda target: steps[target.name].catch_up())
    if site is not None:
        text = old = read_text(site.path)
        tables = tomllib.loads(text)["cameras"]
        for name, step in steps.items():
            text = with_settings(text, ("cameras", name), step.to_write(tables[name]))
        awaits = (str(site.path), digest(text)) if text != old else None
    try:
        summaries = {name: step.begin(tables.get(name, {}), awaits) for name, step in steps.items()}
        if site is not None and awaits is not None:
            replace_file(site.path, text, lambda draft: _check_written(draft, steps))
    finally:
        for target in targets.each:
            settle_swap(target.workspace)
    for target in targets.each:
        summaries[target.name]["report"] = dsde.report(target.workspace.location, run=target.live)
    return summaries


def _check_written(draft: Path, steps: dict[str, _Step]) -> None:
    """Refuse a file that does not read back as meant, as when a default cannot be overridden."""
    for name, camera in read_site(draft).chosen(steps).items():
        step = steps[name]
        found = replace(step.target, camera=camera).settings(
            Run.open(step.target.workspace, step.target.live)
        )
        for setting, value in (step.asked.changes or {}).items():
            if not step.undoes and setting != "rules" and found[setting] != value:
                raise InputError(
                    f"{draft}: cameras.{name}: '{setting}' cannot be set here; remove it from [defaults]"
                )


@contextmanager
def _all_locked(workspaces: list[Workspace]) -> Iterator[None]:
    """Wait for a moment when no scan is at work. No camera is held up while another is waited for."""
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while True:
        with ExitStack() as locks:
            try:
                for workspace in workspaces:
                    locks.enter_context(writing(workspace))
            except BusyError:
                if time.monotonic() > deadline:
                    raise
            else:
                yield
                return
        time.sleep(1)
