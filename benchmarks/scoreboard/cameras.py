"""The labelled cameras: where their footage and labels lie, and what a user would set for them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatch
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from dsde.errors import InputError

DOWN = {"name": "down", "kind": "down"}
TUNED_ON = ("highway", "office", "CaVignal", "HallAndMonitor", "HighwayI", "fall", "traffic", "canoe")
LEFT_OUT = ("CAVIAR2", "IBMtest2")
SEQUENCES = (*TUNED_ON, *LEFT_OUT)
SPAN = ["source", "start_frame", "end_frame"]

Task = Literal["falls", "unusual", "boxes", "masks"]


@dataclass(frozen=True)
class Camera:
    """`footage` and `labels` are paths under DATA. `spans` stands in for labels that were never published."""

    name: str
    task: Task
    footage: str
    labels: str | None = None
    spans: Sequence[tuple[str, int, int]] = ()
    settings: Mapping[str, Any] = field(default_factory=lambda: {"rules": [DOWN]})


CAMERAS = [
    *(Camera(room, "falls", f"rooms/{room}", f"rooms/{room}.csv") for room in ("lecture", "coffee", "flat")),
    Camera("falls", "falls", "falls/clips", "falls/labels.csv"),
    *(Camera(view, "falls", f"falls/{view}", f"falls/{view}.csv") for view in ("room2", "room2-wide")),
    Camera("avenue", "unusual", "avenue/clips", "avenue/unusual.csv"),
    Camera("ped2", "unusual", "ped2/clips", "ped2/unusual.csv"),
    # Model-labelled: from the first person running to the last one leaving.
    Camera(
        "umn", "unusual", "umn", spans=[("20260314-080000.mp4", 482, 600), ("20260314-080500.mp4", 670, 810)]
    ),
    Camera("pets", "boxes", "pets2009/vtest.avi", "pets2009/gt.txt"),
    Camera("tud", "boxes", "tud-stadtmitte/street.mp4", "tud-stadtmitte/gt.txt"),
    *(
        Camera(name, "masks", f"masks/{name}/input", f"masks/{name}", settings={"fps": 25, "masks": True})
        for name in SEQUENCES
    ),
]


def choose(data: Path, patterns: Sequence[str]) -> list[Camera]:
    """The cameras in `data` whose name matches a pattern, or whose task does, as in `task:falls`."""

    def matches(camera: Camera, pattern: str) -> bool:
        return fnmatch(camera.name, pattern) or pattern == f"task:{camera.task}"

    for pattern in patterns:
        if not any(matches(camera, pattern) for camera in CAMERAS):
            names = [*(each.name for each in CAMERAS), *sorted({f"task:{each.task}" for each in CAMERAS})]
            raise InputError(f"no camera is named '{pattern}'; choose among {', '.join(names)}")
    chosen = [camera for camera in CAMERAS if any(matches(camera, pattern) for pattern in patterns)]
    if present := [camera for camera in chosen if (data / camera.footage).exists()]:
        return present
    raise InputError(f"{data}: holds none of these cameras; docs/data.md says how to lay them out")


def labelled_acts(camera: Camera, data: Path) -> pd.DataFrame:
    """Each act's `source`, `start_frame` and `end_frame`, in its own clip and inclusive."""
    if camera.labels is None or camera.task not in ("falls", "unusual"):
        return pd.DataFrame(camera.spans, columns=SPAN)
    labels = pd.read_csv(data / camera.labels)
    if "source_frame" not in labels:
        return labels[SPAN]
    spans = []  # labels of single frames: a fall starts where the `safe` ones stop
    for source, unsafe in labels[labels.label == "unsafe"].groupby("source").source_frame:
        before = labels.source_frame[(labels.source == source) & (labels.source_frame < unsafe.min())]
        spans.append((source, max(before, default=-1) + 1, unsafe.max()))
    return pd.DataFrame(spans, columns=SPAN)
