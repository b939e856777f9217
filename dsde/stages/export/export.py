"""The export stage: a run's results in the forms that people and other tools take."""

import logging
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from dsde.errors import DamagedStoreError, InputError
from dsde.locations import Location
from dsde.settings.base import nearest_name
from dsde.settings.export import ExportSettings
from dsde.settings.signatures import takes
from dsde.stages.export import tables
from dsde.stages.export.destination import Destination
from dsde.stages.export.media import (
    Selection,
    write_clips,
    write_crops,
    write_masks,
    write_whole_video,
)
from dsde.stages.report.run_view import RunView
from dsde.store.versions import FORMAT_VERSION, check_version, digest
from dsde.store.workspace import Workspace


@takes(ExportSettings)
def export(
    work: Location,
    *,
    format: str,
    output: Location,
    run: str = "default",
    **settings: object,
) -> str:
    """Write a run to `output` on this machine, and return its path.

    `format` is csv, json, coco, mot or video, for which `output` is a file; or masks, crops or clips,
    for which it is a folder. `settings` are the options of `dsde export`. A file that an earlier export
    from this workspace did not make, or that has changed since, is replaced only with `overwrite`.
    """
    if format not in _WRITERS:
        raise InputError(f"unknown format '{format}'; did you mean '{nearest_name(format, _WRITERS)}'?")
    options = ExportSettings.parse(settings)
    options.check_suits(format)
    if "://" in str(output) or not str(output):
        raise InputError(f"'{output}': an export goes to a file or folder on this machine")
    workspace = Workspace(work)
    selection = _select(RunView.open(workspace, run), options)
    target = Path(output).expanduser().resolve()
    record_key = f"exports/{digest(str(target), format)}.json"
    destination = Destination(
        target, _made_before(workspace, record_key), is_folder=format in _FOLDERS, overwrite=options.overwrite
    )
    with destination.staged():
        _WRITERS[format](selection, destination)
    if not destination.made:
        logging.getLogger("dsde").warning("%s: there was nothing to export", target)
    with suppress(OSError):  # a read-only workspace can be exported too
        workspace.write_json(record_key, {"format_version": FORMAT_VERSION, "files": destination.made})
    return str(target)


def _made_before(workspace: Workspace, key: str) -> dict[str, str]:
    try:
        record = workspace.read_json(key)
        check_version(record, workspace.url(key))
    except DamagedStoreError:
        return {}
    return dict(record["files"])


def _select(view: RunView, options: ExportSettings) -> Selection:
    detections, events = view.detections, view.events
    if options.label:
        _check_labels(view, options.label)
        detections, events = (table[table.label.isin(options.label)] for table in (detections, events))
    if options.event:
        if unknown := sorted(set(options.event) - set(view.events.event)):
            raise InputError(f"run '{view.run.name}' has no event {unknown[0]}; it has {len(view.events)}")
        detections, events = (table[table.event.isin(options.event)] for table in (detections, events))
    return Selection(view, detections, events, options)


def _check_labels(view: RunView, labels: Sequence[str]) -> None:
    if not view.classified:
        raise InputError(f"run '{view.run.name}' has no classes to choose from; run `dsde classify` first")
    for label in labels:
        if label not in view.colours:
            raise InputError(
                f"run '{view.run.name}' has no class '{label}'; it has: {', '.join(view.colours)}"
            )


def _write_csv(selection: Selection, destination: Destination) -> None:
    table = selection.events if selection.options.table == "events" else selection.detections
    tables.write_csv(destination.file(), table)


def _write_json(selection: Selection, destination: Destination) -> None:
    run = selection.view.run
    head = {"format_version": FORMAT_VERSION, "run": run.name}
    head |= {name: run.record.get(name) for name in ("method", "settings", "classifier", "frames", "scored")}
    tables.write_json(destination.file(), head, events=selection.events, detections=selection.detections)


def _write_coco(selection: Selection, destination: Destination) -> None:
    view = selection.view
    frames = view.index.iloc[view.scored]
    facts = np.array([(each.height, each.width, each.stills) for each in view.cube.recordings])
    height, width, still = facts[frames.recording].T
    frames = frames.assign(height=height, width=width, still=still.astype(bool))
    tables.write_coco(destination.file(), frames, selection.detections, f"dsde run '{view.run.name}'")


def _write_mot(selection: Selection, destination: Destination) -> None:
    tables.write_mot(destination.file(), selection.detections)


_WRITERS: dict[str, Callable[[Selection, Destination], None]] = {
    "csv": _write_csv,
    "json": _write_json,
    "coco": _write_coco,
    "mot": _write_mot,
    "masks": write_masks,
    "crops": write_crops,
    "clips": write_clips,
    "video": write_whole_video,
}
_FOLDERS = ("masks", "crops", "clips")
