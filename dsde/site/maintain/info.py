"""What a workspace holds."""

from typing import Any

from dsde.locations import Location
from dsde.stages.detect import detect
from dsde.stages.fit import fit
from dsde.store.catalogue import HEAD
from dsde.store.cube import Cube
from dsde.store.models import Model, model_names
from dsde.store.recordings import Recording
from dsde.store.runs import Run, run_names
from dsde.store.workspace import Workspace

_OF_A_RECORDING = (
    *("name", "path", "offset", "frames", "lost_frames", "height", "width", "fps", "duration", "clock"),
    *("stored", "problems", "warnings", "decoded"),
)


def info(work: Location) -> dict[str, Any]:
    """Describe a workspace's footage, models and runs.

    Args:
        work: The workspace: a folder or an s3:// address.

    Returns:
        Its `frames`, their working `height` and `width` in pixels, its `duration` in seconds, and lists of
        its `recordings`, the inputs that were `skipped`, its `models` and its `runs`.

    Example:
        >>> "default" in [each["run"] for each in dsde.info("work")["runs"]]
        True
    """
    workspace = Workspace(work)
    cube = Cube.open(workspace)
    return {
        "workspace": workspace.location,
        "format_version": HEAD.read(workspace)["format_version"],
        "frames": cube.frames,
        "height": cube.height,
        "width": cube.width,
        "colour": cube.colour,
        "duration": round(cube.duration, 6),
        "recordings": [_described(each) for each in cube.recordings],
        "skipped": cube.skipped,
        "models": [fit.summarise(Model.open(workspace, method)) for method in model_names(workspace)],
        "runs": [detect.summarise(Run.open(workspace, name)) for name in run_names(workspace)],
    }


def _described(recording: Recording) -> dict[str, Any]:
    looked_at = recording.frames if recording.key_frames is None else int(recording.looked_at.sum())
    return {name: getattr(recording, name) for name in _OF_A_RECORDING} | {"looked_at": looked_at}
