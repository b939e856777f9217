"""The re-score: other settings over stored footage, into a candidate that is compared with the live run."""

import logging
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from typing import Any

import pandas as pd

from dsde.errors import DsdeError, InputError
from dsde.locations import Location
from dsde.runtime.cluster import LazyCluster
from dsde.settings.dates import DateRange, When
from dsde.settings.rescore import RescoreSettings
from dsde.settings.signatures import takes
from dsde.site.rescore import acts, events
from dsde.site.rescore.candidate import Candidate, make_candidate, writing_run
from dsde.site.rescore.copying import EVENT_CHANGES, INCIDENT_CHANGES
from dsde.site.rescore.promote import reserved_names
from dsde.site.rescore.targets import Target, Targets, Values, as_values, changes_given
from dsde.store.cube import Cube
from dsde.store.models import model_names
from dsde.store.runs import REPORT, Run, run_folder
from dsde.store.workspace import Workspace
from dsde.wording import inert

Summary = dict[str, Any]
Attempt = Callable[[str, Callable[[], Summary]], Summary]  # takes a camera's name, and does its work


class NothingToScoreError(InputError):
    pass


@takes(RescoreSettings)
def rescore(
    work: Location,
    *,
    run: str,
    against: str = "default",
    camera: str | Iterable[str] | None = None,
    start: float | When = None,
    end: float | When = None,
    model: Location | None = None,
    classifier: Location | None = None,
    upgrade: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    **settings: Any,
) -> dict[str, Any]:
    """Try other settings on stored footage, in a new run, and say which acts that gains and loses.

    A setting that is not given is the live run's, whatever its default. Only the stages that a change
    affects are done again. Scans go on meanwhile, and the same call goes on with one that was stopped.
    `dsde.promote` adopts the result.

    Args:
        work: A workspace, or a site's dsde.toml.
        run: The new run's name.
        against: The live run. In a site, "default" stands for each camera's own.
        camera: Only these cameras of the site.
        start: From this date, or date and time, in the site's zone. A number is seconds into the archive.
        end: Up to this. A date alone includes that day.
        model: Another workspace, whose model to use.
        classifier: Another workspace or a file, whose classifier to use.
        upgrade: Score again what an earlier version of the method scored.
        workers: Local workers. Default: one a core.
        scheduler: The address of a Dask scheduler to use instead.

    Returns:
        The `settings` that differ; how many `incidents` and events (`changes`) were gained, lost and kept;
        those counts by verdict under `verdicts`; and the paths of a table of each. For a site, the same
        under each camera's name, where `status` is "done", or else "skipped" or "failed" with an `error`.

    Example:
        >>> dsde.rescore("work", run="keener", sensitivity=0.7)["settings"]
        {'sensitivity': {'before': 0.5, 'after': 0.7}}
    """
    targets, changes = Targets.open(work, camera, against), changes_given(settings, model, classifier)
    with targets.cluster(workers, scheduler) as shared:
        return rescore_targets(
            targets, run, changes, (start, end), upgrade, shared, lambda name, call: call()
        )


def rescore_targets(
    targets: Targets,
    run: str,
    changes: Values,
    bounds: tuple[When | float, When | float],
    upgrade: bool,
    shared: LazyCluster,
    attempt: Attempt,
) -> Summary:
    run_folder(run)
    plans: dict[str, Candidate | NothingToScoreError] = {}
    for target in targets.each:  # all mistakes are refused before any work
        try:
            plans[target.name] = _plan(target, run, changes, bounds, upgrade)
        except NothingToScoreError as error:
            plans[target.name] = error
    if not any(isinstance(plan, Candidate) for plan in plans.values()):
        raise InputError("; ".join(map(str, list(plans.values())[:3])))

    def one(target: Target) -> Summary:
        if not isinstance(plan := plans[target.name], Candidate):
            return {"status": "skipped", "error": str(plan)}
        try:
            return attempt(target.name, partial(_rescore, target, run, plan, shared))
        except Exception as error:
            if targets.site is None:
                raise
            if not isinstance(error, DsdeError | OSError):
                logging.getLogger("dsde").exception("%s: unexpected failure", target.name)
            return {"status": "failed", "error": " ".join(str(error).splitlines())}

    summaries = targets.side_by_side(one)
    return summaries if targets.site else summaries[targets.each[0].name]


