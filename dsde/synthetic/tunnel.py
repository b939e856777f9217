"""Draws an empty mine laneway by casting a ray through each pixel. Lengths are in metres."""

from dataclasses import dataclass
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

Field = NDArray[Any]

HALF_WIDTH = 2.1
CROSSCUT = (4.3, 6.7)
"""The depths between which a side passage crosses the laneway. Miners come and go by it."""

_EYE_HEIGHT = 2.15
_WALL_HEIGHT = 2.3
_ARCH_RISE = 1.25
_END = 42.0
_LAMP_HEIGHT = 3.2
_LAMP_DEPTHS = (1.5, 5.6, 9.5, 13.5, 18.0, 23.0, 29.0, 36.0)


@dataclass(frozen=True)
class Camera:
    """Looks level along the laneway. The view is the same at any frame size."""

    height: int
    width: int

    @property
    def focal(self) -> tuple[float, float]:
        return 0.66 * self.width, 1.1 * self.height

    def project(self, x: Any, y: Any, depth: Any) -> tuple[Any, Any]:
        """The pixel (column, row) of a point `x` right of the centre line and `y` above the floor."""
        across, up = self.focal
        return self.width / 2 + across * x / depth, 0.39 * self.height - up * (y - _EYE_HEIGHT) / depth

    def slopes(self) -> tuple[Field, Field]:
        """How far each pixel's ray goes right and up for each metre of depth."""
        column, row = self.project(0, _EYE_HEIGHT, 1)
        rows, columns = np.mgrid[: self.height, : self.width].astype(np.float32) + 0.37
        return (columns - column) / self.focal[0], (row - rows) / self.focal[1]


def draw_tunnel(camera: Camera, rng: np.random.Generator) -> tuple[Field, Field]:
    """The picture, as (height, width, 3) RGB bytes, and each pixel's depth."""
    fine = Camera(2 * camera.height, 2 * camera.width) if camera.height * camera.width < 200_000 else camera
    right, up = fine.slopes()
    depth, in_crosscut = _depths(right, up)
    x, y = right * depth, _EYE_HEIGHT + up * depth
    on_floor = y < 0.005
    colour = np.where(on_floor[..., None], _floor(x, depth, rng), _rock(x, y, depth, in_crosscut, rng))
    picture = colour * _light(x, y, depth)[..., None] * np.array([1.0, 0.95, 0.84], np.float32)
    haze = 1 - np.exp(-depth / 45)[..., None]
    picture = picture * (1 - haze) + haze * np.array([40, 40, 42], np.float32)
    picture *= (1 - 0.3 * (right**2 + up**2))[..., None]
    picture = cv2.GaussianBlur(picture + _lamps(fine), (0, 0), 0.7).clip(0, 255).astype(np.uint8)
    size = (camera.width, camera.height)
    return cv2.resize(picture, size, interpolation=cv2.INTER_AREA), _depths(*camera.slopes())[0]


def _depths(right: Field, up: Field) -> tuple[Field, Field]:
    floor = _EYE_HEIGHT / np.maximum(-up, 1e-6)
    wall = HALF_WIDTH / np.maximum(np.abs(right), 1e-6)
    # The roof is half an ellipse that stands on the walls.
    below = (_EYE_HEIGHT - _WALL_HEIGHT) / _ARCH_RISE
    a, b = (right / HALF_WIDTH) ** 2 + (up / _ARCH_RISE) ** 2 + 1e-9, below * up / _ARCH_RISE
    roof = (np.sqrt(b**2 - a * (below**2 - 1)) - b) / a
    under_roof = _EYE_HEIGHT + up * wall < _WALL_HEIGHT
    in_crosscut = under_roof & (CROSSCUT[0] < wall) & (wall < CROSSCUT[1])
    side = np.where(in_crosscut, CROSSCUT[1], np.where(under_roof, wall, roof))
    return np.minimum(np.minimum(floor, side), _END).astype(np.float32), in_crosscut


