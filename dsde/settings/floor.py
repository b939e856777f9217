"""`[floor]`: points of the picture, and where they lie on the floor."""

import math
from typing import TYPE_CHECKING, Any, Self

from pydantic import Field, model_validator

from dsde.settings.base import Settings
from dsde.settings.points import Points, PointsText, SizeText, on_one_line, read_points
from dsde.settings.units import FOOT

if TYPE_CHECKING:
    from numpy.typing import NDArray

_MOST_POINTS = 100
_THINNEST = 0.003  # points this close to a line, as a share of their extent, are on it
_WORST_FIT = 0.15  # a point's distance from where the others put it, as a share of the floor's extent


class Floor(Settings):
    """Four or more points on a flat floor, which give every track a place in metres."""

    points: PointsText = Field(description="In the picture, 'x,y x,y x,y x,y'.")
    metres: PointsText | None = Field(None, description="Where each lies on the floor, in the same order.")
    feet: PointsText | None = Field(None, description="The same in feet, in place of `metres`.")
    picture: SizeText | None = Field(
        None,
        description="'WIDTH,HEIGHT' of the picture that `points` are in. Default: the first recording's.",
    )
    view: int = Field(1, ge=1, le=1000, description="Of a camera that turns: the view that it was drawn on.")

    @model_validator(mode="after")
    def _is_a_plane(self) -> Self:
        if (self.metres is None) == (self.feet is None):
            raise ValueError('needs either metres = "x,y x,y x,y x,y" or the same in feet')
        pixels, places, key = self.pixels, self.places, "feet" if self.metres is None else "metres"
        if not 4 <= len(pixels) <= _MOST_POINTS:
            raise ValueError(f"points: needs from 4 to {_MOST_POINTS} points, and has {len(pixels)}")
        if len(places) != len(pixels):
            raise ValueError(
                f"has {len(pixels)} in 'points' and {len(places)} in '{key}'; give as many of each"
            )
        for name, points in (("points", pixels), (key, places)):
            if _lacks_a_quadrilateral(points):
                raise ValueError(f"{name}: three or more lie on one line; give four corners of an area")
        self._check_fit(key)
        return self

    def _check_fit(self, key: str) -> None:
        import numpy as np

        mapped = np.c_[self.pixels, np.ones(len(self.pixels))] @ self.homography().T
        if not (mapped[:, 2] > 0).all():
            raise ValueError(f"folds over; give 'points' and '{key}' in the same order")
        errors = np.hypot(*(mapped[:, :2] / mapped[:, 2:] - self.places).T)
        if errors.max() > _WORST_FIT * _extent(self.places):
            raise ValueError(
                f"folds over or is not flat: point {errors.argmax() + 1} is {errors.max():.1f} m from where "
                f"the others put it; check '{key}', and give it in the same order as 'points'"
            )

    def written(self) -> dict[str, Any]:
        """Its table."""
        return self.model_dump(exclude_defaults=True)

    @property
    def pixels(self) -> Points:
        return read_points(self.points)

    @property
    def places(self) -> Points:
        """In metres."""
        return read_points(self.metres) or [(x * FOOT, y * FOOT) for x, y in read_points(self.feet)]

    def homography(self) -> "NDArray[Any]":
        """From pixels to metres. The third coordinate is positive below the horizon."""
        import cv2
        import numpy as np

        matrix = cv2.findHomography(np.array(self.pixels), np.array(self.places))[0]
        if matrix is None:
            return np.zeros((3, 3))
        return np.asarray(matrix * np.sign(matrix[2] @ [*self.pixels[0], 1]))


def _extent(points: Points) -> float:
    xs, ys = zip(*points, strict=True)
    return math.hypot(max(xs) - min(xs), max(ys) - min(ys))


def _lacks_a_quadrilateral(points: Points) -> bool:
    """Whether one line holds all the points, or all but one."""
    distinct, tolerance = list(dict.fromkeys(points)), _THINNEST * _extent(points)
    return any(on_one_line([each for each in distinct if each != out], tolerance) for out in distinct)
