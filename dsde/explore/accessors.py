"""The `.dsde` accessor of an opened workspace, and the registration of both accessors."""

from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from dsde.density.paper import paper_smoother
from dsde.density.smoothing import Box
from dsde.errors import InputError
from dsde.explore.maps import DensityAccessor
from dsde.frames import Frame
from dsde.methods.contract import find_method
from dsde.settings.detect import ScoringSettings
from dsde.settings.estimator import EstimatorSettings
from dsde.settings.methods import METHODS
from dsde.store.models import Model
from dsde.store.workspace import Workspace

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PLACE = ("y", "x", "level")


class WorkspaceAccessor:
    """Views of `dsde.open(WORK)`, in working pixels and luma levels.

    `model` names a fitted method. By default it is the first in alphabetical order.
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
        """Each step by which a method finds the regions of one frame.

        Args:
            frame: The frame's number in the workspace.
            model: The method. Default: that of the run named "default", or else of the first run.
            **settings: `min_area` and the method's own options, in place of that run's. `alpha1`, `alpha2`
                or `window` asks for the paper's extraction, whichever method made the density tables.

        Returns:
            A (y, x) variable for each step, in order, with its title as `long_name`.

        Example:
            >>> list(dsde.open("work").dsde.stages(12))
            ['image', 'background', 'rescaled', 'removed', 'blurred', 'novelty', 'largest', 'binary']
        """
        from dsde.explore import extraction

        runs = self._group("runs").children
        records = [runs[name].attrs for name in sorted(runs, key=lambda name: name != "default")]
        fitted = self._group("models").children
        ran = next((each for each in records if each["method"] in ([model] if model else fitted)), {})
        name = str(self._model(model or ran.get("method")).name)
        method = find_method(name)
        explain = None if set(settings) & set(extraction.OPTIONS) else method.explain
        known = [*(method.options if explain else extraction.OPTIONS), "min_area"]
        if unknown := set(settings) - set(known):
            raise InputError(f"unknown setting '{unknown.pop()}'; use {', '.join(known)}")
        stored = {key: value for key, value in ran.get("settings", {}).items() if key in known}
        options, image = ScoringSettings.parse(stored | settings), self._image(frame).compute()
        if explain:
            chroma = self._group("frames").dataset.get("chroma")
            picture = Frame(image.values, None if chroma is None else chroma[frame].values)
            stages = explain(Model.open(Workspace(self._location), name), options, picture)
        else:
            options = options.model_copy(update={"min_area": options.min_area or extraction.PAPER_MIN_AREA})
            stages = extraction.extraction_stages(self.density_map(frame, model=name), options)
        return extraction.as_dataset(image, stages, options.model_dump(include={*known, *extraction.OPTIONS}))

    def plot_stages(self, frame: int, *, model: str | None = None, **settings: Any) -> "Figure":
        """`stages` as a Matplotlib figure; it takes the same arguments."""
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
        for candidate in [name] if name else sorted(models):
            if candidate in models and {"counts", "density"} <= set(models[candidate].data_vars):
                return models[candidate]
        remedy = f"run `dsde fit --method {name}`" if name in METHODS else "run `dsde fit`"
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
