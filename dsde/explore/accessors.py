"""The `.dsde` accessor of an opened workspace, and the registration of both accessors."""

from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from dsde.density.paper import paper_smoother
from dsde.density.smoothing import Box
from dsde.errors import InputError
from dsde.explore.maps import DensityAccessor
from dsde.settings.detect import ScoringSettings
from dsde.settings.estimator import EstimatorSettings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PLACE = ("y", "x", "level")


class WorkspaceAccessor:
    """Views of `dsde.open(WORK)`, in working pixels and luma levels.

    `model` is "paper" or "robust". By default it is the paper's if that has been fitted.
    """

    def __init__(self, tree: xr.DataTree) -> None:
        self._tree = tree.root

    def curve(self, y: int, x: int, *, model: str | None = None) -> xr.DataArray:
        """One pixel's CD and DS density (estimator, level), from the stored counts round it."""
        counts = self._table("counts", model)
        y, x = _position("y", y, counts.shape[0]), _position("x", x, counts.shape[1])
        fitted = self._model(model).attrs
        wanted = {"estimator": "ds", "bandwidth": fitted["bandwidth"]}
        settings = EstimatorSettings.parse(EstimatorSettings.pick(fitted["settings"]) | wanted)
        smoother = paper_smoother(np.zeros(counts.shape[2]), counts.shape, settings, counts["value"].values)
        grown, core = Box(y, y + 1, x, x + 1).with_halo(smoother.halo, counts.shape)
        classic, sizes = smoother.matrix.average(counts[grown.slices].values)
        curves = [
            np.where(sizes[core.top, core.left] > 0, classic[core.top, core.left], np.nan),
            smoother.average_neighbours(classic, sizes, core, np.nan)[0, 0],
        ]
        coords = {"estimator": ["cd", "ds"], **counts[y, x].coords}
        attrs = {"bandwidth": fitted["bandwidth"]}
        return xr.DataArray(np.stack(curves), coords, ("estimator", "level"), "density", attrs)

    def background(self, *, model: str | None = None) -> xr.DataArray:
        """Each pixel's median level; lazy. It comes from the counts, since DS would blur edges."""
        counts = self._table("counts", model)
        below = counts.cumsum("level", dtype=np.uint32) < (counts.sum("level", dtype=np.uint32) + 1) // 2
        return below.sum("level", dtype=np.uint8).rename("background")

    def spread(self, *, model: str | None = None) -> xr.DataArray:
        """Each pixel's standard deviation, in levels; lazy."""
        return DensityAccessor(self._table("density", model)).spread()

    def entropy(self, *, model: str | None = None) -> xr.DataArray:
        """Each pixel's differential entropy, in nats on values in [0, 1]; lazy."""
        return DensityAccessor(self._table("density", model)).entropy()

    def density_map(self, frame: int, *, model: str | None = None) -> xr.DataArray:
        """The density of each pixel's level in one frame; lazy."""
        return DensityAccessor(self._table("density", model)).density_map(self._image(frame))

    def stages(self, frame: int, *, model: str | None = None, **settings: Any) -> xr.Dataset:
        """Each stage of the paper's extraction. `settings` are alpha1, alpha2, window and min_area."""
        from dsde.explore.extraction import extraction_stages

        if unknown := set(settings) - {"alpha1", "alpha2", "window", "min_area"}:
            raise InputError(f"unknown setting '{unknown.pop()}'; use alpha1, alpha2, window or min_area")
        options, image = ScoringSettings.parse(settings), self._image(frame).compute()
        return extraction_stages(
            image, DensityAccessor(self._table("density", model)).density_map(image), options
        )

    def plot_stages(self, frame: int, *, model: str | None = None, **settings: Any) -> "Figure":
        """`stages` as a figure."""
        from dsde.explore.extraction import draw_stages

        return draw_stages(self.stages(frame, model=model, **settings))

    def activity(self, run: str = "default") -> xr.DataArray:
        """How many of a run's detection boxes cover each pixel."""
        frames, runs = self._group("frames").dataset, self._group("runs").children
        if run not in runs:
            raise InputError(
                f"{self._location}: has no run named '{run}'; it has: {', '.join(runs) or 'none'}"
            )
        boxes = runs[run].children["detections"].dataset
        height, width = frames.sizes["y"], frames.sizes["x"]
        down = height / frames["source_height"].values[boxes["frame"].values]
        across = width / frames["source_width"].values[boxes["frame"].values]
        y0, y1 = (np.rint(boxes[edge].values * down).clip(0, height).astype(int) for edge in ("y0", "y1"))
        x0, x1 = (np.rint(boxes[edge].values * across).clip(0, width).astype(int) for edge in ("x0", "x1"))
        corners = np.zeros((height + 1, width + 1), np.int64)
        for rows, columns, sign in ((y0, x0, 1), (y0, x1, -1), (y1, x0, -1), (y1, x1, 1)):
            np.add.at(corners, (rows, columns), sign)
        covering = corners.cumsum(axis=0).cumsum(axis=1)[:-1, :-1]
        return xr.DataArray(
            covering, {"y": np.arange(height), "x": np.arange(width)}, ("y", "x"), "detections"
        )

    @property
    def _location(self) -> str:
        return str(self._tree.attrs.get("workspace"))

    def _group(self, name: str) -> xr.DataTree:
        if name not in self._tree.children:
            raise InputError("`.dsde` needs a tree from dsde.open")
        return self._tree.children[name]

    def _model(self, name: str | None) -> xr.DataTree:
        models = self._group("models").children
        for candidate in [name] if name else ["paper", *models]:
            if candidate in models and {"counts", "density"} <= set(models[candidate].data_vars):
                return models[candidate]
        remedy = f"run `dsde fit --method {name if name == 'robust' else 'paper'}`"
        raise InputError(f"{self._location}: has no {name or 'fitted'} model with density tables; {remedy}")

    def _table(self, name: str, model: str | None) -> xr.DataArray:
        table = self._model(model).dataset[name]
        return table.isel({dim: 0 for dim in table.dims if dim not in _PLACE}, drop=True)

    def _image(self, frame: int) -> xr.DataArray:
        luma = self._group("frames").dataset["luma"]
        image = luma[_position("frame", frame, len(luma))]
        return image.drop_vars(set(image.coords) - {"frame", "y", "x"})


def _position(name: str, position: Any, size: int) -> int:
    if not isinstance(position, Integral) or not 0 <= int(position) < size:
        raise InputError(f"{name}: must be a whole number from 0 to {size - 1} (got {position!r})")
    return int(position)


xr.register_dataarray_accessor("dsde")(DensityAccessor)
xr.register_datatree_accessor("dsde")(WorkspaceAccessor)
