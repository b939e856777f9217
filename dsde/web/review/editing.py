"""Changes rules and lists in a TOML file that a person wrote, and leaves the rest as they wrote it.

tomlkit counts the comment above a table as the end of the table before. Its own appending would part that
comment from its table, and its deleting would lose it, so both are done here by other means.
"""

import codecs
import os
import re
import shutil
import uuid
from collections.abc import Callable, Sequence
from functools import reduce
from operator import getitem
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.exceptions import TOMLKitError
from tomlkit.items import AoT, Array, Table

from dsde.errors import InputError
from dsde.settings.incidents import Rule, parse_rules

Place = tuple[str, ...]  # the keys that lead to a table; none for the top of the file

_MARKS = {codecs.BOM_UTF8: "utf-8", codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}
_DELETED = f"deleted-{uuid.uuid4().hex}"


def table_at(text: str, place: Place) -> tuple[tomlkit.TOMLDocument, Any]:
    try:
        document = tomlkit.parse(text if text.endswith("\n") or not text else text + "\n")
        return document, reduce(getitem, place, document)
    except TOMLKitError as error:
        raise InputError(f"the file cannot be edited here: {error}") from None


def with_list(text: str, place: Place, name: str, values: list[str]) -> str:
    document, table = table_at(text, place)
    if isinstance(entries := table.get(name), Array):
        for position in reversed(range(len(entries))):
            if entries[position] not in values:
                del entries[position]
        entries.extend([each for each in values if each not in entries])
    else:
        _assign(table, {name: values})
    return tomlkit.dumps(document)


def with_rules(text: str, place: Place, rules: list[Rule], names: Sequence[str | None] = ()) -> str:
    """`names` has each rule's name in the text, if that is another."""
    document, owner = table_at(text, place)
    tables, new = owner.get("rules", []), []
    present = {
        rule.name: (at, rule) for at, rule in enumerate(parse_rules([each.unwrap() for each in tables]))
    }
    for rule, name in zip(rules, [*names, *(rule.name for rule in rules[len(names) :])], strict=False):
        values = rule.written()
        if name not in present:
            new.append(values)
            continue
        at, old = present.pop(name)
        changed = [each for each in Rule.model_fields if old.written().get(each) != values.get(each)]
        changed += ["severity"] * (old.kind != rule.kind)  # its default depends on the kind
        for field in (set(changed) - set(values)) & set(tables[at]):
            del tables[at][field]
        _assign(tables[at], {field: values[field] for field in changed if field in values})
    for at, _ in reversed(present.values()):
        if isinstance(tables, AoT):
            for field in list(tables[at]):
                del tables[at][field]
            tables[at].comment(_DELETED)
        else:
            del tables[at]
    text = re.sub(rf"(?m)^.*{_DELETED}\n\n?", "", tomlkit.dumps(document))
    return _with_new_rules(text, place, new)


def _with_new_rules(text: str, place: Place, new: list[dict[str, Any]]) -> str:
    document, owner = table_at(text, place)
    tables, header = owner.get("rules"), tomlkit.key([*place, "rules"]).as_string()
    added = "".join(f"\n[[{header}]]\n{tomlkit.dumps(values)}" for values in new)
    last = _last_value(tables[-1] if isinstance(tables, AoT) else owner)
    if isinstance(tables, Array):
        tables.extend(map(_inline, new))
    elif last is not None and (new or tables):
        last.trivia.trail += added
    elif not place:
        return (text + added).lstrip("\n")
    elif new or "rules" in document.get("defaults", {}):  # with none of its own, it would have those
        tables = tomlkit.array()
        tables.extend(map(_inline, new))
        _assign(owner, {"rules": tables})
    return tomlkit.dumps(document)


def _inline(values: dict[str, Any]) -> Any:
    table = tomlkit.inline_table()
    table.update(values)
    return table


def _last_value(table: Any) -> Any:
    """Of a table with its own header. Text added to its `trail` comes before the next comment."""
    if not isinstance(table, Table) or table.is_super_table():
        return None
    values = [item for key, item in table.value.body if key and not isinstance(item, Table | AoT)]
    return values[-1] if values else None


def _assign(table: Any, values: dict[str, Any]) -> None:
    for name, value in sorted(values.items(), key=lambda pair: pair[0] not in table):
        if name not in table and (last := _last_value(table)) is not None:
            last.trivia.trail += f"{last.trivia.indent}{name} = {tomlkit.item(value).as_string()}\n"
        else:
            table[name] = value


def replace_file(file: Path, text: str, check: Callable[[Path], object]) -> None:
    """Keeps the file's encoding, line ends and permissions, and leaves it alone unless `check` passes."""
    real = file.resolve()
    old = real.read_bytes() if real.exists() else b""
    mark = next((each for each in _MARKS if old.startswith(each)), b"")
    codec = _MARKS.get(mark, "utf-8")
    data = mark + (text.replace("\n", "\r\n") if "\r\n".encode(codec) in old else text).encode(codec)
    if data == old:
        return
    draft = file.with_name(f".{uuid.uuid4().hex}.toml")  # beside the file, since its paths are relative
    try:
        draft.touch(0o600 if old else 0o666)  # it may hold a webhook's token
        with draft.open("wb") as opened:
            opened.write(data)
            opened.flush()
            os.fsync(opened.fileno())
        if old:
            shutil.copymode(real, draft)
        check(draft)
        shutil.move(draft, real)
    except InputError as error:
        raise InputError(str(error).replace(str(draft), str(file))) from None
    except OSError as error:
        raise InputError(f"{file}: cannot be written ({error.strerror})") from None
    finally:
        draft.unlink(missing_ok=True)
