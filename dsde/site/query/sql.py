"""SQL over a run's stored Parquet, by DuckDB. What a user typed goes in as parameters only."""

import re
from collections.abc import Mapping, Sequence
from contextlib import closing, suppress
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import duckdb
import pandas as pd
import pyarrow as pa

from dsde.store import tables
from dsde.store.dated_frames import merged_spans
from dsde.store.runs import Run
from dsde.store.workspace import Workspace

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem

_SETTINGS: dict[str, Any] = {
    "autoinstall_known_extensions": False,
    "autoload_known_extensions": False,
    "python_enable_replacements": False,
    "enable_external_file_cache": False,  # a scan replaces files
    "memory_limit": "1GB",
    "temp_directory": "",
}
_TERMS_PER_BRACKET = 30


def select(
    run: Run,
    table: str,
    frames: Sequence[range],
    query: str,
    parameters: Mapping[str, Any] | None = None,
    *,
    optional: Mapping[str, str] | None = None,
) -> pa.Table | None:
    """The answer to `query`, in which `rows` is a table's rows in these frames; None if it has no file there.

    Rows come in stored order. `optional` gives the SQL types of columns that older files lack.
    """
    frames = merged_spans(frames)
    periods = list(
        dict.fromkeys(each for span in frames for each in run.periods_between(span.start, span.stop))
    )
    if not periods:
        return None
    column = "end_frame" if table in (tables.TRACKS, tables.EVENTS, tables.INCIDENTS) else "frame"
    wanted = joined("OR", [f"{column} BETWEEN {span.start:d} AND {span.stop - 1:d}" for span in frames])
    lacking = ", ".join(f"NULL::{kind} AS {name}" for name, kind in (optional or {}).items())
    padding = f" UNION ALL BY NAME SELECT {lacking} WHERE false" if lacking else ""

    def answer(source: str, **more: Any) -> pa.Table:
        text = f"WITH rows AS (SELECT * FROM ({source}) WHERE {wanted}{padding}) {query}"
        return cursor.sql(text, params={**(parameters or {}), **more}).to_arrow_table()

    with closing(_database(run.workspace).cursor()) as cursor:
        if run.record.format_version > 1 and not re.search(r"[*?\[]", run.workspace.location):  # no pattern
            if not (files := _files(run, table, periods)):
                return None
            with suppress(duckdb.Error):
                # While periods are being merged, a file also holds the rows of those after it.
                return answer(
                    "SELECT * FROM read_parquet($files, union_by_name = true, hive_partitioning = false) "
                    f"WHERE {column} < $stops[file_index::BIGINT + 1]",
                    files=list(files.values()),
                    stops=[period.stop for period in files],
                )
        # The store's own reader knows format 1, follows a merge, and names a damaged file.
        rows = pd.concat([run.read(table, span.start, span.stop) for span in frames])
        if rows.empty:
            return None
        cursor.register("stored", tables.to_arrow(rows))
        return answer("SELECT * FROM stored")


def joined(operator: str, terms: Sequence[str]) -> str:
    """In brackets, since DuckDB limits the depth of an expression."""
    if len(terms) > _TERMS_PER_BRACKET:
        firsts = range(0, len(terms), _TERMS_PER_BRACKET)
        return joined(operator, [joined(operator, terms[at : at + _TERMS_PER_BRACKET]) for at in firsts])
    return "(" + f" {operator} ".join(terms) + ")"


def _files(run: Run, table: str, periods: Sequence[range]) -> dict[range, str]:
    workspace, keys = run.workspace, {period: run.file(table, period.start) for period in periods}
    if table not in tables.ALWAYS_PRESENT:
        present = set(workspace.names(run.key(f"{table}.parquet")))
        keys = {period: key for period, key in keys.items() if key.rpartition("/")[2] in present}
    return {period: workspace.url(key) for period, key in keys.items()}


def _database(workspace: Workspace) -> duckdb.DuckDBPyConnection:
    return _connect(None if workspace.is_local else workspace.filesystem)


@lru_cache(4)
def _connect(filesystem: "AbstractFileSystem | None") -> duckdb.DuckDBPyConnection:
    """An empty database in memory. It reads an object store through fsspec, and so needs no extension."""
    database = duckdb.connect(config=_SETTINGS)
    if filesystem is not None:
        database.register_filesystem(filesystem)
    return database
