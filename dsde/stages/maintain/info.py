"""What a workspace holds."""

from typing import Any

from dsde.locations import Location
from dsde.stages.detect import detect
from dsde.stages.fit import fit
from dsde.store.cube import Cube
from dsde.store.models import Model, model_names
from dsde.store.runs import Run, run_names
from dsde.store.versions import FORMAT_VERSION
from dsde.store.workspace import Workspace

_OF_A_RECORDING = (
    *("name", "path", "offset", "frames", "lost_frames", "height", "width", "fps", "duration", "clock"),
    *("stored", "problems", "warnings"),
)


def info(work: Location) -> dict[str, Any]:
    """Describe a workspace's footage, models and runs. `height` and `width` are the working size."""
    workspace = Workspace(work)
    cube = Cube.open(workspace)
    return {
        "workspace": workspace.location,
        "format_version": FORMAT_VERSION,
        "frames": cube.frames,
        "height": cube.height,
        "width": cube.width,
        "colour": cube.colour,
        "duration": round(cube.duration, 6),
        "recordings": [{name: getattr(each, name) for name in _OF_A_RECORDING} for each in cube.recordings],
        "skipped": cube.skipped,
        "models": [fit.summarise(Model.open(workspace, method)) for method in model_names(workspace)],
        "runs": [detect.summarise(Run.open(workspace, name)) for name in run_names(workspace)],
    }
