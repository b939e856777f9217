"""What a re-score works on: a workspace, or cameras of a site, each with its live run and settings."""

import json
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self, TypeVar

from dsde.errors import InputError
from dsde.footage.polygons import is_inline
from dsde.locations import Location, names_a_site
from dsde.runtime.cluster import LazyCluster
from dsde.settings.classify import names_a_file
from dsde.settings.detect import DetectSettings
from dsde.settings.rescore import RescoreSettings
from dsde.settings.site import CameraSettings, Site
from dsde.site.config import open_site
from dsde.stages.classify.stored import classifier_used
from dsde.stages.incidents.rules import stored_rules
from dsde.store.runs import Run
from dsde.store.workspace import Workspace

Result = TypeVar("Result")
Values = dict[str, Any]  # of `RescoreSettings` as JSON, and the places `model` and `classifier`


@dataclass(frozen=True)
class Target:
    name: str
    workspace: Workspace
    live: str  # the run that a candidate is compared with, and replaces
    camera: CameraSettings | None = None
    folder: Path = Path()  # of dsde.toml

    def settings(self, live: Run) -> Values:
        """Those that the next scan would use, or else those that made the run."""
        record = live.record
        values = RescoreSettings.pick(record.all_settings())
        # The workspace keeps the networks' weights, and the files that they came from may have gone.
        values |= {"describer": None, "backbone": None, "rules": stored_rules(live)}
        if self.camera is None:
            used = record.classifier and classifier_used(self.workspace, record.classifier.id)
            return as_values(values) | {"model": record.model_home, "classifier": used}
        written = RescoreSettings.pick(dict(self.camera))
        if "method" not in self.camera.model_fields_set:
            del written["method"]
        written["rules"] = written["rules"] or []
        classes = {"object_classes": written["object_classes"] or values.get("object_classes")}
        places = {"model": self.camera.model, "classifier": self.camera.classifier}
        return with_full_paths(as_values(values | written | classes), self.folder) | places


def as_values(values: Mapping[str, Any]) -> Values:
    """Every setting, checked."""
    options = RescoreSettings.parse(values)
    tables: Values = {"rules": options.rules and [rule.written() for rule in options.rules]}
    tables["floor"] = options.floor and options.floor.written()
    return dict(json.loads(json.dumps(options.model_dump(mode="json") | tables)))


def changes_given(settings: Mapping[str, Any], model: Location | None, classifier: Location | None) -> Values:
    """What the user asks for, in a form that means the same later and from another folder."""
    options = as_values({"detector": "inherited", **settings})  # so that its options may be given alone
    # After detect, None means "as the run has it".
    names = [
        name for name, value in settings.items() if value is not None or name in DetectSettings.model_fields
    ]
    changes = {name: options[name] for name in names}
    if options["floor"]:  # a rules file may hold one
        changes["floor"] = options["floor"]
    for name, place in (("model", model), ("classifier", classifier)):
        if place is not None:
            changes[name] = str(place) if "://" in str(place) else str(Path(place).expanduser().resolve())
    return with_full_paths(changes, Path.cwd())


def with_full_paths(values: Values, folder: Path) -> Values:
    def full(path: str) -> str:
        return str(folder / Path(path).expanduser())

    placed = dict(values)
    for name in values.keys() & {"include", "exclude"}:
        placed[name] = [each if is_inline(each) else full(each) for each in values[name]]
    for name in values.keys() & {"backbone", "detector", "describer"}:
        if values[name] and names_a_file(values[name], folder):
            placed[name] = full(values[name])
    return placed


@dataclass(frozen=True)
class Targets:
    each: list[Target]
    site: Site | None = None

    @classmethod
    def open(
        cls, work: Location, cameras: str | Iterable[str] | None = None, against: str = "default"
    ) -> Self:
        if names_a_site(work):
            site = open_site(work)
            chosen = site.chosen([cameras] if isinstance(cameras, str) else cameras)
            targets = []
            for name, each in chosen.items():
                live = each.run if against == "default" else against
                targets.append(Target(name, Workspace(each.workspace), live, each, site.path.parent))
            return cls(targets, site)
        if cameras:
            raise InputError(
                f"{work}: is one camera's workspace; to choose cameras, give the site's dsde.toml"
            )
        workspace = Workspace(work)
        Run.open(workspace, against)
        return cls([Target(Path(workspace.location).name, workspace, against)])

    def cluster(self, workers: int | None, scheduler: str | None) -> LazyCluster:
        if self.site is not None and workers is None and scheduler is None:
            workers, scheduler = self.site.settings.workers, self.site.settings.scheduler
        return LazyCluster(workers, scheduler)

    def side_by_side(self, work: Callable[[Target], Result]) -> dict[str, Result]:
        if len(self.each) == 1:
            return {target.name: work(target) for target in self.each}
        pool = ThreadPoolExecutor(self.site.settings.cameras_at_once if self.site else 1)
        try:
            futures = {target.name: pool.submit(copy_context().run, work, target) for target in self.each}
            return {name: future.result() for name, future in futures.items()}
        except Exception:
            pool.shutdown(cancel_futures=True)
            raise
        finally:
            pool.shutdown(wait=False, cancel_futures=True)  # Ctrl-C waits for no camera
