"""SQL over a run's stored Parquet, by DuckDB. What a user typed goes in as parameters only.

Opening a file costs more than reading it, and a month of one camera is hundreds of files. So a process keeps
the few columns that every search reads, and reads again only the files that have changed.
"""

import re
import threading
from collections import OrderedDict
from collections.abc import Hashable, Mapping, Sequence
from contextlib import closing, suppress
from functools import lru_cache
from os import scandir
from typing import TYPE_CHECKING, Any, NamedTuple

import duckdb
import numpy as np
import pyarrow as pa

from dsde.store import tables
from dsde.store.dated_frames import merged_spans
from dsde.store.runs import Run
from dsde.store.workspace import Workspace

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem

KEPT_BYTES = 800_000_000

_SETTINGS: dict[str, Any] = {
    "autoinstall_known_extensions": False,
    "autoload_known_extensions": False,
    "python_enable_replacements": False,
    "enable_external_file_cache": False,  # a scan replaces files
    "memory_limit": "1GB",
    "temp_directory": "",
}
_TERMS_PER_BRACKET = 30
_LISTED_PER_SPAN = 8


class _Kept(NamedTuple):
    rows: pa.Table  # in stored order, with the first frame of each row's `period`
    versions: dict[range, Hashable]  # of each period's file


_kept: OrderedDict[Hashable, _Kept] = OrderedDict()
_kept_lock = threading.Lock()


def select(
    run: Run,
    table: str,
    frames: Sequence[range],
    query: str,
    parameters: Mapping[str, Any] | None = None,
    *,
    optional: Mapping[str, str] | None = None,
) -> pa.Table | None:
    """The answer to `query`, in which `rows` is a table's rows in these frames; None if there is no file.

    `optional` gives the SQL types of columns that older files lack.
    """
    if not (frames := merged_spans(frames)):
        return None
    column = _frame_column(table)
    wanted = joined("OR", [f"{column} BETWEEN {span.start:d} AND {span.stop - 1:d}" for span in frames])
    if sum(map(len, frames)) <= _LISTED_PER_SPAN * len(frames):  # only a list lets it pass over row groups
        wanted = f"{column} IN ({', '.join(str(frame) for span in frames for frame in span)})"
    lacking = ", ".join(f"NULL::{kind} AS {name}" for name, kind in (optional or {}).items())
    padding = f" UNION ALL BY NAME SELECT {lacking} WHERE false" if lacking else ""
    text = f"rows AS (SELECT * FROM stored WHERE {wanted}{padding}) {query}"
    return _from_files(run, table, [*_versions(run, table, frames)], text, parameters)


def kept_columns(run: Run, table: str, frames: Sequence[range], columns: Sequence[str]) -> pa.Table | None:
    """These columns of at least these frames' periods, in stored order. They stay in memory for a while."""
    key, wanted = (run.workspace.location, run.folder, table, *columns), _versions(run, table, frames)
    with _kept_lock:
        rows, versions = _kept.get(key) or (None, {})
    periods = set(run.periods)
    sound = {each: old for each, old in versions.items() if each in periods and wanted.get(each, old) == old}
    if rows is not None and len(sound) < len(versions):
        rows = rows.filter(np.isin(rows["period"], [each.start for each in sound]))
    query = f"rows AS (FROM stored) SELECT {', '.join(columns)}, period FROM rows"
    if new := _from_files(run, table, [each for each in wanted if each not in sound], query):
        rows = tables.join([rows, new]).sort_by("period") if rows else new.combine_chunks()
    if rows is not None:
        with _kept_lock:
            _kept[key] = _Kept(rows, sound | wanted)
            _kept.move_to_end(key)
            size = sum(each.rows.get_total_buffer_size() for each in _kept.values())
            while size > KEPT_BYTES:
                size -= _kept.popitem(last=False)[1].rows.get_total_buffer_size()
    return rows


