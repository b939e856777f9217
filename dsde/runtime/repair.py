"""Mending what `verify` noted. Frames come back from their sources; results are made again."""

import logging
from typing import Any

from dsde.errors import DamagedStoreError, InputError
from dsde.frames import Frame
from dsde.runtime.frames import decode_again, reopen, source_of
from dsde.runtime.progress import track
from dsde.store.blocks import write_frames
from dsde.store.cube import Cube
from dsde.store.models import Model
from dsde.store.recordings import Recording
from dsde.store.runs import RECORD, run_folder
from dsde.store.versions import FORMAT_VERSION
from dsde.store.workspace import Workspace

DAMAGE_KEY = "damage.json"

log = logging.getLogger("dsde")


def noted_damage(workspace: Workspace) -> list[dict[str, Any]]:
    return list(workspace.read_json(DAMAGE_KEY)["damage"]) if workspace.exists(DAMAGE_KEY) else []


def note_damage(workspace: Workspace, damage: list[dict[str, Any]]) -> None:
    if damage:
        workspace.write_json(DAMAGE_KEY, {"format_version": FORMAT_VERSION, "damage": damage})
    else:
        workspace.remove(DAMAGE_KEY)


def repair_noted_damage(workspace: Workspace) -> None:
    """Repair all but models, which only `fit` can. The caller holds the workspace's lock."""
    damage = noted_damage(workspace)
    of_kind: dict[str, list[dict[str, Any]]] = {}
    for entry in damage:
        of_kind.setdefault(entry["kind"], []).append(entry)
    if set(of_kind) <= {"model"}:
        return
    cube = Cube.open(workspace)
    for entry in of_kind.get("timing", []):
        _restore_timing(cube, next(each for each in cube.recordings if each.timing_key == entry["key"]))
    blocks = {entry["block"] for entry in of_kind.get("frames", [])}
    lost = _beyond_repair(cube, blocks)
    _restore_blocks(cube, blocks - lost)
    if "view" in of_kind:
        from dsde.store.view import update_view

        update_view(cube, rebuild=True)
    for entry in of_kind.get("run", []):
        workspace.remove(entry["key"])
        workspace.remove(f"{run_folder(entry['run'])}/{RECORD}")  # unfinished, until detect mends it
    left = [entry for entry in damage if entry["kind"] == "model" or entry.get("block") in lost]
    if left != damage:
        note_damage(workspace, left)
        log.info("Repaired %d damaged files.", len(damage) - len(left))


def _beyond_repair(cube: Cube, blocks: set[int]) -> set[int]:
    """The blocks whose source is gone. They stay noted, and stop only a stage that needs their frames."""
    lost: set[int] = set()
    for recording in cube.recordings:
        if recording.stored and (own := blocks.intersection(cube.blocks_of(recording))):
            try:
                reopen(cube, recording, source_of(cube, recording))
            except InputError as error:
                log.warning("cannot repair %d blocks of frames: %s", len(own), error)
                lost |= own
    return lost


def _restore_timing(cube: Cube, recording: Recording) -> None:
    from dsde.footage.decoding import Timing
    from dsde.footage.discovery import Source, find_footage

    source = Source(recording.path, recording.name)
    if recording.stills:
        found = [each for each in find_footage([recording.path])[0] if each.path == recording.path]
        source = Source(recording.path, recording.name, found[0].stills if found else ())
    timing = Timing()
    for decoded in reopen(cube, recording, source):
        timing.note(decoded, source)
    cube.workspace.write_json(recording.timing_key, timing.timing(source))


def _restore_blocks(cube: Cube, blocks: set[int]) -> None:
    """Decode each source once, and write each block as soon as its frames are all there."""
    pending: dict[int, Frame] = {}
    depth = cube.block_frames
    wanted = {
        recording.id: [
            frame
            for block in sorted(blocks.intersection(cube.blocks_of(recording)))
            for frame in range(max(block * depth, recording.offset), min((block + 1) * depth, recording.stop))
        ]
        for recording in cube.recordings
        if recording.stored
    }
    needed = [recording for recording in cube.recordings if wanted.get(recording.id)]
    for recording in track(needed, "Repairing") if needed else ():
        numbers = wanted[recording.id]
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
