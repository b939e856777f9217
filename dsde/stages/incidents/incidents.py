"""The incidents stage: from a run's tracks to a short ranked list."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from dsde.errors import InputError
from dsde.locations import Location
from dsde.runtime.cluster import LazyCluster
from dsde.settings.incidents import IncidentSettings, Rule, parse_rules
from dsde.settings.signatures import takes
from dsde.stages.incidents import listing, table
from dsde.stages.incidents.acts import Criteria
from dsde.stages.incidents.behaviour import FEWEST_SUBJECTS, TOO_LITTLE
from dsde.stages.incidents.unusual import score_unusual
from dsde.store.classifier_facts import ClassifierFacts
from dsde.store.cube import Cube
from dsde.store.lock import writing
from dsde.store.run_record import ListingFacts
from dsde.store.runs import Run
from dsde.store.tables import INCIDENTS
from dsde.store.workspace import Workspace
from dsde.wording import counted

_TOP = 10


@takes(IncidentSettings)
def incidents(
    work: Location,
    *,
    run: str = "default",
    workers: int | None = None,
    scheduler: str | None = None,
    **settings: Any,
) -> dict[str, Any]:
    """Rank what someone should look at: broken rules, the classifier's alerts, and unusual acts.

    It writes the run's `incidents.parquet`, and gives each detection and track its `unusual`. Only what is
    new is worked on, and a changed rule needs no frames.

    Args:
        work: The workspace.
        run: The run whose tracks are judged.
        workers: How many local workers measure optical flow. Default: one a core.
        scheduler: The address of a Dask scheduler to use in their place.

    Returns:
        The number of `incidents`, their counts by reason under `reasons`, the first ten rows of the
        ranking under `top`, `notes` on what could not be judged, and the table's `path`.

    Example:
        >>> rule = {"name": "in view", "kind": "zone", "zone": "0,0 4000,4000"}
        >>> dsde.incidents("work", rules=[rule])["reasons"]["in view"] > 0
        True
        >>> "in view" in dsde.incidents("work", rules=[])["reasons"]
        False
    """
    options, workspace = IncidentSettings.parse(settings), Workspace(work)
    Run.open(workspace, run)  # before the lock, which would create a mistyped workspace
    with LazyCluster(workers, scheduler) as shared, writing(workspace):
        cube, opened = Cube.open(workspace), Run.open(workspace, run)
        state = listing.State.of(opened)
        rules = parse_rules(state.rules) if options.rules is None else options.rules
        check_rules_fit(rules, _source_size(cube))
        opened.migrate()
        subjects = score_unusual(cube, opened, options, shared)
        classifier = opened.record.classifier or ClassifierFacts(min_act=0)
        criteria = Criteria(
            rules,
            classifier.alert,
            classifier.alert_ranked,
            classifier.min_act,
            options.unusual_per_day if subjects >= FEWEST_SUBJECTS else 0,
        )
        with opened.stage(listing.STAGE, listing.stage_key(criteria), options):
            listing.update(cube, opened, criteria, state)
            reasons, notes = state.reasons(), list(_notes(cube, opened, rules, subjects))
            summary: dict[str, Any] = {"incidents": sum(reasons.values()), "reasons": reasons, "notes": notes}
            opened.record.note(ListingFacts(**summary, rules=state.rules))
        top = table.as_records(state.top(opened, _TOP))
    return {"run": run, **summary, "top": top, "path": workspace.url(opened.key(f"{INCIDENTS}.parquet"))}


def preview_rules(
    work: Location, rules: Any, *, run: str = "default", start: int = 0, stop: int | None = None
) -> pd.DataFrame:
    """What these rules would list in the cube frames [start, stop), without ids. It writes nothing."""
    workspace, parsed = Workspace(work), IncidentSettings.parse({"rules": rules}).rules or []
    cube, opened = Cube.open(workspace), Run.open(workspace, run)
    check_rules_fit(parsed, _source_size(cube))
    stop = opened.record.frames if stop is None else stop
    return listing.preview(cube, opened, Criteria(parsed), start, stop)


def check_rules_fit(rules: Sequence[Rule], size: tuple[int, int]) -> None:
    """Refuse a rule that was drawn on some other picture. `size` is the source's height and width."""
    for rule in rules:
        for name, points in (("zone", rule.corners), ("line", rule.ends)):
            if points and ((np.min(points, axis=0) >= size[::-1]) | (np.max(points, axis=0) <= 0)).any():
                cause = "lies outside the picture"
            elif points and np.max(points) <= 1:
                cause = "is no larger than one pixel"
            else:
                continue
            raise InputError(
                f"rule {rule.name!r}: its {name} {cause}; points are x,y in source pixels, "
                f"and the picture is {size[1]} wide and {size[0]} high"
            )


def _source_size(cube: Cube) -> tuple[int, int]:
    return cube.recordings[-1].height, cube.recordings[-1].width


def _notes(cube: Cube, run: Run, rules: Sequence[Rule], subjects: int) -> Iterator[str]:
    if subjects < FEWEST_SUBJECTS:
        yield f"{TOO_LITTLE}: it has {counted(subjects, 'track')}, and needs {FEWEST_SUBJECTS}"
    latest = cube.recordings[-1]
    for rule in rules:
        if (rule.object or rule.other) and not run.record.detector:
            yield f"rule {rule.name!r} names a class, so it lists nothing until the run has a --detector"
        if rule.hours and latest.clock is None:
            yield f"rule {rule.name!r} has hours, so it skips footage with no clock, such as {latest.name}"