def _plan(
    target: Target, run: str, changes: Values, bounds: tuple[When | float, When | float], upgrade: bool
) -> Candidate:
    workspace, seconds = target.workspace, [_as_seconds(each) for each in bounds]
    dated: list[Any] = [
        each if number is None else None for each, number in zip(bounds, seconds, strict=True)
    ]
    dates = DateRange.parse(*dated)
    as_values({"start": seconds[0], "end": seconds[1]})
    if (cube := Cube.find(workspace)) is None or not workspace.names("runs"):
        raise NothingToScoreError(f"{workspace.location}: has not been scanned yet")
    live = Run.open(workspace, target.live)
    is_taken = Run.find(workspace, run) and not Candidate.find(workspace, run)
    if is_taken or run in (live.name, *reserved_names(live.name)):
        raise InputError(f"{workspace.location}: already has a run named '{run}'; choose a new name")
    base, changes = target.settings(live), dict(changes)
    methods = model_names(Workspace(changes.get("model") or base["model"] or workspace))
    if len(methods) == 1 and methods != [base["method"]]:
        changes.setdefault("method", methods[0])
    if base["start"] is not None or base["end"] is not None:  # the live run's own limits may be widened
        changes |= {
            name: each for name, each in zip(("start", "end"), seconds, strict=True) if each is not None
        }
        seconds = [None, None]
    as_values(RescoreSettings.pick(base | changes))
    plan = Candidate(
        against=live.name,
        changes=changes,
        instants=dates.instants(cube.zone),
        seconds=(seconds[0], seconds[1]),
        upgrade=upgrade,
    )
    if not plan.spans(cube):
        when = (
            f"in that time range; it is {cube.duration:.1f} s long"
            if dates.is_open
            else dates.words(cube.zone)
        )
        raise NothingToScoreError(f"{workspace.location}: has no frame {when}")
    return plan


def _as_seconds(bound: When | float) -> float | None:
    """Eight digits are a date."""
    if not (isinstance(bound, str) and len(bound) == len("20260314") and bound.isdigit()):
        with suppress(TypeError, ValueError):
            return float(bound)  # type: ignore[arg-type]
    return None


def _rescore(target: Target, name: str, plan: Candidate, shared: LazyCluster) -> Summary:
    workspace = target.workspace
    with writing_run(workspace, name), shared.use():
        new = make_candidate(target, name, plan)
        old = Run.open(workspace, target.live)
        if not new.record.scored:
            raise InputError(f"{workspace.location}: the footage of that period is gone")
        changed_acts, changed_events = (
            acts.compare_acts(Cube.open(workspace), old, new),
            events.compare_events(old, new),
        )
        return {
            "status": "done",
            "run": name,
            "against": old.name,
            "settings": changed_settings(target.settings(old), plan),
            "model_changed": not set(new.record.models or ()) <= set(old.record.models or ()),
            **_totals(old, new, plan),
            "changes": {kind: int((changed_events.change == kind).sum()) for kind in events.KINDS},
            **acts.count_changes(changed_acts),
            "path": _write_csv(new, EVENT_CHANGES, changed_events),
            "incidents_path": _write_csv(new, INCIDENT_CHANGES, changed_acts.reindex(columns=acts.SHOWN)),
            "report": workspace.url(new.key(REPORT)),
        }


def changed_settings(live: Values, candidate: Candidate) -> dict[str, dict[str, Any]]:
    limits = {
        name: each for name, each in zip(("start", "end"), candidate.seconds, strict=True) if each is not None
    }
    return {
        name: {"before": live.get(name), "after": value}
        for name, value in ((candidate.changes or {}) | limits).items()
        if name != "model" and live.get(name) != value
    }


def _totals(old: Run, new: Run, plan: Candidate) -> Summary:
    """Those of the live run are counted in the candidate's period."""
    before = {name: getattr(old.record, name) for name in ("scored", "detections", "events")}
    if not plan.is_whole:
        spans = [(each.start, each.stop) for each in plan.spans(Cube.open(old.workspace))]
        before = {
            "scored": sum(len(old.scored_frames(*span)) for span in spans),
            "detections": sum(len(old.read("detections", *span, ["frame"])) for span in spans),
            "events": sum(
                int((old.read("events", *span, ["kind"]).kind == "object").sum()) for span in spans
            ),
        }
    return {name: {"before": count, "after": getattr(new.record, name)} for name, count in before.items()}


def _write_csv(run: Run, name: str, table: pd.DataFrame) -> str:
    content = table.map(lambda cell: inert(cell) if isinstance(cell, str) else cell).astype(table.dtypes)
    text = content.to_csv(index=False, lineterminator="\r\n")
    # Without the byte-order mark, Excel misreads names that are not ASCII.
    run.workspace.write_bytes(run.key(name), text.encode("ascii" if text.isascii() else "utf-8-sig"))
    return run.workspace.url(run.key(name))
