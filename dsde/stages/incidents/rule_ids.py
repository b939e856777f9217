"""A rule's identity, which outlives its name, its shape and its place in the file.

A workspace keeps every rule that it has applied, the latest first. A rule with no `id` of its own takes that
of the kept rule which it most resembles.
"""

from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from difflib import SequenceMatcher
from itertools import count

import numpy as np

from dsde.boxes import overlaps
from dsde.errors import DamagedStoreError, InputError
from dsde.settings.incidents import Rule, id_of_name
from dsde.store.workspace import Workspace

KNOWN = "rule-ids.json"

_MOST_KNOWN = 1000
_NOT_THE_TEST = {"name", "id", "severity", "list"}
_LEAST_LIKENESS = 0.5


def known_rules(workspace: Workspace) -> list[Rule]:
    with suppress(DamagedStoreError, InputError, KeyError, TypeError):  # the runs still hold those in force
        return [Rule.parse(table) for table in workspace.read_json(KNOWN)["rules"]]
    return []


def remember(workspace: Workspace, rules: Sequence[Rule], last: Sequence[Rule]) -> None:
    before = known_rules(workspace)
    if (known := _one_for_each_id([*rules, *last, *before])[:_MOST_KNOWN]) != before:
        workspace.write_json(KNOWN, {"rules": [rule.written() for rule in known]})


def identify(rules: Sequence[Rule], last: Sequence[Rule], known: Sequence[Rule] = ()) -> list[Rule]:
    """`rules`, each with its id. `last` were in force until now, and `known` at some time."""
    ids = {position: rule.id for position, rule in enumerate(rules) if rule.id}
    earlier = [*last, *known]

    def match(candidates: Sequence[Rule], likeness: Callable[[Rule, Rule], float]) -> None:
        taken = set(ids.values())
        pairs = [
            (-likeness(rule, old), position, order, old.id)
            for position, rule in enumerate(rules)
            for order, old in enumerate(candidates if position not in ids else ())
            if old.id not in taken
        ]
        for score, position, _, id in sorted(pairs):
            if -score >= _LEAST_LIKENESS and position not in ids and id not in taken:
                ids[position] = id
                taken.add(id)

    match(earlier, lambda new, old: _same_name(new, old) and _same_test(new, old))
    for candidates in (last, known):
        match(candidates, _same_test)  # before the name, so that verdicts stay where two names are swapped
        match(candidates, _same_name)
    match(last, _resemblance)
    for position, rule in enumerate(rules):
        if position not in ids:
            ids[position] = _unused_id(rule.name, {*ids.values(), *(old.id for old in earlier)})
    return [_as(rule, ids[position]) for position, rule in enumerate(rules)]


def _as(rule: Rule, id: str) -> Rule:
    return rule.model_copy(update={"id": id})


def _one_for_each_id(rules: Sequence[Rule]) -> list[Rule]:
    first: dict[str, Rule] = {}
    for rule in rules:
        first.setdefault(rule.id, rule)
    return list(first.values())


def _unused_id(name: str, taken: Collection[str]) -> str:
    return next(id for n in count() if (id := id_of_name(f"{name}\n{n}" if n else name)) not in taken)


def _same_name(new: Rule, old: Rule) -> bool:
    return new.name.casefold() == old.name.casefold()


def _same_test(new: Rule, old: Rule) -> bool:
    return all(value == getattr(old, key) for key, value in vars(new).items() if key not in _NOT_THE_TEST)


def _resemblance(new: Rule, old: Rule) -> float:
    """Of a rule that was both renamed and changed: the same kind, with much the same place or words."""
    if new.kind != old.kind or (new.object and old.object and not {*new.object} & {*old.object}):
        return 0.0
    if {new.direction, old.direction} in ({"left", "right"}, {"up", "down"}):
        return 0.0
    if any(_has_limit(new, key) != _has_limit(old, key) for key in ("above", "more_than")):
        return 0.0
    if new.kind == "looks":
        return _shared_words(" ".join(new.like), " ".join(old.like)) - 0.25
    bounds = [_bounds(rule) for rule in (new, old)]
    if bounds[0] is not None and bounds[1] is not None:
        return float(overlaps(bounds[0], bounds[1])) + 0.2 * _shared_words(new.name, old.name)
    return _LEAST_LIKENESS + 0.2 * _shared_words(new.name, old.name)


def _has_limit(rule: Rule, key: str) -> bool:
    return getattr(rule, key) is not None


def _shared_words(one: str, other: str) -> float:
    return SequenceMatcher(None, one.casefold().split(), other.casefold().split()).ratio()


def _bounds(rule: Rule) -> np.ndarray | None:
    """The box round its line or zone, with a margin that gives a level line an area."""
    if not (points := rule.ends or rule.corners):
        return None
    low, high = np.min(points, axis=0), np.max(points, axis=0)
    margin = 0.2 * np.hypot(*(high - low))
    return np.r_[low - margin, high + margin]
