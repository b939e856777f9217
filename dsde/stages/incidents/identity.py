"""Ids that outlive a run's tables.

Every id that was ever given is kept with its reason, frames and place. An incident takes the id of the
entry that it overlaps best, so it keeps its id when its edges move, it grows, or its rule is renamed.
"""

import base64
import hashlib
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dsde.boxes import shared_areas, sides
from dsde.errors import DamagedStoreError
from dsde.stages.incidents.subjects import Floats, area
from dsde.store.run_folders import INCIDENT_IDS
from dsde.store.runs import Run
from dsde.store.tables import PERIOD_FRAMES

_PAGE_FRAMES = 16 * PERIOD_FRAMES
_KEPT = ("reason", "start_frame", "end_frame", "extent", "rule")
_BRIEFEST_FRAMES = 25  # a briefer act, such as a crossing, is matched as if it lasted this long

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


def share_ids(source: Run, target: str, frames: range) -> None:
    """Let the incidents of the run `target` in these frames take the ids that `source` gave to their acts."""
    other = replace(source, name=target)
    for number in range(max(0, _page(frames.start) - 1), _page(frames.stop) + 1):
        if (given := _read(source, number)).keys() - (own := _read(other, number)).keys():
            source.workspace.write_json(_key(other, number), given | own)


def _page(frame: int) -> int:
    return frame // _PAGE_FRAMES


def _key(run: Run, page: int) -> str:
    return f"{INCIDENT_IDS}/{run.name}/{page:08d}.json"


def _read(run: Run, page: int) -> dict[str, Entry]:
    with suppress(DamagedStoreError):  # an unchanged incident gets its first id again
        return dict(run.workspace.read_json(_key(run, page)))
    return {}


def _reach(entry: Entry) -> Floats:
    """Its first and last frame and its extent. A brief act's are widened, as a new run may shift it."""
    start, end, extent = entry["start_frame"], entry["end_frame"], np.array(entry["extent"], float)
    lacking = max(0, _BRIEFEST_FRAMES - (end - start + 1)) / 2
    margin = lacking / _BRIEFEST_FRAMES * sides(extent).max() / 2
    return np.r_[start - lacking, end + lacking, extent + margin * np.array([-1, -1, 1, 1])]


def _best_matches(incidents: Sequence[Entry], entries: dict[str, Entry]) -> dict[int, str]:
    """One to one, by overlap in time and in the picture. The whole path counts, as its peak can move."""
    names = sorted(entries, key=lambda name: _reach(entries[name])[0])
    reasons, rules = (
        np.array([entries[name].get(key) for name in names], object) for key in ("reason", "rule")
    )
    reaches = np.array([_reach(entries[name]) for name in names]).reshape(-1, 6)
    starts, ends, extents = reaches[:, 0], reaches[:, 1], reaches[:, 2:]
    latest_end = np.maximum.accumulate(ends)
    pairs = []
    for position, incident in enumerate(incidents):
        reach = _reach(incident)
        start, end, extent = reach[0], reach[1], reach[2:]
        near = np.arange(np.searchsorted(latest_end, start), np.searchsorted(starts, end, "right"))
        # Classes and unusual acts have no rule, and nor has an entry of format 2.
        same = np.where(
            pd.isna(rules[near]), reasons[near] == incident["reason"], rules[near] == incident["rule"]
        )
        near = near[same & (ends[near] >= start)]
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
