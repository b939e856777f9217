"""One camera's scan.

Every step does only what the workspace lacks, and the scan is recorded as finished last. So the next
scan completes one that was killed, and a scan with nothing to do only reads.
"""

import logging
import math
import time
from collections.abc import Callable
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
from dsde.site.config import folder_name
from dsde.site.maintain.clips import start_of_what_goes_on, without_growing
from dsde.site.maintain.prune import (
    drop_frames,
    frames_to_drop,
    is_disk_full,
    prune_all,
    remove_unfinished,
    retire_frames,
)
from dsde.site.scan import failures, health
from dsde.site.scan.account import camera_zone
from dsde.site.scan.alerts import MOST_SUMMARISED, fault_messages, find_news
from dsde.site.scan.delivery import deliver, enqueue, has_mail
from dsde.site.scan.files import Listing
from dsde.site.scan.health import Fault
from dsde.site.scan.picture_check import PictureCheck
from dsde.site.scan.state import ScanState, note_idle_scan
from dsde.stages.classify.backbones import open_classifier
from dsde.stages.classify.stored import has_classifier
from dsde.stages.detect.detect import with_stored_method
from dsde.stages.ingest.ingest import scoring_while_decoding, take_in
from dsde.stages.ingest.plan import IngestPlan, NothingUsableError, checked_rotation, skip_entry, survey
from dsde.stages.ingest.space import NoSpaceError
from dsde.stages.pipeline import bring_up_to_date, run_stage
from dsde.store.cube import Cube
from dsde.store.lock import writing
from dsde.store.models import Model
from dsde.store.recordings import Recording
from dsde.store.runs import REPORT, Run, run_folder
from dsde.store.unreadable import note_unreadable
from dsde.store.versions import digest
from dsde.store.workspace import Workspace

log = logging.getLogger("dsde")

Summary = dict[str, Any]
CurrentSettings = Callable[[], CameraSettings]

_ADDED_UP = (
    *("added_recordings", "added_frames", "skipped", "damaged", "announced", "new_incidents"),
    *("dropped_frames", "dropped_picture_bytes", "dropped_result_bytes"),
)
_TIDY_SECONDS = 3600  # between passes of retention over the whole workspace
_LATE_UPLOAD_WAIT_SECONDS = 900
_MOST_INTERRUPTED = 3  # scans in a row, before that is a fault


def scan_camera(name: str, current: CurrentSettings, shared: LazyCluster) -> Summary:
    """`current` gives the settings as they are at that moment."""
    camera = current()
    run_folder(camera.run)
    workspace = Workspace(camera.workspace)
    try:
        if cause := failures.why_unwritable(workspace):
            raise InputError(cause)
        try:
            return _Scan(name, camera, current, shared).run()
        except DamagedStoreError as error:
            log.warning("%s; repairing", str(error).partition("; run ")[0])
            with writing(workspace), shared.use():
                dsde.verify(workspace.location)
                repair_noted_damage(workspace)
                # Frames that cannot be repaired must not stop every later scan.
                drop_frames(Cube.open(workspace), lost_recordings(workspace))
                repair_noted_damage(workspace)
                return _Scan(name, camera, current, shared).run()
    except BusyError:
        raise
    except Exception as error:
        failures.note_failure(name, camera, error)
        raise


def joined_summaries(earlier: Summary, later: Summary) -> Summary:
    """Of two scans of one camera."""
    if not earlier or "failed" in (earlier["status"], later["status"]):
        return later
    sums = {key: earlier[key] + later[key] for key in _ADDED_UP if key in earlier and key in later}
    sums["new_incidents"] = sums["new_incidents"][-MOST_SUMMARISED:]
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


