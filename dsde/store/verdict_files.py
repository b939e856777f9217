"""Verdicts as files to exchange: the whole log as JSON Lines, or those that stand as a CSV.

A spreadsheet changes dates and long numbers when it saves, so a CSV row carries its entries in one opaque
cell, `record`. Of the other cells only verdict, label and note are read back, as a reviewer's changes.
"""

import base64
import binascii
import json
import os
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import pandas as pd
from pydantic import ValidationError

from dsde.errors import InputError
from dsde.labels.harmless import SAFE, UNSAFE
from dsde.labels.tables import csv_text, parse_table, read_label_text, require
from dsde.locations import Location
from dsde.store.current_verdicts import CurrentVerdicts
from dsde.store.verdict_entries import CONFIRMED, DISMISSED, Entry, as_table, first_cause
from dsde.store.verdicts import CLOCK_ERROR, Verdicts, user_name
from dsde.store.versions import digest
from dsde.store.workspace import Workspace
from dsde.text import read_text

_SHOWN = ["clock", "source", "source_time", "duration", "reason", "verdict", "label", "note", "by", "at"]
_READ = dict.fromkeys(["camera", "verdict", "label", "note", "by", "record"], ())
_RECORD_MARK = "dsde"
_MOST_RECORD_BYTES = 2**20
_SPELLINGS = {"confirm": CONFIRMED, "dismiss": DISMISSED}


@dataclass(frozen=True)
class Imported:
    line: int
    camera: str  # empty in a file of one workspace
    entry: Entry


def write_verdicts(path: Location, logs: Mapping[str, Verdicts]) -> int:
    """Write the logs, by camera name, and return the number of lines. A lone log may have no name."""
    if os.fspath(path).lower().endswith(".csv"):
        table = pd.concat([_rows(camera, log) for camera, log in logs.items()])
        count, data = len(table), csv_text(table).encode("utf-8-sig")  # the mark is for Excel
    else:
        lines = [_line(camera, entry) for camera, log in logs.items() for entry in log.entries()]
        count, data = len(lines), "".join(lines).encode()
    file = Path(path).absolute()
    try:
        Workspace(file.parent).write_bytes(file.name, data)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {(error.strerror or str(error)).lower()}") from None
    return count


def read_verdicts(path: Location) -> list[Imported]:
    """All of an exported file's entries, or an error that names the first bad line."""
    text = "" if Path(path).is_file() and not read_text(path).strip() else read_label_text(path)
    is_csv = text and not text.lstrip().startswith("{")
    return list(_from_csv(text, path) if is_csv else _from_lines(text, path))


def _line(camera: str, entry: Entry) -> str:
    content = ({"camera": camera} if camera else {}) | entry.model_dump(mode="json", exclude_defaults=True)
    return json.dumps(content, ensure_ascii=False, separators=(",", ":")) + "\n"


def _rows(camera: str, log: Verdicts) -> pd.DataFrame:
    entries, said = log.entries(), log.read().table
    undone = {entry.undoes for entry in entries}
    # The standing verdict, and each reviewer's latest word, which holds their note.
    standing, records = set(said.id), dict[str | None, dict[str, Entry]]()
    for entry in (each for each in entries if each.id not in undone):
        records.setdefault(entry.subject, {})["" if entry.id in standing else entry.by] = entry
    table = said[_SHOWN].round({"source_time": 2, "duration": 1})
    table = table.assign(clock=said.clock.str[:19].str.replace("T", " "), at=said["at"].dt.floor("s"))
    table["record"] = [_packed([*records[subject].values()]) for subject in said.subject]
    return table.assign(camera=camera)[["camera", *table.columns]] if camera else table


def _packed(entries: list[Entry]) -> str:
    content = json.dumps([each.model_dump(mode="json", exclude_defaults=True) for each in entries])
    return _RECORD_MARK + base64.b64encode(zlib.compress(content.encode(), 9), b"._").decode().rstrip("=")


