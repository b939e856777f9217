"""Ids that outlive a run's tables.

Every id that was ever given is kept with its reason, frames and place. An incident takes the id of the
entry that it overlaps best, so a re-score that moves its edges, or a scan that lengthens it, keeps it.
"""

import base64
import hashlib
from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from dsde.boxes import shared_areas
from dsde.errors import DamagedStoreError
from dsde.stages.incidents.subjects import area
from dsde.store.runs import Run
from dsde.store.tables import PERIOD_FRAMES

FOLDER = "incident-ids"

_PAGE_FRAMES = 16 * PERIOD_FRAMES
_KEPT = ("reason", "start_frame", "end_frame", "extent")

Entry = dict[str, Any]


def give_ids(run: Run, incidents: Sequence[Entry], since: int, free: Collection[str] = ()) -> None:
    """Set each one's `incident`. Ids of what ended before the frame `since` are in use, but for `free`."""
    reach = (-PERIOD_FRAMES, 0, PERIOD_FRAMES)
    numbers = {_page(max(0, each["start_frame"] + shift)) for each in incidents for shift in reach}
    pages = {number: _read(run, number) for number in numbers}
    known = {name: entry for page in pages.values() for name, entry in page.items()}
    open_to = {name: entry for name, entry in known.items() if entry["end_frame"] >= since or name in free}
    names = _best_matches(incidents, open_to)
    for position, incident in enumerate(incidents):
        incident["incident"] = name = names.get(position) or _new_id(incident, known)
        known[name] = {key: incident[key] for key in _KEPT}
    updated: dict[int, dict[str, Entry]] = {number: {} for number in pages}
    for name, entry in known.items():
        updated[_page(entry["start_frame"])][name] = entry
    for number, page in updated.items():
        if page != pages[number]:
            run.workspace.write_json(_key(run, number), page)


def _page(frame: int) -> int:
    return frame // _PAGE_FRAMES


def _key(run: Run, page: int) -> str:
    return f"{FOLDER}/{run.name}/{page:08d}.json"


def _read(run: Run, page: int) -> dict[str, Entry]:
    with suppress(DamagedStoreError):  # an unchanged incident gets its first id again
        return dict(run.workspace.read_json(_key(run, page)))
    return {}


def _best_matches(incidents: Sequence[Entry], entries: dict[str, Entry]) -> dict[int, str]:
    """One to one, by overlap in time and in the picture. The whole path counts, as its peak can move."""
    names = sorted(entries, key=lambda name: entries[name]["start_frame"])
    reasons = np.array([entries[name]["reason"] for name in names], object)
    starts, ends = (np.array([entries[name][key] for name in names]) for key in _KEPT[1:3])
    extents = np.array([entries[name]["extent"] for name in names], float).reshape(-1, 4)
    latest_end = np.maximum.accumulate(ends)
    pairs = []
    for position, incident in enumerate(incidents):
        start, end, extent = (
            incident["start_frame"],
            incident["end_frame"],
            np.array(incident["extent"], float),
        )
        near = np.arange(np.searchsorted(latest_end, start), np.searchsorted(starts, end, "right"))
        near = near[(reasons[near] == incident["reason"]) & (ends[near] >= start)]
        frames = np.minimum(ends[near], end) - np.maximum(starts[near], start) + 1
        frames = frames / (np.maximum(ends[near], end) - np.minimum(starts[near], start) + 1)
        shared, areas = shared_areas(extents[near], extent), area(extents[near])
        fits = shared >= 0.3 * np.minimum(areas, area(extent))
        likeness = frames * shared / (areas + area(extent) - shared)
        pairs += [(-like, position, names[at]) for like, at in zip(likeness[fits], near[fits], strict=True)]
    matched: dict[int, str] = {}
    taken = set()
    for _, position, name in sorted(pairs):
        if position not in matched and name not in taken:
            matched[position] = name
            taken.add(name)
    return matched


def _new_id(incident: Entry, taken: Collection[str]) -> str:
    """It starts with a letter, so that no spreadsheet reads it as a number."""
    seed = repr([incident[key] for key in ("reason", "source", "source_frame", "clock", "extent")]).encode()
    while True:
        seed = hashlib.sha256(seed).digest()
        if (name := "i" + base64.b32encode(seed).decode()[:11].lower()) not in taken:
            return name