class _Scan:
    def __init__(
        self, name: str, camera: CameraSettings, current: CurrentSettings, shared: LazyCluster
    ) -> None:
        self.name, self.current, self.shared = name, current, shared
        self.workspace = Workspace(camera.workspace)
        self.work = self.workspace.location
        self.camera = _with_models_method(camera)
        self.state = ScanState()
        self.postponed = 0  # files for which there was no room yet
        self.summary: Summary = {"status": "unchanged", "added_recordings": 0, "added_frames": 0}
        self.summary |= {
            "skipped": [],
            "damaged": [],
            "refreshed": False,
            "announced": 0,
            "new_incidents": [],
        }

    @property
    def limits(self) -> RetentionSettings:
        return RetentionSettings.parse(self._options(RetentionSettings))

    def run(self) -> Summary:
        listing = self._look()
        if not self._has_work(listing):
            note_idle_scan(self.workspace, self.state)
        else:
            with writing(self.workspace):
                # Meanwhile another scan may have finished, or a page may have saved a rule.
                before, self.camera = self.camera, _with_models_method(self.current())
                if ScanState.read(self.workspace) != self.state or self.camera.footage != before.footage:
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
        del self.summary["new_incidents"][:-MOST_SUMMARISED]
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
        if listing.ready or listing.unlisted or has_mail(self.camera, state):
            return True
        if state.error or state.interrupted or failures.failure_noted_elsewhere(self.workspace):
            return True
        if cube is None:
            return False
        if (listing.is_thorough and self.camera.relist_hours) or state.camera not in (None, self.name):
            return True
        return self._faults(cube, listing).keys() != state.faults.keys() or (
            self._is_ready(cube)
            and (
                self._fingerprint(cube) != state.finished
                or self._tidying_is_due()
                or bool(without_growing(cube, frames_to_drop(cube, self.limits, quick=True)))
            )
        )

    def _bring_up_to_date(self, listing: Listing) -> None:
        state, before = self.state.begun(self.workspace, self.camera.run), Cube.find(self.workspace)
        if before is not None:
            checked_rotation(before, IngestSettings.parse(self._options(IngestSettings)))
            if self._is_ready(before):
                self._prune(before, is_first=True)  # which makes the room that the rest needs
            self._note_start(before)
        self._check_phrases()
        refused = self._ingest(listing)
        cube = Cube.find(self.workspace)
        state.started, state.camera, state.folder = (
            state.started or time.time(),
            self.name,
            folder_name(self.camera.workspace),
        )
        if cube is not None and self._is_ready(cube) and self._fingerprint(cube) != state.finished:
            self._run_stages(cube)
        self._check_health(cube, listing)
        state.error = state.failing_since = None
        listing.save(cube, refused)
        if has_mail(self.camera, state):
            state.save(self.workspace)  # first, so that what is sent is never queued again under another id
            self._add(deliver(self.workspace, self.camera, state))
        if cube is not None and self._is_ready(cube):
            self._prune(cube, is_first=False)
            state.finished = self._fingerprint(cube)
        state.last_scan, state.interrupted = time.time(), 0
        state.save(self.workspace)
        failures.forget_failure_elsewhere(self.workspace)
        failures.keep_reserve(self.workspace)
        if listing.is_thorough and self.camera.relist_hours:
            remove_unfinished(self.workspace)

    def _note_start(self, cube: Cube) -> None:
        """A scan that is killed can announce nothing, so the next ones count such scans."""
        state = self.state
        if state.camera not in (None, self.name):
            log.warning("%s: goes on in %s, where it was named '%s'", self.name, self.work, state.camera)
        killed, state.interrupted = state.interrupted, state.interrupted + 1
        if killed < _MOST_INTERRUPTED:
            state.save(self.workspace)
            return
        cause = f"the last {killed} were killed before they finished, most often for lack of memory"
        fault = Fault(state.last_scan or time.time(), cause)
        failures.announce_failure(self.name, self.camera, self.workspace, state, fault, cube)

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

    def _fingerprint(self, cube: Cube) -> str:
        run = Run.find(self.workspace, self.camera.run)
        return digest(
            self._settings_fingerprint(cube),
            digest(self.workspace.names("verdicts")),
            noted_damage(self.workspace),
            cube.fingerprint,
            bool(self.camera.model or Model.locate(self.workspace, self.camera.method)),
            run and [run.record.fingerprint, run.record.as_json()["stages"]],
            run and any(self.workspace.sizes(run.key(REPORT)).values()),
        )

    # The stages

    def _check_phrases(self) -> None:
        if any(rule.kind == "looks" for rule in self.camera.rules or []):
            from dsde.stages.incidents.looks import check_phrases

            check_phrases(self.camera.rules or [], self.workspace, self.camera.run, self.camera)

    def _ingest(self, listing: Listing) -> set[str]:
        """Returns the paths that were offered and not taken."""
        self._add({"skipped": [skip_entry(*each) for each in listing.unlisted]})
        self.postponed = 0
        if not listing.ready:
            return set()
        options = IngestSettings.parse(self._options(IngestSettings))
        try:
            plan = survey([self.camera.footage], self.workspace, options, sources=listing.ready)
            must_wait = self._would_cut_an_incident(plan)
            for file in [each for each in plan.new if must_wait or not listing.is_unchanged(each.source)]:
                plan.new.remove(file)
                listing.postpone(file.source)
            if not (plan.new or plan.cube.recordings):
                return set()
            with self.shared.use():
                taken = run_stage("ingest", partial(self._take_what_fits, plan, options, listing))
        except NothingUsableError as error:
            taken, cube = {"skipped": error.skipped}, Cube.find(self.workspace)
            note_unreadable(self.workspace, error.unreadable, cube.frames if cube else 0)
        self._add({key: taken[key] for key in _ADDED_UP if key in taken})
        return {entry["path"] for entry in (*taken["skipped"], *taken.get("passed_over", []))}

    def _would_cut_an_incident(self, plan: IngestPlan) -> bool:
        """Whether these are only late uploads, which can wait a while for the recording that comes next."""
        if not (plan.new and plan.cube.recordings and (last := plan.cube.recordings[-1]).clock):
            return False
        waited = time.time() - (self.state.last_arrival or 0)
        return (
            all(file.clock and file.clock.instant < last.began and not file.start for file in plan.new)
            and waited < max(_LATE_UPLOAD_WAIT_SECONDS, 2 * last.duration)
            and start_of_what_goes_on(plan.cube) < plan.cube.frames
        )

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
        from dsde.site.rescore.candidate import refuse_to_overwrite

        camera, state = self.camera, self.state
        settings = dict(camera) | {"rules": camera.rules or []}
        refuse_to_overwrite(self.workspace, camera.run, camera)
        self._note_new_model()
        with self.shared.use():
            done = bring_up_to_date(
                self.work,
                camera.run,
                settings,
                model=camera.model,
                classifier=camera.classifier,
                keep_scored=not state.rescoring,
                instead={} if camera.model else {"fit": partial(self._fit, cube)},
            )
        state.rescoring = False
        self.summary |= {key: done["detect"][key] for key in ("events", "detections")}
        self.summary |= {
            "status": "updated",
            "incidents": done["incidents"]["incidents"],
            "report": done["report"],
        }
        if "classify" in done:
            self.summary["classes"] = done["classify"]["events"]
        run = Run.open(self.workspace, camera.run)
        promoted = [run.record.promoted] if run.record.promoted else []
        news = find_news(
            self.name,
            camera,
            run,
            state,
            digest(self._settings_fingerprint(cube), camera.announce, *promoted),
        )
        enqueue(self.workspace, camera, state, news.messages)
        self._add({"new_incidents": news.incidents})
        blind = health.blind_rules(camera, cube, run)
        if blind.keys() - state.blind_rules.keys():
            state.faults.pop("rules", None)  # so that it is announced again, with the new one
        state.blind_rules = blind

    def _stored_model(self) -> Model | None:
        return None if self.camera.model else find_sound_model(self.workspace, self.camera.method)

    def _needs_refit(self, model: Model | None) -> bool:
        # Parsed, so that a setting that is newer than the model counts as its default.
        wanted = FitSettings.parse(self._options(FitSettings))
        return model is not None and FitSettings.parse(model.attrs["settings"]) != wanted

    def _note_new_model(self) -> None:
        """Saved first: once the model is replaced, nothing else shows that the results are stale."""
        state, home, refit = self.state, self.camera.model, self._needs_refit(self._stored_model())
        if refit or state.model != home:
            run = Run.find(self.workspace, self.camera.run)
            is_promoted = (
                run and run.record.promoted and run.record.model_home == (home and Workspace(home).location)
            )
            state.rescoring = state.rescoring or refit or (state.finished is not None and not is_promoted)
            state.model = home
            state.save(self.workspace)

    def _fit(self, cube: Cube) -> None:
        options, model = self._options(FitSettings), self._stored_model()
        if model is None or self._needs_refit(model):
            dsde.fit(self.work, **options)
        elif _refresh_is_due(model, cube, self.camera):
            try:
                self.summary["refreshed"] |= dsde.fit(self.work, refresh=True, **options)["fitted"]
            except InputError as error:
                log.warning("%s: the model was not refreshed: %s", self.name, error)

    # Health

    def _faults(self, cube: Cube | None, listing: Listing) -> dict[str, Fault]:
        state, now = self.state, time.time()
        faults = health.footage_faults(self.camera, cube, state, listing, now)
        # Silence counts only once it has been watched, so that a scan of an old archive raises no alarm.
        if cube is not None and now - (state.started or now) <= health.silence_limit(self.camera, cube):
            faults.pop("stopped", None)
        return faults | health.rule_faults(state.blind_rules, state, now)

    def _check_health(self, cube: Cube | None, listing: Listing) -> None:
        state, check = self.state, None
        first = state.checked_to if state.checked_to is not None else state.announce_from
        if cube is not None and first < cube.frames:
            health.note_arrivals(cube, state, first, time.time())
            (check := PictureCheck.read(self.workspace)).update(cube, first, self.camera.fault_seconds)
        faults = self._faults(cube, listing)
        if check is not None:
            faults = {name: fault for name, fault in faults.items() if name not in health.PICTURE_FAULTS}
            faults |= {check.fault: Fault(check.since)} if check.fault else {}
        state.checked_to = cube.frames if cube else 0
        if (noted := failures.failure_noted_elsewhere(self.workspace)) and noted.undelivered < len(
            noted.destinations
        ):
            state.faults = noted.faults | state.faults  # so that its end is announced too
        messages = fault_messages(self.name, self.camera, state, faults, camera_zone(self.camera, cube))
        enqueue(self.workspace, self.camera, state, messages)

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

        state, cube = self.state, Cube.open(cube.workspace)
        old = retire_frames(cube, list(filter(can_go, frames_to_drop(cube, self.limits, quick=True))))
        dropped = [{"dropped_frames": sum(each.frames for each in old)}]
        if self._tidying_is_due() and (not is_first or state.announced_to == cube.frames):
            dropped.append(prune_all(self.workspace, self.limits))
            state.retention, state.tidied = digest(self.limits.model_dump(exclude_none=True)), time.time()
        for each in dropped:
            if counts := {key: value for key, value in each.items() if value and key in _ADDED_UP}:
                self._add(counts | {"status": "updated"})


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