def _unpacked(cell: str) -> list[object]:
    data = base64.b64decode(cell.removeprefix(_RECORD_MARK) + "==", b"._")
    return list(json.loads(zlib.decompressobj().decompress(data, _MOST_RECORD_BYTES)))


def _from_lines(text: str, path: Location) -> Iterator[Imported]:
    for number, line in enumerate(text.split("\n"), 1):
        if line.strip():
            try:
                content = json.loads(line)
            except (ValueError, RecursionError):
                raise InputError(f"{path}: line {number} is not a verdict: it is not JSON") from None
            entry = _checked(content, path, number)
            yield Imported(number, str(content.get("camera", "")), entry)


def _from_csv(text: str, path: Location) -> Iterator[Imported]:
    try:
        table = parse_table(text, path, _READ)
    except InputError as error:
        if "has no header" not in str(error):
            raise
        raise InputError(f"{path}: is not a file that `dsde verdicts --export` wrote") from None
    require(table, "record")
    for number, cells in zip(table.index, table.to_dict("records"), strict=True):
        try:
            entries = [_checked(each, path, number) for each in _unpacked(cells["record"])]
            (said,) = CurrentVerdicts(as_table(entries)).table.itertuples()
        except (ValueError, TypeError, RecursionError, binascii.Error, zlib.error):
            raise InputError(
                f"{path}: line {number}: its record is missing or damaged; copy that cell from the export"
            ) from None
        standing = next(each for each in entries if each.id == said.id)
        if changes := _changes(cells, standing, said.note, f"{path}: line {number}"):
            at = max(datetime.now(UTC), standing.at + timedelta(microseconds=1))
            by = cells["by"] if cells.get("by") and _differs(cells["by"], standing.by) else user_name()
            changed: dict[str, Any] = {"note": standing.note * (by == standing.by)} | changes
            changed |= {"id": digest(standing.id, changes), "replaces": standing.id, "at": at, "by": by}
            entries.append(_checked(standing.model_dump() | changed, path, number))
        yield from (Imported(number, cells.get("camera", ""), entry) for entry in entries)


def _changes(cells: dict[str, str], entry: Entry, note: str, place: str) -> dict[str, str | None]:
    """What someone has edited in the spreadsheet."""
    changes: dict[str, str | None] = {}
    verdict = cells.get("verdict", entry.verdict or "").casefold()
    if (verdict := _SPELLINGS.get(verdict, verdict)) not in (CONFIRMED, DISMISSED):
        raise InputError(f"{place}: verdict '{cells['verdict'][:40]}' is neither confirmed nor dismissed")
    if verdict != entry.verdict:  # the old class would teach the opposite
        changes = {"verdict": verdict, "label": entry.label and (UNSAFE if verdict == CONFIRMED else SAFE)}
    if "label" in cells and _differs(cells["label"].casefold(), (entry.label or "").casefold()):
        changes["label"] = cells["label"] or None
    if "note" in cells and _differs(cells["note"], note):
        changes["note"] = cells["note"]
    return changes


def _differs(cell: str, stored: str) -> bool:
    return cell.split() != stored.split()


def _checked(content: object, path: Location, number: int) -> Entry:
    try:
        entry = Entry.model_validate(content)
    except ValidationError as error:
        raise InputError(f"{path}: line {number} is not a verdict: {first_cause(error)}") from None
    if entry.at > datetime.now(UTC) + CLOCK_ERROR:
        raise InputError(
            f"{path}: line {number}: is dated {entry.at:%Y-%m-%d}, in the future; correct its 'at'"
        )
    if entry.clock is not None:
        try:  # a camera's clock is its wall time, with no zone
            entry.clock = datetime.fromisoformat(entry.clock).replace(tzinfo=None).isoformat()
        except ValueError:
            raise InputError(
                f"{path}: line {number}: clock '{entry.clock[:40]}' is not written as 2026-12-20T08:00:00"
            ) from None
    return entry
