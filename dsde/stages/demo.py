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

VIDEO = "laneway-20260314-081500.mp4"
SIZE = 360, 640
FRAMES = 1010  # twelve miners
LABELLED_MINERS = 8  # each act at least twice, so that one can be held out


def demo(work: Location = "demo-workspace", *, workers: int | None = None) -> dict[str, Any]:
    """Draw a mine laneway, and take it through every stage to a report and a ranked list of incidents.

    The classifier is given the acts of the first eight miners only, so the rest are its own reading. The
    video, those labels and the true boxes are left in `work`/demo.

    Args:
        work: A local folder with no other footage in it.
        workers: How many local workers. Default: one a core.

    Returns:
        Each stage's summary under its name, in the order in which they ran.

    Example:
        >>> dsde.demo("laneway")["incidents"]["top"][0]["reason"]
        'unsafe'
    """
    workspace = Workspace(work)
    cube = Cube.find(workspace)
    if not workspace.is_local or (cube and any(each.name != VIDEO for each in cube.recordings)):
        raise InputError(f"{workspace.location}: the demo needs a folder with no other footage in it")
    with writing(workspace), cluster(workers):
        video, labels = _draw(workspace)
        settings = {"method": "robust", "masks": True}
        ingest = {"ingest": partial(dsde.ingest, video, work)}
        stages = bring_up_to_date(work, "default", settings, first="ingest", last="detect", instead=ingest)
        stages["train"] = dsde.train(work, labels, backbone="shape", splits=10, baseline=False)
        return stages | bring_up_to_date(work, "default", settings, first=after("detect"))


def _draw(workspace: Workspace) -> tuple[Path, Path]:
    scene = Laneway(frames=FRAMES, height=SIZE[0], width=SIZE[1])
    folder = Path(workspace.url("demo"))
    if not (folder / VIDEO).exists():
        truth = scene.truth.rename(columns={"frame": "source_frame"}).assign(source=VIDEO)
        labelled = truth[truth.track < LABELLED_MINERS]
        boxes = truth[["source", "source_frame", "x0", "y0", "x1", "y1"]]
        workspace.write_bytes("demo/boxes.csv", boxes.to_csv(index=False).encode())
        labels = labelled[["source", "source_frame", "label"]]
        workspace.write_bytes("demo/labels.csv", labels.to_csv(index=False).encode())
        write_video(folder / VIDEO, track(scene.frames(), "Drawing", scene.frame_count), scene.fps)
    return folder / VIDEO, folder / "labels.csv"
