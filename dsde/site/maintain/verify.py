"""The verify stage: read everything that a workspace says it holds."""

import logging
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

from dsde.errors import BusyError, DamagedStoreError, DsdeError
from dsde.locations import Location
from dsde.runtime.cluster import cluster, run_tasks
from dsde.runtime.repair import DAMAGE_KEY, note_damage
from dsde.store.arrays import METADATA, ChunkIndex, StoredArray
from dsde.store.blocks import block_chunks
from dsde.store.catalogue import HEAD
from dsde.store.cube import CUBE_KEY, Cube
from dsde.store.lock import writing
from dsde.store.models import Model, model_names
from dsde.store.records import SCAN_STATE, read_compressed
from dsde.store.runs import RECORD, Run, run_folder
from dsde.store.view import read_view_chunk, view_chunk_key, view_chunks
from dsde.store.workspace import UNFINISHED_SUFFIX, Workspace

# What to note if it fails, and the read that tries it.
Check = tuple[dict[str, Any], Callable[[], object]]

_CHECKS_PER_TASK = 128


def verify(work: Location, *, workers: int | None = None, scheduler: str | None = None) -> dict[str, Any]:
    """Check every stored file against its checksum, and note what is damaged for the next run to repair.

    Args:
        work: The workspace: a folder or an s3:// address.
        workers: Local workers. Default: one a core.
        scheduler: The address of a Dask scheduler to use instead.

    Returns:
        How many files were `checked`, and those `damaged`, each with its `path` and `cause`.

    Example:
        >>> dsde.verify("work")["damaged"]
        []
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
    of_results = [*_model_checks(workspace), *_run_checks(workspace), *_verdict_checks(workspace)]
    return [*_cube_checks(Cube.open(workspace)), *of_results]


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
    for record in (HEAD, SCAN_STATE) if workspace.exists(SCAN_STATE.key) else (HEAD,):
        entry = {"kind": "record", "record": [record.key, record.copy_key]}
        yield {**entry, "key": record.key}, partial(record.read_original, workspace)
        if workspace.exists(record.copy_key):  # format 1 has none
            yield {**entry, "key": record.copy_key}, partial(read_compressed, workspace, record.copy_key)
    for key in catalogue.index_keys():
        yield {"kind": "index", "key": key}, partial(read_compressed, workspace, key)
    for page in catalogue.pages:
        yield {"kind": "page", "key": page.key}, partial(read_compressed, workspace, page.key)
        yield {"kind": "timing", "key": page.timing_key}, partial(workspace.read_arrow, page.timing_key)
    for each in catalogue.latest:
        yield {"kind": "timing", "key": each.timing_key}, partial(workspace.read_json, each.timing_key)
    depth = cube.block_frames
    for block in sorted(
        {each for start, stop in cube.kept for each in range(start // depth, -(-stop // depth))}
    ):
        with suppress(DamagedStoreError):  # of a page, which is listed above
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
        entry = {"kind": "run", "run": name}
        try:
            run = Run.find(workspace, name)
        except DamagedStoreError:
            run = None
        yield {**entry, "key": f"{run_folder(name)}/{RECORD}"}, partial(Run.find, workspace, name)
        sizes = workspace.sizes(run_folder(name))
        tables = set(run.files() if run else (key for key in sizes if ".parquet" in key and "/." not in key))
        for key in sorted(tables):
            yield {**entry, "key": key}, partial(workspace.read_arrow, key)
        for key in sorted(sizes.keys() - tables - {f"{run_folder(name)}/{RECORD}"}):
            if not key.endswith(UNFINISHED_SUFFIX):
                yield {"kind": "derived", "key": key}, partial(_read_derived, workspace, key)


def _read_derived(workspace: Workspace, key: str) -> None:
    """A page, a picture, or a part that is not yet in the tables: all are made again if they are absent."""
    if key.endswith(".parquet") and workspace.exists(key):
        workspace.read_arrow(key)
        return
    with suppress(FileNotFoundError):
        data = workspace.read_bytes(key)
        if not data.strip(b"\0") or (key.endswith(".html") and b"</html>" not in data[-64:]):
            raise workspace.damaged(key, "is corrupt")


def _verdict_checks(workspace: Workspace) -> Iterator[Check]:
    for name in workspace.names("verdicts"):
        key = f"verdicts/{name}"
        read = workspace.read_arrow if name.endswith(".parquet") else workspace.read_json
        yield {"kind": "verdict", "key": key}, partial(read, key)
