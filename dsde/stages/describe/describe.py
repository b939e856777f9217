"""The describe stage: one pass over the frames that have tracks, for all features."""

from typing import Any

from dsde.errors import InputError
from dsde.locations import Location
from dsde.networks.describer import EXAMPLE, ModelFiles
from dsde.runtime.cluster import LazyCluster
from dsde.runtime.frames import source_is_there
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
from dsde.store.run_record import Facts
from dsde.store.runs import Run
from dsde.store.versions import digest
from dsde.store.workspace import Workspace

_MOST_RETRIED = 100  # recordings, the latest; each is looked for at every call


class _Undescribed(Facts):
    """A frame of each recording whose footage was gone when it was to be described."""

    KEY = "undescribed"
    frames: list[int] = []  # noqa: RUF012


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
        >>> {"colours", "flow"} <= set(dsde.describe("work")["measured"])
        True
    """
    options, workspace = DescribeSettings.parse(settings), Workspace(work)
    Run.open(workspace, run)  # before the lock, which would create a mistyped workspace
    files = open_describer(options)
    with LazyCluster(workers, scheduler) as shared, writing(workspace):
        cube, opened = Cube.open(workspace), Run.open(workspace, run)
        options = _in_force(options, opened, files)
        if files is not None or options.describer == NO_DESCRIBER:
            with opened.updating() as record:
                record.describer = None if files is None else keep_describer(workspace, files)
        describer = opened.record.describer
        features = [feature for kind in FEATURES if (feature := kind.wanted(options, opened))]
        key = digest(
            [feature.key for feature in features if feature.columns],
            describer and [SKETCHES, CLASSES, options.object_classes],
        )
        with opened.stage(STAGE, key, options) as due:
            gone, back = _gone_and_back(cube, opened)
            periods = sorted({*due, *back}, key=lambda period: period.start)
            fresh, lacking = update_tables(cube, opened, features, periods, shared)
            gone = [frame for frame in gone if not any(frame in period for period in periods)]
            opened.record.note(_Undescribed(frames=sorted({*gone, *lacking})[-_MOST_RETRIED:]))
            for period in periods if VECTORS in opened.record.tables else ():
                write_sketches(opened, period)
                name_objects(opened, period, options.object_classes or [])
    measured = {feature.table: fresh[feature.table] for feature in features}
    return {"run": run, "describer": describer and describer["name"], "measured": measured}


def open_describer(options: DescribeSettings) -> ModelFiles | None:
    """The model that the settings name, checked. It is downloaded if need be."""
    return None if options.describer in (None, NO_DESCRIBER) else ModelFiles(str(options.describer))


def _gone_and_back(cube: Cube, run: Run) -> tuple[list[int], list[range]]:
    """The frames that were left undescribed, and the periods of those whose file has come back."""
    gone = [
        each for each in run.record.facts(_Undescribed).frames if run.record.first_frame <= each < cube.frames
    ]
    recordings = (cube.recordings[position] for position in cube.locate(gone).tolist())
    back = (each for each in recordings if source_is_there(cube, each))
    return gone, [period for each in back for period in run.periods_between(each.offset, each.stop)]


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
