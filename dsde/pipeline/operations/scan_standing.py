"""A digest of all that a camera's results depend on, to tell that a scan has nothing to do."""

from dsde.pipeline.classifying.backbones import open_classifier
from dsde.pipeline.detecting.scoring import watched_bits
from dsde.pipeline.upkeep.repair import noted_damage
from dsde.settings.site import CameraSettings
from dsde.store.classifiers import has_classifier
from dsde.store.cube import Cube
from dsde.store.models import Model
from dsde.store.runs import REPORT, Run
from dsde.store.versions import digest
from dsde.store.workspace import Workspace

_LEAVE_RESULTS_ALONE = {"footage", "workspace", "settle_seconds", "min_frames", "keep_days", "webhook"}


def uses_classifier(workspace: Workspace, camera: CameraSettings) -> bool:
    return camera.classifier is not None or has_classifier(workspace)


def standing(workspace: Workspace, camera: CameraSettings) -> str:
    cube, run = Cube.open(workspace), Run.find(workspace, camera.run)
    first = cube.recordings[0]
    watched = watched_bits(camera, (first.height, first.width), (cube.height, cube.width))
    return digest(
        camera.model_dump(mode="json", exclude=_LEAVE_RESULTS_ALONE),
        camera.webhook is not None,
        watched and watched.hex(),
        noted_damage(workspace),
        [(recording.id, recording.stored) for recording in cube.recordings],
        bool(camera.model or Model.locate(workspace, camera.method)),
        uses_classifier(workspace, camera) and open_classifier(workspace, camera.classifier)[0].id,
        run and [run.record["fingerprint"], run.record.get("classifier"), workspace.exists(run.key(REPORT))],
    )
