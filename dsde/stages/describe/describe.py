"""The describe stage: one pass over the frames that have tracks, for all features."""

from typing import Any

from dsde.errors import InputError
from dsde.locations import Location
from dsde.networks.describer import EXAMPLE, ModelFiles
from dsde.runtime.cluster import LazyCluster
from dsde.settings.describe import NO_DESCRIBER, DescribeSettings
from dsde.settings.signatures import takes
from dsde.stages.describe.appearance import VECTORS
from dsde.stages.describe.describers import keep_describer
from dsde.stages.describe.features import FEATURES
from dsde.stages.describe.naming import name_objects
from dsde.stages.describe.sketches import SKETCHES, write_sketches
from dsde.stages.describe.tables import STAGE, update_tables
from dsde.stages.describe.vocabulary import CLASSES
from dsde.store.cube import Cube
from dsde.store.lock import writing
from dsde.store.runs import Run
from dsde.store.versions import digest
from dsde.store.workspace import Workspace


@takes(DescribeSettings)
def describe(
    work: Location,
    *,
    run: str = "default",
    workers: int | None = None,
    scheduler: str | None = None,
    **settings: Any,
) -> dict[str, Any]:
    """Measure how each track moves and what it looks like, and store that with the run.

    It always measures colour. With a describer it also stores a vector for about one crop a second of each
    track, and names the `object` of those that no detector has named. Only what is new is measured.

    Args:
        work: The workspace.
        run: The run's name.
        workers: How many local workers. Default: one a core.
        scheduler: The address of a Dask scheduler to use in their place.

    Returns:
        The `describer`'s name, and how many boxes were `measured` for each of the run's tables.

    Example:
        >>> sorted(dsde.describe("work")["measured"])
        ['colours', 'flow']
    """
    options, workspace = DescribeSettings.parse(settings), Workspace(work)
    Run.open(workspace, run)  # before the lock, which would create a mistyped workspace
    files = open_describer(options)
    with LazyCluster(workers, scheduler) as shared, writing(workspace):
        cube, opened = Cube.open(workspace), Run.open(workspace, run)
        options = _in_force(options, opened, files)
        if files is not None or options.describer == NO_DESCRIBER:
            with opened.updating() as record:
                record.describer = files and keep_describer(workspace, files)
        describer = opened.record.describer
        features = [feature for kind in FEATURES if (feature := kind.wanted(options, opened))]
        key = digest(
            [feature.key for feature in features if feature.columns],
            describer and [SKETCHES, CLASSES, options.object_classes],
        )
        with opened.stage(STAGE, key, options) as periods:
            fresh = update_tables(cube, opened, features, periods, shared)
            for period in periods if VECTORS in opened.record.tables else ():
                write_sketches(opened, period)
                name_objects(opened, period, options.object_classes or [])
    measured = {feature.table: fresh[feature.table] for feature in features}
    return {"run": run, "describer": describer and describer["name"], "measured": measured}


def open_describer(options: DescribeSettings) -> ModelFiles | None:
    """The model that the settings name, checked. It is downloaded if need be."""
    return None if options.describer in (None, NO_DESCRIBER) else ModelFiles(str(options.describer))


def _in_force(options: DescribeSettings, run: Run, files: ModelFiles | None) -> DescribeSettings:
    """With the run's own describer and classes where none are given."""
    has_describer = options.describer != NO_DESCRIBER and (options.describer or run.record.describer)
    if options.object_classes and not has_describer:
        raise InputError(f"object_classes: needs a describer; name one with --describer, such as {EXAMPLE}")
    stored = run.record.stage_settings.get(STAGE, {})
    inherited = {name: value for name, value in stored.items() if getattr(options, name, 0) is None}
    if files is not None:
        for name in options.object_classes or ():
            files.reader.tokens(name)
        inherited["describer"] = files.origin
    return options.model_copy(update=inherited if has_describer else {})