def _grain(u: Field, v: Field, rng: np.random.Generator) -> Field:
    """Rough texture around 1, at surface coordinates (u, v)."""
    tile = rng.standard_normal((64, 64)).astype(np.float32)
    total = np.ones(u.shape, np.float32)
    for per_metre, weight in ((1.3, 0.09), (4.1, 0.08), (11.0, 0.07), (29.0, 0.06)):
        across, along = (np.asarray(axis * per_metre % 64, np.float32) for axis in (u, v))
        total += weight * cv2.remap(tile, across, along, cv2.INTER_LINEAR, borderMode=cv2.BORDER_WRAP)
    return total


def _floor(x: Field, depth: Field, rng: np.random.Generator) -> Field:
    colour = np.empty((*x.shape, 3), np.float32)
    colour[:] = (122, 112, 100)
    colour[np.abs(x) < 0.95] = (104, 98, 92)
    colour[(np.abs(x) < 0.75) & (depth % 0.7 < 0.2)] = (84, 64, 46)
    colour *= _grain(x, depth, rng)[..., None]
    from_rail = np.abs(np.abs(x) - 0.46)
    colour[from_rail < 0.06] = (52, 42, 36)
    colour[from_rail < 0.025] = (205, 208, 215)
    return colour


def _rock(x: Field, y: Field, depth: Field, in_crosscut: Field, rng: np.random.Generator) -> Field:
    around = y + (HALF_WIDTH - np.abs(x)) * (y > _WALL_HEIGHT) + 9 * (x > 0)
    grain = _grain(np.where(in_crosscut, x, depth), around, rng)
    colour = grain[..., None] * np.array([140, 134, 126], np.float32)
    lined = ~in_crosscut & (depth < _END)
    along = (depth - CROSSCUT[1]) % 1.2
    colour[lined & (along < 0.3)] *= 0.72
    colour[lined & (along < 0.16)] = (92, 66, 50)  # steel arches
    beyond = lined & (depth > CROSSCUT[1] + 0.16)
    for side, level, radius, paint in (
        (-1, 1.5, 0.07, (60, 110, 150)),
        (-1, 1.25, 0.05, (160, 60, 48)),
        (1, 1.7, 0.025, (30, 30, 32)),
        (1, 1.55, 0.025, (30, 30, 32)),
    ):
        _paint_pipe(colour, beyond & (x * side > 0), (y - level) / radius, paint)
    _paint_pipe(colour, lined & (x > 0), (y - 2.85) / 0.2, (196, 160, 48))  # the air duct
    return colour


def _paint_pipe(colour: Field, where: Field, offset: Field, paint: tuple[int, int, int]) -> None:
    colour[where & (offset < -1) & (offset > -1.6)] *= 0.6
    on_pipe = where & (np.abs(offset) < 1)
    colour[on_pipe] = (1.05 - 0.55 * (offset[on_pipe, None] - 0.2) ** 2).clip(0.3) * paint


def _light(x: Field, y: Field, depth: Field) -> Field:
    across = 4.0 + x**2 + (y - _LAMP_HEIGHT) ** 2
    light = 0.1 + sum(6.2 / (across + 1.5 * (depth - lamp) ** 2) for lamp in _LAMP_DEPTHS)
    return light / (1 + 0.9 * np.maximum(np.abs(x) - HALF_WIDTH, 0))


def _lamps(camera: Camera) -> Field:
    rows, columns = np.ogrid[: camera.height, : camera.width]
    glow = np.zeros((camera.height, camera.width), np.float32)
    for depth in _LAMP_DEPTHS[1:]:
        column, row = camera.project(0, _LAMP_HEIGHT, depth)
        away = ((columns - column) / camera.focal[0]) ** 2 + (1.7 * (rows - row) / camera.focal[1]) ** 2
        away *= (depth / 0.13) ** 2
        glow += 255 * (away < 1) + 90 / (1 + away / 2)
    return glow[..., None] * np.array([1.0, 0.94, 0.76], np.float32)
