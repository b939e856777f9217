"""Saves a camera's rules, floor and excluded areas in the file that its user keeps them in."""

import tomllib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import getitem
from pathlib import Path
from typing import Any, Self

from dsde.errors import InputError
from dsde.settings.editing import Place, replace_file, with_floor, with_list, with_rules
from dsde.settings.floor import Floor
from dsde.settings.incidents import RulesFile, parse_rules, read_rules_file, read_toml
from dsde.settings.site import read_site
from dsde.text import read_text


@dataclass(frozen=True)
class RulesHome:
    """Where a camera of a dsde.toml has its rules. One that inherits the defaults gets a copy of its own."""

    config: Path
    camera: str
    rules_file: Path | None  # the one that the camera itself names
    shared_with: list[str]  # the other cameras that read that file

    @classmethod
    def find(cls, config: Path, camera: str) -> Self:
        read_site(config, only=camera).chosen([camera])  # which names any mistake in the file
        values = read_toml(config)

        def file_of(table: dict[str, Any]) -> Path | None:
            named = table.get("rules")
            return config.parent / Path(named).expanduser() if isinstance(named, str) else None

        own = file_of(values["cameras"][camera])
        files = {name: file_of(values.get("defaults", {}) | each) for name, each in values["cameras"].items()}
        same = [name for name, file in files.items() if own and file and file.resolve() == own.resolve()]
        return cls(config, camera, own, [name for name in same if name != camera])

    @property
    def file(self) -> Path:
        return self.rules_file or self.config

    def read(self) -> RulesFile:
        """As the files have them now."""
        settings = read_site(self.config, only=self.camera).chosen([self.camera])[self.camera]
        return RulesFile(settings.rules or [], settings.floor)

    def excluded(self) -> list[str]:
        """As they are written."""
        values = read_toml(self.config)
        written = (values.get("defaults", {}) | values["cameras"][self.camera]).get("exclude", [])
        return [written] if isinstance(written, str) else list(written)

    def write(
        self, new: RulesFile, names: Sequence[str | None] = (), exclude: list[str] | None = None
    ) -> None:
        """`names` has each rule's name in the file, if that is another. `exclude` is the whole new list."""
        old, place = self.read(), ("cameras", self.camera)
        text = before = read_text(self.config)
        values = tomllib.loads(text)
        own, defaults = values["cameras"][self.camera], values.get("defaults", {})
        if exclude is not None:
            text = with_list(text, place, "exclude", exclude)
        # A floor is one camera's, so it goes into a shared file only if it is there already.
        in_file = self.rules_file is not None and (
            read_rules_file(self.rules_file).floor is not None or not (self.shared_with or "floor" in own)
        )
        copied = self.rules_file is None and (new.rules != old.rules or new.floor != old.floor)
        copied &= "rules" not in own and isinstance(defaults.get("rules"), str)
        if self.rules_file is None and (new.rules != old.rules or copied):
            text = with_rules(text, place, new.rules, names)
        if new.floor is None and "floor" in defaults:
            raise InputError(f"{self.config}: the floor is under [defaults]; remove it there")
        if (not in_file and (new.floor != old.floor or copied)) or (new.floor is None and "floor" in own):
            text = with_floor(text, place, new.floor)
        if self.rules_file is None:
            _check(self.config, text, place, new, before)
        else:
            write_rules_file(self.rules_file, RulesFile(new.rules, new.floor if in_file else None), names)
        replace_file(self.config, text)


def write_rules_file(file: Path, new: RulesFile, names: Sequence[str | None] = ()) -> None:
    before = read_text(file) if file.exists() else ""
    text = with_floor(with_rules(before, (), new.rules, names), (), new.floor)
    _check(file, text, (), new, before)
    replace_file(file, text)


def _check(file: Path, text: str, place: Place, new: RulesFile, before: str) -> None:
    """Refuse an edit that does not read back as it was meant, or that changed anything else."""

    def parts(text: str) -> tuple[dict[str, Any], dict[str, Any]]:
        values = tomllib.loads(text)
        table = reduce(getitem, place, values)
        return {name: table.pop(name) for name in ("rules", "floor", "exclude") if name in table}, values

    try:
        (own, rest), (_, rest_before) = parts(text), parts(before)
        own = rest.get("defaults", {}) | own
        rules = own.get("rules", [])
        same = isinstance(rules, str) or (
            sorted(parse_rules(rules), key=str) == sorted(new.rules, key=str)
            and (Floor.parse(own["floor"]) if "floor" in own else None) == new.floor
        )
    except (tomllib.TOMLDecodeError, InputError):
        same = False
    if not same or rest != rest_before:
        raise InputError(f"{file}: its layout is not one that can be edited here; edit it by hand")
