"""The verify stage: read everything that a workspace says it holds."""

import logging
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from dsde.errors import BusyError, DamagedStoreError, DsdeError
from dsde.locations import Location
from dsde.runtime.cluster import cluster, run_tasks
from dsde.runtime.repair import DAMAGE_KEY, note_damage
from dsde.store.arrays import METADATA, ChunkIndex, StoredArray
from dsde.store.blocks import block_chunks
from dsde.store.catalogue import HEAD_COPY_KEY, HEAD_KEY, read_compressed, read_head, read_main_head
from dsde.store.cube import CUBE_KEY, Cube
from dsde.store.lock import writing
from dsde.store.models import Model, model_names
from dsde.store.parts import Part, list_parts, read_part
from dsde.store.runs import DETECTIONS, EVENTS, RECORD, Run, parts_folder, run_folder
from dsde.store.view import read_view_chunk, view_chunk_key, view_chunks
from dsde.store.workspace import Workspace

# What to note if it fails, and the read that tries it.
Check = tuple[dict[str, Any], Callable[[], object]]

_CHECKS_PER_TASK = 128


def verify(work: Location, *, workers: int | None = None, scheduler: str | None = None) -> dict[str, Any]:
    """Check every chunk and table against its checksum, and note what is damaged for the next run to repair.

    Returns `checked`, a count of files, and `damaged`, each with its `path` and `cause`.
    """
    workspace = Workspace(work)
    checks = _checks(workspace)
    calls = [(checks[i : i + _CHECKS_PER_TASK],) for i in range(0, len(checks), _CHECKS_PER_TASK)]
    with cluster(workers, scheduler) as client:
        damage = [entry for found in run_tasks(client, _try_each, calls, "Verifying") for entry in found]
    if damage or workspace.exists(DAMAGE_KEY):
        damage = _confirm_and_note(workspace, damage)
    damaged = [{"path": workspace.url(entry["key"]), "cause": entry["cause"]} for entry in damage]
    return {"checked": len(checks), "damaged": damaged}


def _checks(workspace: Workspace) -> list[Check]:
    return [*_cube_checks(Cube.open(workspace)), *_model_checks(workspace), *_run_checks(workspace)]


def _confirm_and_note(workspace: Workspace, damage: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Look again under the lock: what a writer was replacing or pruning meanwhile only seemed missing."""
    suspects = {entry["key"] for entry in damage}
    try:
        with writing(workspace):
            damage = _try_each([check for check in _checks(workspace) if check[0]["key"] in suspects])
            note_damage(workspace, damage)
    except BusyError:
        raise
    except (DsdeError, OSError) as error:  # a read-only or full disk
        logging.getLogger("dsde").warning("cannot note the damage for repair: %s", error)
    return damage


def _try_each(checks: list[Check]) -> list[dict[str, Any]]:
    damage = []
    for entry, read in checks:
        try:
            read()
        except DamagedStoreError as error:
            damage.append({**entry, "cause": "missing" if " is missing;" in str(error) else "corrupt"})
    return damage


def _chunk_check(array: StoredArray, index: ChunkIndex, **entry: Any) -> Check:
    return {**entry, "key": array.chunk_key(index)}, partial(array.read_padded, index)


def _cube_checks(cube: Cube) -> Iterator[Check]:
    workspace = cube.workspace
    catalogue = cube.recordings
    yield {"kind": "head", "key": HEAD_KEY}, partial(read_main_head, workspace)
    if "pages" in read_head(workspace):  # format 1 has no copy
        yield {"kind": "head", "key": HEAD_COPY_KEY}, partial(read_compressed, workspace, HEAD_COPY_KEY)
    for key in catalogue.index_keys():
        yield {"kind": "index", "key": key}, partial(read_compressed, workspace, key)
    for page in catalogue.pages:
        yield {"kind": "page", "key": page.key}, partial(read_compressed, workspace, page.key)
        yield {"kind": "timing", "key": page.timing_key}, partial(workspace.read_arrow, page.timing_key)
    for each in catalogue.latest:
        yield {"kind": "timing", "key": each.timing_key}, partial(workspace.read_json, each.timing_key)
    for block in range(cube.luma.grid[0]):
        for array, present in ((cube.luma, cube.has_luma(block)), (cube.chroma, cube.has_chroma(block))):
            for index in block_chunks(array, block) if present else ():
                yield _chunk_check(array, index, kind="frames", block=block)
    key = f"{CUBE_KEY}/{METADATA}"
    yield {"kind": "view", "key": key}, partial(workspace.read_json, key)
    for chunk in view_chunks(cube):
        yield {"kind": "view", "key": view_chunk_key(*chunk)}, partial(read_view_chunk, workspace, *chunk)


def _model_checks(workspace: Workspace) -> Iterator[Check]:
    for method in model_names(workspace):
        record = f"{Model.locate(workspace, method)}/{METADATA}"
        yield {"kind": "model", "model": method, "key": record}, partial(Model.open, workspace, method)
        try:
            arrays = Model.open(workspace, method).arrays.values()
        except DamagedStoreError:
            continue
        for array in arrays:
            yield from (_chunk_check(array, index, kind="model", model=method) for index in array.indices())


def _run_checks(workspace: Workspace) -> Iterator[Check]:
    for name in workspace.names("runs"):
        if not workspace.names(f"runs/{name}"):
            continue
        entry, parts = {"kind": "run", "run": name}, set[Part]()
        for scoring in workspace.names(parts_folder(name)):
            parts.update(list_parts(workspace, parts_folder(name, scoring)))
        yield {**entry, "key": f"{run_folder(name)}/{RECORD}"}, partial(Run.find, workspace, name)
        try:
            run = Run.find(workspace, name)
        except DamagedStoreError:
            run = None
        if run is not None:
            parts.update(run.parts())
            for key in (run.key(DETECTIONS), run.key(EVENTS)):
                yield {**entry, "key": key}, partial(workspace.read_arrow, key)
        for part in sorted(parts, key=lambda part: part.key):
            yield {**entry, "key": part.key}, partial(read_part, workspace, part)
