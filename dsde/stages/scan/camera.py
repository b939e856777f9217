"""One camera's scan.

Every step does only what the workspace lacks, and the scan is recorded as finished last. So the next
scan completes one that was killed, and a scan with nothing to do only reads.
"""

import logging
import math
from datetime import UTC, datetime
from typing import Any

import dsde
from dsde.errors import DamagedStoreError, InputError
from dsde.methods.scoring import Scoring
from dsde.runtime.cluster import LazyCluster
from dsde.runtime.repair import find_sound_model, repair_noted_damage
from dsde.settings.base import Settings
from dsde.settings.classify import ClassifySettings
from dsde.settings.detect import DetectSettings
from dsde.settings.fit import FitSettings
from dsde.settings.ingest import IngestSettings
from dsde.settings.site import CameraSettings
from dsde.stages.detect.detect import with_stored_method
from dsde.stages.ingest.ingest import scoring_while_decoding, take_in
from dsde.stages.ingest.plan import Intake, NothingUsableError, skip_entry, survey
from dsde.stages.maintain.prune import expired
from dsde.stages.scan.files import Listing, list_footage
from dsde.stages.scan.rescore import explaining_lost_footage
from dsde.stages.scan.state import ScanState, standing, uses_classifier
from dsde.stages.scan.webhook import announce
from dsde.store.cube import Cube
from dsde.store.lock import writing
from dsde.store.models import Model
from dsde.store.runs import Run, run_folder
from dsde.store.workspace import Workspace

log = logging.getLogger("dsde")


def scan_camera(name: str, camera: CameraSettings, shared: LazyCluster) -> dict[str, Any]:
    run_folder(camera.run)
    workspace = Workspace(camera.workspace)
    try:
        try:
            return _Scan(name, camera, workspace, shared).run()
        except DamagedStoreError as error:
            log.warning("%s; repairing", str(error).partition("; run ")[0])
            shared.open()
            with writing(workspace):
                dsde.verify(workspace.location)
                repair_noted_damage(workspace)
                return _Scan(name, camera, workspace, shared).run()
    except Exception:
        shared.close()  # the cluster may be what failed, and its tasks must not outlast the lock
        raise


