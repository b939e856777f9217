"""Reading what a user passes as a cube: its dimensions, its range and its marks for missing values."""

import logging
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from dsde.errors import InputError

RESERVED_NAMES = ("level", "value")


def as_cube(data: Any, dim: Hashable | None) -> xr.DataArray:
    """`data` with its three dimensions labelled, and the one that the sample runs along first."""
    if isinstance(data, xr.Dataset):
        raise InputError(f"data: is a Dataset; pass one of its variables ({', '.join(map(str, data))})")
    cube = data if isinstance(data, xr.DataArray) else _labelled(data)
    if cube.ndim != 3:
        raise InputError(f"data: needs 3 dimensions, such as (time, y, x), but has shape {cube.shape}")
    if cube.dtype.kind not in "biuf":
        raise InputError(f"data: must hold real numbers (got {cube.dtype})")
    if not cube.size:
        raise InputError(f"data: is empty, with shape {cube.shape}")
    if dim is None:
        timed = [each for each in cube.dims if str(each).lower() == "time" or cube[each].dtype.kind == "M"]
        dim = (timed or cube.dims)[0]
    elif dim not in cube.dims and isinstance(dim, int) and -3 <= dim < 3:
        dim = cube.dims[dim]
    if dim not in cube.dims:
        raise InputError(f"dim: the data has no dimension {dim!r}; it has {cube.dims}")
    cube = cube.transpose(dim, ...)
    if taken := set(cube.dims[1:]) & set(RESERVED_NAMES):
        raise InputError(f"data: rename the dimension {taken.pop()!r}, a name that the result needs")
    return cube


def _labelled(data: Any) -> xr.DataArray:
    if np.ma.isMaskedArray(data):  # xarray would make floats of it, and so lose the range of its type
        return xr.DataArray(data.astype(float), attrs={"valid_range": _range_of_type(data.dtype)})
    return xr.DataArray(data if hasattr(data, "dask") else np.asarray(data))


def missing_marks(cube: xr.DataArray) -> tuple[float, ...]:
    """The CF fill values, which are among the attributes only if the file was opened undecoded."""
    marks = (np.ravel(cube.attrs.get(name, ())) for name in ("_FillValue", "missing_value"))
    return tuple(float(mark) for each in marks for mark in each.astype(cube.dtype))


def range_of(cube: xr.DataArray, stated: Any, *, may_look: bool) -> tuple[float, float]:
    """The stated range; or the CF attributes'; or the type's. Failing that the values', if `may_look`."""
    stated = _declared_range(cube) if stated is None else stated
    if stated is not None:
        return _checked(stated)
    low, high = _range_of_type(cube.dtype)
    if may_look and (low, high) == (0, 1):
        values = cube.values[np.isfinite(cube.values) & ~np.isin(cube.values, missing_marks(cube))]
        if values.size and (values.min() < 0 or values.max() > 1):
            low, high = float(values.min()), float(values.max())
            high += low == high
            logging.getLogger("dsde").warning("no value_range given; using the data's, %g to %g", low, high)
    return low, high


def _range_of_type(dtype: np.dtype) -> tuple[float, float]:
    return (0, np.iinfo(dtype).max) if dtype.kind == "u" and dtype.itemsize <= 2 else (0, 1)


def _declared_range(cube: xr.DataArray) -> Any:
    attrs = cube.attrs
    valid = attrs.get("valid_range", (attrs.get("valid_min"), attrs.get("valid_max")))
    if np.shape(valid) != (2,) or any(limit is None for limit in valid):
        return attrs.get("actual_range")
    if np.asarray(valid).dtype.kind == "f":
        return valid
    # CF states the limits of packed data as packed integers.
    return np.sort(
        np.multiply(valid, cube.encoding.get("scale_factor", 1.0)) + cube.encoding.get("add_offset", 0)
    )


def _checked(stated: Any) -> tuple[float, float]:
    try:
        low, high = map(float, stated)
    except (TypeError, ValueError):
        low = high = np.nan
    if not -np.inf < low < high < np.inf:
        raise InputError(f"value_range: must be (low, high), with low below high (got {stated!r})")
    return low, high
