"""One camera's scan.

Every step does only what the workspace lacks, and the scan is recorded as finished last. So the next
scan completes one that was killed, and a scan with nothing to do only reads.
"""

import logging
import math
import random
import time
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any

import dsde
from dsde.errors import BusyError, DamagedStoreError, DsdeError, InputError
from dsde.methods.scoring import Scoring, watched_bits
from dsde.runtime.cluster import LazyCluster
from dsde.runtime.repair import find_sound_model, lost_recordings, noted_damage, repair_noted_damage
from dsde.settings.base import Settings
from dsde.settings.detect import DetectSettings
from dsde.settings.fit import FitSettings
from dsde.settings.ingest import IngestSettings
from dsde.settings.retention import RetentionSettings
from dsde.settings.site import CameraSettings, ScanSettings
from dsde.settings.stages import after
from dsde.site.maintain.prune import drop_frames, frames_to_drop, is_disk_full, prune_all, remove_unfinished
from dsde.site.rescore.candidate import refuse_to_overwrite
from dsde.site.scan.alerts import fault_messages, incident_messages
from dsde.site.scan.delivery import deliver, enqueue
from dsde.site.scan.files import Listing
from dsde.site.scan.health import PictureCheck, note_gaps, silence_limit, stopped_since
from dsde.site.scan.state import ScanState
from dsde.stages.classify.backbones import open_classifier
from dsde.stages.classify.stored import has_classifier
from dsde.stages.detect.detect import with_stored_method
from dsde.stages.ingest.ingest import scoring_while_decoding, take_in
from dsde.stages.ingest.plan import IngestPlan, NothingUsableError, skip_entry, survey
from dsde.stages.ingest.space import NoSpaceError
from dsde.stages.pipeline import bring_up_to_date, run_stage
from dsde.store.cube import Cube
from dsde.store.lock import writing
from dsde.store.models import Model
from dsde.store.recordings import Recording
from dsde.store.records import SCAN_STATE
from dsde.store.runs import REPORT, Run, run_folder
from dsde.store.unreadable import note_unreadable
from dsde.store.versions import digest
from dsde.store.workspace import Workspace

log = logging.getLogger("dsde")

Summary = dict[str, Any]

_ADDED_UP = (
    *("added_recordings", "added_frames", "skipped", "damaged", "announced"),
    *("dropped_frames", "dropped_picture_bytes", "dropped_result_bytes"),
)
_TIDY_SECONDS = 3600  # between passes of retention over the whole workspace
_FAILING_SECONDS = 900  # before failed scans are announced
# Given up when the disk is full, so that the scan can still note and announce that.
_RESERVE_KEY, _RESERVE_BYTES = "scan/reserve", 2**18


def scan_camera(
    name: str, camera: CameraSettings, shared: LazyCluster, reread: Callable[[], CameraSettings] | None = None
) -> Summary:
    """`reread` gives the camera's settings as they are now, since a page or a promotion may change them."""
    run_folder(camera.run)
    workspace = Workspace(camera.workspace)
    try:
        try:
            return _Scan(name, camera, workspace, shared).run(reread)
        except DamagedStoreError as error:
            log.warning("%s; repairing", str(error).partition("; run ")[0])
            with writing(workspace), shared.use():
                dsde.verify(workspace.location)
                repair_noted_damage(workspace)
                # Frames that cannot be repaired must not stop every later scan.
                drop_frames(Cube.open(workspace), lost_recordings(workspace), save_clips=False)
                repair_noted_damage(workspace)
                return _Scan(name, camera, workspace, shared).run(reread)
    except BusyError:
        raise
    except Exception as error:
        with suppress(DsdeError, OSError), writing(workspace):
            _note_failure(name, camera, workspace, error)
        raise


def joined_summaries(earlier: Summary, later: Summary) -> Summary:
    """Of two scans of one camera."""
    if not earlier or "failed" in (earlier["status"], later["status"]):
        return later
    sums = {key: earlier[key] + later[key] for key in _ADDED_UP if key in earlier and key in later}
    status = earlier["status"] if later["status"] == "unchanged" else later["status"]
    still_true = {
        key: value for key, value in earlier.items() if key not in ("webhook_error", "needed_frames")
    }
    return (
        still_true
        | later
        | sums
        | {"status": status, "refreshed": earlier["refreshed"] or later["refreshed"]}
    )


def _start_state(state: ScanState, workspace: Workspace, run: str) -> None:
    """Of a new camera, or from format 1, whose scans announced events in order and noted each."""
    if state.announced_to is not None:
        return
    if state.finished and not state.undelivered and (found := Run.find(workspace, run)):
        state.announced_to = found.record.frames
    else:
        state.announced_to = max([state.announce_from, *(entry[1] + 1 for entry in state.announced)])
    state.undelivered = 0


