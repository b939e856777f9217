"""The export stage: a run's results in the forms that people and other tools take."""

import logging
from contextlib import suppress
from pathlib import Path

from dsde.errors import DamagedStoreError, InputError
from dsde.locations import Location
from dsde.pictures.run_view import RunView
from dsde.settings.export import ExportSettings
from dsde.settings.signatures import takes
from dsde.stages.export.destination import Destination
from dsde.stages.export.formats import described_settings, find_format
from dsde.stages.export.selection import Selection
from dsde.store.cube import Cube
from dsde.store.runs import Run
from dsde.store.versions import FORMAT_VERSION, check_version, digest
from dsde.store.workspace import Workspace

log = logging.getLogger("dsde")


@takes(described_settings())
def export(
    work: Location,
    *,
    format: str,
    output: Location,
    run: str = "default",
    **settings: object,
) -> str:
    """Write a run as tables, labels for another tool, a detector's training set, pictures or video.

    A file that an earlier export from this workspace did not make, or that has changed since, is replaced
    only with `overwrite`. A clip or a picture whose footage is gone is left out, with a warning.

    Args:
        work: The workspace.
        format: The name of a format; `dsde export --help` lists them.
        output: The file or the folder to write, on this machine.
        run: The run's name.

    Returns:
        The path that was written.

    Example:
        >>> path = dsde.export("work", format="csv", table="tracks", output="tracks.csv")
        >>> open(path).readline().startswith("track,")
        True
    """
    return str(write_export(work, format, output, run, ExportSettings.parse(settings)).target)


def write_export(
    work: Location, format: str, output: Location, run: str, options: ExportSettings
) -> Destination:
    """As `export`; the result also has the `failures`."""
    chosen = find_format(format, options)
    if "://" in str(output) or not str(output):
        raise InputError(f"'{output}': an export goes to a file or folder on this machine")
    workspace = Workspace(work)
    selection = Selection(RunView.of(Cube.open(workspace), Run.open(workspace, run)), options)
    selection.check()
    target = Path(output).expanduser().resolve()
    record_key = f"exports/{digest(str(target), format)}.json"
    earlier = _made_before(workspace, record_key)
    destination = Destination(target, earlier, is_folder=chosen.is_folder, overwrite=options.overwrite)
    with destination.staged():
        chosen.load()(selection, destination)
    for failure in destination.failures:
        log.warning("left out: %s", failure)
    if not destination.made and not destination.failures:
        log.warning("%s: there was nothing to export", target)
    with suppress(OSError):  # a read-only workspace can be exported too
        workspace.write_json(record_key, {"format_version": FORMAT_VERSION, "files": destination.made})
    return destination


def _made_before(workspace: Workspace, key: str) -> dict[str, str]:
    try:
        record = workspace.read_json(key)
        check_version(record, workspace.url(key))
    except DamagedStoreError:
        return {}
    return dict(record["files"])
