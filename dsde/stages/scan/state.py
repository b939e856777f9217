"""What one scan of a camera leaves for the next."""

import logging
from dataclasses import asdict, dataclass, field
from typing import Any

from dsde.errors import DamagedStoreError
from dsde.methods.scoring import watched_bits
from dsde.runtime.repair import noted_damage
from dsde.settings.site import CameraSettings
from dsde.stages.classify.backbones import open_classifier
from dsde.stages.classify.stored import has_classifier
from dsde.store.cube import Cube
from dsde.store.models import Model
from dsde.store.runs import REPORT, Run
from dsde.store.versions import FORMAT_VERSION, check_version, digest
from dsde.store.workspace import Workspace

STATE_KEY = "scan.json"

Stamp = list[int]


@dataclass
class ScanState:
    # Files that were looked at and are not in the cube under their path: unusable ones, and copies.
    passed_over: dict[str, Stamp] = field(default_factory=dict)
    # A digest of the settings and the workspace as the last whole scan left them.
    finished: str | None = None
    model: str | None = None  # the other workspace whose model scored the run
    rescoring: bool = False  # the user chose another model, and old results have yet to be replaced
    # Each event's first and last cube frame and its kind, since its number may change.
    announced: list[list[Any]] = field(default_factory=list)
    announce_from: int = 0  # earlier frames were scanned while there was no webhook
    undelivered: int = 0

    @classmethod
    def read(cls, workspace: Workspace) -> "ScanState":
        if not workspace.exists(STATE_KEY):
            return cls()
        try:
            record = workspace.read_json(STATE_KEY)
            check_version(record, workspace.url(STATE_KEY))
            return cls(**record["state"])
        except (DamagedStoreError, KeyError, TypeError):
            logging.getLogger("dsde").warning(
                "%s is corrupt; only events in new footage will be announced", workspace.url(STATE_KEY)
            )
            cube = Cube.find(workspace)
            return cls(announce_from=cube.frames if cube else 0)

    def save(self, workspace: Workspace) -> None:
        workspace.write_json(STATE_KEY, {"format_version": FORMAT_VERSION, "state": asdict(self)})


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
