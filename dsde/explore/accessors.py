"""The `.dsde` accessor of an opened workspace."""

from collections.abc import Iterator
from functools import cached_property
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from dsde.density.binning import Binning
from dsde.density.counting import LEVELS
from dsde.density.paper import paper_smoother
from dsde.density.smoothing import Box
from dsde.errors import InputError
from dsde.explore import periods, track_maps
from dsde.explore.estimate import estimate_density
from dsde.explore.maps import DensityAccessor
from dsde.frames import Frame
from dsde.methods.contract import find_method
from dsde.runtime.halo import count_chunks
from dsde.settings.dates import DateRange, When
from dsde.settings.detect import ScoringSettings
from dsde.settings.estimator import EstimatorSettings
from dsde.settings.methods import METHODS
from dsde.store.cube import Cube
from dsde.store.dated_frames import footage_words, frames_between, meet_spans, merged_spans
from dsde.store.judged import OPEN, by_moment, judged_incidents, states
from dsde.store.models import Model
from dsde.store.runs import Run
from dsde.store.tables import DETECTIONS
from dsde.store.verdict_entries import CONFIRMED
from dsde.store.workspace import Workspace

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PLACE = ("y", "x", "level")


class WorkspaceAccessor:
    """Views of `dsde.open(WORK)`, or of one camera of a site, in working pixels and luma levels.

    `start` and `end` are dates, or dates and times, in the site's zone; a date alone as `end` includes that
    day. A view of a period reads that period's frames or tracks. So does a view of a tree from which some
    frames were selected, except that with no period a density is the fitted `model`'s: by default, the first
    in alphabetical order. In a site, the `run` "default" is the one that scans extend.
    """

    def __init__(self, tree: xr.DataTree) -> None:
        self._tree = next((each for each in (tree, *tree.parents) if "workspace" in each.attrs), tree)

    def during(self, start: When = None, end: When = None) -> xr.DataTree:
        """The tree with only the frames of this period. Of a site, each camera's."""
        if "site" in self._tree.attrs:
            cameras = {name: WorkspaceAccessor(each) for name, each in self._tree.children.items()}
            chosen = {
                name: each._with_frames(each._spans(start, end, may_be_empty=True))
                for name, each in cameras.items()
            }
            return xr.DataTree(self._tree.to_dataset(), chosen)
        return self._with_frames(self._spans(start, end))

    def density(
        self, start: When = None, end: When = None, *, frames: int = periods.SAMPLE_FRAMES, **settings: Any
    ) -> xr.DataArray:
        """The density (y, x, level) of a period, from so many `frames` spread evenly over it; lazy.

        It takes the settings of `dsde.estimate_density`, and needs no fitted model.
        """
        return estimate_density(self._sample(start, end, frames), **settings)

    def compare(
        self,
        first: When | tuple[When, When],
        second: When | tuple[When, When],
        *,
        frames: int = periods.SAMPLE_FRAMES,
        **settings: Any,
    ) -> xr.DataArray:
        """How far each pixel's density differs between two periods: 0 if it is the same, and at most 1; lazy.

        Args:
            first: A day, or a pair of a start and an end.
            second: The same.
            frames: At most so many are taken from each period, and as many from both.
            **settings: Those of `dsde.estimate_density`. Both periods get one bandwidth.

        Returns:
            The Jensen-Shannon divergence (y, x), in bits.
        """
        spans = [self._spans(*_edges(each)) for each in (first, second)]
        return self._cropped(
            periods.divergence(self._cube, spans, _count(frames), **{"estimator": "ds"} | settings)
        )

    def curve(
        self, y: int, x: int, *, model: str | None = None, start: When = None, end: When = None
    ) -> xr.DataArray:
        """One pixel's CD and DS density (estimator, level), from the counts round it."""
        counts = self._table("counts", model, start, end)
        y, x = _position("y", y, counts.get_index("y")), _position("x", x, counts.get_index("x"))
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

    def background(self, *, model: str | None = None, start: When = None, end: When = None) -> xr.DataArray:
        """Each pixel's median level; lazy. It comes from the counts, since DS would blur edges."""
        counts = self._table("counts", model, start, end)
        below = counts.cumsum("level", dtype=np.uint32) < (counts.sum("level", dtype=np.uint32) + 1) // 2
        return below.sum("level", dtype=np.uint8).rename("background")

    def spread(self, *, model: str | None = None, start: When = None, end: When = None) -> xr.DataArray:
        """Each pixel's standard deviation, in levels; lazy."""
        return DensityAccessor(self._table("density", model, start, end)).spread()

    def entropy(self, *, model: str | None = None, start: When = None, end: When = None) -> xr.DataArray:
        """Each pixel's differential entropy, in nats on values in [0, 1]; lazy."""
        return DensityAccessor(self._table("density", model, start, end)).entropy()

    def density_map(
        self, frame: Any, *, model: str | None = None, start: When = None, end: When = None
    ) -> xr.DataArray:
        """The density of each pixel's level in a frame; lazy. A period gives the density, not the frames.

        `frame` is a frame's number in the workspace; or a list, range or slice of them; or a stack of images.
        """
        images = frame if np.ndim(frame) > 1 else self._images(frame)
        return DensityAccessor(self._table("density", model, start, end)).density_map(images)

    def stages(self, frame: int, *, model: str | None = None, **settings: Any) -> xr.Dataset:
        """Each step by which a method finds the regions of one frame.

        Args:
            frame: The frame's number in the workspace.
            model: The method. Default: that of the camera's own run, or else of the first run.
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
        records = [runs[name].attrs for name in sorted(runs, key=lambda name: name != self._own_run)]
        fitted = self._group("models").children
        ran = next((each for each in records if each["method"] in ([model] if model else fitted)), {})
        name = str(self._model(model or ran.get("method")).name)
        method = find_method(name)
        explain = None if set(settings) & set(extraction.OPTIONS) else method.explain
        known = [*(method.options if explain else extraction.OPTIONS), "min_area"]
        if unknown := set(settings) - set(known):
            raise InputError(f"unknown setting '{unknown.pop()}'; use {', '.join(known)}")
        stored = {key: value for key, value in ran.get("settings", {}).items() if key in known}
        options, image = ScoringSettings.parse(stored | settings), self._images(_one(frame)).compute()
        if explain:
            chroma = self._group("frames").dataset.get("chroma")
            picture = Frame(image.values, None if chroma is None else chroma[self._positions(frame)].values)
            stages = explain(Model.open(Workspace(self._location), name), options, picture)
        else:
            options = options.model_copy(update={"min_area": options.min_area or extraction.PAPER_MIN_AREA})
            stages = extraction.extraction_stages(self.density_map(frame, model=name), options)
        return extraction.as_dataset(image, stages, options.model_dump(include={*known, *extraction.OPTIONS}))

    def plot_stages(self, frame: int, *, model: str | None = None, **settings: Any) -> "Figure":
        """`stages` as a Matplotlib figure; it takes the same arguments."""
        from dsde.explore.extraction import draw_stages

        return draw_stages(self.stages(frame, model=model, **settings))

    def activity(self, run: str = "default", *, start: When = None, end: When = None) -> xr.DataArray:
        """How many of a run's detection boxes cover each pixel."""
        return self._map(
            "detections", track_maps.activity(self._cube, self._detections(self._run(run), start, end))
        )

    def occupancy(
        self, run: str = "default", *, start: When = None, end: When = None, metres: float | None = None
    ) -> xr.DataArray:
        """For how many seconds someone's box covered each pixel. Resting things are left out.

        With `metres`, it is how long their feet were in each square of the floor with that side.
        """
        opened = self._run(run)
        batches, stride = self._detections(opened, start, end), opened.record.stride
        if metres is None:
            found = self._map("occupancy", track_maps.occupancy(self._cube, batches, stride))
        else:
            found = track_maps.floor_map(self._cube, batches, stride, metres, of_paths=False)
        return found.rename("occupancy").assign_attrs(units="s")

    def paths(
        self, run: str = "default", *, start: When = None, end: When = None, metres: float | None = None
    ) -> xr.DataArray:
        """How many tracks' feet passed each pixel; with `metres`, each square of the floor with that side."""
        batches = self._detections(self._run(run), start, end)
        if metres is None:
            return self._map("tracks", track_maps.paths(self._cube, batches))
        return track_maps.floor_map(self._cube, batches, 1, metres, of_paths=True).rename("tracks")

    def incidents(
        self,
        run: str = "default",
        *,
        start: When = None,
        end: When = None,
        reason: str | None = None,
        confirmed: bool = False,
    ) -> xr.DataArray:
        """How many incidents' boxes cover each pixel, less those that are now dismissed or hidden."""
        rows = judged_incidents(self._cube, self._run(run))
        rows = by_moment(rows if reason is None else rows[(rows.reason == reason) | (rows.label == reason)])
        rows = rows[states(rows).isin([CONFIRMED] if confirmed else [CONFIRMED, OPEN])]
        rows = rows[meet_spans(self._spans(start, end), rows.start_frame, rows.start_frame)]
        return self._map("incidents", track_maps.covering(self._cube, rows, rows.peak_frame))

    @cached_property
    def _cube(self) -> Cube:
        self._group("frames")
        return Cube.open(Workspace(self._location))

    @property
    def _own_run(self) -> str:
        return str(self._tree.attrs.get("run", "default"))

    def _run(self, name: str) -> Run:
        name, runs = self._own_run if name == "default" else name, self._group("runs").children
        if name not in runs:
            raise InputError(
                f"{self._location}: has no run named '{name}'; it has: {', '.join(runs) or 'none'}"
            )
        return Run.open(self._cube.workspace, name)

    @cached_property
    def _numbers(self) -> pd.Index:
        """The frames that the tree holds, which a selection may have left few of."""
        numbers, count = self._group("frames")["frame"], self._tree.attrs["frames"]
        is_whole = numbers.size == count > 0 and (
            numbers.chunks or (np.diff(np.ravel(numbers.data)) == 1).all()
        )
        return pd.RangeIndex(count) if is_whole else pd.Index(np.ravel(numbers.data))

    def _spans(self, start: When, end: When, *, may_be_empty: bool = False) -> list[range]:
        """The tree's frames in a period."""
        cube, dates, numbers = self._cube, DateRange.parse(start, end), self._numbers
        spans = frames_between(cube, *dates.instants(cube.zone))
        if isinstance(numbers, pd.RangeIndex):
            spans = merged_spans(range(span.start, min(span.stop, len(numbers))) for span in spans)
        else:
            chosen = np.unique(numbers[meet_spans(spans, numbers, numbers)])
            runs = np.split(chosen, np.flatnonzero(np.diff(chosen) > 1) + 1)
            spans = [range(each[0], each[-1] + 1) for each in runs if len(each)]
        if not spans and not may_be_empty:
            asked, stored = dates.words(cube.zone), footage_words(cube, cube.zone)
            raise InputError(f"{self._location}: this tree has no frame {asked}; {stored}")
        return spans

    def _with_frames(self, spans: list[range]) -> xr.DataTree:
        tree, numbers = self._tree.copy(), self._numbers
        if isinstance(numbers, pd.RangeIndex) and len(spans) == 1:
            return tree.isel(time=slice(spans[0].start, spans[0].stop))
        wanted = np.concatenate(
            [np.empty(0, np.int64), *(np.arange(span.start, span.stop) for span in spans)]
        )
        return tree.isel(time=numbers.get_indexer_for(wanted))

    def _detections(self, run: Run, start: When, end: When) -> Iterator[pd.DataFrame]:
        spans = self._spans(start, end)
        for period in run.periods_between(spans[0].start, spans[-1].stop):
            if meet_spans(spans, period[0], period[-1]):
                rows = run.read(DETECTIONS, period.start, period.stop)
                yield rows[meet_spans(spans, rows.frame, rows.frame)]

    def _sample(self, start: When, end: When, count: int = periods.SAMPLE_FRAMES) -> xr.DataArray:
        sample = periods.even_sample(self._cube, self._spans(start, end), _count(count))
        return self._cropped(periods.stack_of(self._cube, sample))

    def _map(self, name: str, values: NDArray[Any]) -> xr.DataArray:
        height, width = values.shape
        return self._cropped(
            xr.DataArray(values, {"y": np.arange(height), "x": np.arange(width)}, ("y", "x"), name)
        )

    def _cropped(self, whole: xr.DataArray) -> xr.DataArray:
        """To the pixels that the tree holds."""
        frames = self._group("frames")
        return whole.sel(
            {dim: frames[dim].values for dim in ("y", "x") if not np.array_equal(frames[dim], whole[dim])}
        )

    @property
    def _location(self) -> str:
        return str(self._tree.attrs.get("workspace"))

    def _group(self, name: str) -> xr.DataTree:
        if "site" in self._tree.attrs:
            raise InputError(f"a view is of one camera, as in site['{next(iter(self._tree.children))}'].dsde")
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

    def _table(self, name: str, model: str | None, start: When, end: When) -> xr.DataArray:
        """The `counts` or `density` of the model, or of a period."""
        if start is None and end is None:
            table = self._model(model).dataset[name]
            return table.isel({dim: 0 for dim in table.dims if dim not in _PLACE}, drop=True)
        if name == "density":
            return self.density(start, end).reset_coords(["bandwidth", "gpa_bandwidth"], drop=True)
        sample, levels = self._sample(start, end), np.arange(LEVELS)
        counts = count_chunks(sample.data, Binning(0, LEVELS - 1, LEVELS, (), nearest=True))
        coords = {"y": sample.y, "x": sample.x, "level": levels, "value": ("level", levels / (LEVELS - 1))}
        return xr.DataArray(counts, coords, _PLACE)

    def _positions(self, frames: Any) -> int | list[int]:
        if isinstance(frames, slice):
            numbers = self._numbers
            frames = range(self._tree.attrs["frames"])[frames]
            frames = numbers.intersection(pd.RangeIndex.from_range(frames))
        if np.ndim(frames) == 1:
            return [_position("frame", each, self._numbers) for each in np.asarray(frames).tolist()]
        return _position("frame", frames, self._numbers)

    def _images(self, frames: Any) -> xr.DataArray:
        luma = self._group("frames").dataset["luma"]
        images = (luma if "time" in luma.dims else luma.expand_dims("time"))[self._positions(frames)]
        return images if "time" in images.dims else images.drop_vars(set(images.coords) - {"frame", "y", "x"})


def _position(name: str, label: Any, labels: pd.Index) -> int:
    label = label.item() if isinstance(label, xr.DataArray | np.ndarray) and not label.ndim else label
    if not isinstance(label, Integral) or label not in labels:
        raise InputError(
            f"{name}: must be a whole number from {labels.min()} to {labels.max()}, in this tree "
            f"(got {label!r})"
        )
    return int(labels.get_indexer_for([label])[0])


def _one(frame: Any) -> Any:
    if np.ndim(frame) or isinstance(frame, slice):
        raise InputError(f"frame: must be one frame's number (got {frame!r})")
    return frame


def _count(frames: Any) -> int:
    if not isinstance(frames, Integral) or int(frames) < 1:
        raise InputError(f"frames: is how many to take from a period, at least 1 (got {frames!r})")
    return int(frames)


def _edges(period: Any) -> tuple[When, When]:
    if isinstance(period, slice):
        return period.start, period.stop
    if not isinstance(period, tuple | list):
        return period, period
    if len(period) != 2:
        raise InputError(f"a period is a day, or a pair of a start and an end (got {period!r})")
    return period[0], period[1]


xr.register_datatree_accessor("dsde")(WorkspaceAccessor)
