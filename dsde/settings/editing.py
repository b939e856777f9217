"""Changes rules, floors and lists in a TOML file that a person wrote, and leaves the rest as they wrote it.

tomlkit counts the comment above a table as the end of the table before. Its own appending would part that
comment from its table, and its deleting would lose it, so both are done here by other means.
"""

import codecs
import os
import re
import shutil
import uuid
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from functools import reduce
from operator import getitem
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.exceptions import TOMLKitError
from tomlkit.items import AoT, Array, Table

from dsde.errors import InputError
from dsde.settings.floor import Floor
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
    """A changed entry stays in its place, and no comment is lost."""
    document, table = table_at(text, place)
    if not isinstance(entries := table.get(name), Array):
        _assign(table, {name: values})
        return tomlkit.dumps(document)
    comments, new = _comments(entries), [each for each in values if each not in entries]
    gone = [position for position, entry in enumerate(entries) if entry not in values]
    while gone and new:
        entries[gone.pop(0)] = new.pop(0)
    for position in reversed(gone):
        del entries[position]
    entries.extend(new)
    lost = "".join(f"{comment}\n" for comment in (Counter(comments) - Counter(_comments(entries))).elements())
    entries.trivia.trail += lost
    return tomlkit.dumps(document)


def _comments(entries: Array) -> list[str]:
    found = re.findall(r"""\"(?:[^"\\]|\\.)*"|'[^']*'|(#.*)""", entries.as_string())
    return [each for each in found if each]


def with_floor(text: str, place: Place, floor: Floor | None) -> str:
    document, owner = table_at(text, place)
    values, table = floor.written() if floor else {}, owner.get("floor")
    if table is not None and floor is not None:
        old = Floor.parse(table.unwrap()).written()
        for field in set(table) - set(values):
            del table[field]
        _assign(table, {field: value for field, value in values.items() if old.get(field) != value})
    elif isinstance(table, Table) and not table.is_super_table():
        _mark_deleted(table)
    elif table is not None:
        del owner["floor"]
    elif floor is not None and not place:
        return f"{text.rstrip()}\n\n[floor]\n{tomlkit.dumps(values)}".lstrip("\n")
    elif floor is not None:
        _assign(owner, {"floor": _inline(values)})
    return _without_deleted(document)


def with_settings(text: str, place: Place, values: Mapping[str, Any]) -> str:
    """Each value is as TOML would give it, and None removes its key."""
    for name, value in sorted(values.items(), key=lambda pair: pair[0] == "rules"):
        if name == "floor":
            text = with_floor(text, place, value and Floor.parse(value))
        elif name != "rules":
            text = _with_value(text, place, name, value)
        else:
            if isinstance(table_at(text, place)[1].get(name), str):
                text = _with_value(text, place, name, None)
            are_tables = isinstance(value, list)
            text = with_rules(text, place, parse_rules(value) if are_tables else [])
            text = text if are_tables else _with_value(text, place, name, value)
    return text


def _with_value(text: str, place: Place, name: str, value: Any) -> str:
    document, table = table_at(text, place)
    if value is not None:
        _assign(table, {name: _inline(value) if isinstance(value, dict) else value})
    elif name in table:
        del table[name]
    return tomlkit.dumps(document)


def _mark_deleted(table: Table) -> None:
    for field in list(table):
        del table[field]
    table.comment(_DELETED)


def _without_deleted(document: tomlkit.TOMLDocument) -> str:
    return re.sub(rf"(?m)^.*{_DELETED}\n\n?", "", tomlkit.dumps(document))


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
            _mark_deleted(tables[at])
        else:
            del tables[at]
    return _with_new_rules(_without_deleted(document), place, new)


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


def replace_file(file: Path, text: str, check: Callable[[Path], object] | None = None) -> None:
    """Keeps the file's encoding, line ends, owner and permissions. `check` may refuse a draft beside it."""
    real = file.resolve()
    old = real.read_bytes() if real.exists() else b""
    mark = next((each for each in _MARKS if old.startswith(each)), b"")
    codec = _MARKS.get(mark, "utf-8")
    data = mark + (text.replace("\n", "\r\n") if "\r\n".encode(codec) in old else text).encode(codec)
    if data == old:
        return
    draft = file.with_name(f".{file.name}.draft")  # beside the file, since its paths are relative
    try:
        _write_whole(draft, data, 0o600 if old else 0o666)  # it may hold a webhook's token
        if check is not None:
            check(draft)
        if not real.exists() or _take_owner_and_mode(draft, real):
            shutil.move(draft, real)
        else:
            with real.open("r+b") as opened:
                opened.write(data)
                opened.truncate()
    except InputError as error:
        raise InputError(str(error).replace(str(draft), str(file))) from None
    except OSError as error:
        raise InputError(f"{file}: cannot be written ({error.strerror})") from None
    finally:
        with suppress(OSError):
            draft.unlink()


def _write_whole(file: Path, data: bytes, mode: int) -> None:
    """On Linux it has no name until it is on disk, so that a kill meanwhile leaves nothing."""

    def write(descriptor: int) -> None:
        with open(descriptor, "wb", closefd=False) as opened:
            opened.write(data)
        os.fsync(descriptor)

    file.unlink(missing_ok=True)
    with suppress(AttributeError, OSError), ExitStack() as stack:
        stack.callback(os.close, descriptor := os.open(file.parent, os.O_TMPFILE | os.O_WRONLY, mode))
        stack.callback(os.close, folder := os.open(file.parent, os.O_RDONLY))
        write(descriptor)
        os.link(f"/proc/self/fd/{descriptor}", file.name, dst_dir_fd=folder)
        return
    file.touch(mode, exist_ok=False)
    with file.open("wb") as opened:
        write(opened.fileno())


def _take_owner_and_mode(draft: Path, original: Path) -> bool:
    """False if the original is another user's, and can only stay so by being written in place."""
    wanted, own = original.stat(), draft.stat()
    if (wanted.st_uid, wanted.st_gid) != (own.st_uid, own.st_gid):
        try:
            os.chown(draft, wanted.st_uid, wanted.st_gid)
        except PermissionError:
            return False
    shutil.copymode(original, draft)
    return True
