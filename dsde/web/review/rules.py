"""The Rules page: a camera's rules, floor and excluded areas, and saving them in the user's file."""

import threading
from dataclasses import dataclass
from typing import Annotated, Any

from fastapi import APIRouter, Body
from fastapi.responses import Response
from pydantic import BaseModel, Field

from dsde.errors import InputError
from dsde.footage.polygons import is_inline
from dsde.footage.zones import watched_pixels
from dsde.pictures.drawing import jpeg
from dsde.settings.floor import Floor
from dsde.settings.incidents import KEYS, Rule, RulesFile, parse_rules, read_rules_file
from dsde.settings.points import write_points
from dsde.settings.rule_files import RulesHome, write_rules_file
from dsde.stages.incidents import rule_ids
from dsde.stages.incidents.looks import check_phrases
from dsde.stages.incidents.obstacles import known_classes
from dsde.stages.incidents.phrases import READY, Ready
from dsde.stages.incidents.rules import Rulebook, stored_floor, stored_rules
from dsde.stages.incidents.views import Views
from dsde.store.versions import digest
from dsde.web.review import rule_preview
from dsde.web.review.routing import CAMERA, TheCamera, TheSite
from dsde.web.review.site import Camera, GoneError, Site
from dsde.web.review.updating import update_run

router = APIRouter(prefix=CAMERA + "/rules")

_saving = threading.Lock()


class Drawn(BaseModel):
    """`earlier_names` has each rule's name in the file, so that a renamed one keeps its comments.

    With no `floor` the camera's stays, and null removes it.
    """

    rules: list[dict[str, Any]] = Field(max_length=1000)
    floor: dict[str, Any] | None = None
    exclude: list[str] = Field([], max_length=200)
    earlier_names: list[str | None] = []
    version: str = ""


@dataclass(frozen=True)
class Written:
    """What the user's files say now."""

    rules: list[Rule]
    floor: Floor | None
    exclude: list[str]
    home: RulesHome | None  # None for a workspace that is reviewed by itself

    @classmethod
    def read(cls, site: Site, camera: Camera) -> "Written":
        if site.config is not None:
            home = RulesHome.find(site.config, camera.name)
            return cls(*home.read(), home.excluded(), home)
        run = camera.now().results.run
        exclude = list(run.record.settings.get("exclude", []))
        if site.rules is not None and site.rules.is_file():
            return cls(*read_rules_file(site.rules), exclude, None)
        rules = [rule.model_copy(update={"id": ""}) for rule in stored_rules(run)]
        return cls(rules, stored_floor(run), exclude, None)

    @property
    def version(self) -> str:
        rules = sorted(rule.model_dump_json() for rule in self.rules)
        return digest(rules, self.floor and self.floor.written(), sorted(self.exclude))

    def file(self, site: Site) -> str:
        return str(self.home.file if self.home else site.rules or "the run")

    def floor_of(self, drawn: Drawn) -> Floor | None:
        if "floor" not in drawn.model_fields_set:
            return self.floor
        return None if drawn.floor is None else Floor.parse(drawn.floor, "floor")


@router.get("")
def stored(site: TheSite, camera: TheCamera) -> dict[str, Any]:
    return _describe(site, camera, Written.read(site, camera))


@router.get("/version")
def get_version(site: TheSite, camera: TheCamera) -> dict[str, str]:
    return {"version": Written.read(site, camera).version}


def _describe(site: Site, camera: Camera, written: Written) -> dict[str, Any]:
    results = camera.now().results
    described = {
        "rules": [rule.written() for rule in _identified(camera, written.rules)],
        "floor": written.floor and written.floor.written(),
        "exclude": [each for each in written.exclude if is_inline(each)],
        "version": written.version,
        "file": written.file(site),
        "shared_with": written.home.shared_with if written.home else [],
        "width": None,
        "height": None,
    }
    if not results.exist:
        return described
    first, latest = results.cube.recordings[0], results.cube.recordings[-1]
    classes = known_classes(results.record)
    return described | {
        "width": latest.width,
        "height": latest.height,
        "first": [first.width, first.height],  # the picture of what names none
        "views": Views.open(results.run).numbers,
        "classes": ["person", "vehicle"] if classes is None else sorted(classes),
        "kinds": {kind: {"seconds": keys.seconds, "severity": keys.severity} for kind, keys in KEYS.items()},
        "phrases": [_starter(each) for each in READY] if results.record.describer else [],
    }


def _starter(ready: Ready) -> dict[str, Any]:
    unlike = [ready.unlike] if ready.unlike else []
    return {
        "name": ready.name.capitalize(),
        "like": [ready.like],
        "unlike": unlike,
        "measured": ready.measured,
    }