def _note_failure(name: str, camera: CameraSettings, workspace: Workspace, error: Exception) -> None:
    if not workspace.exists(SCAN_STATE.key) and Cube.find(workspace) is None:
        return  # it has never worked, so someone is still setting it up
    if (free := workspace.free_bytes()) is not None and free < _RESERVE_BYTES:
        workspace.remove(_RESERVE_KEY)
    state, now = ScanState.read(workspace), time.time()
    _start_state(state, workspace, camera.run)
    state.error, state.failing_since = " ".join(str(error).split()), state.failing_since or now
    if now - state.failing_since >= _FAILING_SECONDS:
        faults = state.faults | {"failed": state.failing_since}
        enqueue(workspace, camera, state, fault_messages(name, camera, state, faults))
    state.save(workspace)
    if state.undelivered:
        deliver(workspace, camera, state)
        state.save(workspace)


class _Scan:
    def __init__(self, name: str, camera: CameraSettings, workspace: Workspace, shared: LazyCluster) -> None:
        self.name, self.workspace, self.shared = name, workspace, shared
        self.work = workspace.location
        self.camera = _with_models_method(camera)
        self.limits = RetentionSettings.parse(self._options(RetentionSettings))
        self.state = ScanState()
        self.postponed = 0  # files for which there was no room yet
        self.summary: Summary = {"status": "unchanged", "added_recordings": 0, "added_frames": 0}
        self.summary |= {"skipped": [], "damaged": [], "refreshed": False, "announced": 0}

    def run(self, reread: Callable[[], CameraSettings] | None) -> Summary:
        listing = self._look()
        if self._has_work(listing):
            with writing(self.workspace):
                with suppress(InputError):  # the file is being edited, and the next scan will say so
                    if reread and (latest := reread()).workspace == self.camera.workspace:
                        self.camera = _with_models_method(latest)
                if ScanState.read(self.workspace) != self.state:  # another scan has finished meanwhile
                    listing = self._look()
                try:
                    self._bring_up_to_date(listing)
                    while self.postponed:
                        self._bring_up_to_date(listing := self._look())
                except (NoSpaceError, OSError) as error:
                    if not (isinstance(error, NoSpaceError) or is_disk_full(error)):
                        raise
                    raise DsdeError(
                        f"{self.work}: the disk is full; free some space, or in dsde.toml set a lower "
                        "keep_days or keep_gb, or keep_frames = false. The next scan goes on from here"
                    ) from None
        cube = Cube.find(self.workspace)
        if not self._is_ready(cube):
            needed = 1 if self.camera.model else self.camera.min_frames
            self.summary |= {"status": "waiting", "needed_frames": needed}
        counts = {"frames": cube.frames if cube else 0, "still_being_written": listing.settling}
        return self.summary | counts | {"faults": list(self.state.faults)}

    def _look(self) -> Listing:
        self.state = ScanState.read(self.workspace)
        return Listing(self.camera, self.workspace, Cube.find(self.workspace), self.state).look()

    def _is_ready(self, cube: Cube | None) -> bool:
        if cube is None:
            return False
        has_model = self.camera.model or Model.locate(self.workspace, self.camera.method)
        return bool(has_model) or cube.frames >= self.camera.min_frames

    def _has_work(self, listing: Listing) -> bool:
        state, cube = self.state, Cube.find(self.workspace)
        if listing.ready or listing.unlisted or state.undelivered or state.error:
            return True
        if cube is None:
            return False
        if (listing.is_thorough and self.camera.relist_hours) or self._faults(
            cube, listing
        ).keys() != state.faults.keys():
            return True
        return self._is_ready(cube) and (
            self._fingerprint(cube) != state.finished
            or self._tidying_is_due()
            or bool(frames_to_drop(cube, self.limits, quick=True))
        )

    def _bring_up_to_date(self, listing: Listing) -> None:
        state, before = self.state, Cube.find(self.workspace)
        _start_state(state, self.workspace, self.camera.run)
        if before is not None and self._is_ready(before):
            self._prune(before, is_first=True)  # which makes the room that the rest needs
        refused = self._ingest(listing)
        cube = Cube.find(self.workspace)
        state.last_scan, state.started = time.time(), state.started or time.time()
        if cube is not None:
            if before is not None and cube.frames > before.frames:
                state.last_arrival = state.last_scan
            if self._is_ready(cube) and self._fingerprint(cube) != state.finished:
                self._run_stages(cube)
            self._check_health(cube, listing)
        state.error = state.failing_since = None
        listing.save(cube, refused)
        if state.undelivered:
            state.save(self.workspace)  # first, so that what is sent is never queued again under another id
            self._add(deliver(self.workspace, self.camera, state))
        if cube is not None and self._is_ready(cube):
            self._prune(cube, is_first=False)
            state.finished = self._fingerprint(cube)
        state.save(self.workspace)
        self._keep_reserve()
        if listing.is_thorough and self.camera.relist_hours:
            remove_unfinished(self.workspace)

    def _add(self, found: Summary) -> None:
        for key, value in found.items():
            self.summary[key] = (
                self.summary[key] + value if key in _ADDED_UP and key in self.summary else value
            )

    def _options(self, group: type[Settings]) -> dict[str, Any]:
        return self.camera.model_dump(mode="json", include=set(group.model_fields))

    # What shows that the results lag behind

    def _uses_classifier(self) -> bool:
        return self.camera.classifier is not None or has_classifier(self.workspace)

    def _settings_fingerprint(self, cube: Cube) -> str:
        """Defaults are left out, so that a release with a new setting changes nothing."""
        camera, first = self.camera, cube.recordings[0]
        watched = watched_bits(camera, (first.height, first.width), (cube.height, cube.width))
        return digest(
            camera.model_dump(mode="json", exclude=set(ScanSettings.model_fields), exclude_defaults=True),
            watched and watched.hex(),
            self._uses_classifier() and open_classifier(self.workspace, camera.classifier)[0].id,
        )

    def _verdicts_fingerprint(self) -> str:
        return digest(self.workspace.names("verdicts"))

    def _fingerprint(self, cube: Cube) -> str:
        run = Run.find(self.workspace, self.camera.run)
        return digest(
            self._settings_fingerprint(cube),
            self._verdicts_fingerprint(),
            noted_damage(self.workspace),
            cube.fingerprint,
            bool(self.camera.model or Model.locate(self.workspace, self.camera.method)),
            run and [run.record.fingerprint, run.record.as_json()["stages"]],
            run and any(self.workspace.sizes(run.key(REPORT)).values()),
        )

    # The stages

    def _ingest(self, listing: Listing) -> set[str]:
        """Returns the paths that were offered and not taken."""
        self._add({"skipped": [skip_entry(*each) for each in listing.unlisted]})
        self.postponed = 0
        if not listing.ready:
            return set()
        options = IngestSettings.parse(self._options(IngestSettings))
        try:
            plan = survey([self.camera.footage], self.workspace, options, sources=listing.ready)
            for changed in [each for each in plan.new if not listing.is_unchanged(each.source)]:
                plan.new.remove(changed)
                listing.postpone(changed.source)
            if not (plan.new or plan.cube.recordings):
                return set()
            with self.shared.use():
                taken = self._take_what_fits(plan, options, listing)
        except NothingUsableError as error:
            taken, cube = {"skipped": error.skipped}, Cube.find(self.workspace)
            note_unreadable(self.workspace, error.unreadable, cube.frames if cube else 0)
        self._add({key: taken[key] for key in _ADDED_UP if key in taken})
        return {entry["path"] for entry in (*taken["skipped"], *taken.get("passed_over", []))}

    def _take_what_fits(self, plan: IngestPlan, options: IngestSettings, listing: Listing) -> Summary:
        """A backlog may be larger than the disk, and yet fit a part at a time, with pruning between."""
        while True:
            try:
                return take_in(plan, options, self._scoring_while_decoding(plan))
            except NoSpaceError:
                if not (half := len(plan.new) // 2):
                    raise
                for each in plan.new[half:]:
                    listing.postpone(each.source)
                    self.postponed += 1
                del plan.new[half:]

    def _scoring_while_decoding(self, plan: IngestPlan) -> Scoring | None:
        """Frames that are not kept are scored as they are decoded, where there is a model to do it."""
        camera = self.camera
        if camera.model:
            model: Model | None = Model.open(Workspace(camera.model), camera.method)
        else:
            model = find_sound_model(self.workspace, camera.method)
        if model is None:
            return None
        options = DetectSettings.parse(self._options(DetectSettings))
        return scoring_while_decoding(plan, camera.run, model, options)

    def _run_stages(self, cube: Cube) -> None:
        camera, summary = self.camera, self.summary
        summary["status"] = "updated"
        settings = dict(camera) | {"rules": camera.rules or []}
        refuse_to_overwrite(self.workspace, camera.run, camera)
        with self.shared.use():
            run_stage("fit", partial(self._fit, cube))
            done = bring_up_to_date(
                self.work,
                camera.run,
                settings,
                first=after("fit"),
                model=camera.model,
                classifier=camera.classifier,
                keep_scored=not self.state.rescoring,
            )
        self.state.rescoring = False
        summary |= {key: done["detect"][key] for key in ("events", "detections")}
        summary |= {"incidents": done["incidents"]["incidents"], "report": done["report"]}
        if "classify" in done:
            summary["classes"] = done["classify"]["events"]
        run = Run.open(self.workspace, camera.run)
        promoted = filter(None, [run.record.promoted])
        key = digest(self._settings_fingerprint(cube), camera.announce, *promoted)
        enqueue(
            self.workspace, camera, self.state, incident_messages(self.name, camera, run, self.state, key)
        )

    def _fit(self, cube: Cube) -> None:
        options = self._options(FitSettings)
        model = None if self.camera.model else find_sound_model(self.workspace, self.camera.method)
        # Parsed, so that a setting that is newer than the model counts as its default.
        refit = model is not None and FitSettings.parse(model.attrs["settings"]) != FitSettings.parse(options)
        if refit or self.state.model != self.camera.model:
            # Saved first: once the model is replaced, nothing else shows that the results are stale.
            self.state.rescoring |= refit or (self.state.finished is not None and not self._has_its_model())
            self.state.model = self.camera.model
            self.state.save(self.workspace)
        if self.camera.model:
            return
        if model is None or refit:
            dsde.fit(self.work, **options)
        elif _refresh_is_due(model, cube, self.camera):
            try:
                self.summary["refreshed"] |= dsde.fit(self.work, refresh=True, **options)["fitted"]
            except InputError as error:
                log.warning("%s: the model was not refreshed: %s", self.name, error)

    def _has_its_model(self) -> bool:
        """Whether a promotion has already brought the run to the model that dsde.toml names."""
        run, model = Run.find(self.workspace, self.camera.run), self.camera.model
        return bool(
            run and run.record.promoted and run.record.model_home == (model and Workspace(model).location)
        )

    # Health

    def _faults(self, cube: Cube, listing: Listing) -> dict[str, float]:
        """Silence counts only once it has been watched, so that a scan of an old archive raises no alarm."""
        state, now = self.state, time.time()
        faults = {name: since for name, since in state.faults.items() if name not in ("stopped", "failed")}
        since = stopped_since(self.camera, cube, state, listing.newest_write, now)
        is_watched = now - (state.started or now) > silence_limit(self.camera, cube)
        return faults | {"stopped": since} if since is not None and is_watched else faults

    def _check_health(self, cube: Cube, listing: Listing) -> None:
        state, faults = self.state, self._faults(cube, listing)
        first = state.checked_to if state.checked_to is not None else state.announce_from
        if first < cube.frames:
            note_gaps(cube, state, first)
            check = PictureCheck.read(self.workspace)
            check.update(cube, first, self.camera.fault_seconds)
            faults = {name: since for name, since in faults.items() if name == "stopped"}
            faults |= {check.fault: check.since} if check.fault else {}
        state.checked_to = cube.frames
        enqueue(self.workspace, self.camera, state, fault_messages(self.name, self.camera, state, faults))

    # Retention

    def _tidying_is_due(self) -> bool:
        if not (limits := self.limits.model_dump(exclude_none=True)):
            return False
        return (
            digest(limits) != self.state.retention or time.time() - (self.state.tidied or 0) > _TIDY_SECONDS
        )

    def _prune(self, cube: Cube, *, is_first: bool) -> None:
        def can_go(recording: Recording) -> bool:
            return (
                not is_first
                or recording.stop <= (self.state.announced_to or 0)
                or Path(recording.path).exists()
            )

        state, verdicts, cube = self.state, self._verdicts_fingerprint(), Cube.open(cube.workspace)
        old = list(filter(can_go, frames_to_drop(cube, self.limits, quick=True)))
        drop_frames(cube, old, save_clips=verdicts != state.verdicts)
        dropped = [{"dropped_frames": sum(each.frames for each in old)}]
        if not is_first:
            state.verdicts = verdicts
        if self._tidying_is_due() and (not is_first or state.announced_to == cube.frames):
            dropped.append(prune_all(self.workspace, self.limits))
            state.retention, state.tidied = digest(self.limits.model_dump(exclude_none=True)), time.time()
        for each in dropped:
            if counts := {key: value for key, value in each.items() if value and key in _ADDED_UP}:
                self._add(counts | {"status": "updated"})

    def _keep_reserve(self) -> None:
        free = self.workspace.free_bytes()
        if free is not None and free > 4 * _RESERVE_BYTES and not self.workspace.exists(_RESERVE_KEY):
            self.workspace.write_bytes(
                _RESERVE_KEY, random.randbytes(_RESERVE_BYTES)
            )  # which cannot compress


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
