"""Mending what `verify` noted. Frames come back from their sources; results are made again."""

import logging
from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np

from dsde.errors import DamagedStoreError, InputError
from dsde.frames import Frame
from dsde.runtime.frames import decode_again, reopen, source_of, timing_again
from dsde.runtime.progress import track
from dsde.store.blocks import write_frames
from dsde.store.cube import Cube
from dsde.store.models import Model
from dsde.store.recordings import Recording
from dsde.store.records import CopiedRecord
from dsde.store.runs import RECORD, run_folder
from dsde.store.versions import FORMAT_VERSION
from dsde.store.workspace import Workspace
from dsde.wording import counted

DAMAGE_KEY = "damage.json"
_NOT_REPAIRED_HERE = {"model", "verdict"}

log = logging.getLogger("dsde")


def noted_damage(workspace: Workspace) -> list[dict[str, Any]]:
    try:
        return list(workspace.read_json(DAMAGE_KEY)["damage"])
    except DamagedStoreError:  # absent, or itself damaged; `verify` finds it all again
        return []


def note_damage(workspace: Workspace, damage: list[dict[str, Any]]) -> None:
    if damage:
        workspace.write_json(DAMAGE_KEY, {"format_version": FORMAT_VERSION, "damage": damage})
    else:
        workspace.remove(DAMAGE_KEY)


def repair_noted_damage(workspace: Workspace) -> None:
    """Repair all but models, which only `fit` can, and verdicts. The caller holds the workspace's lock."""
    damage = noted_damage(workspace)
    of_kind = defaultdict[str, list[dict[str, Any]]](list)
    for entry in damage:
        of_kind[entry["kind"]].append(entry)
    if set(of_kind) <= _NOT_REPAIRED_HERE:
        return
    for entry in of_kind["record"]:
        try:
            CopiedRecord(*entry["record"]).restore(workspace)
        except DamagedStoreError:  # a scan's state, which the next scan begins again
            workspace.remove(entry["record"][1])
    cube = _restore_catalogue(Cube.open(workspace), {entry["key"] for entry in damage})
    blocks = {entry["block"] for entry in of_kind["frames"] if cube.has_luma(entry["block"])}
    lost = {
        block for each in _beyond_repair(cube, blocks) for block in blocks.intersection(cube.blocks_of(each))
    }
    _restore_blocks(cube, blocks - lost)
    if of_kind["view"]:
        from dsde.store.view import update_view

        update_view(cube, rebuild=True)
    for entry in of_kind["derived"]:
        workspace.remove(entry["key"])
    for entry in of_kind["run"]:
        workspace.remove(entry["key"])
        workspace.remove(f"{run_folder(entry['run'])}/{RECORD}")  # unfinished, until detect mends it
    left = [entry for entry in damage if entry["kind"] in _NOT_REPAIRED_HERE or entry.get("block") in lost]
    if left != damage:
        note_damage(workspace, left)
        log.info("Repaired %s.", counted(len(damage) - len(left), "damaged file"))


def lost_recordings(workspace: Workspace) -> list[Recording]:
    """Those with frames that a repair has left noted as damaged."""
    cube = Cube.open(workspace)
    return _stored_in(cube, {entry["block"] for entry in noted_damage(workspace) if "block" in entry})


def _stored_in(cube: Cube, blocks: set[int]) -> list[Recording]:
    found = {
        each.offset: each for block in sorted(blocks) for each in cube.recordings_in(block) if each.stored
    }
    return list(found.values())


def _beyond_repair(cube: Cube, blocks: set[int]) -> list[Recording]:
    """Those whose source is gone. Their blocks stay noted, and stop only a stage that needs their frames."""
    lost = []
    for recording in _stored_in(cube, blocks):
        try:
            reopen(cube, recording, source_of(cube, recording))
        except InputError as error:
            log.warning("cannot repair damaged frames: %s", error)
            lost.append(recording)
    return lost


def _restore_catalogue(cube: Cube, damaged: set[str]) -> Cube:
    catalogue = cube.recordings
    for page in catalogue.pages:
        if {page.key, page.timing_key} <= damaged:
            raise DamagedStoreError(
                f"{cube.workspace.url(page.key)} is corrupt, and so is its copy; restore it from a backup"
            )
        if page.key in damaged:
            catalogue.restore_page(page)
        if page.timing_key in damaged:
            members = catalogue[page.start : page.stop]
            catalogue.write_timings(page, members, (_timing(cube, each) for each in members))
    for recording in catalogue.latest:
        if recording.timing_key in damaged:
            cube.workspace.write_json(recording.timing_key, _timing(cube, recording))
    if damaged.intersection(catalogue.index_keys()):
        return replace(cube, recordings=catalogue.reindexed()).save()
    return cube


def _timing(cube: Cube, recording: Recording) -> dict[str, Any]:
    try:
        return timing_again(cube, recording)
    except InputError as error:
        log.warning("%s; its frames are taken to be evenly spaced", error)
    times = (np.arange(recording.frames) * recording.duration / recording.frames).round(6).tolist()
    names = [f"{recording.name} ({number})" for number in range(recording.frames)]
    return {"times": times} | ({"files": names, "offered": names} if recording.stills else {})


def _restore_blocks(cube: Cube, blocks: set[int]) -> None:
    """Decode each source once, and write each block as soon as its frames are all there."""
    pending: dict[int, Frame] = {}
    depth = cube.block_frames
    needed = _stored_in(cube, blocks)
    for recording in track(needed, "Repairing") if needed else ():
        looked_at = recording.offset + np.flatnonzero(recording.looked_at)
        numbers = looked_at[np.isin(looked_at // depth, list(blocks))].tolist()
        for number, frame in zip(numbers, decode_again(cube, recording, numbers), strict=False):
            if pending and number // depth != min(pending) // depth:
                write_frames(cube, min(pending) // depth, pending)
                pending = {}
            pending[number] = frame
    if pending:
        write_frames(cube, min(pending) // depth, pending)


def find_sound_model(workspace: Workspace, method: str) -> Model | None:
    """The stored model, unless it is damaged."""
    if any(entry.get("model") == method for entry in noted_damage(workspace)):
        return None
    try:
        return Model.find(workspace, method)
    except DamagedStoreError:
        return None


def forget_model_damage(workspace: Workspace, method: str) -> None:
    if damage := noted_damage(workspace):
        note_damage(workspace, [entry for entry in damage if entry.get("model") != method])