def _identified(camera: Camera, rules: list[Rule]) -> list[Rule]:
    results = camera.now().results
    last = stored_rules(results.run) if results.exist else []
    return rule_ids.identify(rules, last, rule_ids.known_rules(camera.workspace))


def _as_written(camera: Camera, rules: list[Rule], old: list[Rule]) -> list[Rule]:
    """With ids only where the file has them, or where a rule has changed too much to be recognised."""
    kept = {rule.id for rule in old}
    plain = [rule if rule.id in kept else rule.model_copy(update={"id": ""}) for rule in rules]
    for _ in rules:
        found = _identified(camera, plain)
        lost = [at for at, rule in enumerate(rules) if rule.id and rule.id != found[at].id]
        if not lost:
            break
        plain[lost[0]] = rules[lost[0]]
    return plain


@router.get("/views/{view}.jpg")
def get_view(camera: TheCamera, view: int) -> Response:
    """The empty scene."""
    if (background := Views.open(camera.now().results.run).background(view)) is None:
        raise GoneError(f"this camera has no view {view}")
    return Response(jpeg(background.to_rgb(), 85), media_type="image/jpeg")


@router.post("/preview")
def post_preview(site: TheSite, camera: TheCamera, drawn: Drawn) -> dict[str, Any]:
    floor = Written.read(site, camera).floor_of(drawn)
    return rule_preview.preview(camera, parse_rules(drawn.rules), floor, [*map(_area, drawn.exclude)])


@router.post("/grid")
def post_grid(camera: TheCamera, floor: Annotated[dict[str, Any] | None, Body(embed=True)] = None) -> Any:
    return rule_preview.grid(camera, None if floor is None else Floor.parse(floor, "floor"))


@router.post("/matches")
def post_matches(camera: TheCamera, rule: Annotated[dict[str, Any], Body(embed=True)]) -> Any:
    return rule_preview.matches(camera, *parse_rules([rule]))


def _area(corners: str) -> Rule:
    return Rule.parse({"name": "area", "kind": "zone", "zone": corners}, "excluded area")


@router.post("/add")
def add(site: TheSite, camera: TheCamera, rule: Annotated[dict[str, Any], Body(embed=True)]) -> Any:
    """Save one more rule, such as a search, beside whatever the file now has."""
    now = stored(site, camera)
    return save(
        site, camera, Drawn(rules=[*now["rules"], rule], exclude=now["exclude"], version=now["version"])
    )


@router.post("")
def save(site: TheSite, camera: TheCamera, drawn: Drawn) -> dict[str, Any]:
    """Write the file, and start applying the rules to the stored tracks."""
    with _saving:
        old, results = Written.read(site, camera), camera.now(fresh=True).results
        if drawn.version != old.version:
            raise InputError(f"{old.file(site)}: has changed since this page read it")
        new = RulesFile(_as_written(camera, parse_rules(drawn.rules), old.rules), old.floor_of(drawn))
        cube, first = results.cube, results.cube.recordings[0]
        Rulebook.open(cube, results.run, *new)  # refuses what was drawn on some other picture
        check_phrases(new.rules, camera.workspace, camera.run)
        exclude = [each for each in old.exclude if each in drawn.exclude or not is_inline(each)]
        exclude += [write_points(_area(each).corners) for each in drawn.exclude if each not in old.exclude]
        changed = exclude if exclude != old.exclude else None
        if changed:  # refuses what a scan would
            include, areas = results.record.settings.get("include", []), [*filter(is_inline, changed)]
            watched_pixels(include, areas, (first.height, first.width), (cube.height, cube.width))

        def write() -> None:
            if old.home is not None:
                old.home.write(new, drawn.earlier_names, changed)
            elif site.rules is not None:  # a run in an object store remembers its rules, and has no file
                write_rules_file(site.rules, new, drawn.earlier_names)

        camera.job.start(lambda: _apply(site, camera, new, changed), first=write)
        return _describe(site, camera, Written(*new, exclude, old.home))


def _apply(site: Site, camera: Camera, new: RulesFile, exclude: list[str] | None) -> dict[str, Any]:
    job, changes, first, note = camera.job, new._asdict(), "incidents", None
    with job.writing(camera.workspace):
        job.advance("Applying the rules", 0.3)
        if exclude is not None and site.config is not None:
            note = "The next scan applies the excluded areas."
        elif exclude is not None:
            job.advance("Scoring again with the excluded areas", 0.1)
            changes, first = changes | {"exclude": exclude}, "detect"
            note = "Give `dsde run` the same --exclude to keep the excluded areas."
        update_run(site, camera, changes, first=first)
    return {"note": note}
