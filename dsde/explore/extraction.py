"""The steps from one frame to its regions, as a dataset and as a figure."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from scipy import ndimage

from dsde.methods.contract import Stage
from dsde.methods.paper.detector import PAPER_MIN_AREA
from dsde.settings.detect import ScoringSettings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

OPTIONS = ("alpha1", "alpha2", "window")


def extraction_stages(density: xr.DataArray, settings: ScoringSettings) -> dict[str, Stage]:
    """The paper's sub-image extraction, from the `density` (y, x) of each pixel of a frame."""
    rescaled = density.values.astype(float)
    rescaled /= rescaled.max() or 1
    removed = np.where(rescaled > settings.alpha1, 1, rescaled)
    sums, inside = (
        ndimage.uniform_filter(each, settings.window, mode="constant")
        for each in (removed, np.ones_like(removed))
    )
    blurred = sums / inside
    binary = blurred < settings.alpha2
    regions, _ = ndimage.label(binary, np.ones((3, 3)))
    areas, min_area = np.bincount(regions[binary], minlength=1), settings.min_area or PAPER_MIN_AREA
    largest = (regions == areas.argmax()) & (areas.max() >= min_area)
    return {
        "rescaled": Stage("Density, rescaled", rescaled),
        "removed": Stage(f"Background removed (α₁ = {settings.alpha1})", removed),
        "blurred": Stage(f"Averaged over {settings.window}×{settings.window}", blurred),
        "binary": Stage(f"Below α₂ = {settings.alpha2}", binary),
        "largest": Stage(f"Largest region of {min_area} pixels or more", largest),
    }


def as_dataset(image: xr.DataArray, stages: dict[str, Stage], attrs: dict[str, Any]) -> xr.Dataset:
    variables = {
        name: (image.dims, values, {"long_name": title, "valid_max": highest})
        for name, (title, values, highest) in {"image": Stage("Frame", image.values, 255), **stages}.items()
    }
    return xr.Dataset(variables, image.coords, attrs)


def draw_stages(stages: xr.Dataset) -> "Figure":
    """A panel for each stage. What the last one found is boxed in the frame."""
    from matplotlib import pyplot
    from matplotlib.patches import Rectangle

    height, width = stages.image.shape
    lines = -(-len(stages) // 3)
    size = (10, lines * min(3.3 * height / width + 0.4, 6))
    figure, panels = pyplot.subplots(lines, 3, figsize=size, layout="constrained", squeeze=False)
    for axes in panels.flat[len(stages) :]:
        axes.set_axis_off()
    for axes, stage in zip(panels.flat, stages.values(), strict=False):
        axes.imshow(stage, cmap="gray", vmin=0, vmax=stage.attrs["valid_max"])
        axes.set_title(stage.attrs["long_name"], fontsize=10)
        axes.set(xticks=[], yticks=[])
    *_, found = stages.values()
    for rows, columns in ndimage.find_objects(ndimage.label(found.values, np.ones((3, 3)))[0]):
        corner = (columns.start - 0.5, rows.start - 0.5)
        box = Rectangle(
            corner, columns.stop - columns.start, rows.stop - rows.start, fill=False, color="orange"
        )
        panels[0, 0].add_patch(box)
    return figure
