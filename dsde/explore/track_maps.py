"""Maps of where a run's tracks were: in the picture's working pixels, or on the floor."""

from collections.abc import Iterable, Iterator
from typing import Any

import cv2
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from dsde.errors import InputError
from dsde.frames import BOX
from dsde.store.cube import Cube

_FLOOR = ["floor_x", "floor_y"]
_BRIDGED_SECONDS = 1.0  # a track is taken to have stayed through a gap this long
_PATH_WIDTH = 0.02  # of the picture's width
_FARTHEST_METRES = 200.0  # near the horizon, a pixel is any distance
_MOST_CELLS = 25_000_000

Batches = Iterable[pd.DataFrame]  # of detections, in frame order


def covering(cube: Cube, boxes: pd.DataFrame, frames: ArrayLike, weights: Any = 1) -> NDArray[Any]:
    """For each working pixel, the summed weights of the boxes that cover it."""
    size = [cube.width, cube.height] * 2
    x0, y0, x1, y1 = np.rint(boxes[BOX].to_numpy(float) * _scales(cube, frames)).clip(0, size).astype(int).T
    corners = np.zeros((cube.height + 1, cube.width + 1), np.result_type(weights, np.int64))
    for rows, columns, sign in ((y0, x0, 1), (y0, x1, -1), (y1, x0, -1), (y1, x1, 1)):
        np.add.at(corners, (rows, columns), sign * weights)
    return np.asarray(corners.cumsum(axis=0).cumsum(axis=1)[:-1, :-1])


def activity(cube: Cube, batches: Batches) -> NDArray[np.int64]:
    return sum((covering(cube, rows, rows.frame) for rows in batches), _blank(cube, np.int64))


def occupancy(cube: Cube, batches: Batches, stride: int) -> NDArray[np.float64]:
    parts = (covering(cube, rows, rows.frame, _seconds(cube, rows, stride)) for rows in _moving(batches))
    return np.asarray(sum(parts, _blank(cube, np.float64))).round(6) + 0.0


def paths(cube: Cube, batches: Batches) -> NDArray[np.int64]:
    total, width = _blank(cube, np.int64), max(1, round(_PATH_WIDTH * cube.width))
    for rows in _moving(batches):
        plain = pd.DataFrame({"foot_x": (rows.x0 + rows.x1) / 2, "foot_y": rows.y1})
        feet = (
            rows.reindex(columns=plain.columns).fillna(plain).to_numpy(float)
            * _scales(cube, rows.frame)[:, :2]
        )
        for own in rows.groupby("track").indices.values():
            total += _drawn(feet[own] - 0.5, total.shape, width)
    return total


def floor_map(cube: Cube, batches: Batches, stride: int, cell: float, *, of_paths: bool) -> xr.DataArray:
    """Seconds, or tracks, in each square of `cell` metres."""
    if not 0.01 <= cell <= _FARTHEST_METRES:
        raise InputError(f"metres: is the side of a square, from 0.01 to {_FARTHEST_METRES:g} (got {cell!r})")
    sums = []
    for rows in _moving(batches):
        rows = rows.reindex(columns=["track", *_FLOOR]).assign(amount=_seconds(cube, rows, stride))
        rows = rows[(rows[_FLOOR].abs() <= _FARTHEST_METRES).all(axis=1)]
        rows[_FLOOR] = rows[_FLOOR] // cell
        if of_paths and len(rows):
            rows = pd.concat(map(_squares_crossed, (own for _, own in rows.groupby("track"))))
        sums.append(rows.groupby(_FLOOR[::-1]).amount.sum())
    if not sum(map(len, sums)):
        raise InputError(
            "metres: no track has a place on the floor; give `dsde incidents` rules with a [floor]"
        )
    total = pd.concat(sums).groupby(level=[0, 1]).sum()
    steps = {
        name: np.arange(each.min(), each.max() + 1)
        for name, each in zip(total.index.names, total.index.levels, strict=True)
    }
    if np.prod([len(each) for each in steps.values()]) > _MOST_CELLS:
        raise InputError(f"metres: squares of {cell:g} m would be too many; give a larger side")
    grid = total.to_xarray().reindex(steps).fillna(0).astype(total.dtype)
    return grid.assign_coords(
        {name: (name, (each + 0.5) * cell, {"units": "m"}) for name, each in steps.items()}
    )


def _squares_crossed(track: pd.DataFrame) -> pd.DataFrame:
    squares = track[_FLOOR].to_numpy()
    corner = squares.min(axis=0)
    width, height = (squares.max(axis=0) - corner + 1).astype(int)
    y, x = np.nonzero(_drawn(squares - corner, (height, width), 1))
    return pd.DataFrame({"floor_x": x + corner[0], "floor_y": y + corner[1], "amount": 1})


def _drawn(points: NDArray[np.float64], shape: tuple[int, ...], width: int) -> NDArray[np.uint8]:
    line = np.rint([*points, points[-1]]).astype(np.int32)
    return np.asarray(cv2.polylines(np.zeros(shape, np.uint8), [line], False, 1, width))


def _moving(batches: Batches) -> Iterator[pd.DataFrame]:
    """Without resting things, and regrouped so that a track that goes on into the next batch is whole."""
    held = None
    for rows in batches:
        rows = rows[~rows.resting.eq(True)] if "resting" in rows else rows
        if held is not None:
            goes_on = held.track.isin(rows.track)
            yield held[~goes_on]
            rows = pd.concat([held[goes_on], rows], ignore_index=True)
        held = rows
    if held is not None:
        yield held


def _seconds(cube: Cube, rows: pd.DataFrame, stride: int) -> NDArray[np.float64]:
    """The time that each detection stands for."""
    step = stride / _of_recordings(cube, rows.frame, ["fps"])[:, 0]
    to_next = (rows.groupby("track").time.shift(-1) - rows.time).to_numpy(float)
    return np.where(to_next <= np.maximum(_BRIDGED_SECONDS, 2 * step), to_next, step)


def _scales(cube: Cube, frames: ArrayLike) -> NDArray[np.float64]:
    """From source pixels to working pixels, for each side of a box."""
    return np.tile((cube.width, cube.height) / _of_recordings(cube, frames, ["width", "height"]), 2)


def _of_recordings(cube: Cube, frames: ArrayLike, names: list[str]) -> NDArray[np.float64]:
    positions, places = np.unique(cube.locate(frames), return_inverse=True)
    facts = [[getattr(cube.recordings[each], name) for name in names] for each in positions.tolist()]
    return np.array(facts, float).reshape(-1, len(names))[places]


def _blank(cube: Cube, kind: type) -> NDArray[Any]:
    return np.zeros((cube.height, cube.width), kind)