def joined(operator: str, terms: Sequence[str]) -> str:
    """In brackets, since DuckDB limits the depth of an expression."""
    if len(terms) > _TERMS_PER_BRACKET:
        firsts = range(0, len(terms), _TERMS_PER_BRACKET)
        return joined(operator, [joined(operator, terms[at : at + _TERMS_PER_BRACKET]) for at in firsts])
    return "(" + f" {operator} ".join(terms) + ")"


def _frame_column(table: str) -> str:
    return "end_frame" if table in (tables.TRACKS, tables.EVENTS, tables.INCIDENTS) else "frame"


def _versions(run: Run, table: str, frames: Sequence[range]) -> dict[range, Hashable]:
    """For each period of these frames that has or should have a file, what changes when that is replaced."""
    workspace, folder, listed = run.workspace, run.key(f"{table}.parquet"), dict[str, Hashable]()
    with suppress(FileNotFoundError, NotADirectoryError):  # format 1 has no folder
        if workspace.is_local:
            with scandir(workspace.url(folder)) as entries:
                for entry in entries:
                    with suppress(FileNotFoundError):  # a writer's unfinished file
                        listed[entry.name] = entry.inode(), entry.stat().st_mtime_ns
        else:
            found = workspace.remote("ls", folder, detail=True)
            listed = {each["name"].rpartition("/")[2]: repr(each) for each in found}
    periods = (each for span in frames for each in run.periods_between(span.start, span.stop))
    names = {each: tables.period_file("", table, each.start).rpartition("/")[2] for each in periods}
    is_required, state = table in tables.ALWAYS_PRESENT, run.record.fingerprint
    return {each: listed.get(name, state) for each, name in names.items() if is_required or name in listed}


def _from_files(
    run: Run, table: str, periods: Sequence[range], text: str, parameters: Mapping[str, Any] | None = None
) -> pa.Table | None:
    """`text` goes on from a WITH clause that defines `stored`: the periods' rows, each with its `period`."""
    workspace = run.workspace
    if not periods:
        return None
    if run.record.format_version > 1 and not re.search(r"[*?\[]", workspace.location):  # or it is a pattern
        # While periods are being merged, a file also holds the rows of those after it.
        stored = (
            "SELECT *, $starts[file_index::BIGINT + 1]::BIGINT AS period "
            "FROM read_parquet($files, union_by_name = true, hive_partitioning = false) "
            f"WHERE {_frame_column(table)} < $stops[file_index::BIGINT + 1]"
        )
        files = {
            "files": [workspace.url(run.file(table, each.start)) for each in periods],
            "starts": [each.start for each in periods],
            "stops": [each.stop for each in periods],
        }
        with suppress(duckdb.Error):
            return _answer(workspace, f"WITH stored AS ({stored}), {text}", {**(parameters or {}), **files})
    # The store's own reader knows format 1, follows a merge, and names a damaged file.
    parts = (run.read(table, each.start, each.stop).assign(period=each.start) for each in periods)
    if not (filled := [tables.to_arrow(each) for each in parts if len(each)]):
        return None
    return _answer(workspace, f"WITH {text}", parameters, tables.join(filled))


def _answer(
    workspace: Workspace, text: str, parameters: Mapping[str, Any] | None, stored: pa.Table | None = None
) -> pa.Table:
    with closing(_database(workspace).cursor()) as cursor:
        if stored is not None:
            cursor.register("stored", stored)
        # Given the query itself, `sql` would open every file twice.
        cursor.execute(f"CREATE TEMPORARY TABLE answer AS {text}", parameters)
        return cursor.table("answer").to_arrow_table()


def _database(workspace: Workspace) -> duckdb.DuckDBPyConnection:
    return _connect(None if workspace.is_local else workspace.filesystem)


@lru_cache(4)
def _connect(filesystem: "AbstractFileSystem | None") -> duckdb.DuckDBPyConnection:
    """An empty database in memory. It reads an object store through fsspec, and so needs no extension."""
    database = duckdb.connect(config=_SETTINGS)
    if filesystem is not None:
        database.register_filesystem(filesystem)
    return database
