"""The incidents stage: from a run's tracks to a short ranked list."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from dsde.locations import Location
from dsde.runtime.cluster import LazyCluster
from dsde.settings.incidents import IncidentSettings
from dsde.settings.signatures import takes
from dsde.stages.incidents import listing, table
from dsde.stages.incidents.acts import Criteria
from dsde.stages.incidents.behaviour import FEWEST_TRACKS
from dsde.stages.incidents.causes import TOO_LITTLE
from dsde.stages.incidents.daily import DailyLimit, least_score
from dsde.stages.incidents.looks import check_phrases
from dsde.stages.incidents.rules import Rulebook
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
    check_phrases(options.rules or [], workspace, run)
    with LazyCluster(workers, scheduler) as shared, writing(workspace):
        cube, opened = Cube.open(workspace), Run.open(workspace, run)
        state, book = listing.State.of(opened), Rulebook.open(cube, opened, options.rules, options.floor)
        opened.migrate()
        tracks = score_unusual(cube, opened, options, shared)
        classifier = opened.record.classifier or ClassifierFacts(min_act=0)
        limit = DailyLimit(
            options.unusual_per_day if tracks >= FEWEST_TRACKS else 0, least_score(cube, tracks)
        )
        criteria = Criteria(book, classifier.alert, classifier.alert_ranked, classifier.min_act, limit)
        book.save()
        book.write_tables()
        with opened.stage(listing.STAGE, listing.stage_key(criteria), book.applied(options)):
            listing.update(cube, opened, criteria, state)
            reasons, notes = state.reasons(), [*_notes(tracks), *book.notes()]
            summary: dict[str, Any] = {"incidents": sum(reasons.values()), "reasons": reasons, "notes": notes}
            opened.record.note(ListingFacts(**summary, rules=[rule.written() for rule in book.rules]))
        top = table.as_records(state.top(opened, _TOP))
    return {"run": run, **summary, "top": top, "path": workspace.url(opened.key(f"{INCIDENTS}.parquet"))}


def preview_rules(
    work: Location,
    rules: Any,
    *,
    run: str = "default",
    start: int = 0,
    stop: int | None = None,
    floor: Any = None,
) -> pd.DataFrame:
    """What these rules would list in the cube frames [start, stop), without ids. It writes nothing."""
    workspace, options = Workspace(work), IncidentSettings.parse({"rules": rules, "floor": floor})
    cube, opened = Cube.open(workspace), Run.open(workspace, run)
    check_phrases(options.rules or [], workspace, run)
    book = Rulebook.open(cube, opened, options.rules or [], options.floor)
    return listing.preview(
        cube, opened, Criteria(book), start, opened.record.frames if stop is None else stop
    )


def _notes(tracks: int) -> Iterator[str]:
    if tracks < FEWEST_TRACKS:
        yield f"{TOO_LITTLE}: it has {counted(tracks, 'track')}, and needs {FEWEST_TRACKS}"
