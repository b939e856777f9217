"""Settings of rescore: those of every stage that works on stored footage."""

from typing import Any

from dsde.settings.base import shortened
from dsde.settings.classify import ClassifySettings
from dsde.settings.describe import DescribeSettings
from dsde.settings.detect import DetectSettings
from dsde.settings.incidents import IncidentSettings


class RescoreSettings(IncidentSettings, ClassifySettings, DescribeSettings, DetectSettings):
    pass


def change_in_words(name: str, before: Any, after: Any) -> str:
    if name != "rules":
        return f"{name}: {shortened(str(before))} -> {shortened(str(after))}"
    old, new = ({rule["name"]: rule | {"id": None} for rule in rules or []} for rules in (before, after))
    changes = [
        f"added {rule}" if rule not in old else f"changed {rule}"
        for rule in new
        if new[rule] != old.get(rule)
    ]
    changes += [f"removed {rule}" for rule in old if rule not in new]
    return f"rules: {shortened(', '.join(changes), 200) or 'the same'}"
