"""The demo: drawn footage, through the real stages, to a ranked list of incidents."""

from functools import partial
from pathlib import Path
from typing import Any

import dsde
from dsde.errors import InputError
from dsde.footage.writing import write_video
from dsde.locations import Location
from dsde.runtime.cluster import cluster
from dsde.runtime.progress import track
from dsde.settings.stages import after
from dsde.stages.pipeline import bring_up_to_date
from dsde.store.cube import Cube
from dsde.store.lock import writing
from dsde.store.workspace import Workspace
from dsde.synthetic.laneway import Laneway
from dsde.synthetic.miners import Act

VIDEO = "laneway-20260314-081500.mp4"
SIZE = 360, 640
FRAMES = 1270
# Each labelled act comes twice, so that one can be held out.
LABELLED: tuple[Act, ...] = ("walk", "beam", "walk", "fall") * 2
UNLABELLED: tuple[Act, ...] = ("beam", "run", "walk", "fall", "gather", "leave")

RULES = """\
# The laneway's safety code. `dsde review` draws it on the picture, and changes it.
[floor]
points = "{points}"
metres = "{metres}"
picture = "640,360"

[[rules]]
name = "no running"
kind = "speed"
above = "2.5 m/s"

[[rules]]
name = "no gathering"
kind = "count"
more_than = 2
seconds = 6

[[rules]]
name = "nothing left in the laneway"
kind = "left"
seconds = 4

[[rules]]
name = "passages"
kind = "line"
line = "320,240 320,360"
picture = "640,360"
list = false
"""
SITE = """\
# The demo as a site of one camera, for the commands that take a dsde.toml.
[cameras.laneway]
footage = "."
workspace = ".."
rules = "../rules.toml"
masks = true
silence_hours = inf
"""


def demo(work: Location = "demo-workspace", *, workers: int | None = None) -> dict[str, Any]:
    """Draw a mine laneway, and take it through every stage to a report and a ranked list of incidents.

    A classifier learns from the first eight miners that falls and oversized beams are unsafe, and reads
    the rest by itself. Rules on a measured floor find one who runs, three who stop to talk, and a tool
    case that is left behind. The rules are in `work`/rules.toml. The video, the labels, the true boxes and
    a dsde.toml are in `work`/demo.

    Args:
        work: A local folder with no other footage in it.
        workers: How many local workers. Default: one a core.

    Returns:
        Each stage's summary under its name, in the order in which they ran.

    Example:
        >>> dsde.demo("laneway")["incidents"]["reasons"]["no running"]
        1
    """
    workspace = Workspace(work)
    cube = Cube.find(workspace)
    if not workspace.is_local or (cube and any(each.name != VIDEO for each in cube.recordings)):
        raise InputError(f"{workspace.location}: the demo needs a folder with no other footage in it")
    with writing(workspace), cluster(workers):
        video, labels = _draw(workspace)
        settings = {"method": "robust", "masks": True, "rules": workspace.url("rules.toml")}
        ingest = {"ingest": partial(dsde.ingest, video, work)}
        stages = bring_up_to_date(work, "default", settings, first="ingest", last="describe", instead=ingest)
        stages["train"] = dsde.train(work, labels, backbone="shape", splits=10, baseline=False)
        return stages | bring_up_to_date(work, "default", settings, first=after("describe"))


def _draw(workspace: Workspace) -> tuple[Path, Path]:
    scene = Laneway(frames=FRAMES, height=SIZE[0], width=SIZE[1], acts=LABELLED + UNLABELLED)
    folder = Path(workspace.url("demo"))
    for key, text in (("rules.toml", RULES.format(**scene.floor)), ("demo/dsde.toml", SITE)):
        if not workspace.exists(key):  # the user may have changed it
            workspace.write_bytes(key, text.encode())
    if not (folder / VIDEO).exists():
        truth = scene.truth.rename(columns={"frame": "source_frame"}).assign(source=VIDEO)
        labelled = truth[truth.track < len(LABELLED)]
        boxes = truth[["source", "source_frame", "x0", "y0", "x1", "y1"]]
        workspace.write_bytes("demo/boxes.csv", boxes.to_csv(index=False).encode())
        labels = labelled[["source", "source_frame", "label"]]
        workspace.write_bytes("demo/labels.csv", labels.to_csv(index=False).encode())
        write_video(folder / VIDEO, track(scene.frames(), "Drawing", scene.frame_count), scene.fps)
    return folder / VIDEO, folder / "labels.csv"
