"""Why a rule cannot fire, or can only in part. Each cause is in words that follow the rule's name."""

from dsde.settings.base import nearest_name
from dsde.settings.incidents import Rule
from dsde.stages.incidents.classes import ANIMAL, NOTHING, PERSON, THING, VEHICLE, members
from dsde.stages.incidents.kinds.table import KINDS
from dsde.stages.incidents.scene import Scene
from dsde.stages.incidents.views import UNSURE
from dsde.store.run_record import RunRecord
from dsde.store.tables import UNKNOWN_OBJECT

_RECENT_RECORDINGS = 200
_PATROL_SECONDS = 3600  # a view that has not come round for this long is no longer watched


def has_a_place(rule: Rule) -> bool:
    """Whether it holds in only one view of a camera that turns."""
    return bool(rule.zone or rule.line) or rule.in_metres


def obstacle(rule: Rule, scene: Scene) -> str | None:
    """Why the rule cannot fire on the latest footage; None if it can."""
    latest = scene.cube.recordings[-1]
    for names in filter(None, (rule.object, rule.other)):
        if (missing := _missing_classes(names, scene.run.record)) == names:
            return _no_such_class(missing[0], scene.run.record, "it lists nothing")
    if rule.hours and latest.clock is None:
        return f"has hours, so it skips footage with no clock, such as {latest.name}"
    if has_a_place(rule) and not _is_in_view(rule.view, scene):
        return f"was drawn on view {rule.view}, and the camera now looks elsewhere; draw it again"
    if rule.in_metres and rule.view != scene.ground_view:
        return f"is in metres, which are known in view {scene.ground_view} and not in its own; draw a floor"
    if rule.kind == "down" and not scene.run.record.describer and scene.estimate.sideways:
        return (
            "cannot work on this footage, in which figures are wider than they are tall; "
            "if the camera is on its side, set rotate = 90 or 270"
        )
    return KINDS[rule.kind].obstacle(rule, scene)


def caveat(rule: Rule, scene: Scene) -> str | None:
    """What a reader of its results should know."""
    record, found = scene.run.record, []
    if missing := _missing_classes([*rule.object, *rule.other], record):
        found.append(_no_such_class(missing[0], record, "it goes by its other classes"))
    recent = scene.cube.recordings[-_RECENT_RECORDINGS:] if rule.hours else ()
    if unknown := [each.name for each in recent if each.clock is None]:
        found.append(f"has hours, so it skips footage with no clock, such as {unknown[-1]}")
    if has_a_place(rule) and len(scene.views.numbers) > 1:
        found.append(f"applies only in view {rule.view} of this camera's {len(scene.views.numbers)}")
    if rule.in_metres and scene.floor is None:
        found.append("uses a scale estimated from people's heights; give a [floor] to measure it")
    return "; it also ".join(found) or None


def known_classes(record: RunRecord) -> set[str] | None:
    """Those that the run's tracks can have; None if its detector did not record them."""
    known: set[str] = set()
    if describer := record.describer:
        own = record.stage_settings.get("describe", {}).get("object_classes") or []
        known |= {*describer.get("classes", [PERSON, VEHICLE, ANIMAL, THING, NOTHING, *own])}
    if detector := record.detector:
        if not (classes := detector.get("objects") or detector.get("classes")):
            return None
        known |= {*classes, UNKNOWN_OBJECT}
    return {name.lower() for name in known}


def _missing_classes(names: list[str], record: RunRecord) -> list[str]:
    known = known_classes(record)
    return [] if known is None else [name for name in names if not members([name]) & known]


def _no_such_class(name: str, record: RunRecord, result: str) -> str:
    if not (known := known_classes(record)):
        return "names a class, so it lists nothing until the run has a --detector or a --describer"
    hint = f"did you mean '{nearest_name(name, sorted(known))}'?"
    return f"names the class '{name}', which no track of this run can have, so {result}; {hint}"


def _is_in_view(view: int, scene: Scene) -> bool:
    views, frames = scene.views, scene.run.record.frames
    if view not in views.numbers or len(views.numbers) == 1:
        return view in views.numbers
    _, recent = views.scored(max(0, frames - round(_PATROL_SECONDS * scene.cube.recordings[-1].fps)), frames)
    return view in recent or bool((recent == UNSURE).all())