class _Scan:
    def __init__(self, name: str, camera: CameraSettings, workspace: Workspace, shared: LazyCluster) -> None:
        self.name, self.workspace, self.shared = name, workspace, shared
        self.work = workspace.location
        self.camera = _with_models_method(camera)
        self.state = ScanState()
        self.summary: dict[str, Any] = {"status": "unchanged", "added_recordings": 0, "added_frames": 0}
        self.summary |= {"skipped": [], "damaged": [], "refreshed": False, "announced": 0}

    def run(self) -> dict[str, Any]:
        listing, stale = self._look()
        if stale or listing.ready or listing.unlisted or self._has_chores():
            with writing(self.workspace):
                listing, stale = self._look()  # another scan may have finished meanwhile
                self._bring_up_to_date(listing, stale)
        cube = Cube.find(self.workspace)
        frames = cube.frames if cube else 0
        if not self._is_ready(cube):
            needed = 1 if self.camera.model else self.camera.min_frames
            self.summary |= {"status": "waiting", "needed_frames": needed}
        return self.summary | {"frames": frames, "still_being_written": listing.settling}

    def _look(self) -> tuple[Listing, bool]:
        """The files on offer, and whether the results lag behind the workspace or the settings."""
        self.state, cube = ScanState.read(self.workspace), Cube.find(self.workspace)
        listing = list_footage(self.camera.footage, cube, self.state.passed_over, self.camera.settle_seconds)
        if not self._is_ready(cube):
            return listing, False
        return listing, standing(self.workspace, self.camera) != self.state.finished

    def _is_ready(self, cube: Cube | None) -> bool:
        if cube is None:
            return False
        has_model = self.camera.model or Model.locate(self.workspace, self.camera.method)
        return bool(has_model) or cube.frames >= self.camera.min_frames

    def _has_chores(self) -> bool:
        return bool(self.state.undelivered) or self._has_expired_frames()

    def _has_expired_frames(self) -> bool:
        cube, days = Cube.find(self.workspace), self.camera.keep_days
        return cube is not None and days is not None and self._is_ready(cube) and bool(expired(cube, days))

    def _bring_up_to_date(self, listing: Listing, stale: bool) -> None:
        self._ingest(listing)
        cube = Cube.find(self.workspace)
        self.state.passed_over = listing.not_in(cube)
        if cube is not None and self._is_ready(cube):
            stale = stale or bool(self.summary["added_frames"])
            if stale:
                self.summary["status"] = "updated"
                self.shared.open()
                self._fit(cube)
                self._detect(cube)
            self.summary |= announce(
                self.name, self.camera, Run.open(self.workspace, self.camera.run), self.state
            )
            if stale:
                self.summary["report"] = dsde.report(self.work, run=self.camera.run)
            self._prune()
            self.state.finished = standing(self.workspace, self.camera)
        self.state.save(self.workspace)

    def _options(self, group: type[Settings]) -> dict[str, Any]:
        return self.camera.model_dump(mode="json", include=set(group.model_fields))

    def _ingest(self, listing: Listing) -> None:
        skipped = [skip_entry(*each) for each in listing.unlisted]
        options = IngestSettings.parse(self._options(IngestSettings))
        try:
            if listing.ready:
                intake = survey([self.camera.footage], self.workspace, options, sources=listing.ready)
                intake.new = [each for each in intake.new if listing.is_unchanged(each.source)]
                if intake.new or intake.cube.recordings:
                    self.shared.open()
                    taken = take_in(intake, options, self._scoring_while_decoding(intake))
                    skipped += taken["skipped"]
                    self.summary |= {
                        key: taken[key] for key in ("added_recordings", "added_frames", "damaged")
                    }
        except NothingUsableError as error:
            skipped += error.skipped
        self.summary["skipped"] = skipped

    def _scoring_while_decoding(self, intake: Intake) -> Scoring | None:
        """Frames that are not kept are scored as they are decoded, where there is a model to do it."""
        camera = self.camera
        if camera.model:
            model: Model | None = Model.open(Workspace(camera.model), camera.method)
        else:
            model = find_sound_model(self.workspace, camera.method)
        if model is None:
            return None
        options = DetectSettings.parse(self._options(DetectSettings))
        return scoring_while_decoding(intake, camera.run, model, options)

    def _fit(self, cube: Cube) -> None:
        options = self._options(FitSettings)
        model = None if self.camera.model else find_sound_model(self.workspace, self.camera.method)
        refit = model is not None and model.attrs["settings"] != options
        if refit or self.state.model != self.camera.model:
            # Saved first: once the model is replaced, nothing else shows that the results are stale.
            self.state.rescoring = self.state.rescoring or refit or self.state.finished is not None
            self.state.model = self.camera.model
            self.state.save(self.workspace)
        if self.camera.model:
            return
        if model is None or refit:
            dsde.fit(self.work, **options)
        elif _refresh_is_due(model, cube, self.camera):
            try:
                self.summary["refreshed"] = dsde.fit(self.work, refresh=True, **options)["fitted"]
            except InputError as error:
                log.warning("%s: the model was not refreshed: %s", self.name, error)

    def _detect(self, cube: Cube) -> None:
        camera = self.camera
        with explaining_lost_footage(cube, "undo the change of settings, or set a new `run` with start = {}"):
            found = dsde.detect(
                self.work,
                run=camera.run,
                model=camera.model,
                keep_scored=not self.state.rescoring,
                **self._options(DetectSettings),
            )
        self.state.rescoring = False
        self.summary |= {key: found[key] for key in ("events", "detections")}
        if uses_classifier(self.workspace, camera):
            options = self._options(ClassifySettings)
            labelled = dsde.classify(self.work, run=camera.run, classifier=camera.classifier, **options)
            self.summary["classes"] = labelled["events"]

    def _prune(self) -> None:
        if self.camera.keep_days is not None:
            dropped = dsde.prune(self.work, keep_days=self.camera.keep_days)["dropped_frames"]
            self.summary |= {"dropped_frames": dropped, "status": "updated"} if dropped else {}


def _with_models_method(camera: CameraSettings) -> CameraSettings:
    """Where no method is named and the workspace has one model, that is the one meant."""
    named = camera.model_dump(include={"method"}, exclude_unset=True)
    return camera.model_copy(update=with_stored_method(named, Workspace(camera.model or camera.workspace)))


def _refresh_is_due(model: Model, cube: Cube, camera: CameraSettings) -> bool:
    """By age; or early, for a young model that has seen under half of the footage."""
    age = datetime.now(UTC) - datetime.fromisoformat(model.attrs["fitted_at"])
    young = model.attrs["frames_sampled"] < camera.sample_frames and math.isfinite(camera.refresh_hours)
    outgrown = young and cube.frames > 2 * model.attrs["frames_seen"]
    return outgrown or age.total_seconds() >= camera.refresh_hours * 3600
