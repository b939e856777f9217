"""The exports that are text: the run's tables, and its boxes in the formats of other tools."""

from pathlib import PurePosixPath

from dsde.labels import coco, cvat, label_studio, mot, tables
from dsde.stages.export.destination import Destination
from dsde.stages.export.selection import Selection, file_name
from dsde.store.versions import FORMAT_VERSION


def write_csv(selection: Selection, destination: Destination) -> None:
    tables.write_csv(destination.file(), getattr(selection, selection.options.table))


def write_json(selection: Selection, destination: Destination) -> None:
    run = selection.view.run
    head = {"format_version": FORMAT_VERSION, "run": run.name}
    record = run.record.as_json()
    head |= {name: record.get(name) for name in ("method", "settings", "classifier", "frames", "scored")}
    names = ("incidents", "events", "tracks", "detections")
    tables.write_json(destination.file(), head, **{name: getattr(selection, name) for name in names})


def write_coco(selection: Selection, destination: Destination) -> None:
    description = f"dsde run '{selection.view.run.name}'"
    coco.write_coco(destination.file(), selection.frames, selection.boxes, description)


def write_mot(selection: Selection, destination: Destination) -> None:
    mot.write_mot(destination.file(), selection.detections)


def write_label_studio(selection: Selection, destination: Destination) -> None:
    label_studio.write_tasks(destination.file(), selection.frames, selection.boxes)


def write_cvat(selection: Selection, destination: Destination) -> None:
    """A file for each task that CVAT would have: a video, or a folder of stills."""
    frames, boxes = selection.frames, selection.boxes
    tasks = frames.source.where(
        ~frames.still, frames.source.map(lambda name: str(PurePosixPath(name).parent))
    )
    by_task = dict(list(boxes.groupby(boxes.frame.map(tasks))))
    names = {task: file_name("stills" if task == "." else task.replace(".", "_")) for task in tasks.unique()}
    if len(set(names.values())) < len(names):
        names = {task: file_name(task) for task in names}
    for task, own in frames.groupby(tasks):
        cvat.write_cvat(destination.file(f"{names[task]}.xml"), own, by_task.get(task, boxes[:0]))
