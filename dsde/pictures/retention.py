"""Drops the report's old pictures and sections, from the page too. The caller holds the workspace's lock."""

import errno
import json
import re
from collections.abc import Collection
from dataclasses import replace

from dsde.pictures.rendering import FORMAT_1_FOLDER
from dsde.pictures.sections import OF_PICTURES, Item, Sections, file_of, stored_starts
from dsde.store.cube import Cube
from dsde.store.judged import judged_incidents
from dsde.store.runs import REPORT, Run
from dsde.store.verdicts import CONFIRMED

_PAGE_DATA = re.compile(rb'(?<=id="data">)(.*?)(?=</script>)', re.DOTALL)


def picture_bytes(run: Run) -> list[tuple[int, int]]:
    """For each stretch with pictures to drop, oldest first: the frame at which it stops, and their bytes."""
    sections = Sections.open(run)
    if not sections.entries and (size := _format_1_bytes(run)):
        return [(run.record.frames, size)]
    entries = [each for each in sections.entries if each["stop"] > sections.pictures_from]
    return [(each["stop"], each["picture_bytes"]) for each in entries if each["picture_bytes"]]


def drop_pictures(run: Run, before_frame: int) -> int:
    """Drop those of what ends before this frame, but for confirmed incidents. Gives the bytes freed."""
    sections, freed = Sections.open(run), 0
    if before_frame <= sections.pictures_from:
        return 0
    if not sections.entries and before_frame >= run.record.frames and (freed := _format_1_bytes(run)):
        run.workspace.remove(run.key(FORMAT_1_FOLDER))
        run.workspace.remove(run.key(REPORT))
    since, sections.pictures_from = sections.pictures_from, before_frame
    judged = judged_incidents(Cube.open(run.workspace), run, since, before_frame)
    confirmed = set(judged.incident[judged.verdict == CONFIRMED])
    for entry in [each for each in sections.entries if each["start"] < before_frame and each["stop"] > since]:
        if entry["picture_bytes"] or entry["undrawn"]:
            section = sections.read(entry)
            sections.remove(entry, section)
            items = [_after_dropping(item, range(since, before_frame), confirmed) for item in section.items]
            section = replace(section, items=items)
            try:
                sections.add(section, entry["level"], entry)
            except OSError as error:
                if error.errno != errno.ENOSPC:
                    raise
                run.workspace.remove(run.key(file_of(entry["start"])))
                sections.add(section, entry["level"])
            freed += entry["bytes"] - next(
                each["bytes"] for each in sections.entries if each["start"] == entry["start"]
            )
    _save(sections)
    if freed:
        _trim_page(sections, range(since, before_frame), confirmed)
    return freed


def drop_sections(run: Run, before_frame: int) -> None:
    """Remove the sections that end by this frame."""
    sections = Sections.open(run)
    old = [entry for entry in sections.entries if entry["stop"] <= before_frame]
    for entry in old:
        sections.remove(entry, sections.read(entry))
        run.workspace.remove(run.key(file_of(entry["start"])))
    if old:
        _save(sections)
        _trim_page(sections, range(0), ())


def _after_dropping(item: Item, dropped: range, confirmed: Collection[str]) -> Item:
    if item["endFrame"] not in dropped or item.get("incident") in confirmed:
        return item
    return {name: value for name, value in item.items() if name not in OF_PICTURES}


def _format_1_bytes(run: Run) -> int:
    return sum(run.workspace.sizes(run.key(FORMAT_1_FOLDER)).values())


def _save(sections: Sections) -> None:
    if sections.entries or not stored_starts(sections.run):  # else the next report mends them first
        sections.save()


def _trim_page(sections: Sections, dropped: range, confirmed: Collection[str]) -> None:
    """The page has its own copy of some items and their pictures, as JSON."""
    workspace, key = sections.run.workspace, sections.run.key(REPORT)
    if not (sections.entries and workspace.exists(key)):
        return
    page = workspace.read_bytes(key)
    workspace.remove(key)  # first, since the disk may be full
    try:
        head, content, tail = _PAGE_DATA.split(page, maxsplit=1)
        data, first = json.loads(content), sections.entries[0]["start"]
        data["sections"] = [each for each in data["sections"] if each["start"] >= first]
        items = (each for each in data["items"] if each["endFrame"] >= first)
        data["items"] = [_after_dropping(item, dropped, confirmed) for item in items]
    except (ValueError, KeyError, TypeError):  # the next report writes it again
        return
    workspace.write_bytes(
        key, head + json.dumps(data, separators=(",", ":")).replace("<", "\\u003c").encode() + tail
    )
