"""The index of a tree's `time`, which counts seconds and so must refuse a clock."""

from collections.abc import Hashable, Mapping
from datetime import date
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from xarray.indexes import PandasIndex

from dsde.errors import InputError

_MOST_SECONDS = 1e9  # 32 years; xarray turns a datetime64 into a larger number before it looks it up


class _Seconds(pd.Index):
    """pandas compares a clock with seconds as text, and selects nothing.

    The guard is here since a subclass of xarray's own index would not align with a plain one.
    """

    def slice_indexer(self, start: Any = None, end: Any = None, step: Any = None) -> Any:
        _refuse_clocks(start, end)
        return super().slice_indexer(start, end, step)

    def get_loc(self, key: Any) -> Any:
        _refuse_clocks(key, cast=True)
        return super().get_loc(key)

    def get_indexer(self, target: Any, *arguments: Any, **options: Any) -> Any:
        _refuse_clocks(target, cast=True)
        return super().get_indexer(target, *arguments, **options)


def _refuse_clocks(*labels: Any, cast: bool = False) -> None:
    for label in labels:
        kind = np.asarray(label).dtype.kind
        if (
            isinstance(label, date)
            or kind in "MUS"
            or (cast and kind == "f" and np.any(np.isfinite(label) & (np.asarray(label) > _MOST_SECONDS)))
        ):
            raise InputError(
                "time: counts seconds into the archive, and is not the `clock`; "
                "select by clock with tree.dsde.during(start, end)"
            )


def _index(seconds: Any) -> PandasIndex:
    index = pd.Index(seconds)
    index.__class__ = _Seconds  # pandas' constructor gives no subclass
    return PandasIndex(index, "time")


class LazySecondsIndex(xr.Index):
    """Reads the times only when something is selected by them."""

    def __init__(self, seconds: xr.Variable) -> None:
        self._seconds = seconds

    def create_variables(self, variables: Any = None) -> dict[Hashable, Any]:
        return {"time": self._seconds}

    def isel(self, indexers: Mapping[Any, Any]) -> "LazySecondsIndex | None":
        chosen = self._seconds.isel(indexers)
        return LazySecondsIndex(chosen) if chosen.dims == ("time",) else None

    def sel(self, labels: dict[Any, Any], **options: Any) -> Any:
        return _index(self._seconds.values).sel(labels, **options)

    def equals(self, other: xr.Index, **options: Any) -> bool:
        return isinstance(other, LazySecondsIndex) and bool(self._seconds.equals(other._seconds))


def time_coordinate(seconds: Any) -> xr.Coordinates:
    lazy = hasattr(seconds, "dask")
    index = LazySecondsIndex(xr.Variable("time", seconds)) if lazy else _index(seconds)
    return xr.Coordinates.from_xindex(index)
